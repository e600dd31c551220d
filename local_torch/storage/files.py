"""Atomic writes and format versions."""

import csv
import io
import json
import os
import re
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import yaml

from local_torch.errors import FileHeldError, LocalTorchError
from local_torch.storage.formats import FORMAT, outputs_of, upgraded_config

T = TypeVar("T")
_PAUSES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.4)  # seconds

CHECKPOINT = "explorer.ckpt"
CONFIG = "config.yaml"
ERRORS = "errors.csv"
JOURNAL = "steps.csv"
PLANS = "plans.csv"
PREDICTIONS = "predictions.csv"
SCORES = "scores.csv"
SUMMARY = "summary.json"
SWEEP = "sweep.json"
TRACEBACK = "traceback.txt"


def sync(descriptor: int) -> None:
    """To the disk itself. On macOS, `fsync` leaves the data in the drive's cache."""
    if sys.platform == "darwin":
        import fcntl

        with suppress(OSError):  # not every file system has it
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """The system's errors for a full disk or a quota name no file."""
    try:
        yield
    except FileHeldError:
        raise
    except OSError as error:
        raise type(error)(f"cannot write {path}: {error.strerror or error}") from error


def once_released(path: Path, action: Callable[[], T]) -> T:
    """On Windows, a file cannot be written or replaced while a viewer or a scanner holds it."""
    for pause in _PAUSES:
        with suppress(PermissionError):
            return action()
        time.sleep(pause)
    try:
        return action()
    except PermissionError as error:
        raise FileHeldError(
            f"cannot write {path} ({error.strerror or error}); if another program has it open, "
            "close that"
        ) from None


def write_atomically(path: Path, content: bytes | str) -> None:
    """A reader, even after a power cut, finds the old file or the new one, never a part."""
    temporary = path.with_name(f".{path.name}.partial")
    try:
        with writing(path), temporary.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            sync(file.fileno())
        once_released(path, lambda: os.replace(temporary, path))
    finally:
        temporary.unlink(missing_ok=True)
    # Windows cannot open a folder, and network shares refuse to sync one. The file is whole anyway.
    with suppress(OSError):
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            sync(folder)
        finally:
            os.close(folder)


def check_format(path: Path, content: Any) -> dict[str, Any]:
    """`content` without its version, if this release can read it."""
    version = content.get("format") if isinstance(content, dict) else None
    if not isinstance(version, int) or version < 1:
        raise LocalTorchError(f"{path} was not written by local_torch: it has no format version")
    if version > FORMAT:
        raise LocalTorchError(
            f"{path} has format {version}, newer than the {FORMAT} that this release reads; "
            "upgrade local_torch"
        )
    return {key: value for key, value in content.items() if key != "format"}


def write_document(path: Path, content: dict[str, Any]) -> None:
    """As YAML or JSON, by the suffix."""
    versioned = {"format": FORMAT, **content}
    if path.suffix == ".yaml":
        write_atomically(path, yaml.safe_dump(versioned, sort_keys=False))
    else:
        write_atomically(path, _json_text(versioned))


def _json_text(content: dict[str, Any]) -> str:
    """JSON has no word for an infinite limit, but readers take 1e999 for one."""
    # With an indent, each value ends its line, and one that is text ends in a quotation mark.
    text = json.dumps(content, indent=2) + "\n"
    if re.search(r"NaN,?\n", text):
        raise ValueError("NaN cannot be stored as JSON")
    return re.sub(r"Infinity(?=,?\n)", "1e999", text)


def read_document(path: Path) -> dict[str, Any]:
    try:
        text = path.read_text(encoding="utf-8")
        if path.suffix == ".yaml":
            content = yaml.load(text, Loader=getattr(yaml, "CSafeLoader", yaml.SafeLoader))
        else:
            content = json.loads(text.removeprefix("\ufeff"))
    except OSError as error:
        raise LocalTorchError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, yaml.YAMLError) as error:
        cause = " ".join(str(error).split())
        raise LocalTorchError(f"{path} is truncated or damaged: {cause}") from None
    document = check_format(path, content)
    if path.name == CONFIG and content["format"] < FORMAT:
        return upgraded_config(document, content["format"], _outputs_in(path.parent))
    if path.name == SWEEP and "jobs" in document and content["format"] < FORMAT:
        # A job that has not begun has the outputs of any other on its plant.
        plants = {n: repr([j.get("system"), j.get("rig")]) for n, j in document["jobs"].items()}
        outputs = {plants[n]: count for n in plants if (count := _outputs_in(path.parent / n))}
        document["jobs"] = {
            n: upgraded_config(j, content["format"], outputs.get(plants[n]))
            for n, j in document["jobs"].items()
        }
    return document


def _outputs_in(folder: Path) -> int | None:
    with suppress(LocalTorchError, KeyError, TypeError):
        return outputs_of(read_document(folder / SUMMARY)["problem"])
    return None


def _cell(value: Any) -> Any:
    # A spreadsheet would run such text as a formula.
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + value
    return value


def table_text(rows: Iterable[Sequence[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([_cell(value) for value in row] for row in rows)
    return text.getvalue()


def _beside(path: Path) -> Path:
    return path.with_suffix(f".new{path.suffix}")


def newest_table(path: Path) -> Path:
    return _beside(path) if _beside(path).exists() else path


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """People open these, so one that is held ends no run: it is written beside the old."""
    text, beside = table_text([header, *rows]), _beside(path)
    try:
        write_atomically(path, text)
    except FileHeldError as error:
        write_atomically(beside, text)
        warnings.warn(f"{error}; its new content is in {beside.name}", stacklevel=2)
    else:
        with suppress(OSError):
            beside.unlink()
