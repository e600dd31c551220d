"""Chooses how many rows make a step."""

from dataclasses import replace

import numpy as np

from local_torch.diagnostics.sampling import useful_step
from local_torch.errors import LocalTorchError
from local_torch.experiment.fitting.free_run import mean_squares, misses
from local_torch.experiment.fitting.selection import Selection
from local_torch.experiment.fitting.thinning import Thinning
from local_torch.experiment.fitting.trials import OnTrial, Wishes
from local_torch.experiment.fitting.vetting import problem_around, without_sentinels
from local_torch.logs.log import Log

_FEWEST_STEPS = 60
_AS_GOOD = 1.03


def as_logged(log: Log, thinned: Log) -> np.ndarray:
    """The raw readings at the rows in which the thinned transitions end."""
    return log.x_next[np.searchsorted(log.rows, thinned.rows + thinned.every - 1)]


def best_thinning(log: Log, wishes: Wishes, on_trial: OnTrial) -> Thinning:
    """The shortest step that runs about as well as any.

    Each candidate gets one trial. Its free runs cover the same quarters of the log as the others',
    and it is charged with the noise that its smoothing removed.
    """
    log, angles = without_sentinels(log), tuple(wishes.angles)
    readings = log.x.copy()
    readings[:, angles] = np.sin(readings[:, angles])
    useful = useful_step(readings, log.depths)
    counts = sorted({1, max(useful // 2, 1), useful, 2 * useful})
    counts = [count for count in counts if count == 1 or len(log.x) >= _FEWEST_STEPS * count]
    thinnings = [Thinning.for_log(log, count, angles) for count in counts]
    if len(thinnings) == 1:
        return thinnings[0]
    errors = [_error(log, thinning, wishes, on_trial) for thinning in thinnings]
    return thinnings[int(np.argmax(np.array(errors) <= _AS_GOOD * min(errors)))]


def _error(log: Log, thinning: Thinning, wishes: Wishes, on_trial: OnTrial) -> float:
    thinned = thinning.of(log)
    try:
        error = Selection(thinned, replace(wishes, own_input=False), on_trial).first.error
    except LocalTorchError:  # its stretches are too short for such steps
        return np.inf
    problem, variance = problem_around(log, angles=wishes.angles), np.nanvar(log.readings, axis=0)
    removed = mean_squares(misses(problem, thinned.x_next, as_logged(log, thinned)))
    shares = np.nan_to_num(removed) / np.where(variance > 0, variance, np.inf)
    return float(np.sqrt(error**2 + shares.mean()))
