"""Tracking with a model that is not to be relied on.

Without the plant's dead time, a model's plans cycle at any move weight, and may even push the wrong
way. What the data still show is a gain, a lag and a dead time, and a slow PI needs no more.
"""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.signal import lfilter

from local_torch.checks import Array
from local_torch.diagnostics.residuals import pattern_in
from local_torch.diagnostics.verdict import Verdict
from local_torch.learning.learnt import Learnt
from local_torch.thresholds import FEWEST_TESTABLE, MOST_TESTED

UNRELIABLE = "the model is not to be relied on (see `model.summary()`)"
NEAR_THE_DATA = "the inputs go only gradually beyond those that it has seen"
_WORSE = 4.0  # times the squared error of a lag behind a dead time, which refutes a model too
_LAGS, _DEAD_TIMES = np.geomspace(1, 1000, 16), [0, 1, 2, 3, 4, 6, 8, 11, 15, 20, 26, 34]  # steps
_MOST_LEFT = 0.2  # the share of the outputs' variance that the fit may leave
_SLOWNESS = 3.0  # the closed loop's time constant and the dead time together, in dead times


def doubts_about(model: Learnt, is_hurried: bool) -> dict[str, Any]:
    """At the start: a `complaint` if the model is wrong, any `pi`, and whether it `is_rough`."""
    if model.fit.causes is None or model.count < FEWEST_TESTABLE:
        return {}
    has_pattern = pattern_in(model) is not None
    if is_hurried and not has_pattern:
        return {}
    pi, left = SlowPi.of(model)
    if "delay" in model.problem.searched:  # that search knows the dead time better than this fit
        pi = None
    if not has_pattern:
        verdict = Verdict.of(model)
        assert verdict.held_out is not None
        misses = np.concatenate([r.misses["model"] for r in verdict.held_out.forecasts.values()])
        shares = misses**2 / model.trusted.used.next_states.var(0)
        if pi is None or np.nanmean(shares) < _WORSE * left:
            return {"is_rough": not verdict.is_sound}
    complaint = f"{UNRELIABLE}, since a state is not measured or an input acts late; "
    if pi is None:
        return {"complaint": complaint + NEAR_THE_DATA, "is_rough": True}
    return {"complaint": complaint + "a slow PI takes the place of its plans", "pi": vars(pi)}


@dataclass(frozen=True)
class SlowPi:
    """`u += pinv(K) speed ((r - y) / reset - dy)`, tuned by Skogestad's SIMC rule."""

    gains: Array  # (outputs, inputs): K, with 0 for an input that cannot be set
    speed: float
    reset: float  # steps
    last: Array | None = None  # (outputs,): y

    @staticmethod
    def of(model: Learnt) -> "tuple[SlowPi | None, float]":
        """If a lag behind a dead time that the model lacks fits the data; and what it leaves."""
        problem, used = model.problem, model.trusted.used
        starts = used.steps - used.depths  # of their stretches
        steps = used.steps[starts == np.bincount(starts).argmax()][-MOST_TESTED:]
        inputs = model.data.points[steps[0] : steps[-1] + 1, problem.regressors.size :]
        inputs, ages = inputs - inputs.mean(0), steps - steps[0]
        readings = model.trusted.next_states[steps]

        def fitted(lag: float, dead: int) -> tuple[float, float, int, Array]:
            pole, is_late = np.exp(-1 / lag), ages >= min(_DEAD_TIMES[-1], ages[-1] // 4)
            lagged = lfilter(np.r_[np.zeros(dead), 1 - pole], [1, -pole], inputs, axis=0)
            columns = np.c_[lagged[ages], pole**ages, np.ones(len(ages))][is_late]
            weights = np.linalg.lstsq(columns, readings[is_late])[0]
            left = (readings[is_late] - columns @ weights).var(0) / readings[is_late].var(0)
            return np.nan_to_num(left, nan=1).mean(), lag, dead, weights[:-2].T

        fits = list(itertools.starmap(fitted, itertools.product(_LAGS, _DEAD_TIMES)))
        left, lag, dead, gains = min(fits)
        # A short dead time may only stand in for a second lag.
        within_reach = min(fit[0] for fit in fits if fit[2] <= problem.regressors.span + 1)
        if problem.levels or problem.angles or left > min(_MOST_LEFT, within_reach / 2):
            return None, left
        closed, lag = _SLOWNESS * (dead + 1), float(lag)
        return SlowPi(gains * problem.adjustable, lag / closed, min(lag, 4 * closed)), left

    def step(self, reading: Array, aim: Array, scale: Array) -> tuple[Array, "SlowPi"]:
        """The inputs' move, and the PI after it. `aim` is NaN where an output is free."""
        is_set, (rows, columns) = aim == aim, np.split(scale, [len(aim)])
        change = 0 if self.last is None else reading - self.last
        wanted = self.speed * ((aim - reading) / self.reset - change) / rows
        move = np.linalg.lstsq((self.gains * columns / rows[:, None])[is_set], wanted[is_set])[0]
        return move * columns, replace(self, last=reading)
