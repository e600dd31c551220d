"""Signals with their own times, put on the rows of one steady clock."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from local_torch.checks import Array
from local_torch.errors import LocalTorchError
from local_torch.logs.cells import EXCEPTIONS
from local_torch.logs.columns import Rows
from local_torch.logs.times import JITTER

_LONGEST_SILENCE = 20  # periods
_WANDERING = 0.05  # a deviation of the intervals, as a share of the period
_SPARSE = 1 / 3  # of the rows


@dataclass(frozen=True)
class Signal:
    name: str
    times: Array
    values: Array
    lines: Array  # for messages

    def in_order(self) -> "Signal":
        """Of several samples at one time, the last counts."""
        known = np.flatnonzero(~np.isnan(self.times))[::-1]
        rows = known[np.unique(self.times[known], return_index=True)[1]]
        kept = Signal(self.name, self.times[rows], self.values[rows], self.lines[rows])
        others = kept.values[np.searchsorted(kept.times, self.times[known])]
        steps = np.diff(self.times)
        if (np.abs(others - self.values[known]) > 0).sum() > _exceptions(0):
            for row in np.flatnonzero(steps * np.nanmedian(steps) < 0):
                raise LocalTorchError(
                    f"line {self.lines[row + 1]}: the clock of {self.name!r} goes back, and gives "
                    "other values for the same times; save the times in UTC, or split the log there"
                )
        return kept

    def at_crossings(self) -> "Signal":
        """A rounded reading that is stored when it changes has just passed the level halfway."""
        steps = np.diff(self.values, prepend=self.values[:1])
        sizes = np.abs(steps[np.abs(steps) > 0])
        if len(sizes) < 2 or np.median(sizes) > 1.01 * sizes.min() or self.is_even:
            return self
        if np.mean(steps == 0) > _SPARSE:  # it is stored whether it changes or not
            return self
        kept, values = steps != 0, self.values - np.nan_to_num(np.sign(steps)) * sizes.min() / 2
        return Signal(self.name, self.times[kept], values[kept], self.lines[kept])

    @cached_property
    def period(self) -> float:
        intervals = np.diff(self.times)
        return float(np.quantile(intervals, 0.5, method="lower")) if len(intervals) else np.inf

    @cached_property
    def is_on_ticks(self) -> bool:
        """Whether a clock has timed it, though it may have skipped ticks."""
        steps = np.diff(self.times) / self.period
        misses = steps - np.maximum(steps.round(), 1)
        near = misses[np.abs(misses) <= JITTER]
        # A stamp that is late lengthens one interval and shortens the next. Real jitter adds up.
        wanders = near.std() > _WANDERING and near[1:] @ near[:-1] > -(near @ near) / 4
        return len(steps) - len(near) <= _exceptions(len(steps)) and not (
            wanders and len(near) > 30
        )

    @cached_property
    def is_even(self) -> bool:
        """But for a few gaps."""
        is_odd = np.abs(np.diff(self.times) - self.period) > JITTER * self.period
        return is_odd.sum() <= _exceptions(len(is_odd)) and self.is_on_ticks


def _exceptions(count: int) -> float:
    return max(EXCEPTIONS * count, 3)


def evened(table: Rows, outputs: int) -> Rows:
    """A wide table as it is, unless its rows are uneven, or each holds only some of the signals."""
    if table.is_empty is None or not table.is_timed:
        return table
    times, is_there = table.values[:, -1], ~table.is_empty[:, :-1]
    lacks_input, has_reading = np.any(~is_there[:, outputs:], 1), is_there[:, :outputs].any(1)
    if (~table.is_empty).sum(0).min() < 2:
        return table
    is_sparse = any(
        lacks.sum() > max(_SPARSE * len(lacks), _exceptions(0))
        for lacks in (lacks_input, lacks_input[has_reading])
    )
    clock = Signal("", times[~np.isnan(times)], times, table.lines)
    if not is_sparse:
        # An input that changes at most rows has also changed in those that were lost.
        is_busy = np.diff(table.values[:, outputs:-1], axis=0).any(1).mean() > 0.5
        if clock.period <= 0 or clock.is_even or (is_busy and clock.is_on_ticks):
            return table
        is_there[:, outputs:] = True
    signals = [
        Signal(name, times[rows], column[rows], table.lines[rows])
        for name, column, rows in zip(table.names, table.values.T, is_there.T, strict=False)
    ]
    for signal in signals:
        for row in np.flatnonzero(np.diff(signal.times) < -abs(signal.period)):
            raise LocalTorchError(
                f"{table.noun} {signal.lines[row + 1]}: the clock goes back, and the rows are too "
                "uneven to tell why; sort them, or split the log there"
            )
    return on_common_rows(signals, outputs, table.noun)


def on_common_rows(signals: list[Signal], outputs: int, noun: str) -> Rows:
    """At the period of the fastest output. The first `outputs` are read, and the others held."""
    signals = [signal.in_order() for signal in signals]
    for signal in signals:
        if not len(signal.times):
            raise LocalTorchError(f"{signal.name!r} has no sample with a time")
    signals[:outputs] = [signal.at_crossings() for signal in signals[:outputs]]
    lead = min(signals[:outputs], key=lambda signal: signal.period)
    if lead.period == np.inf:
        raise LocalTorchError(f"{lead.name!r} has only one sample")
    grid = lead if lead.is_even else _grid_for(lead)
    columns = [_read_at(signal, grid, not lead.is_on_ticks) for signal in signals[:outputs]]
    columns += [_held_from(signal, grid, lead.is_on_ticks) for signal in signals[outputs:]]
    names = [*(signal.name for signal in signals), "time"]
    values = np.column_stack([*columns, grid.times])
    return Rows(values, names, grid.lines, True, noun, is_resampled=grid is not lead)


def _grid_for(lead: Signal) -> Signal:
    """It leaves out silences far beyond the usual ones, in which the logger may have been off."""
    steps = np.diff(lead.times) / lead.period
    steps = np.maximum(steps.round(), 1) if lead.is_on_ticks else steps
    breaks = np.flatnonzero(steps > min(3 * np.quantile(steps, 0.95), _LONGEST_SILENCE)) + 1
    places = np.r_[0, np.cumsum(steps)]
    ticks = [np.arange(part[0], part[-1] + 1e-6) for part in np.split(places, breaks)]
    times = np.interp(np.concatenate(ticks), places, lead.times)
    return replace(lead, times=times, lines=lead.lines[_nearest(times, lead.times)])


def _nearest(times: Array, grid: Array) -> Array:
    return np.searchsorted((grid[1:] + grid[:-1]) / 2, times)


def _read_at(signal: Signal, grid: Signal, interpolates: bool) -> Array:
    """Each sample goes to the nearest row within half a period. The other rows are left empty."""
    rows = _nearest(signal.times, grid.times)
    distances, column = np.abs(signal.times - grid.times[rows]), np.full(len(grid.times), np.nan)
    order = np.argsort(-distances, kind="stable")
    order = order[distances[order] <= 0.5001 * grid.period]
    column[rows[order]] = signal.values[order]
    if interpolates:
        column[rows[order]] = np.interp(grid.times[rows[order]], signal.times, signal.values)
    return column


def _held_from(signal: Signal, grid: Signal, is_scanned: bool) -> Array:
    """The mean over each step of an input that keeps its value until its next sample."""
    times, values, period = signal.times, signal.values, signal.period
    # A scan writes its tags one after the other.
    if is_scanned and period > (1 - JITTER) * grid.period:
        nearest = grid.times[_nearest(times, grid.times)]
        times = np.where(np.abs(times - nearest) <= JITTER * grid.period, nearest, times)
    intervals = np.diff(signal.times, append=np.inf)
    is_odd = np.abs(np.diff(signal.times) - period) > JITTER * period
    if EXCEPTIONS * len(is_odd) >= max(is_odd.sum(), 1):  # not stored on change, so it has gaps
        gaps = np.flatnonzero(intervals > (1 + JITTER) * period)
        times = np.insert(times, gaps + 1, times[gaps] + (1 + JITTER) * period)
        values = np.insert(values, gaps + 1, np.nan)
    times, values = np.r_[-np.inf, np.maximum.accumulate(times)], np.r_[np.nan, values]
    ends = np.minimum(np.r_[grid.times[1:], np.inf], grid.times + (1 + JITTER) * grid.period)
    ends[-1] = grid.times[-1] + grid.period / 2
    first, last = np.searchsorted(times, grid.times, "right") - 1, np.searchsorted(times, ends) - 1
    column = values[first]
    for row in np.flatnonzero(last > first):
        inner = times[first[row] + 1 : last[row] + 1]
        weights = np.diff(np.r_[grid.times[row], inner, ends[row]])
        column[row] = np.average(values[first[row] : last[row] + 1], weights=weights)
    return column
