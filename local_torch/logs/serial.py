"""What serial monitors write: a time before each line, and `label:value` pairs."""

import re
from collections import Counter

from local_torch.logs.cells import SAMPLE_LINES

_CLOCK = r"\d{1,2}:\d\d:\d\d(?:[.,]\d+)?"
_PREFIX = re.compile(rf"\s*(?:({_CLOCK}) ?-> ?|\[((?:\d{{4}}-\d\d-\d\d[ T])?{_CLOCK})\] ?)")
_LABELLED_CELL = re.compile(r">?\s*([^\W\d][^:=]{0,60}?)\s*[:=]\s*(\S+)(?: [^\d\s:=]+)?")
_LABELLED_WORD = re.compile(r"([^\W\d][^\s:=]{0,60}) ?[:=] *(\S+)")
_DELIMITER = re.compile(r"[\t;|]|,(?!\d)")


def without_times(lines: list[str]) -> tuple[list[str], list[str] | None]:
    """And the time of each line, if most have one."""
    sample = [line for line in lines[:SAMPLE_LINES] if line.strip()]
    if 2 * sum(bool(_PREFIX.match(line)) for line in sample) <= len(sample):
        return lines, None
    found = [_PREFIX.match(line) for line in lines]
    rest = [line[m.end() :] if m else line for line, m in zip(lines, found, strict=True)]
    return rest, [(m[1] or m[2]) if m else "" for m in found]


def _pairs(line: str) -> dict[str, str]:
    """Empty unless the whole line is such pairs, each with its own label."""
    cells = [cell.strip() for cell in _DELIMITER.split(line) if cell.strip()]
    if len(cells) == 1 and not _LABELLED_WORD.sub("", line).strip():
        pairs = _LABELLED_WORD.findall(line)
    else:
        matches = [_LABELLED_CELL.fullmatch(cell) for cell in cells]
        pairs = [match.groups() for match in matches if match] if all(matches) else []
    return dict(pairs) if len(dict(pairs)) == len(pairs) else {}


def unlabelled(lines: list[str]) -> tuple[list[str], list[str]] | None:
    """If most lines hold the same labels: these, and the lines as their values between tabs."""
    sample = [line for line in lines[:SAMPLE_LINES] if line.strip()]
    kinds = Counter(frozenset(_pairs(line)) for line in sample)
    usual, count = kinds.most_common(1)[0] if kinds else (frozenset(), 0)
    if len(usual) < 2 or 2 * count <= len(sample):
        return None
    rows = [_pairs(line) for line in lines]
    labels = list(next(row for row in rows if row.keys() == usual))
    return labels, [
        "\t".join(row.get(label, "") for label in labels)
        if row.keys() & usual
        else "text" * bool(line.strip())
        for line, row in zip(lines, rows, strict=True)
    ]
