"""A log as a `Learner` takes it, and what is left of it once its readings are judged."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import median_abs_deviation

from local_torch.checks import Array
from local_torch.explorer.history import History
from local_torch.fitting.thinning import Thinning
from local_torch.learning.data import Data
from local_torch.learning.fit import ENDS_BADLY, Cause
from local_torch.learning.learner import Learner
from local_torch.learning.learnt import Learnt
from local_torch.logs.log import Log
from local_torch.problem import Problem
from local_torch.problem.regions import Box
from local_torch.settings import Settings
from local_torch.storage.journal import Entries

FEWEST_POINTS = 200  # of a GP that only has to be roughly right
ROWS_PER_FEATURE = 6
_BULK = 6.0  # median deviations: four of a Gaussian's


@dataclass(frozen=True)
class Rows:
    """One log in the forms that a fit needs."""

    told: Log  # for the final model, which judges the readings itself
    believed: Log  # with a blank for each reading that is false or only held
    clean: Log  # for candidates: no transition of it holds a false reading
    by_row: Log  # `believed`, before any thinning: what predictions are compared with

    @staticmethod
    def on_trust(log: Log) -> "Rows":
        return Rows(log, log, log, log)

    @staticmethod
    def judged(log: Log, angles: Sequence[int], is_test: bool = False) -> "Rows":
        """By a small robust model, and so by the same test as online.

        A test that the user gives keeps all readings within its bulk, or it would flatter.
        """
        outputs, width = log.x.shape[1], log.x.shape[1] + log.u.shape[1]
        lags = 2 if (log.depths > 0).sum() >= 3 * width * ROWS_PER_FEATURE else 1
        problem = problem_around(log, lags, angles=angles, is_bulk=True)
        model = learnt_from(log, problem, {"sensor_std": 0, "max_points": FEWEST_POINTS})

        def holding(ends: Array) -> Array:
            return np.convolve(ends, np.ones(lags + 1))[: len(ends)] > 0

        is_false = set_aside(model, ENDS_BADLY)
        is_bad = is_false | set_aside(model, (Cause.SPOILT, Cause.THAWING))
        is_absurd = is_bad & ~holding(is_false)  # an input, which makes a break as a blank one does
        if is_test:
            offsets = np.abs(log.x_next - problem.region.centre[:outputs])
            is_false &= (offsets > problem.region.half_width[:outputs]).any(1)
        readings = np.where(model.trusted.is_read & ~is_false[:, None], log.x_next, np.nan)
        believed = _ending_in(readings, log)[~is_absurd]
        # The prediction stands in for a lone spike, since a break would cost a row for every lag.
        is_lone = set_aside(model, (Cause.READING,)) & ~np.roll(is_bad, 1) & model.data.usable
        if is_lone.any():
            readings[is_lone] = model.dynamics.step(model.trusted.points[is_lone])[:, :outputs]
        clean = _ending_in(readings, log)[~is_absurd & ~holding(is_false & ~is_lone)]
        is_left = all(not np.isnan(part.x_next).all(0).any() for part in (believed, clean))
        return Rows(log, believed, clean, believed) if is_left else Rows.on_trust(log)

    def without(self, other: "Rows") -> "Rows":
        return Rows(*(log[~np.isin(log.rows, other.told.rows)] for log in vars(self).values()))

    def thinned(self, thinning: Thinning) -> "Rows":
        log = thinning.of(self.believed)
        return Rows(log, log, log, self.by_row)


def _ending_in(following: Array, log: Log) -> Log:
    readings = log.readings
    readings[~log.begins] = following
    return log.with_readings(readings)


def problem_around(
    log: Log, lags: int = 1, delay: Any = 0, *, is_bulk: bool = False, **options: Any
) -> Problem:
    """Its region is the box around the log, or around the bulk of it, which no sentinel widens."""
    columns = [column[~np.isnan(column)] for column in (*log.readings.T, *log.u.T)]
    low, high = np.transpose([_ends(column, is_bulk) for column in columns])
    inputs = Box(low[log.x.shape[1] :], high[log.x.shape[1] :])
    options.setdefault("intermittent", log.intermittent)
    return Problem(Box(low, high), inputs, names=log.names, lags=lags, delay=delay, **options)


def _ends(values: Array, is_bulk: bool) -> tuple[float, float]:
    if is_bulk:
        values = np.unique(values)
        values = values[np.abs(values - np.median(values)) <= _BULK * median_abs_deviation(values)]
    return values.min(), values.max()


def data_of(log: Log, learner: Learner) -> Data:
    history = History(learner.problem, np.flatnonzero(~log.continues).tolist())
    entries = Entries.plain("log", np.c_[log.x, log.u], log.x_next)
    return history.as_data(entries, learner.fitter.targets)


def learnt_from(log: Log, problem: Problem, settings: dict[str, Any]) -> Learnt:
    learner = Learner(problem, Settings.from_keywords(settings))
    return Learnt.on_trial(learner, data_of(log, learner))


def set_aside(model: Learnt, causes: Sequence[Cause]) -> Array:
    """Per transition."""
    return np.isin(np.zeros(len(model)) if model.fit.causes is None else model.fit.causes, causes)
