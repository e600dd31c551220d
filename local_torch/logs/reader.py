"""Reads a log whose rows each hold a state and the input applied from then on."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from local_torch.checks import Array, one_of
from local_torch.errors import LocalTorchError
from local_torch.logs import workbooks
from local_torch.logs.columns import Column, Table
from local_torch.logs.decoding import as_text, read_bytes
from local_torch.logs.log import Log
from local_torch.logs.table import parse_table
from local_torch.logs.times import from_first, holds_timestamps, timestamps_as_seconds
from local_torch.logs.values import as_numbers, decimal_mark

# An interval this far from the usual one, as a share of it, is a gap and not jitter.
JITTER = 0.35


def read_log(
    path: str | os.PathLike[str],
    states: Sequence[Column],
    inputs: Sequence[Column],
    time: Column | None = None,
    *,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: Column | None = None,
) -> Log:
    """Columns go by name or by position from 0. The keywords are detected unless given.

    `sheet` is that of a workbook, or the matrix or struct in a MATLAB file.
    """
    state_columns, input_columns = listed("states", states), listed("inputs", inputs)
    wanted = [*state_columns, *input_columns, *([] if time is None else [time])]
    rows, names, table = _numbers(Path(path), wanted, time, separator, decimal, encoding, sheet)
    lines = table.cells.index.to_numpy()
    return transitions(
        rows, lines, names, len(state_columns), time is not None, "line", table.unread
    )


def read_rows(
    path: str | os.PathLike[str],
    columns: Sequence[Column],
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: Column | None = None,
) -> Array:
    """Those that have a number in each of the columns."""
    wanted = listed("columns", columns)
    rows = _numbers(Path(path), wanted, None, separator, decimal, encoding, sheet)[0]
    if not len(rows := rows[~np.isnan(rows).any(1)]):
        raise LocalTorchError(f"{path} has no complete row")
    return rows


def _numbers(
    path: Path,
    wanted: list[Column],
    time: Column | None,
    separator: str | None,
    decimal: str | None,
    encoding: str | None,
    sheet: Column | None,
) -> tuple[Array, list[str], Table]:
    """A `time` is the last of the columns wanted."""
    table = _table(path, wanted, separator, encoding, sheet)
    positions = [table.position(column) for column in wanted]
    for position in {position for position in positions if positions.count(position) > 1}:
        raise LocalTorchError(f"the column {table.name(position)!r} is used twice")
    if table.has_index and 0 in positions[: len(wanted) - (time is not None)]:
        raise LocalTorchError("column 0 only counts the rows; the data are at the positions from 1")
    names = [table.name(position) for position in positions]
    cells = table.cells[positions]
    columns = [cells[position] for position in positions]

    stamped = time is not None and holds_timestamps(columns[-1])
    if time is not None and not stamped:
        columns[-1] = from_first(columns[-1])
    numeric = columns[:-1] if stamped else columns
    mark = decimal_mark(numeric) if decimal is None else one_of("decimal mark", decimal, ".,")
    values = [as_numbers(column, name, mark) for column, name in zip(numeric, names, strict=False)]
    if stamped:
        values.append(timestamps_as_seconds(columns[-1], names[-1]))
    return np.column_stack(values), names, table


def _table(
    path: Path, wanted: list[Column], separator: str | None, encoding: str | None, sheet: Any
) -> Table:
    raw = read_bytes(path)
    if raw.startswith(workbooks.SPREADSHEET):
        return workbooks.spreadsheet_table(raw, sheet, wanted)
    if raw.startswith(workbooks.MATLAB) and raw[126:128] in (b"IM", b"MI"):
        return workbooks.matlab_table(raw, sheet, wanted)
    if sheet is not None:
        raise LocalTorchError(f"{path} is a text file, and has no sheets")
    return parse_table(as_text(raw, path, encoding), separator, wanted)


def listed(name: str, columns: Sequence[Column] | Column | None) -> list[Column]:
    chosen = (
        [columns] if isinstance(columns, str | int) else list([] if columns is None else columns)
    )
    if not chosen:
        raise LocalTorchError(f"name at least one column of the log for {name}")
    return chosen


def transitions(
    rows: Array,
    lines: Array,
    names: list[str],
    states: int,
    timed: bool,
    noun: str,
    unread: dict[int, str],
) -> Log:
    """`rows` hold the states, the inputs and any time. A message calls each a `noun` of `lines`.

    `unread` says why some lines are empty.
    """
    empty = np.isnan(rows)
    width = rows.shape[1] - timed
    # A row that lacks only its input can still end a transition.
    ends_one: Any = ~empty[:, :states].any(1) & ~empty[:, width:].any(1)
    usable = ~empty[:-1].any(1) & ends_one[1:]
    breaks = {
        row: f"{noun} {lines[row]}: "
        + unread.get(lines[row], f"no value for {names[empty[row].argmax()]!r}")
        for row in np.flatnonzero(np.r_[empty[:-1].any(1), ~ends_one[-1]])
    }
    period = None
    if timed and usable.any():
        intervals = np.diff(rows[:, -1])
        period = float(np.quantile(intervals[usable], 0.5, method="lower"))
        if period <= 0:
            raise LocalTorchError(
                f"{names[-1]!r} does not rise from row to row: the log is in reverse order, "
                "or its clock is coarser than its sampling"
            )
        gaps = usable & (np.abs(intervals - period) > JITTER * period)
        for row in np.flatnonzero(gaps):
            breaks[row + 1] = (
                f"{noun} {lines[row + 1]}: {intervals[row]:g} after the row before, "
                f"where the period is {period:g}"
            )
        usable &= ~gaps
    if not usable.any():
        cause = f" ({breaks[min(breaks)]})" if breaks else ""
        raise LocalTorchError(f"the log has no two complete rows in a row{cause}")
    first = np.flatnonzero(usable)
    return Log(
        x=rows[first, :states],
        u=rows[first, states:width],
        x_next=rows[first + 1, :states],
        names=names[:width],
        period=period,
        breaks=[breaks[row] for row in sorted(breaks)],
        continues=np.diff(first, prepend=-2) == 1,
        rows=first,
        u_next=rows[first + 1, states:width],
    )
