"""Chooses how many rows make a step."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from local_torch.checks import whole
from local_torch.diagnostics.sampling import FAR_TOO_FAST, oversampling, useful_step
from local_torch.errors import LocalTorchError
from local_torch.experiment.fitting.free_run import mean_squares, misses
from local_torch.experiment.fitting.parts import Parts, check_length
from local_torch.experiment.fitting.selection import Selection
from local_torch.experiment.fitting.thinning import Thinning
from local_torch.experiment.fitting.trials import OnTrial, Wishes
from local_torch.experiment.fitting.vetting import problem_around, without_sentinels
from local_torch.logs.log import Log
from local_torch.settings import Settings

_FEWEST_STEPS, _SHORTEST_MEMORY = 60, 10
_AS_GOOD = 1.03
_FAR_BETTER = 2.0  # than a model by rows, whose period is the one that its user expects


@dataclass(frozen=True)
class Stepped:
    """A log in steps of some length, and the search for its model."""

    parts: Parts
    selection: Selection

    @staticmethod
    def of(
        parts: Parts, wishes: Wishes, every: int, on_trial: OnTrial, counts_rows: bool = False
    ) -> "Stepped":
        """With `counts_rows`, what the `wishes` say of the plant is said of the log's rows."""
        if every > 1:
            # A row's own input is a shift by one row, so it is made before rows become steps.
            parts = parts.with_next_inputs() if wishes.own_input else parts
            thinning = Thinning.for_log(parts.training, every, tuple(wishes.angles))
            parts, wishes = parts.thinned(thinning), replace(wishes, own_input=False)
            wishes = _in_steps(wishes, thinning) if counts_rows else wishes
        return Stepped(parts, Selection(parts.training, parts.checked(wishes), on_trial))


def as_logged(log: Log, thinned: Log) -> np.ndarray:
    """The raw readings at the rows in which the thinned transitions end."""
    return log.x_next[np.searchsorted(log.rows, thinned.rows + thinned.every - 1)]


def best_stepped(parts: Parts, wishes: Wishes, on_trial: OnTrial) -> Stepped:
    """With the shortest step that runs about as well as any, by a few trials of each.

    Where a row shows more than noise, the best model by rows stays unless a step is far better, as
    it is behind a dead time of very many rows.
    """
    log, angles = without_sentinels(parts.training), list(wishes.angles)
    readings = log.x.copy()
    readings[:, angles] = np.sin(readings[:, angles])
    useful, found = useful_step(readings, log.depths), []
    for count in [useful // 2, useful, 2 * useful] if useful >= FAR_TOO_FAST else []:
        if len(log.x) >= _FEWEST_STEPS * count:
            with suppress(LocalTorchError):  # the stretches, or the test, are too short for it
                stepped = Stepped.of(parts, wishes, count, on_trial, counts_rows=True)
                check_length(stepped.parts.tested, stepped.selection.start)
                found.append((_error(log, stepped, angles), stepped))
    if not found:
        return Stepped.of(parts, wishes, 1, on_trial)
    with suppress(LocalTorchError):  # a delay may be too long in rows
        by_row = Stepped.of(parts, wishes, 1, on_trial)
        if oversampling(readings, log.depths) is None:
            found.insert(0, (by_row.selection.best.error / _FAR_BETTER, by_row))
        else:
            found.insert(0, (by_row.selection.rough.error, by_row))
    least = min(error for error, _ in found)
    return next(stepped for error, stepped in found if error <= _AS_GOOD * least)


def _error(log: Log, stepped: Stepped, angles: list[int]) -> float:
    """Of its free runs, charged with the noise that its smoothing removed."""
    thinned = without_sentinels(stepped.parts.training)
    thinned = thinned[np.isin(thinned.rows + thinned.every - 1, log.rows)]
    problem, variance = problem_around(log, angles=angles), np.nanvar(log.readings, axis=0)
    removed = mean_squares(misses(problem, thinned.x_next, as_logged(log, thinned)))
    shares = np.nan_to_num(removed) / np.where(variance > 0, variance, np.inf)
    return float(np.sqrt(stepped.selection.rough.error**2 + shares.mean()))


def _in_steps(wishes: Wishes, thinning: Thinning) -> Wishes:
    every, given, settings = thinning.every, Settings.from_keywords(wishes.settings), {}
    if given.memory is not None:
        settings["memory"] = max(given.memory // every, _SHORTEST_MEMORY)
    if given.noise_std is not None:
        settings["noise_std"] = np.multiply(given.noise_std, every**0.5).tolist()
    if given.sensor_std not in ("auto", 0):
        settings["sensor_std"] = np.multiply(given.sensor_std, thinning.noise_shares).tolist()
    if wishes.delay is not None:
        in_steps = np.vectorize(lambda rows: whole("delay", rows, 0) // every, otypes=[int])
        wishes = replace(wishes, delay=in_steps(np.array(wishes.delay, object)).tolist())
    return replace(wishes, settings=wishes.settings | settings)
