"""Where in the first lines of a file the table begins, and what its columns are called."""

import re
from dataclasses import dataclass
from statistics import mode

from local_torch.errors import LocalTorchError
from local_torch.logs.cells import Row, count_values, count_words, is_number, split, trimmed
from local_torch.logs.columns import bare_name

_UNIT = re.compile(r"[(\[].*[)\]]")
_REMARK = re.compile(r"(comment|note|remark|event|marker|annotation)s?")


@dataclass(frozen=True)
class Head:
    first: int  # the index of the first line of data
    names: Row | None
    line: int = 0  # the header's number
    has_index: bool = False  # whether the first column only counts the rows


def find_head(lines: list[str], separator: str, asked: set[str]) -> Head:
    """`asked`, the bare names of the columns wanted, tell the header from a title or units."""
    rows = [trimmed(split(line, separator)) for line in lines]
    numeric = [i for i, row in enumerate(rows) if count_values(row) >= 2 and not _named(row, asked)]
    if not numeric:
        raise LocalTorchError(f"the log holds no rows of numbers separated by {separator!r}")
    # Settings above the table may have numbers of their own, so the later rows show its shape.
    later = numeric[len(numeric) // 2 :]
    width, words = mode((len(rows[index]), count_words(rows[index])) for index in later)
    data = [index for index in numeric if count_words(rows[index]) <= words]

    def is_text(row: Row) -> bool:
        """A row of data may have holes, or one spoilt cell."""
        return not count_values(row) or count_words(row) - words > (len(row) == width)

    def fits(index: int) -> bool:
        """Whether it would do as a header, and is no message in the midst of the data."""
        row, above = rows[index], sum(earlier < index for earlier in data)
        is_apart = not above or not rows[index - 1] or (above == 1 and data[0] > 0)
        is_new = index < later[0] and row not in rows[:index]
        has_width = len(without_remarks(names[index])) <= width <= len(names[index])
        return is_apart and is_new and is_text(row) and has_width

    names = [_names(line, separator, width) for line in lines[: data[-1]]]
    header = max(range(len(names)), key=lambda i: _named(names[i], asked), default=-1)
    if header < 0 or not _named(names[header], asked):
        header = max(filter(fits, range(len(names))), default=-1)
    first = next(index for index in data if index > header)
    if _counts_columns(rows[first], [row for row in rows[first + 1 :] if len(row) == width]):
        return Head(first + 1, None, has_index=not rows[first][0])
    while first > header + 1 and separator in lines[first - 1] and not is_text(rows[first - 1]):
        first -= 1
    return Head(first, names[header] if header >= 0 else None, header + 1)


def without_remarks(names: Row) -> Row:
    """The rows may end before such last columns."""
    return trimmed(["" if _REMARK.fullmatch(bare_name(name)) else name for name in names])


def _named(row: Row, asked: set[str]) -> int:
    return len(asked & {bare_name(cell) for cell in row if not is_number(cell)})


def _counts_columns(row: Row, others: list[Row]) -> bool:
    """Whether it is the header `0,1,2` or `,0,1` that pandas writes for unnamed columns."""
    numbers = row[1:] if not row[0] else row
    if numbers != [str(number) for number in range(len(numbers))] or not others:
        return False
    if not row[0]:
        return all(other[0] for other in others)
    columns = list(zip(*others, strict=True))[1:]
    return any(all(re.search(r"[.,]", cell) for cell in column) for column in columns)


def _names(line: str, separator: str, width: int) -> Row:
    row = trimmed(split(line, separator))
    if row[:1] in (["#"], ["%"]) and (separator == " " or len(row) > width):
        row, line = row[1:], line.lstrip(" #%")
    if row:
        row[0] = re.sub(r"^#+\s*|^%\s+", "", row[0]) or row[0]
    if separator != " " or '"' in line:
        return row
    # Spaces may also stand within a name, and before its unit.
    if len(wide := re.split(r"\s{2,}", line.strip(" #"))) == width:
        return wide
    names: Row = []
    for cell in row:
        if names and _UNIT.fullmatch(cell):
            names[-1] += f" {cell}"
        else:
            names.append(cell)
    return names
