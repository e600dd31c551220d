"""A historian's long table of tag, time and value."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from local_torch.checks import Array, listing
from local_torch.errors import LocalTorchError
from local_torch.logs.columns import Column, Query, Rows, Table, bare_name, matches
from local_torch.logs.grid import Signal, on_common_rows
from local_torch.logs.quality import are_bad, is_quality
from local_torch.logs.times import as_seconds, holds_timestamps
from local_torch.logs.values import as_numbers, as_text, decimal_mark

TIME_NAMES = ("time", "t", "timestamp", "datetime", "date", "ts")
_VALUE = ("value", "val", "v", "reading", "measurement")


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
        is_of_tag = np.array(list(tagged.values()))
        is_asked = is_of_tag.any(0)
        cells, tags = table.cells[is_asked], is_of_tag.argmax(0)[is_asked]
        time, value = self._time_and_value(cells, query.time)
        is_stamped = holds_timestamps(cells[time])
        mark = query.decimal or decimal_mark([cells[value], *[cells[time]] * (not is_stamped)])
        times, is_good = as_seconds(cells[time], table.name(time), mark, tags), tags >= 0
        for position in self._qualities:
            is_good &= ~are_bad(cells[position], table.name(position), table.cells[position])
        signals = []
        for tag, name in enumerate(tagged):
            is_own, values = tags == tag, np.full(len(tags), np.nan)
            values[is_own & is_good] = as_numbers(cells[value][is_own & is_good], name, mark)
            signals.append(
                Signal(name, times[is_own], values[is_own], cells.index.to_numpy()[is_own])
            )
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

    @property
    def _qualities(self) -> list[int]:
        return [i for i, name in enumerate(self.table.names or []) if is_quality(name)]

    def _named(self, names: tuple[str, ...]) -> list[int]:
        return [i for i, name in enumerate(self.table.names or []) if bare_name(name) in names]

    def _time_and_value(self, cells: pd.DataFrame, given: Column | None) -> tuple[int, int]:
        others = [p for p in cells if p != self.tag and p not in self._qualities]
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
