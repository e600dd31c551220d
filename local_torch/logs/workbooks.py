"""Spreadsheets and MATLAB files as tables."""

import datetime
import io
import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from python_calamine import CalamineWorkbook
from scipy.io import loadmat

from local_torch.checks import Array, one_of, whole
from local_torch.errors import LocalTorchError
from local_torch.logs.columns import Column, Table
from local_torch.logs.decoding import MAX_ROWS
from local_torch.logs.table import parse_table

SPREADSHEET, MATLAB = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"), (b"MATLAB",)


def _only_one(tables: dict[str, Any], noun: str) -> Table:
    """`tables` holds, by name, each table that has the columns, or the error that it gave."""
    fitting = [name for name, table in tables.items() if isinstance(table, Table)]
    if len(fitting) > 1:
        raise LocalTorchError(
            f"the {noun}s {', '.join(map(repr, fitting))} all have these columns; choose one "
            "(--sheet)"
        )
    if not fitting:
        causes = "; ".join(f"{noun} {name!r}: {error}" for name, error in [*tables.items()][:5])
        raise LocalTorchError(causes or "the file holds no table of numbers")
    return tables[fitting[0]]


def spreadsheet_table(raw: bytes, sheet: Column | None, wanted: list[Column]) -> Table:
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        names = book.sheet_names if sheet is None else [_chosen(book.sheet_names, sheet)]
        sheets = {name: book.get_sheet_by_name(name) for name in names}
        if any(content.total_height > MAX_ROWS for content in sheets.values()):
            raise LocalTorchError(
                f"a sheet has more than the {MAX_ROWS:,} rows that a log may have"
            )
        rows = {name: content.to_python(skip_empty_area=False) for name, content in sheets.items()}
    except (LocalTorchError, KeyboardInterrupt):
        raise
    except BaseException as error:  # the reader's panics are no Exceptions
        raise LocalTorchError(
            f"the file is an archive, or a workbook that cannot be read ({error}); save it as CSV"
        ) from None
    tables: dict[str, Any] = {}
    for name, content in rows.items():
        text = "".join("\t".join(map(_as_text, row)) + "\n" for row in content)
        try:
            tables[name] = parse_table(text, "\t", wanted).having(wanted)
        except LocalTorchError as error:
            tables[name] = error
    return _only_one(tables, "sheet")


def _chosen(names: list[str], sheet: Column) -> str:
    if isinstance(sheet, str) and (sheet in names or not sheet.isdecimal()):
        return one_of("sheet", sheet, names)
    if str(sheet) in names:
        return str(sheet)
    position = int(sheet) if isinstance(sheet, str) else sheet
    return names[whole("the sheet's position", position, 0, len(names) - 1)]


def _as_text(cell: Any) -> str:
    if isinstance(cell, datetime.timedelta):
        return repr(cell.total_seconds())
    if isinstance(cell, datetime.date | datetime.time):
        return cell.isoformat()
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e15:
        return str(int(cell))
    return re.sub(r'[\t\n\r"]', " ", str(cell))


def matlab_table(raw: bytes, variable: Column | None, wanted: list[Column]) -> Table:
    """Vectors of one length form a table, by their names; a matrix is one, by position."""
    try:
        with warnings.catch_warnings(action="ignore"):
            content = loadmat(io.BytesIO(raw), simplify_cells=True)
    except NotImplementedError:
        raise LocalTorchError("MATLAB's format 7.3 cannot be read; save with -v7") from None
    except Exception as error:
        raise LocalTorchError(f"the MATLAB file is damaged: {error}") from None
    arrays = dict(_arrays({name: value for name, value in content.items() if name[:2] != "__"}))
    if variable is not None:
        known = {name.partition(".")[0] for name in arrays} | set(arrays)
        chosen = one_of("variable", str(variable), known)
        arrays = {n: a for n, a in arrays.items() if n == chosen or n.startswith(f"{chosen}.")}
    groups: dict[str, dict[str, Array]] = {}
    for path, array in arrays.items():
        parent, _, name = path.rpartition(".")
        if array.ndim == 2:
            array = array.T if len(array) > array.shape[1] else array
            columns = groups[path] = {f"{name}[{i}]": column for i, column in enumerate(array)}
        else:
            columns = {name: array}
        # Variables of one length and struct may belong together.
        together = groups.setdefault(f"{parent or 'vectors'} of {array.shape[-1]}", {})
        together |= columns
    tables: dict[str, Any] = {}
    by_name = not all(str(column).isdecimal() for column in wanted)
    for name, columns in groups.items():
        if (name in arrays) != by_name:
            try:
                tables[name] = _table_of(columns).having(wanted)
            except LocalTorchError as error:
                tables[name] = error
    if not tables and groups:
        raise LocalTorchError(f"give the variables by name: {', '.join(arrays)}")
    return _only_one(tables, "variable")


def _arrays(values: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Array]]:
    for name, value in values.items():
        if isinstance(value, dict):
            yield from _arrays(value, f"{prefix}{name}.")
        elif (
            isinstance(value, np.ndarray)
            and value.dtype.kind in "biuf"
            and value.ndim < 3
            and value.size > 1
        ):
            yield prefix + name, value


def _table_of(columns: dict[str, Array]) -> Table:
    if len(next(iter(columns.values()))) > MAX_ROWS:
        raise LocalTorchError(f"it has more than the {MAX_ROWS:,} rows that a log may have")
    cells = pd.DataFrame({i: list(map(repr, c.tolist())) for i, c in enumerate(columns.values())})
    return Table(list(columns), cells.set_axis(cells.index + 1).astype(str))
