"""A table's cells, and how a user's name for a column is found among them."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from local_torch.checks import Array, listing, one_of
from local_torch.errors import LocalTorchError
from local_torch.logs.quality import marked_bad, without_bad
from local_torch.logs.times import as_seconds, holds_timestamps
from local_torch.logs.values import as_numbers, decimal_mark

Column = str | int
T = TypeVar("T")


@dataclass(frozen=True)
class Query:
    """What is asked of a log."""

    columns: list[Column]  # the outputs, then the inputs
    outputs: int
    time: Column | None = None
    decimal: str | None = None

    def __post_init__(self) -> None:
        if self.decimal is not None:
            one_of("decimal mark", self.decimal, ".,")

    @staticmethod
    def of(outputs: Any, inputs: Any, time: Column | None, decimal: str | None = None) -> "Query":
        outputs = listed("outputs", outputs)
        return Query([*outputs, *listed("inputs", inputs)], len(outputs), time, decimal)

    @property
    def wanted(self) -> list[Column]:
        return [*self.columns, *([] if self.time is None else [self.time])]


@dataclass(frozen=True)
class Rows:
    """The answer, with NaN for an empty cell. If it `is_timed`, the last column is the time."""

    values: Array
    names: list[str]
    lines: Array  # a message calls each row by the `noun` and this number
    is_timed: bool
    noun: str
    unread: dict[int, str] = field(default_factory=dict)  # see `Table`
    is_resampled: bool = False
    is_empty: Array | None = None  # of a wide table: its cells without a value, good or bad


@dataclass(frozen=True)
class Table:
    names: list[str] | None
    cells: pd.DataFrame  # by line number and position; a column is typed, or stripped text
    unread: dict[int, str] = field(default_factory=dict)  # lines that were left empty, and why
    has_index: bool = False  # whether the first column only counts the rows
    noun: str = "line"

    def having(self, query: Query) -> "Table":
        """Itself, unless a column is missing."""
        for column in query.wanted:
            self.position(column)
        return self

    def rows(self, query: Query) -> Rows:
        positions, count = self.positions(query), len(query.columns)
        names, cells = [self.name(p) for p in positions], [self.cells[p] for p in positions]
        times = [column for column in cells[count:] if not holds_timestamps(column)]
        mark = query.decimal or decimal_mark([*cells[:count], *times])
        values = [as_seconds(column, names[-1], mark) for column in cells[count:]]
        values[:0] = [
            as_numbers(column, name, mark)
            for column, name in zip(cells[:count], names, strict=False)
        ]
        is_empty = np.isnan(np.column_stack(values))
        for index, is_bad, is_of_row in marked_bad(self.names or [], self.cells, positions, count):
            values[index] = without_bad(values[index], is_bad, is_of_row and index >= query.outputs)
        lines, is_timed = self.cells.index.to_numpy(), query.time is not None
        parts = np.column_stack(values), names, lines, is_timed, self.noun, self.unread
        return Rows(*parts, is_empty=is_empty)

    def positions(self, query: Query) -> list[int]:
        positions = [self.position(column) for column in query.wanted]
        for position in {position for position in positions if positions.count(position) > 1}:
            raise LocalTorchError(f"the column {self.name(position)!r} is used twice")
        if self.has_index and 0 in positions[: len(query.columns)]:
            raise LocalTorchError(
                "column 0 only counts the rows; the data are at the positions from 1"
            )
        return positions

    def position(self, column: Column) -> int:
        """Of a column given by name, or by position from 0."""
        width, text, names = self.cells.shape[1], str(column).strip(), self.names or []
        found = matches(column, names) if isinstance(column, str) else []
        if len(found) > 1:
            raise LocalTorchError(
                f"{column!r} matches the columns at positions {listing(list(map(str, found)))}; "
                "give a position"
            )
        if found or (text.isdecimal() and int(text) < width):
            return found[0] if found else int(text)
        known = (
            f"its columns are {listing(list(map(repr, names)))}" if names else "it has no header"
        )
        raise LocalTorchError(
            f"the log has no column {column!r}: {known}, and positions run from 0 to {width - 1}"
        )

    def name(self, position: int) -> str:
        names = self.names or []
        return (
            names[position] if position < len(names) and names[position] else f"column {position}"
        )


def listed(name: str, columns: Sequence[Column] | Column | None) -> list[Column]:
    chosen = (
        [columns] if isinstance(columns, str | int) else list([] if columns is None else columns)
    )
    if not chosen:
        raise LocalTorchError(f"name at least one column of the log for {name}")
    return chosen


def matches(name: str, names: list[str]) -> list[int]:
    """The positions of those that match in the most exact way in which any does."""
    for simplify in _NAME_FORMS:
        # A unit that was asked for must match.
        wanted = _fold(name) if simplify is bare_name else simplify(name.strip())
        if found := [i for i, other in enumerate(names) if simplify(other) == wanted]:
            return found
    return []


def only_one(candidates: dict[str, Callable[[], T]], noun: str) -> T:
    """The one that has the columns. Each of the others raises an error that says what it lacks."""
    fitting, causes = {}, {}
    for name, candidate in candidates.items():
        try:
            fitting[name] = candidate()
        except LocalTorchError as error:
            causes[name] = f"{noun} {name!r:.60}: {error}"
    if len(fitting) > 1:
        raise LocalTorchError(
            f"the {noun}s {listing(sorted(map(repr, fitting)))} all have these columns; choose one "
            "(--sheet)"
        )
    if not fitting:
        fullest = causes.pop(max(causes, key=lambda name: len(causes[name])))
        raise LocalTorchError(fullest + f"; there are also {listing(list(causes))}" * bool(causes))
    return fitting.popitem()[1]


def _fold(name: str) -> str:
    return re.sub(r"^[#%]+|[\s_]+", "", unicodedata.normalize("NFKC", name).casefold())


def bare_name(name: str) -> str:
    return _fold(re.sub(r"[(\[][^()\[\]]*[)\]]\s*$", "", name))


# From the most exact to the most lenient.
_NAME_FORMS: list[Callable[[str], str]] = [str.strip, _fold, bare_name]
