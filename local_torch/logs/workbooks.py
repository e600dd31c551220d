"""Spreadsheets as tables. Their layout is found as that of a text."""

import io
import re
import zipfile
from collections.abc import Callable
from functools import partial
from typing import Any

from python_calamine import CalamineWorkbook

from local_torch.checks import one_of, whole
from local_torch.errors import LocalTorchError
from local_torch.logs.columns import Column, Table
from local_torch.logs.decoding import MAX_BYTES, check_rows
from local_torch.logs.table import parse_table
from local_torch.logs.values import cell_as_text

ARCHIVES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x89HDF")  # zip, OLE, gzip, HDF5
_ERROR_CELL = re.compile(rb"""\st=["']e["']|value-type=["']error""")


def sheets_of(raw: bytes, sheet: Column | None) -> dict[str, Callable[[list[Column]], Table]]:
    """Per sheet, what gives its table for the columns that are asked for."""
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        names = book.sheet_names if sheet is None else [_chosen(book.sheet_names, sheet)]
        sheets = {name: book.get_sheet_by_name(name) for name in names}
        check_rows(max(content.total_height for content in sheets.values()))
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
    rows = [[re.sub(r'[\t\n\r"]', " ", cell_as_text(cell)) for cell in row] for row in content]
    if may_have_errors:  # a row of them would be skipped as blank, and its neighbours joined
        rows = [row if any(row) else ["#N/A"] * len(row) for row in rows]
    return parse_table([*map("\t".join, rows), ""], "\t", wanted, may_be_padded=False)


def _chosen(names: list[str], sheet: Column) -> str:
    if isinstance(sheet, str) and (sheet in names or not sheet.isdecimal()):
        return one_of("sheet", sheet, names)
    if str(sheet) in names:
        return str(sheet)
    position = int(sheet) if isinstance(sheet, str) else sheet
    return names[whole("the sheet's position", position, 0, len(names) - 1)]
