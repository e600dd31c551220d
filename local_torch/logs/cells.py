"""Lines of text as cells: the separator, and what kind of thing a cell holds."""

import csv
import re
import unicodedata
from collections.abc import Iterator
from itertools import zip_longest

from local_torch.errors import LocalTorchError
from local_torch.logs.values import MISSING, SWITCHES

Row = list[str]

# In order of precedence: a comma may be a decimal mark, and a space may be padding.
_SEPARATORS = ["\t", ";", "|", ",", " "]
_LOOKS_LIKE_A_VALUE = re.compile(r"['=\"]*[-+\u2212]?[.,]?\d[\d\s.,:/'+\-eETZAPM\u2212%\"]*$")
_PADDING = re.compile(r"(?<=[,;|])\t+")
SAMPLE_LINES = 300  # from which a file's layout is judged
EXCEPTIONS = 0.1  # the share of rows that may break a pattern which still counts as the file's


def split(line: str, separator: str) -> Row:
    """With the empty cells at its end, unless spaces separate."""
    line = line.strip(" ")
    if '"' not in line:
        cells = line.split(separator)
        return [c.strip() for c in cells if c] if separator == " " else [c.strip() for c in cells]
    if separator != "\t":
        line = _PADDING.sub("", line)
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def trimmed(row: Row) -> Row:
    end = len(row)
    while end and not row[end - 1]:
        end -= 1
    return row[:end]


def is_number(cell: str) -> bool:
    """Or a date, or a time."""
    text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell)
    return bool(_LOOKS_LIKE_A_VALUE.match(text))


def count_values(row: Row) -> int:
    """On and off count only beside a number: they may also be the names in a header."""
    numbers = sum(map(is_number, row))
    return numbers and numbers + sum(cell.lower() in SWITCHES for cell in row)


def count_words(row: Row) -> int:
    return sum(cell.lower() not in MISSING for cell in row) - count_values(row)


def find_separator(lines: list[str]) -> str:
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)):
        return declared[1]
    lines = [_PADDING.sub("", line) for line in lines]
    counts = {s: sum(count_values(split(line, s)) >= 2 for line in lines) for s in _SEPARATORS}
    if not max(counts.values()):
        raise LocalTorchError("the log holds no table with at least two columns of numbers")
    separator = next(s for s in _SEPARATORS if counts[s] > max(counts.values()) / 2)
    decimal_commas = re.compile(r"\s*-?\d+(,\d+)?(\s+-?\d+(,\d+)?)+\s*")
    if separator == "," and sum(bool(decimal_commas.fullmatch(x)) for x in lines) > counts[","] / 2:
        return " "
    return separator


def is_aligned_by_tabs(lines: list[str]) -> bool:
    """Whether a header and its rows have as many entries, but with runs of tabs between them."""
    rows = [trimmed(split(line, "\t")) for line in lines]
    most = max(sum(map(bool, row)) for row in rows)
    whole = [row for row in rows if sum(map(bool, row)) == most]
    has_holes = any(count_values(row) >= 2 and row not in whole for row in rows[:-1])
    return not has_holes and not count_values(whole[0]) and len(set(map(len, whole))) > 1


def records(lines: list[str], first: int, separator: str) -> Iterator[tuple[int, Row]]:
    """The rows from the index `first` on that are neither blank nor comments, by line number."""
    blank, skipped_until = separator + ' \t"\xa0', first
    for index in range(first, len(lines)):
        line = lines[index]
        if index < skipped_until or not line.strip(blank):
            continue
        if "#" in line and re.match(r"\s*#(\s|$)", line):
            continue
        if line.count('"') % 2:
            # A quoted remark may span lines, but a stray quote must not swallow rows.
            for end in range(index + 2, len(lines) + 1):
                later = lines[end - 1]
                if count_values(split(later.partition('"')[0], separator)) >= 2:
                    break
                if later.count('"') % 2:
                    line, skipped_until = " ".join(lines[index:end]), end
                    break
        yield index + 1, split(line, separator)


def aligned_columns(lines: list[str]) -> list[slice]:
    """The runs of positions at which any of the lines has a character."""
    used = "".join(max(characters) for characters in zip_longest(*lines, fillvalue=" "))
    return [slice(*match.span()) for match in re.finditer(r"\S+", used)]
