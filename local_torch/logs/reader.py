"""Reads a log whose rows each hold a state and the input applied from then on."""

import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from local_torch.checks import Array
from local_torch.errors import LocalTorchError
from local_torch.logs import frames, matlab, workbooks
from local_torch.logs.columns import Column, Query, Rows, Table, listed, only_one
from local_torch.logs.decoding import as_lines, check_rows, read_bytes
from local_torch.logs.grid import evened
from local_torch.logs.log import Log
from local_torch.logs.table import parse_table
from local_torch.logs.tags import LongTable
from local_torch.logs.times import JITTER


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

    `sheet` is that of a workbook, or the matrix or struct in a MATLAB file. A blank among the
    states is a missing reading, given as NaN; `Log.without_blanks` makes it a break.
    """
    query = Query.of(states, inputs, time, decimal)
    rows = source_of(Path(path), query, separator, encoding, sheet).rows(query)
    check_rows(len(rows.values))
    return transitions(rows, query.outputs)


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
    query = Query(wanted, len(wanted), None, decimal)
    source = source_of(Path(path), query, separator, encoding, sheet)
    rows = source.rows(query).values[:, : len(wanted)]
    if not len(rows := rows[~np.isnan(rows).any(1)]):
        raise LocalTorchError(f"{path} has no complete row")
    return rows


def source_of(
    path: Path, query: Query, separator: str | None, encoding: str | None, sheet: Column | None
) -> Table | LongTable | matlab.Scope:
    raw = read_bytes(path)
    if raw.startswith(workbooks.ARCHIVES):
        sheets = workbooks.sheets_of(raw, sheet)
        return only_one({n: partial(wide_or_long, p, query) for n, p in sheets.items()}, "sheet")
    if matlab.is_matlab(raw):
        return matlab.matlab_table(raw, path, sheet, query)
    is_parquet = raw.startswith(frames.PARQUET)
    if sheet is not None:
        kind = "a Parquet" if is_parquet else "a text"
        raise LocalTorchError(f"{path} is {kind} file, and has no sheets")
    if is_parquet:
        table = frames.parquet_table(raw)
        return wide_or_long(lambda _: table, query)
    return wide_or_long(partial(parse_table, as_lines(raw, path, encoding), separator), query)


def wide_or_long(parse: Callable[[list[Column]], Table], query: Query) -> Table | LongTable:
    """`parse` is given the names to expect in the header."""
    try:
        return parse(query.wanted).having(query)
    except LocalTorchError:
        long = None
        with suppress(LocalTorchError):
            long = LongTable.of(parse(query.wanted[len(query.columns) :]), query)
        if long is None:
            raise
    return long.having(query)


def transitions(table: Rows, states: int) -> Log:
    table = evened(table, states)
    rows, lines, names, noun = table.values, table.lines, table.names, table.noun
    timed, blank = table.is_timed, np.isnan(rows)
    width = rows.shape[1] - timed

    def reasons(chosen: Array, empty: Array) -> dict[int, str]:
        return {
            row: f"{noun} {lines[row]}: "
            + table.unread.get(lines[row], f"no value for {names[empty[row].argmax()]!r}")
            for row in np.flatnonzero(chosen).tolist()
        }

    empty = blank.copy()  # a blank output is a missing reading, unless its whole row is blank
    empty[:, :states] &= blank.all(1, keepdims=True)
    # A row that lacks only its input can still end a transition.
    ends_one: Any = ~empty[:, :states].any(1) & ~empty[:, width:].any(1)
    usable = ~empty[:-1].any(1) & ends_one[1:]
    is_break = np.r_[empty[:-1].any(1), ~ends_one[-1]]
    breaks = reasons(is_break, empty)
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
        for row in np.flatnonzero(gaps).tolist():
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
        blanks=tuple(reasons(blank[:, :states].any(1) & ~is_break, blank).values()),
        is_resampled=table.is_resampled,
    )
