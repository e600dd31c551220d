"""What is suspect about transitions before any model is asked. Masks have one entry per row."""

from dataclasses import dataclass

import numpy as np

from local_torch.checks import Array
from local_torch.estimation.health import Health
from local_torch.learning.data import Data
from local_torch.learning.fit import Cause
from local_torch.problem import Problem

# In ranges of the other values. Short of the first, it may be a true pulse on a quiet plant.
_SENTINEL, _NEAR = 100.0, 3.0
_SHORTEST_FREEZE = 4
_PILE = 0.02  # of an output's range


def spoilt_by(ending: Array, data: Data, reach: int) -> Array:
    """The rows marked in `ending`, and up to `reach` after each in its stretch."""
    rows = np.arange(len(data))
    since = rows - np.maximum.accumulate(np.where(ending, rows, -reach - 1))
    return since <= np.minimum(reach, data.depths)


def _absurd_values(before: Array, after: Array, width: float) -> Array:
    """Those far from all others, that a quantity jumps to or from and never moves on from."""
    values = np.unique(np.r_[before, after])
    middle = np.median(values)
    reach = max(6 * np.median(np.abs(values - middle)), width)
    found, moving = [], []
    for one, other in [(before, after), (after, before)]:
        is_far, is_near = (
            np.abs(one - middle) > _SENTINEL * reach,
            np.abs(other - middle) <= _NEAR * reach,
        )
        found.append(one[is_far & is_near])
        moving.append(one[is_far & ~is_near & (one != other)])
    return np.setdiff1d(np.concatenate(found), np.concatenate(moving))


def absurd(problem: Problem, data: Data) -> Array:
    """A `Cause` for the rows that end in a sentinel or the like, or whose regressors hold one."""
    regressors, outputs = problem.regressors, problem.output_dim
    widths = 2 * np.r_[problem.region.half_width[:outputs], problem.inputs.half_width]
    widths[list(problem.angles)] = 2 * np.pi
    rows = data.points[:, regressors.newest]
    afters = np.c_[data.next_states, np.roll(rows[:, outputs:], -1, axis=0)]
    before, after = found = np.zeros((2, *rows.T.shape), dtype=bool)
    for quantity in np.flatnonzero(np.isfinite(widths)):
        pair = rows[:, quantity], afters[:, quantity]
        found[:, quantity] = np.isin(pair, _absurd_values(*pair, widths[quantity]))
    held = regressors.points(before.T, data.linked)
    masks = [(after[:outputs].T & data.is_read).any(1), held.any(1)]
    return np.select(masks, [Cause.READING, Cause.SPOILT]).astype(np.int8)


@dataclass(frozen=True)
class Standstill:
    """Rows in which an output repeats its last reading exactly."""

    output: int
    rows: Array
    is_unique: bool  # this sensor hardly ever repeats itself otherwise


def standstills(problem: Problem, data: Data) -> list[Standstill]:
    """Those that are unlike a plant at rest, a coarse sensor or static friction.

    Those that the estimator has followed are left to it, since it knew what the model expected.
    """
    outputs, found = problem.output_dim, []
    changes = np.abs(problem.difference(data.next_states, data.points[:, :outputs]))
    continues = np.r_[data.depths[1:] > 0, False]
    for output, change in enumerate(changes.T):
        repeats = data.repeats[:, output]
        if repeats.all() or repeats.sum() < _SHORTEST_FREEZE:
            continue
        goes_on = repeats & continues & np.roll(repeats, -1)
        starts = np.flatnonzero(repeats & ~np.roll(goes_on, 1))
        ends = np.flatnonzero(repeats & ~goes_on) + 1
        lengths = ends - starts
        catching_up = change[ends % len(data)] * continues[ends - 1]
        jumps = catching_up > 2 * np.quantile(change[~repeats], 0.9)
        is_unique = lengths[lengths < _SHORTEST_FREEZE].sum() <= len(data) // 100
        for index in np.flatnonzero(lengths >= _SHORTEST_FREEZE):
            rows = slice(starts[index], ends[index])
            is_habit = (~jumps & (lengths >= max(2, lengths[index] / 4))).sum() > 2
            is_rest = not np.ptp(data.points[rows][:, problem.regressors.newest], axis=0).any()
            is_rest |= rows.start == 0  # friction holds a plant until its inputs are large enough
            is_judged = (data.health[rows, output] != Health.UNJUDGED).all()
            if not is_judged and (jumps[index] or not (is_habit or is_rest)):
                mask = np.isin(data.steps, data.steps[rows])
                found.append(Standstill(output, mask, bool(is_unique and not is_rest)))
    return found


def at_extremes(problem: Problem, data: Data, among: Array, new: Array) -> Array:
    """The rows that end where an output's highest or lowest readings coincide, or pile up.

    A pile counts only if it holds `new` rows, and if the plant has run into it: a start is none.
    """
    found = np.zeros(len(data), dtype=bool)
    for output in np.setdiff1d(range(problem.output_dim), problem.angles):
        readings, counts = data.next_states[:, output], among & data.is_read[:, output]
        band = _PILE * np.ptp(readings[counts]) if counts.any() else 0
        for extreme in [readings[counts].min(), readings[counts].max()] if band else []:
            distance = np.where(counts, np.abs(readings - extreme), np.inf)
            exact, first, further = distance == 0, distance <= band, distance <= 4 * band
            if exact.sum() > 1:
                found |= exact
            elif first.sum() > 2 + (further & ~first).sum() and (first & new).any():
                found |= first & (np.abs(data.points[first, output] - extreme) > 2 * band).any()
    return found
