"""Recognises a sensor that holds its value between updates, from the readings alone.

A coarse sensor at rest repeats its reading too, but leaves it by one step of its grid. Static
friction lets go slowly, and the plant then moves for several steps in a row. A held value jumps by
all that the plant has moved meanwhile.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.stats import wilcoxon

from local_torch.checks import Array
from local_torch.gp.sensors import quantum
from local_torch.thresholds import FEWEST_SCREENED, RARE, STRAY_SHARE

_FEW_GAPS = 4
_DROPOUT, _CLEAR_MOVE = 4, 3.5  # steps at most; times the smallest change
_SHORTEST_SILENCE, _FIRST_SILENCE = 10, 50  # steps
_LONGEST_DELAY = 8


@dataclass(frozen=True)
class Hold:
    """With a period of 1, every reading is fresh."""

    period: int = 1  # steps since the last change, at which a repeat counts as a reading again
    is_locked: bool = False  # whether only multiples of the period do, or all later steps

    def is_stale(self, age: Array | int) -> Array:
        """For a reading that last changed so many steps ago."""
        return np.asarray(age % self.period > 0) & (self.is_locked or age < self.period)


def ages(is_fresh: Array) -> Array:
    """Per entry of the first axis, the steps since the last fresh one. The first counts as one."""
    steps = np.arange(len(is_fresh)).reshape(-1, *[1] * (is_fresh.ndim - 1))
    return steps - np.maximum.accumulate(steps * is_fresh)


def carried_on(readings: Array) -> Array:
    """(readings, outputs), with the last reading in place of each blank, or else the first."""
    is_read = ~np.isnan(readings)
    sources = np.maximum(np.arange(len(readings))[:, None] - ages(is_read), is_read.argmax(0))
    return np.take_along_axis(readings, sources, axis=0)


def stale_readings(values: Array, begins: Array, holds: list[Hold]) -> Array:
    """(readings, outputs). A stretch's first reading counts as fresh."""
    since = ages((values != np.roll(values, 1, axis=0)) | begins[:, None])
    return np.column_stack([hold.is_stale(age) for hold, age in zip(holds, since.T, strict=True)])


def longest_silence(gaps: Array) -> int:
    """The steps without a reading that are still no fault, given those between readings so far."""
    if len(gaps) < 2:
        return _FIRST_SILENCE
    return max(_SHORTEST_SILENCE, 3 * int(np.quantile(gaps, 1 - STRAY_SHARE, method="lower")))


def hold_of(readings: Array, begins: Array, is_blank: Array, inputs_move: Array) -> Hold:
    """All are (readings,). `begins` marks the first of each stretch, and a blank repeats the last.

    `inputs_move` marks the readings before which an input changed.
    """
    sizes = np.abs(np.diff(readings, prepend=readings[:1])) * ~begins
    changes, repeats = np.flatnonzero(sizes), (sizes == 0) & ~begins & ~is_blank
    if len(changes) < 2 or repeats.sum() < STRAY_SHARE * (~is_blank).sum():
        return Hold()
    is_whole = np.diff(np.cumsum(begins)[changes]) == 0
    gaps, jumps = np.diff(changes)[is_whole], sizes[changes[1:]][is_whole]
    if not len(gaps):
        return Hold()
    divisor, steps = int(np.gcd.reduce(gaps)), sizes[changes] / sizes[changes].min()
    is_on_grid = (np.abs(steps - steps.round())[steps < 4.5] < 0.1).all()
    creeps = is_on_grid and np.mean(steps < 1.5) >= 0.5 and (len(steps) > 2 or steps.max() < 4.5)
    is_regular = gaps.min() > 1 and np.ptp(gaps) <= 1
    if len(gaps) < _FEW_GAPS:
        is_held = is_regular and not creeps and ages((sizes > 0) | begins).max() <= gaps.max()
    elif np.mean(gaps > 1) >= 1 - STRAY_SHARE:
        is_locked = divisor > 1 and len(gaps) >= FEWEST_SCREENED and np.ptp(gaps) > 0
        is_held = is_locked or not (creeps or (not is_regular and _follow(changes, inputs_move)))
    else:
        is_held = _catches_up(gaps, jumps, sizes[changes].min())
    if not is_held:
        return Hold()
    if divisor > 1 and (creeps or quantum(readings[changes])):
        return Hold(divisor, is_locked=True)
    return Hold(longest_silence(np.r_[gaps, gaps]))


def _follow(changes: Array, inputs_move: Array) -> bool:
    """A quick plant without noise changes its reading only just after an input."""
    chance = inputs_move.mean()
    shares = [inputs_move[np.maximum(changes - late, 0)].mean() for late in range(_LONGEST_DELAY)]
    return bool(chance < 0.5 and max(shares) >= 1 - STRAY_SHARE)


def _catches_up(gaps: Array, jumps: Array, resolution: float) -> bool:
    """Whether the changes after short stops in mid-motion exceed the single steps near them."""
    singles = np.flatnonzero(gaps == 1)
    was_moving = np.r_[False, jumps[:-1] > _CLEAR_MOVE * resolution]
    tested = np.flatnonzero((gaps > 1) & (gaps <= _DROPOUT) & was_moving)
    if min(len(tested), len(singles)) < FEWEST_SCREENED:
        return False
    usual = np.interp(tested, singles, uniform_filter1d(jumps[singles], 3))
    test = wilcoxon(np.log(jumps[tested] / usual), alternative="greater")
    return bool(test.pvalue < RARE)
