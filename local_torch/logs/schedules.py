"""Reads a schedule from a table: a row per step, or rows that each hold until the next."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from local_torch.checks import Array
from local_torch.errors import LocalTorchError
from local_torch.logs.columns import Column, Query, Table, bare_name
from local_torch.logs.decoding import MAX_ROWS
from local_torch.logs.log import are_same_periods
from local_torch.logs.reader import source_of
from local_torch.logs.tags import TIME_NAMES
from local_torch.logs.times import JITTER, as_seconds, holds_timestamps
from local_torch.logs.values import as_text, decimal_mark

_SECONDS = {
    "ms": 1e-3,
    "s|secs?|seconds?": 1,
    "mins?|minutes?": 60,
    "h|hrs?|hours?": 3600,
    "d|days?": 86400,
}
_STEPS = "steps?"
_ROUNDING = 1e-3  # of a step: a row that is so little late still counts for it


def read_schedule(
    path: Path,
    columns: list[Column],
    period: float | None,
    time: Column | None = None,
    *,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: Column | None = None,
) -> Array:
    """(steps, columns), from the first row on. `period` is the seconds per step, if known."""
    query = Query(columns, len(columns), time, decimal)
    table = source_of(path, query, separator, encoding, sheet)
    if not isinstance(table, Table):
        raise LocalTorchError("a schedule needs a table with a column for each quantity")
    positions = table.positions(query)
    values = table.rows(Query(columns, len(columns), None, decimal)).values
    texts = table.cells[positions[: len(columns)]].apply(as_text)
    for word, value in [("inf", np.inf), ("-inf", -np.inf)]:  # in a log, a missing reading
        values[texts.map(str.lower).eq(word).to_numpy()] = value
    lines = _lines_of(table, texts)
    values = values[: len(lines)]
    for row, place in np.argwhere(np.isnan(values)):
        cause = table.unread.get(lines[row], f"no value for {table.name(positions[place])!r}")
        hint = "; if it is whole, end the file with a line break" * ("cut short" in cause)
        raise LocalTorchError(f"{table.noun} {lines[row]}: {cause}{hint}")
    if time is not None:
        return values[_Clock(table, positions[-1], len(lines), decimal).row_per_step(period)]
    others = [position for position in table.cells if position not in positions]
    if (clock := _clock_among(table, others, len(lines), decimal)) is not None:
        clock.check_pace(period)
    else:
        for line in lines[:-1][np.diff(lines) > 1]:
            raise LocalTorchError(f"{table.noun} {line + 1} holds no row, and each row is a step")
    return values


def _lines_of(table: Table, texts: pd.DataFrame) -> Array:
    """Up to the last with a value. A column may end before the others, or above a footer."""
    is_damaged = texts.index.isin([n for n, why in table.unread.items() if "text" not in why[:4]])
    if not len(filled := np.flatnonzero(texts.ne("").any(axis=1) | is_damaged)):
        raise LocalTorchError("the table has no value in that column")
    return texts.index.to_numpy()[: filled[-1] + 1]


def _names_unit(name: str, unit: str) -> bool:
    return bool(re.search(rf"(?<![^\W_])(?:{unit})(?![^\W_])", name, re.IGNORECASE))


class _Clock:
    """The first `rows` of a column as times: in seconds from the first, or in steps."""

    def __init__(self, table: Table, position: int, rows: int, decimal: str | None) -> None:
        cells, self._name = table.cells[position][:rows], table.name(position)
        self._lines, self._noun = cells.index.to_numpy(), table.noun
        unit: float | None = 1
        if not (is_stamped := holds_timestamps(cells)):
            decimal = decimal or decimal_mark([cells])
            unit = next((n for word, n in _SECONDS.items() if _names_unit(self._name, word)), None)
        elif cells.dtype.kind == "O" and "m:ss" not in self._name:  # 00:30 is a time of day here
            cells = cells.str.replace(r"^(\d+:\d\d)$", r"\1:00", regex=True)
        self._counts_steps = not is_stamped and unit is None and _names_unit(self._name, _STEPS)
        self._has_unit = unit is not None or self._counts_steps
        times = as_seconds(cells, self._name, decimal or ".") * (unit or 1)
        for row in np.flatnonzero(~(np.diff(times, prepend=-np.inf) > 0)):
            raise LocalTorchError(f"{self._at(row)} has no time, or none after the one before")
        self._times, self._intervals = times - times[0], np.diff(times)

    def _at(self, row: int | np.integer) -> str:
        return f"{self._noun} {self._lines[row]}: {self._name!r}"

    def row_per_step(self, period: float | None) -> Array:
        period = 1 if self._counts_steps else period
        if period is None:
            raise LocalTorchError("`time` needs the seconds per step, as the table's `period`")
        is_fine = len(self._intervals) and np.median(self._intervals) < (1 - JITTER) * period
        if is_fine and not self._has_unit:
            raise LocalTorchError(
                f"in seconds, the times of {self._name!r} are closer than a step of {period:g} s; "
                f"put their unit into the header, as in '{self._name} (h)'"
            )
        starts = np.ceil(self._times / period - _ROUNDING)
        if starts[-1] >= MAX_ROWS:
            raise LocalTorchError(f"{self._name!r} spans more than {MAX_ROWS:,} steps")
        return np.searchsorted(starts, np.arange(starts[-1] + 1), "right") - 1

    def check_pace(self, period: float | None) -> None:
        """Refuse times that are not one step apart."""
        usual, period = float(np.median(self._intervals)), 1 if self._counts_steps else period
        hint = f"to hold each row until the next, add `time: {self._name}`"
        if period is not None and not are_same_periods(usual, period):
            pace = "" if self._counts_steps else f" s, and a step takes {period:g} s"
            raise LocalTorchError(f"{self._name!r} goes on by {usual:g}{pace}; {hint}")
        for row in np.flatnonzero(np.abs(self._intervals - usual) > JITTER * usual):
            raise LocalTorchError(f"{self._at(row + 1)} is not evenly spaced; {hint}")


def _clock_among(table: Table, others: list[int], rows: int, decimal: str | None) -> _Clock | None:
    """The first column that is named like a time or holds time stamps, and begins by rising."""
    words = "|".join([*TIME_NAMES, _STEPS, "minutes?|hours?|days?|seconds?"])
    for position in others if rows > 1 else []:
        name, is_clock = table.name(position), False
        is_named = re.fullmatch(rf"(?:{words})(?:{'|'.join(_SECONDS)})?", bare_name(name))
        if name.split()[0] != "T" and (is_named or holds_timestamps(table.cells[position])):
            with suppress(LocalTorchError):
                is_clock = bool(_Clock(table, position, min(rows, 3), decimal))
        if is_clock:
            return _Clock(table, position, rows, decimal)
    return None
