"""A log file's bytes as text."""

import math
import re
from pathlib import Path

import charset_normalizer

from local_torch.errors import LocalTorchError

MAX_BYTES = 100 * 2**20
MAX_ROWS = 1_000_000
_LONGEST_LINE = 1_000_000
# Digits and separators are the same in every code page, but a few letters cannot tell them apart.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
_FOREIGN = {b"TDSm": "a TDMS", b"MDF     ": "an MDF", b"\x89HDF": "an HDF5", b"\x1f\x8b": "a gzip"}
_FOREIGN |= {b"SQLite format": "an SQLite", b"\x93NUMPY": "a NumPy", b"ULog\x01": "a ULog"}
GARBLED = "\0"  # stands where bytes were lost within a line


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise LocalTorchError(f"cannot read {path}: {error.strerror}") from None
    if len(raw) > MAX_BYTES:
        raise LocalTorchError(f"{path} is larger than the {MAX_BYTES >> 20} MiB that a log may be")
    return raw


def check_rows(count: int) -> None:
    if count > MAX_ROWS:
        raise LocalTorchError(f"the file has more than the {MAX_ROWS:,} rows that a log may have")


def as_lines(raw: bytes, path: Path, encoding: str | None) -> list[str]:
    """The last one is empty if the file ends with a newline."""
    for start, kind in _FOREIGN.items():
        if raw.startswith(start):
            raise LocalTorchError(f"{path} is {kind} file, which is not read; save it as CSV")
    try:
        if encoding:
            text = raw.decode(encoding)
        else:
            text = str(
                charset_normalizer.from_bytes(
                    raw, cp_isolation=_ENCODINGS, threshold=math.inf
                ).best()
            )
    except (UnicodeError, LookupError) as error:
        raise LocalTorchError(f"cannot decode {path}: {error}; set the encoding") from None
    # A serial line gives NUL bytes when the board starts, and so does a disk after a power cut.
    text = re.sub(r"\0+", GARBLED, text.lstrip("\ufeff").rstrip("\x1a\0"))
    lines = [line.strip(GARBLED) for line in re.split(r"\r{0,2}\n|\r", text)]
    check_rows(len(lines) - 2)
    if (
        2 * sum(GARBLED in line for line in lines) > len(lines)
        or max(map(len, lines)) > _LONGEST_LINE
    ):
        raise LocalTorchError(f"{path} is no text table; save it as CSV, or set the encoding")
    return lines
