"""Columns as numbers. Typed ones keep their values, an empty cell is NaN, a word is refused."""

import datetime
import math
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from local_torch.checks import LARGEST_MAGNITUDE, Array
from local_torch.errors import LocalTorchError

MISSING = ["", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "inf", "-inf"]
MISSING += ["#div/0!", "#value!", "#num!", "#ref!"]  # a spreadsheet's errors
MISSING += ["unavailable", "unknown", "no data", "bad input", "i/o timeout"]  # a logger's
_GROUPED = {mark: rf"[-+]?[1-9]\d{{0,2}}(?:\{mark}\d{{3}})+" for mark in ".,"}
_OTHER = {".": ",", ",": "."}
_ON = ["true", "on", "yes", "high", "wahr", "vrai", "ein"]
_OFF = ["false", "off", "no", "low", "falsch", "faux", "aus"]
SWITCHES = dict.fromkeys(_ON, "1") | dict.fromkeys(_OFF, "0")


def cell_as_text(cell: Any) -> str:
    """A number is written as 125e-2, which is the same under either decimal mark."""
    if pd.isna(cell) is True:
        return ""
    if isinstance(cell, datetime.timedelta):
        cell = cell.total_seconds()
    if isinstance(cell, float | np.floating | Decimal) and math.isfinite(cell):
        if cell == int(cell):
            return str(int(cell))
        number = Decimal(str(cell))
        exponent = int(number.as_tuple().exponent)
        return f"{number.scaleb(-exponent):f}e{exponent}"
    return str(cell).strip()


def is_text(cells: pd.Series) -> bool:
    return cells.dtype.kind == "O"


def as_text(cells: pd.Series) -> pd.Series:
    texts = [cell if isinstance(cell, str) else cell_as_text(cell) for cell in cells.tolist()]
    return pd.Series(texts, cells.index, dtype=str).str.strip()


def _cleaned(cells: pd.Series) -> pd.Series:
    text = cells.mask(cells.str.lower().isin(MISSING), "")
    if text.str.contains(r"[^-+\d.,eE]").any():
        text = text.str.lower().map(SWITCHES).fillna(text).astype(str)
        text = text.str.normalize("NFKC").str.replace("\u2212", "-").str.strip("'=\" ")
        text = text.str.replace(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))", "", regex=True)
    return text


def decimal_mark(columns: list[pd.Series]) -> str:
    """The one mark that all the columns use. `1,234` alone could be either, and is refused."""
    cells = _cleaned(pd.concat([pd.Series(dtype=str), *filter(is_text, columns)]))
    commas = cells[cells.str.contains(",", regex=False)]
    if commas.empty:
        return "."
    for mark in ",.":
        ends_with_mark = cells.str.fullmatch(rf"[-+]?[\d.,]*\{mark}\d+(?:[eE][-+]?\d+)?")
        if (ends_with_mark & ~cells.str.fullmatch(_GROUPED[mark])).any():
            return mark
    raise LocalTorchError(
        f"line {commas.index[0]}: in {commas.iloc[0]!r} the comma could mark decimals or "
        "thousands; set the decimal mark (--decimal)"
    )


def as_numbers(cells: pd.Series, name: str, decimal: str) -> Array:
    if cells.dtype.kind in "biuf":
        values = cells.to_numpy(dtype=float, na_value=np.nan)
        values = np.where(np.isinf(values), np.nan, values)
    else:
        values = _parsed(cells if is_text(cells) else cells.astype(str), name, decimal)
    is_absurd = pd.Series(np.abs(values) > LARGEST_MAGNITUDE, cells.index)
    refuse_unread(cells, is_absurd, name, "a number of any plausible size")
    return values


def _parsed(cells: pd.Series, name: str, decimal: str) -> Array:
    text, grouping = _cleaned(cells), _OTHER[decimal]
    if text.str.contains(grouping, regex=False).any():
        grouped = text.str.fullmatch(rf"{_GROUPED[grouping]}(?:\{decimal}\d*)?")
        text = text.mask(grouped, text.str.replace(grouping, ""))
        text = text.mask(text.str.contains(grouping, regex=False), "?")
    text = text.str.replace(decimal, ".")
    # Python's own conversion rounds correctly; that of pandas may miss the last digit.
    values = np.array([_as_float(cell) for cell in text.tolist()])
    unread = text.ne("") & np.isnan(values)
    refuse_unread(cells, unread, name, f"a number with decimal mark {decimal!r}")
    return values


def _as_float(text: str) -> float:
    try:
        return np.nan if "_" in text else float(text)
    except ValueError:
        return np.nan


def refuse_unread(cells: pd.Series, unread: pd.Series, name: str, what: str) -> None:
    if unread.any():
        row = int(unread.to_numpy().argmax())
        line, cell = cells.index[row], cells.tolist()[row]
        raise LocalTorchError(f"line {line}: {cell!r:.40} in {name!r} is not {what}")
