"""Spreadsheets as tables. Their text shows the layout, and a cell that is a number stays one."""

import datetime
import io
import re
import zipfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd
from python_calamine import CalamineWorkbook

from local_torch.checks import one_of, whole
from local_torch.errors import LocalTorchError
from local_torch.logs.columns import Column, Table
from local_torch.logs.decoding import MAX_BYTES, MAX_ROWS
from local_torch.logs.table import parse_table

SPREADSHEET = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_ERROR_CELL = re.compile(rb"""\st=["']e["']|value-type=["']error""")


def sheets_of(raw: bytes, sheet: Column | None) -> dict[str, Callable[[list[Column]], Table]]:
    """Per sheet, what gives its table for the columns that are asked for."""
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        names = book.sheet_names if sheet is None else [_chosen(book.sheet_names, sheet)]
        sheets = {name: book.get_sheet_by_name(name) for name in names}
        if any(content.total_height > MAX_ROWS for content in sheets.values()):
            raise LocalTorchError(
                f"a sheet has more than the {MAX_ROWS:,} rows that a log may have"
            )
        rows = {name: content.to_python(skip_empty_area=False) for name, content in sheets.items()}
        may_have_errors = _may_have_errors(raw)
    except (LocalTorchError, KeyboardInterrupt):
        raise
    except BaseException as error:  # the reader's panics are no Exceptions
        raise LocalTorchError(
            f"the file is an archive, or a workbook that cannot be read ({error}); save it as CSV"
        ) from None
    return {name: partial(_table, content, may_have_errors) for name, content in rows.items()}


def _may_have_errors(raw: bytes) -> bool:
    """calamine gives a cell such as #N/A as an empty one. Only XML formats show which it was."""
    if not zipfile.is_zipfile(file := io.BytesIO(raw)):
        return True
    with zipfile.ZipFile(file) as archive:
        parts = [p for p in archive.infolist() if re.search("worksheets/|^content", p.filename)]
        if any(p.filename.endswith(".bin") or p.file_size > 5 * MAX_BYTES for p in parts):
            return True
        return any(_ERROR_CELL.search(archive.read(part)) for part in parts)


def _table(content: list[list[Any]], may_have_errors: bool, wanted: list[Column]) -> Table:
    text = "".join("\t".join(map(_as_text, row)) + "\n" for row in content)
    table = parse_table(text, "\t", wanted, may_be_padded=False)
    cells, unread = table.cells.to_numpy(dtype=object, copy=True), dict(table.unread)
    for row, line in zip(cells, table.cells.index, strict=True):
        for position, cell in enumerate([] if line in unread else content[line - 1][: len(row)]):
            if isinstance(number := _as_number(cell), float) and row[position] == _as_text(cell):
                row[position] = number
    typed = pd.DataFrame(cells, index=table.cells.index, dtype=object)
    if may_have_errors and len(typed):
        lines = range(typed.index[0], typed.index[-1])
        empty = [line for line in lines if all(cell == "" for cell in content[line - 1])]
        unread |= dict.fromkeys(empty, "a row that is empty, or has nothing but errors")
        typed = typed.reindex(typed.index.union(empty), fill_value="")
    return replace(table, cells=typed, unread=unread)


def _chosen(names: list[str], sheet: Column) -> str:
    if isinstance(sheet, str) and (sheet in names or not sheet.isdecimal()):
        return one_of("sheet", sheet, names)
    if str(sheet) in names:
        return str(sheet)
    position = int(sheet) if isinstance(sheet, str) else sheet
    return names[whole("the sheet's position", position, 0, len(names) - 1)]


def _as_number(cell: Any) -> Any:
    if isinstance(cell, datetime.timedelta):
        return cell.total_seconds()
    return float(cell) if isinstance(cell, int | float) else cell


def _as_text(cell: Any) -> str:
    if isinstance(cell, datetime.timedelta):
        return repr(cell.total_seconds())
    if isinstance(cell, datetime.date | datetime.time):
        return cell.isoformat()
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e15:
        return str(int(cell))
    return re.sub(r'[\t\n\r"]', " ", str(cell))
