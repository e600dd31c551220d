"""A column as times."""

import re
import warnings
from functools import partial

import numpy as np
import pandas as pd

from local_torch.checks import Array
from local_torch.logs.summer_time import in_standard_time, without_zones
from local_torch.logs.values import MISSING, as_numbers, as_text, is_text, refuse_unread

_CLOCK = r"[0-9]{1,9}:[0-9]{2}(?::[0-9]{2})?(?:\.[0-9]+)?"
# An interval this far from the usual one, as a share of it, is a gap and not jitter.
JITTER = 0.35


def as_seconds(cells: pd.Series, name: str, decimal: str, tags: Array | None = None) -> Array:
    """Or in the column's own unit, if it holds numbers. `tags` numbers the signal of each row."""
    tags = np.zeros(len(cells), int) if tags is None else tags
    if not holds_timestamps(cells):
        return as_numbers(_from_first(cells), name, decimal)
    if is_text(cells):
        text = cells.mask(cells.str.lower().isin(MISSING))
        text = text.str.replace(r"(?<=:\d\d),(?=\d)", ".", regex=True)
        if text.dropna().str.fullmatch(_CLOCK).all():
            seconds = np.empty(len(text))
            for tag in np.unique(tags):  # the first row of all gives every tag the same day
                rows = np.r_[0, np.flatnonzero(tags == tag)]
                seconds[rows[1:]] = _clock_seconds(text.iloc[rows], name)[1:]
            return seconds
        cells = _dates(text, name)
    return _since_first(in_standard_time(cells, tags) if cells.dtype.kind == "M" else cells)


def _since_first(when: pd.Series) -> Array:
    return (when - when.dropna().iloc[:1].min()).dt.total_seconds().to_numpy()


def holds_timestamps(cells: pd.Series) -> bool:
    if not is_text(cells):
        return cells.dtype.kind in "mM"
    sample = cells[cells.ne("")].head(50)
    stamped = sample.str.contains(r"\d:\d|\d[-/.]\w+[-/.]\d|[A-Za-z]{3} \d")
    is_number = sample.str.fullmatch(r"[-+]?(?:[\d.,]+[eE][-+]?\d+|\d{1,3}(?:\.\d{3})+(?:,\d*)?)")
    return bool((stamped & ~is_number).mean() > 0.5)


def _from_first(cells: pd.Series) -> pd.Series:
    """Whole numbers too long for a float, such as nanoseconds, counted from the first."""
    first = next(filter(None, map(str, cells)), "")
    if not re.fullmatch(r"[0-9]{16,30}", first):
        return cells
    return as_text(cells).map(
        lambda cell: str(int(cell) - int(first)) if cell.isdecimal() else cell
    )


def _dates(cells: pd.Series, name: str) -> pd.Series:
    """Without a zone, unless the text has one."""
    text, ahead = without_zones(cells, name)
    parse = partial(pd.to_datetime, text, errors="coerce", utc=True)
    with warnings.catch_warnings(action="ignore"):
        tried = [parse(format="ISO8601")]
        for day_first in [False, True] * int(tried[0].isna().all()):
            tried.append(parse(dayfirst=day_first))
            if tried[-1].count() < text.count():  # not all in one format
                tried.append(parse(dayfirst=day_first, format="mixed"))
    refuse_unread(cells, max(tried, key=pd.Series.count).isna() & text.notna(), name, "a time")
    readings = [when for when in tried if when.count() == text.count()]
    # Day and month in the wrong order put jumps of weeks into the log, so the shorter wins.
    when = min(readings, key=lambda when: np.nansum(np.abs(np.diff(_since_first(when))))) - ahead
    has_zone = cells.str.contains(r":\d\d[.\d]* ?(?:Z|[-+]\d\d)").any() or not text.equals(cells)
    return when if has_zone else when.dt.tz_localize(None)


def _clock_seconds(text: pd.Series, name: str) -> Array:
    known = text.dropna()
    has_hours = known.str.count(":").eq(2)
    counts_hours = not has_hours.any() and _counts_hours(known, name)
    whole = known.where(has_hours, known + ":00" if counts_hours else "0:" + known)
    values = pd.to_timedelta(whole, errors="coerce").dt.total_seconds().to_numpy()
    # A clock starts again at midnight, and one without hours each hour.
    turn = pd.Timedelta(1, "D" if counts_hours or has_hours.any() else "h").total_seconds()
    wraps = (np.diff(values) < -turn / 2) & (values[:-1] < turn)
    seconds = np.full(len(text), np.nan)
    seconds[text.notna()] = values + turn * np.r_[0, np.cumsum(wraps)]
    return seconds


def _counts_hours(text: pd.Series, name: str) -> bool:
    """Whether times of two parts are hh:mm, and not mm:ss."""
    leading = text.str.partition(":")[0].astype(int).to_numpy()
    if leading.max() > 23 or text.str.contains(".", regex=False).any():
        return False
    if hint := re.search(r"h:mm|m:ss", name, re.IGNORECASE):
        return hint[0].lower() == "h:mm"
    # A stopwatch begins at zero; a time of day seldom does, but may pass midnight.
    return bool(leading[0] > 0 or (np.diff(leading) < -12).any())
