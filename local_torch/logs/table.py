"""Reads the table in a text. Every row agrees with the header, or is named as not doing so."""

import re
from dataclasses import replace
from itertools import islice
from statistics import mode

import pandas as pd

from local_torch.errors import LocalTorchError
from local_torch.logs.cells import (
    EXCEPTIONS,
    SAMPLE_LINES,
    Row,
    aligned_columns,
    count_values,
    count_words,
    find_separator,
    is_aligned_by_tabs,
    is_number,
    records,
    split,
    trimmed,
)
from local_torch.logs.columns import Column, Table, bare_name, matches
from local_torch.logs.decoding import GARBLED
from local_torch.logs.header import Head, find_head, without_remarks
from local_torch.logs.serial import unlabelled, without_times

_FEW_LINES = 3  # a banner may take so many, however short the log


def parse_table(
    lines: list[str], separator: str | None, wanted: list[Column], may_be_padded: bool = True
) -> Table:
    """`may_be_padded` allows that several tabs stand for one."""
    if len(wanted) == 1 and (table := _with_one_number_per_row(lines, separator, wanted[0])):
        return table
    lines, times = without_times(lines)
    if labelled := unlabelled(lines):
        (labels, lines), separator = labelled, "\t"
        head = Head(next(i for i, line in enumerate(lines) if "\t" in line), labels)
    else:
        separator = separator or find_separator(lines[:SAMPLE_LINES])
        if len(separator) != 1 or separator in '"\n':
            raise LocalTorchError(f"the separator must be one character, got {separator!r}")
        if separator == "\t" and may_be_padded and is_aligned_by_tabs(lines[:SAMPLE_LINES]):
            lines = [re.sub(r"\t[\t ]*", "\t", line.lstrip("\t")) for line in lines]
        asked = {bare_name(name) for name in wanted if isinstance(name, str)} - {""}
        head = find_head(lines[:SAMPLE_LINES], separator, asked)
    table = _Body(lines, separator, head).table()
    if times is None:
        return table
    width = table.cells.shape[1]
    table.cells[width] = [times[line - 1] for line in table.cells.index]
    names = table.names or [""] * width
    taken = "time" in map(bare_name, names)
    return replace(table, names=[*names, "received" if taken else "time"])


def _with_one_number_per_row(
    lines: list[str], separator: str | None, column: Column
) -> Table | None:
    """As a schedule may be. Its blank lines are rows, since an empty cell looks no different."""

    def separator_of(line: str) -> str:
        return separator or next((mark for mark in "\t;|," if mark in line), "\t")

    if separator is not None and len(separator) != 1:
        return None
    sample = [split(line, separator_of(line)) for line in lines[:SAMPLE_LINES]]
    if isinstance(column, str):
        found = [
            i for i, row in enumerate(sample) if not count_values(row) and matches(column, row)
        ]
    else:
        first = next((i for i, row in enumerate(sample) if count_values(row)), 0)
        found = [-1, *(i for i in range(first) if any(sample[i]))]
    if not found:
        return None
    header = found[-1]
    mark = separator_of(lines[max(header, 0)])
    marks = [mark] if isinstance(column, str) or separator else "\t;|, "
    body = lines[header + 1 : SAMPLE_LINES]
    counts = [max(count_values(split(line, each)) for each in marks) for line in body]
    if counts.count(1) <= sum(count > 1 for count in counts):
        return None
    width = len(sample[max(header, 0)])
    rows = {n: split(line, mark) for n, line in enumerate(lines[header + 1 :], header + 2)}
    unread = {
        line: f"not the {width} cell(s) of the first line"
        for line, row in rows.items()
        if any(row) and not len(trimmed(row)) <= width <= len(row)
    }
    cells = [([] if n in unread else row[:width]) + [""] * width for n, row in rows.items()]
    frame = pd.DataFrame([row[:width] for row in cells], index=list(rows), dtype=str)
    return Table(sample[header] if header >= 0 else None, frame, unread)


class _Body:
    def __init__(self, lines: list[str], separator: str, head: Head) -> None:
        self._lines, self._separator, self._head = lines, separator, head
        self._rows = dict(records(lines, head.first, separator))
        first = islice(self._rows.items(), SAMPLE_LINES)
        if not (sample := {line: row for line, row in first if count_values(row) >= 2}):
            raise LocalTorchError("the log holds no rows of numbers below its header")
        self._usual = mode(map(len, sample.values()))
        whole = {line: row for line, row in sample.items() if len(row) == self._usual}
        self._model = max(whole.values(), key=count_values)
        self._width = len(head.names or max(map(trimmed, whole.values()), key=len))
        self._columns = aligned_columns([lines[line - 1] for line in whole if separator == " "])

    def table(self) -> Table:
        self._check_header()
        numeric = [place for place, cell in enumerate(self._model) if is_number(cell)]
        unread, cells, width = {}, [], self._width
        for line, row in self._rows.items():
            is_plain = len(row) == self._usual and is_number(row[numeric[0]])
            if not is_plain or any(row[width:]) or GARBLED in self._lines[line - 1]:
                if isinstance(outcome := self._examined(line, row), str):
                    unread[line], outcome = outcome, []
                row = outcome
            cells.append(row[:width] + [""] * (width - len(row)))
        self._check_share(unread)
        last = len(self._lines)
        if last in self._rows and last not in unread and self._ends_early(cells):
            unread[last], cells[-1][-1] = "its last number seems to be cut short", ""
        frame = pd.DataFrame(cells, index=list(self._rows), columns=range(width), dtype=str)
        return Table(self._head.names, frame, unread, self._head.has_index)

    def _check_header(self) -> None:
        names = self._head.names or []
        lengths = [self._usual] if self._separator == " " else map(len, self._rows.values())
        if len(without_remarks(names)) > max(lengths):
            raise LocalTorchError(
                f"the header in line {self._head.line} has {len(names)} names, but the rows from "
                f"line {self._head.first + 1} on have {self._usual} cells; mend the header, or "
                "give the columns by position"
            )

    def _examined(self, line: int, row: Row) -> Row | str:
        """The row's cells, or why it is not read."""
        text, filled = self._lines[line - 1], trimmed(row)
        if GARBLED in text:
            return "garbled"
        header = self._lines[self._head.line - 1] if self._head.line else None
        if filled == self._head.names or text == header:
            return "the header again"
        values, usual_values = count_values(row), count_values(self._model)
        is_spoilt = len(row) == self._usual and 2 * values >= usual_values
        has_remark = (
            self._usual <= len(row) and len(filled) <= self._width and values >= usual_values
        )
        if count_words(row) > count_words(self._model) and not (is_spoilt or has_remark):
            return f"text instead of a row, {text.strip():.40}"
        if len(filled) > self._width:
            raise LocalTorchError(
                f"line {line} has more cells than the {self._width} columns of the table; if "
                f"{self._separator!r} is also the decimal mark, save the log with another separator"
            )
        if len(row) >= self._usual or len(filled) >= self._width:
            return row
        if line == len(self._lines):
            return "the last line is cut short"
        # With single spaces, a row that lacks a cell closes up and seems to align all the same.
        aligned = [text[column].strip() for column in self._columns]
        is_padded = len(aligned) == self._usual and (aligned[-1] or "  " in text.strip())
        if is_padded and list(filter(None, aligned)) == row:
            return aligned
        return f"only {len(filled)} of {min(self._usual, self._width)} cells"

    def _check_share(self, unread: dict[int, str]) -> None:
        odd = [line for line, reason in unread.items() if reason != "the header again"]
        if len(odd) > max(_FEW_LINES, EXCEPTIONS * len(self._rows)):
            raise LocalTorchError(
                f"{len(odd)} of {len(self._rows)} lines are no rows of the table that begins in "
                f"line {self._head.first + 1}, so it may be misjudged; the first is line {odd[0]}: "
                f"{unread[odd[0]]}. Remove them, or set the separator"
            )

    def _ends_early(self, cells: list[Row]) -> bool:
        """Whether the file, which has no final newline, stops in the middle of a number."""
        *others, last = [row[-1] for row in cells[-SAMPLE_LINES:] if row[-1]] or [""]
        if len(others) < 3 or last != cells[-1][-1] or not all(map(is_number, others)):
            return False
        if last[-1] in "-+eE" or len(last) < min(len(re.split(r"[.,]", c)[0]) for c in others):
            return True
        decimals = {len(re.sub(r"^[^.,]*[.,]?", "", cell)) for cell in others}
        return len(decimals) == 1 and len(re.sub(r"^[^.,]*[.,]?", "", last)) < min(decimals)
