"""Where in the first lines of a file the table begins, and what its columns are called."""

import re
from collections import Counter
from dataclasses import dataclass

from local_torch.errors import LocalTorchError
from local_torch.logs.cells import Row, count_values, count_words, is_number, split, trimmed
from local_torch.logs.columns import bare_name

_UNIT = re.compile(r"[(\[].*[)\]]")


@dataclass(frozen=True)
class Head:
    first: int  # the index of the first line of data
    names: Row | None
    line: int = 0  # the header's number
    has_index: bool = False  # whether the first column only counts the rows


def find_head(lines: list[str], separator: str, asked: set[str]) -> Head:
    """`asked`, the bare names of the columns wanted, tell the header from a title or units."""
    rows = [trimmed(split(line, separator)) for line in lines]
    begin = _after_settings(rows, asked)
    shapes = Counter((len(row), count_words(row)) for row in rows[begin:] if count_values(row) >= 2)
    if not shapes:
        raise LocalTorchError(f"the log holds no rows of numbers separated by {separator!r}")
    width, usual_words = shapes.most_common(1)[0][0]

    def is_data(row: Row) -> bool:
        return count_values(row) >= 2 and count_words(row) <= usual_words and not _named(row, asked)

    first = next((i for i in range(begin, len(rows)) if is_data(rows[i])), None)
    if first is None:
        raise LocalTorchError("the log holds no rows of numbers below its header")
    if _counts_columns(rows[first], [row for row in rows[first + 1 :] if len(row) == width]):
        return Head(first + 1, None, has_index=not rows[first][0])
    # Rows with holes or a spoilt cell may come first. They are data too, to be reported.
    while first > begin and separator in lines[first - 1] and count_values(row := rows[first - 1]):
        if _named(row, asked) or count_words(row) - usual_words > (len(row) == width):
            break
        first -= 1
    candidates = {
        index: _names(lines[index], separator, width) for index in range(begin, first)[::-1]
    }
    best = max(
        (index for index, names in candidates.items() if len(names) >= 2),
        key=lambda index: (_named(candidates[index], asked), len(candidates[index]) == width),
        default=None,
    )
    if best is None:
        return Head(first, None)
    names = candidates[best]
    # By position, a row of another length is more likely a title than a header.
    is_header = _named(names, asked) or len(names) == width
    return Head(first, names, best + 1) if is_header else Head(first, None)


def _named(row: Row, asked: set[str]) -> int:
    return len(asked & {bare_name(cell) for cell in row if not is_number(cell)})


def _after_settings(rows: list[Row], asked: set[str]) -> int:
    """The index from which on to look, past any block of settings that has numbers of its own."""
    numeric = [index for index, row in enumerate(rows) if count_values(row) >= 2]
    before_data = range(numeric[-1] if numeric else 0)
    best = max(before_data, key=lambda index: _named(rows[index], asked), default=0)
    if rows and _named(rows[best], asked):
        return best
    ends = [index for index in before_data if rows[index][:1] == ["***End_of_Header***"]]
    if ends:  # LabVIEW
        return ends[min(1, len(ends) - 1)] + 1
    middle = numeric[len(numeric) // 2] if numeric else 0
    for index in range(middle - 1, 0, -1):
        is_header = len(rows[index]) == len(rows[middle]) and not count_values(rows[index])
        above = sum(earlier < index for earlier in numeric)
        is_apart = not rows[index - 1] or (above == 1 and numeric[0] > 0)
        if is_header and above and is_apart and rows[index] not in rows[:index]:
            return index
    return 0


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
