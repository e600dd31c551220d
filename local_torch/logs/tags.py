"""Signals with their own times, as in a long table of tag, time and value, put on common rows."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from local_torch.checks import Array, listing
from local_torch.errors import LocalTorchError
from local_torch.logs.cells import EXCEPTIONS
from local_torch.logs.columns import Column, Query, Rows, Table, bare_name, matches
from local_torch.logs.times import JITTER, as_seconds, holds_timestamps
from local_torch.logs.values import as_numbers, as_text, decimal_mark

TIME_NAMES = ("time", "t", "timestamp", "datetime", "date", "ts")
_VALUE = ("value", "val", "v", "reading", "measurement")
_QUALITY = ("quality", "status", "statuscode")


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
        return Signal(self.name, self.times[rows], self.values[rows], self.lines[rows])

    @property
    def period(self) -> float:
        intervals = np.diff(self.times)
        return float(np.quantile(intervals, 0.5, method="lower")) if len(intervals) else np.inf


def on_common_rows(signals: list[Signal], outputs: int, noun: str) -> Rows:
    """At the times of the fastest output. The first `outputs` are read, and the others held."""
    signals = [signal.in_order() for signal in signals]
    for signal in signals:
        if not len(signal.times):
            raise LocalTorchError(f"{signal.name!r} has no sample with a time")
    lead = min(signals[:outputs], key=lambda signal: signal.period)
    if lead.period == np.inf:
        raise LocalTorchError(f"{lead.name!r} has only one sample")
    columns = [_read_at(signal, lead) for signal in signals[:outputs]]
    columns += [_held_from(signal, lead) for signal in signals[outputs:]]
    names = [*(signal.name for signal in signals), "time"]
    return Rows(np.column_stack([*columns, lead.times]), names, lead.lines, True, noun)


def _nearest(times: Array, grid: Array) -> Array:
    return np.searchsorted((grid[1:] + grid[:-1]) / 2, times)


def _read_at(signal: Signal, lead: Signal) -> Array:
    """Each sample goes to the nearest row within half a period. The other rows are left empty."""
    rows = _nearest(signal.times, lead.times)
    distances, column = np.abs(signal.times - lead.times[rows]), np.full(len(lead.times), np.nan)
    order = np.argsort(-distances, kind="stable")
    order = order[distances[order] <= 0.5001 * lead.period]
    column[rows[order]] = signal.values[order]
    return column


def _held_from(signal: Signal, lead: Signal) -> Array:
    """The mean over each step of an input that keeps its value until its next sample."""
    times, values, period = signal.times, signal.values, signal.period
    if period > (1 - JITTER) * lead.period:  # a scan writes its tags one after the other
        nearest = lead.times[_nearest(times, lead.times)]
        times = np.where(np.abs(times - nearest) <= JITTER * lead.period, nearest, times)
    intervals = np.diff(signal.times, append=np.inf)
    is_odd = np.abs(np.diff(signal.times) - period) > JITTER * period
    if EXCEPTIONS * len(is_odd) >= max(is_odd.sum(), 1):  # not stored on change, so it has gaps
        gaps = np.flatnonzero(intervals > (1 + JITTER) * period)
        times = np.insert(times, gaps + 1, times[gaps] + (1 + JITTER) * period)
        values = np.insert(values, gaps + 1, np.nan)
    times, values = np.r_[-np.inf, np.maximum.accumulate(times)], np.r_[np.nan, values]
    ends = np.minimum(np.r_[lead.times[1:], np.inf], lead.times + (1 + JITTER) * lead.period)
    ends[-1] = lead.times[-1] + lead.period / 2
    first, last = np.searchsorted(times, lead.times, "right") - 1, np.searchsorted(times, ends) - 1
    column = values[first]
    for row in np.flatnonzero(last > first):
        inner = times[first[row] + 1 : last[row] + 1]
        weights = np.diff(np.r_[lead.times[row], inner, ends[row]])
        column[row] = np.average(values[first[row] : last[row] + 1], weights=weights)
    return column


@dataclass(frozen=True)
class LongTable:
    """A row per sample, with its tag, its time and its value."""

    table: Table
    tag: int  # the column's position

    @staticmethod
    def of(table: Table, query: Query) -> "LongTable | None":
        """None unless a column lists some of the names that are asked for."""
        for position in range(table.cells.shape[1] if table.cells.shape[1] >= 3 else 0):
            if table.cells[position].dtype.kind == "f":
                continue
            counts = as_text(table.cells[position]).value_counts()
            tags = list(counts.index[counts > 1]) if 2 * len(counts) <= counts.sum() else []
            if any(matches(column, tags) for column in query.columns if isinstance(column, str)):
                return LongTable(table, position)
        return None

    def having(self, query: Query) -> "LongTable":
        self._rows_of(query.columns)
        return self

    def rows(self, query: Query) -> Rows:
        tagged, table = self._rows_of(query.columns), self.table
        cells = table.cells[np.any(list(tagged.values()), axis=0)]
        time, value = self._time_and_value(cells, query.time)
        is_stamped = holds_timestamps(cells[time])
        mark = query.decimal or decimal_mark([cells[value], *[cells[time]] * (not is_stamped)])
        signals = []
        for name, is_own in tagged.items():
            own = table.cells[is_own]
            # The first row of all gives every tag the same origin.
            times = as_seconds(pd.concat([cells[time][:1], own[time]]), table.name(time), mark)
            is_good, values = ~self._is_bad(own), np.full(len(own), np.nan)
            values[is_good] = as_numbers(own[value][is_good], name, mark)
            signals.append(Signal(name, times[1:], values, own.index.to_numpy()))
        return on_common_rows(signals, query.outputs, table.noun)

    def _rows_of(self, columns: list[Column]) -> dict[str, Array]:
        words = as_text(self.table.cells[self.tag])
        tags, found = [tag for tag in words.unique() if tag], {}
        for column in columns:
            if len(places := matches(str(column), tags)) != 1:
                listed = listing([repr(tags[place]) for place in places or range(len(tags))])
                cause = "several tags match" if places else "the log has no tag"
                raise LocalTorchError(f"{cause} {column!r}; choose from {listed}")
            if (tag := tags[places[0]]) in found:
                raise LocalTorchError(f"the tag {tag!r} is used twice")
            found[tag] = words.eq(tag).to_numpy()
        return found

    def _named(self, names: tuple[str, ...]) -> list[int]:
        return [i for i, name in enumerate(self.table.names or []) if bare_name(name) in names]

    def _time_and_value(self, cells: pd.DataFrame, given: Column | None) -> tuple[int, int]:
        others = [p for p in cells if p != self.tag and p not in self._named(_QUALITY)]
        times = self._named(TIME_NAMES) or [p for p in others if holds_timestamps(cells[p])]
        values = self._named(_VALUE)
        if given is not None:
            times = [self.table.position(given)]
        elif not times and values:
            times = [p for p in others if p not in values]
        if len(times) != 1:
            raise LocalTorchError("the log is a long table of tags; name its time column (--time)")
        if len(values := values or [p for p in others if p not in times]) != 1:
            raise LocalTorchError(
                "the log is a long table of tags, and its values could be in several columns; "
                "name the right one 'value'"
            )
        return times[0], values[0]

    def _is_bad(self, cells: pd.DataFrame) -> Array:
        """The code for a good sample differs between makers, so it is taken to be the usual one."""
        is_bad = np.zeros(len(cells), dtype=bool)
        for position in self._named(_QUALITY):
            words = as_text(cells[position]).str.lower()
            is_named = words.str.match("bad|uncertain|questionable")
            usual = as_text(self.table.cells[position]).str.lower().mode().iloc[0]
            is_bad |= (is_named | (words.ne(usual) & ~words.str.match("good|ok"))).to_numpy()
        return is_bad
