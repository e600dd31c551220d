"""Atomic writes and format versions."""

import csv
import io
import json
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import yaml

from local_torch.errors import LocalTorchError

FORMAT = 2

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


def write_atomically(path: Path, content: bytes | str) -> None:
    """A reader, even after a power cut, finds the old file or the new one, never a part."""
    temporary = path.with_name(f".{path.name}.partial")
    try:
        with temporary.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)
    if os.name == "posix":
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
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


def with_settings_of_format_2(settings: dict[str, Any]) -> dict[str, Any]:
    """As a run of format 1 goes on. What it had learnt until then stays as it was: see `Refits`."""
    marks = [settings.get(key) for key in ["tracking", "discount_outside", "max_points"]]
    is_paper = settings.get("label") == "paper" or marks == ["sum", False, 4096]
    added = {"sensor_std": 0.0 if is_paper else "auto", "robust": not is_paper, "memory": None}
    return settings | {"gp": {"name": "default"}, "learn_prior": False} | added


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
    if content["format"] == 1 and path.name == CONFIG:
        return with_settings_of_format_2(document)
    if content["format"] == 1 and path.name == SWEEP and "jobs" in document:
        document["jobs"] = {
            n: with_settings_of_format_2(job) for n, job in document["jobs"].items()
        }
    return document


def _cell(value: Any) -> Any:
    # A spreadsheet would run such text as a formula.
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + value
    return value


def table_text(rows: Iterable[Sequence[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([_cell(value) for value in row] for row in rows)
    return text.getvalue()


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    write_atomically(path, table_text([header, *rows]))
