"""A log file's bytes as text."""

import codecs
import re
from pathlib import Path

from local_torch.errors import LocalTorchError

MAX_BYTES = 100 * 2**20
MAX_ROWS = 1_000_000
_LONGEST_LINE = 1_000_000

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_NOT_TEXT = (b"\x1f\x8b", b"\x89HDF")
GARBLED = "\0"  # stands where bytes were lost within a line


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            too_large = path.stat().st_size > MAX_BYTES
            raw = b"" if too_large else file.read(MAX_BYTES + 1)
    except OSError as error:
        raise LocalTorchError(f"cannot read {path}: {error.strerror}") from None
    if too_large or len(raw) > MAX_BYTES:
        raise LocalTorchError(f"{path} is larger than the {MAX_BYTES >> 20} MiB that a log may be")
    return raw


def as_text(raw: bytes, path: Path, encoding: str | None) -> str:
    if raw.startswith(_NOT_TEXT):
        raise LocalTorchError(f"{path} is an archive or a binary table; save it as CSV")
    try:
        text = raw.decode(encoding) if encoding else _decode(raw)
    except (UnicodeError, LookupError) as error:
        raise LocalTorchError(f"cannot decode {path}: {error}; set the encoding") from None
    text = text.lstrip("\ufeff").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # A serial line gives NUL bytes when the board starts, and so does a disk after a power cut.
    text = re.sub(r"\0+", GARBLED, text.rstrip("\x1a\0"))
    text = re.sub(r"^\0|\0$", "", text, flags=re.MULTILINE)
    if text.count(GARBLED) > 2 + text.count("\n") // 2:
        raise LocalTorchError(f"{path} is not a text table, or needs its encoding set")
    if text.count("\n") > MAX_ROWS + 1:
        raise LocalTorchError(f"{path} has more than the {MAX_ROWS:,} rows that a log may have")
    if max(map(len, text.split("\n"))) > _LONGEST_LINE:
        raise LocalTorchError(f"{path} has a line of more than {_LONGEST_LINE:,} characters")
    return text


def _decode(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    head = re.sub(rb"\0{3,}", b"", raw[:2000])
    if head.count(0) > len(head) / 4:
        return raw.decode("utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        lenient = raw.decode("utf-8", errors="replace")
        if 2 * lenient.count("\ufffd") < len(lenient) - len(lenient.encode("ascii", "ignore")):
            return lenient  # UTF-8 with a stray byte
        # A code page. Digits are the same in all of them, so a wrong guess can only spoil
        # a name, and a name that is not found is an error.
        return raw.decode("cp1252", errors="replace")
