"""Finds the table in a text file: its separator, its header and its rows."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd

from local_torch.errors import LocalTorchError

# In order of precedence: a comma may be a decimal mark, and a space may be padding.
_SEPARATORS = ["\t", ";", "|", ",", " "]
_SAMPLE_LINES = 300
_LOOKS_LIKE_A_VALUE = re.compile(r"['=\"]*[-+\u2212]?[.,]?\d[\d\s.,:/'+\-eETZAPM\u2212%\"]*$")


@dataclass(frozen=True)
class Table:
    names: list[str] | None
    cells: pd.DataFrame  # stripped text, indexed by line number; columns are positions

    def position(self, column: str | int) -> int:
        """Of a column given by name, or by position from 0."""
        width, text = self.cells.shape[1], str(column).strip()
        names = self.names or []
        if isinstance(column, str):
            for simplify in _NAME_FORMS:
                found = [i for i, name in enumerate(names) if simplify(name) == simplify(text)]
                if simplify is _without_unit and _without_unit(text) != _fold(text):
                    break  # a unit that was asked for must match
                if len(found) == 1:
                    return found[0]
                if found:
                    raise LocalTorchError(
                        f"{column!r} matches the columns at positions {found}; give a position"
                    )
        if text.isdecimal() and int(text) < width:
            return int(text)
        known = f"its columns are {', '.join(map(repr, names))}" if names else "it has no header"
        raise LocalTorchError(
            f"the log has no column {column!r}: {known}, and positions run from 0 to {width - 1}"
        )

    def name(self, position: int) -> str:
        names = self.names or []
        return (
            names[position] if position < len(names) and names[position] else f"column {position}"
        )


def _fold(name: str) -> str:
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold())


def _without_unit(name: str) -> str:
    return _fold(re.sub(r"\s*[(\[][^()\[\]]*[)\]]\s*$", "", name))


# From the most exact to the most lenient.
_NAME_FORMS: list[Callable[[str], str]] = [str.strip, _fold, _without_unit]


def _split(line: str, separator: str) -> list[str]:
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
    stripped = [cell.strip() for cell in cells]
    while stripped and not stripped[-1]:
        stripped.pop()
    return stripped


def _values(cells: list[str]) -> int:
    return sum(
        bool(_LOOKS_LIKE_A_VALUE.match(unicodedata.normalize("NFKC", cell))) for cell in cells
    )


def _separator(lines: list[str]) -> str:
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)):
        return declared[1]
    counts = {s: sum(_values(_split(line, s)) >= 2 for line in lines) for s in _SEPARATORS}
    if not max(counts.values()):
        raise LocalTorchError("the log holds no table with at least two columns of numbers")
    separator = next(s for s in _SEPARATORS if counts[s] > max(counts.values()) / 2)
    decimal_commas = re.compile(r"\s*-?\d+(,\d+)?(\s+-?\d+(,\d+)?)+\s*")
    if separator == "," and sum(bool(decimal_commas.fullmatch(x)) for x in lines) > counts[","] / 2:
        return " "
    return separator


def parse_table(text: str, separator: str | None, wanted: list[str | int]) -> Table:
    """`wanted`, the columns asked for, tells the header from a title or a row of units."""
    lines = text.split("\n")
    separator = separator or _separator(lines[:_SAMPLE_LINES])
    if len(separator) != 1:
        raise LocalTorchError(f"the separator must be one character, got {separator!r}")
    rows = [_split(line, separator) for line in lines[:_SAMPLE_LINES]]
    shapes = Counter((len(row), _values(row)) for row in rows if _values(row) >= 2)
    if not shapes:
        raise LocalTorchError(f"the log holds no rows of numbers separated by {separator!r}")
    width, numbers = shapes.most_common(1)[0][0]

    def words(row: list[str]) -> int:
        """Beyond those of a usual row."""
        return sum(map(bool, row)) - _values(row) - (width - numbers)

    asked = {_without_unit(name) for name in wanted if isinstance(name, str)}
    first = next(i for i, row in enumerate(rows) if _values(row) >= 2 and words(row) <= 0)
    # Rows with holes or a spoilt cell may come first. They are data too, to be reported.
    while first and separator in lines[first - 1] and _values(row := rows[first - 1]):
        if asked & set(map(_without_unit, row)) or words(row) > (len(row) == width):
            break
        first -= 1
    names = _header(rows[:first], asked, width)
    body = pd.Series(lines[first:], index=range(first + 1, len(lines) + 1))
    body = body[body.str.strip(separator + ' \t"\xa0').ne("") & ~body.str.match(r"\s*#(\s|$)")]
    widest = int(body.str.count(re.escape(separator)).max()) + 1
    if widest * len(body) > 50_000_000:
        raise LocalTorchError(f"the log is too large: {len(body):,} rows of up to {widest:,} cells")
    try:
        cells = pd.read_csv(
            io.StringIO("\n".join(body.str.strip(" "))),
            sep=separator,
            header=None,
            names=range(widest),
            dtype=str,
            na_filter=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        raise LocalTorchError(f"cannot read the log's table: {error}".strip()) from None
    # A quoted cell may span lines; the numbers are then only near the truth.
    cells.index = body.index[: len(cells)]
    cells = cells.fillna("").apply(lambda column: column.str.strip())
    usual = len(names) if names else max(length for length, _ in shapes)
    overfull = cells.iloc[:, usual:].ne("").any(axis=1)
    if overfull.any():
        raise LocalTorchError(
            f"line {overfull.idxmax()} has more cells than the {usual} columns of the table; if "
            f"{separator!r} is also the decimal mark, save the log with another separator"
        )
    return Table(names, cells.iloc[:, :usual].reindex(columns=range(usual), fill_value=""))


def _header(rows: list[list[str]], asked: set[str], width: int) -> list[str] | None:
    candidates = [_uncommented(row) for row in rows if len(row) >= 2]

    def rank(row: list[str]) -> tuple[int, bool]:
        return len(asked & set(map(_without_unit, row))), len(row) == width

    best = max(reversed(candidates), key=rank, default=None)
    if best is None:
        return None
    # By position, a short row is more likely a title than a header.
    return best if rank(best)[0] or len(best) >= width else None


def _uncommented(row: list[str]) -> list[str]:
    first = row[0].lstrip("#% ")
    return row[1:] if row[0] in ("#", "%") else [first, *row[1:]]
