"""Columns that say which samples are bad."""

import re
import unicodedata
from collections.abc import Iterator

import numpy as np
import pandas as pd

from local_torch.checks import Array, listing
from local_torch.errors import LocalTorchError
from local_torch.logs.values import as_text

_NAME = r"(.*?)(?:opc(?:ua|da)?|data)?(quality|validity|valid|status)(?:code|flag)?"
_GOOD, _BAD = r"good|ok|valid", r"bad|uncertain|questionable|invalid"
_DA_GOOD = 0xC0  # OPC DA: both of these bits; 0 is bad
_UA_NOT_GOOD = 1 << 30  # OPC UA: either of the two highest bits; 0 is good
_USUAL = 0.75  # of the samples
_MOST_CODES = 8


def _plain(name: str) -> str:
    return re.sub(r"[(\[].*[)\]]\s*$|[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


def _words(cells: pd.Series) -> pd.Series:
    return as_text(cells).str.normalize("NFKC").str.lower()


def is_quality(name: str) -> bool:
    return re.fullmatch(_NAME, _plain(name)) is not None


def are_bad(cells: pd.Series, name: str, column: pd.Series) -> Array:
    """Of some `cells` of a long table's `column`. A maker's own code for good is its usual one."""
    words = _words(cells)
    verdicts = _standard(_words(column), name)
    unknown = words[~words.isin(list(verdicts))].value_counts()
    if len(unknown) and all(verdicts.get(word, True) for word in words.unique()):
        if unknown.iloc[0] < _USUAL * unknown.sum():
            raise LocalTorchError(
                f"{name!r} has the codes {listing(sorted(unknown.index))}, and none is clearly the "
                "good one; replace them by Good and Bad"
            )
        verdicts[unknown.index[0]] = False
    return words.map(lambda word: verdicts.get(word, True)).to_numpy(bool)


def _standard(words: pd.Series, name: str) -> dict[str, bool]:
    """Whether each code is bad, for those whose meaning is sure."""
    found = words.unique().tolist()
    verdicts = {w: bool(re.match(_BAD, w)) for w in found if re.match(f"{_GOOD}|{_BAD}", w)}
    codes = {w: int(w, 0) for w in found if re.fullmatch(r"0|-?[1-9]\d*|0x[0-9a-f]+", w)}
    if any(code % 2**32 >= _UA_NOT_GOOD and abs(code) > 0xFFFF for code in codes.values()):
        verdicts |= {word: code % 2**32 >= _UA_NOT_GOOD for word, code in codes.items()}
    elif any(
        code > 0 and code & _DA_GOOD == _DA_GOOD and code & 0x20 == 0 for code in codes.values()
    ):
        verdicts |= {word: code & _DA_GOOD != _DA_GOOD for word, code in codes.items()}
    elif "valid" in name.lower():
        verdicts |= {w: w in ("0", "false", "no") for w in ["0", "false", "no", "1", "true", "yes"]}
    return verdicts


def marked_bad(
    names: list[str], cells: pd.DataFrame, asked: list[int], count: int
) -> Iterator[tuple[int, Array, bool]]:
    """In a wide table: one of the first `count` columns `asked` for, its rows that are bad,
    and whether that mark is the whole row's.

    A quality that has a signal's name is that signal's. Of several others, each is that of the
    column before it, and a single one is that of all. One with unknown codes may be data.
    """
    marks = {p: re.fullmatch(_NAME, _plain(name)) for p, name in enumerate(names) if p in cells}
    owners = {p: found[1] for p, found in marks.items() if found and p not in asked}
    for position, owner in owners.items():
        words = _words(cells[position])
        verdicts = _standard(words, names[position])
        are_codes = words.isin([*verdicts, ""]).all() and words.nunique() <= _MOST_CODES
        if not (are_codes or words.str.match(_BAD).any()):
            continue
        is_bad = words.map(verdicts).eq(True).to_numpy()
        for index, own in enumerate(asked[:count]):
            is_own = (
                _plain(names[own]) in (owner, f"{owner}value") if owner else own == position - 1
            )
            if (is_of_row := not owner and len(owners) == 1) or is_own:
                yield index, is_bad, is_of_row


def without_bad(values: Array, is_bad: Array, may_be_spared: bool) -> Array:
    """The mark of a row may be meant for its reading, so an input stays unless it is a stand-in."""
    if may_be_spared:
        good = pd.Series(np.where(is_bad, np.nan, values))
        is_stand_in = pd.Series((values == 0) | (values == good.ffill()))
        throughout = is_stand_in.groupby(np.cumsum(~is_bad)).transform("all")
        is_bad = is_bad & (throughout & (values != good.bfill())).to_numpy()
    return np.where(is_bad, np.nan, values)
