"""Columns of text as numbers and as times. An empty cell becomes NaN; other text is an error."""

import warnings

import numpy as np
import pandas as pd

from local_torch.checks import Array
from local_torch.errors import LocalTorchError

_MISSING = ["", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "inf", "-inf"]
_GROUPED = {mark: rf"[-+]?[1-9]\d{{0,2}}(?:\{mark}\d{{3}})+" for mark in ".,"}
_OTHER = {".": ",", ",": "."}
_CLOCK = r"\d+:\d\d(?::\d\d)?(?:[.,]\d+)?"
_DAY = 86_400.0


def _cleaned(cells: pd.Series) -> pd.Series:
    text = cells.mask(cells.str.lower().isin(_MISSING), "")
    if text.str.contains(r"[^-+\d.,eE]").any():
        text = text.str.normalize("NFKC").str.replace("\u2212", "-").str.strip("'=\" ")
        text = text.str.replace(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))", "", regex=True)
    return text


def decimal_mark(columns: list[pd.Series]) -> str:
    """The one mark that all the columns use. `1,234` alone could be either, and is refused."""
    cells = _cleaned(pd.concat(columns))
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
    text, grouping = _cleaned(cells), _OTHER[decimal]
    if text.str.contains(grouping, regex=False).any():
        grouped = text.str.fullmatch(rf"{_GROUPED[grouping]}(?:\{decimal}\d*)?")
        text = text.mask(grouped, text.str.replace(grouping, ""))
        text = text.mask(text.str.contains(grouping, regex=False), "?")
    text = text.str.replace(decimal, ".")
    readable = np.isfinite(pd.to_numeric(text, errors="coerce"))
    _refuse_unread(cells, ~readable & text.ne(""), name, f"a number with decimal mark {decimal!r}")
    # Python's own conversion rounds correctly; that of pandas may miss the last digit.
    return text.where(readable, "nan").to_numpy(dtype=object).astype(float)


def _refuse_unread(cells: pd.Series, unread: pd.Series, name: str, what: str) -> None:
    if unread.any():
        line = unread.idxmax()
        raise LocalTorchError(f"line {line}: {cells[line]!r} in {name!r} is not {what}")


def holds_timestamps(cells: pd.Series) -> bool:
    return bool(cells.head(50).str.contains(r"\d:\d|\d[-/.]\w+[-/.]\d|[A-Za-z]{3} \d").mean() > 0.5)


def timestamps_as_seconds(cells: pd.Series, name: str) -> Array:
    text = cells.mask(cells.str.lower().isin(_MISSING))
    text = text.str.replace(r"(?<=:\d\d),(?=\d)", ".", regex=True)
    if text.dropna().str.fullmatch(_CLOCK).all():
        return _clock_seconds(text)
    readings = []
    with warnings.catch_warnings(action="ignore"):
        iso = pd.to_datetime(text, errors="coerce", utc=True, format="ISO8601")
        if iso.notna().sum() == text.notna().sum():
            readings.append(iso)
        for day_first in [] if iso.notna().any() else [False, True]:
            for form in [None, "mixed"]:
                parsed = pd.to_datetime(
                    text, errors="coerce", utc=True, dayfirst=day_first, format=form
                )
                if parsed.notna().sum() == text.notna().sum():
                    readings.append(parsed)
                    break
    if not readings:
        best = iso if iso.notna().any() else parsed
        _refuse_unread(cells, best.isna() & text.notna(), name, "a time")
    options = [(when - when.dropna().iloc[0]).dt.total_seconds().to_numpy() for when in readings]
    # Day and month in the wrong order put jumps of weeks into the log, so the shorter wins.
    return min(options, key=lambda seconds: np.nansum(np.abs(np.diff(seconds))))


def _clock_seconds(text: pd.Series) -> Array:
    parts = text.str.split(":", expand=True).astype(float).to_numpy()
    seconds = parts @ 60.0 ** np.arange(parts.shape[1])[::-1]
    known = ~np.isnan(seconds)
    if parts.shape[1] == 3:  # times of day start again at midnight
        seconds[known] += _DAY * np.r_[0, np.cumsum(np.diff(seconds[known]) < -_DAY / 2)]
    return seconds
