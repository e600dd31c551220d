"""A run's folder: who may write to it, and the files besides the explorer's own."""

import csv
import dataclasses
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, Self

from filelock import FileLock, Timeout

from local_torch.errors import LocalTorchError
from local_torch.problem.problem import AUTO
from local_torch.storage import files

ENDED = ("finished", "reached_error", "diverged", "blind")


class Score(NamedTuple):
    step: int
    rmse: float | None  # None where the true dynamics are unknown
    estimated_error: float
    seconds: float


def as_begun(problem: dict[str, Any], stored: dict[str, Any]) -> dict[str, Any]:
    """Lags or a delay that are left open agree with whatever the run was begun with."""
    return problem | {key: stored.get(key) for key in ["lags", "delay"] if problem.get(key) == AUTO}


def differing_keys(stored: dict[str, Any], wanted: dict[str, Any]) -> list[str]:
    if all(isinstance(config.get("problem"), dict) for config in (stored, wanted)):
        wanted = wanted | {"problem": as_begun(wanted["problem"], stored["problem"])}
    # A table that has changed is named by its key and its file.
    stored, wanted = (c | (c.get("tables") or {}) | {"tables": None} for c in (stored, wanted))
    return sorted(key for key in {*stored, *wanted} if stored.get(key) != wanted.get(key))


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path

    def holds_run(self) -> bool:
        known = [files.CONFIG, files.CHECKPOINT, files.JOURNAL, files.SUMMARY, files.SWEEP]
        return any((self.path / name).exists() for name in known)

    @contextmanager
    def claimed(self, config: dict[str, Any], resume: bool, patience: float = 0) -> Iterator[Self]:
        """Lock the folder, and begin a run here or make sure that the one found is the same.

        Waits `patience` seconds for another process to leave. A holder's death frees the lock.
        """
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock = FileLock(self.path / ".lock").acquire(timeout=patience)
        except Timeout:
            raise LocalTorchError(f"another process is running in {self.path}") from None
        except OSError as error:
            raise LocalTorchError(f"cannot write to {self.path}: {error.strerror}") from None
        with lock:
            self._claim(config, resume)
            yield self

    def is_in_use(self) -> bool:
        try:
            with FileLock(self.path / ".lock").acquire(timeout=0):
                return False
        except OSError as error:  # a folder that cannot be written has no run going on
            return isinstance(error, Timeout)

    def refuse_existing(self) -> None:
        if self.holds_run():
            raise LocalTorchError(
                f"{self.path} already holds a run, which is never overwritten; choose another "
                f"folder, or continue it with `local-torch resume {self.path}` or resume=True"
            )

    def _claim(self, config: dict[str, Any], resume: bool) -> None:
        if not self.holds_run():
            files.write_document(self.path / files.CONFIG, config)
        elif not resume:
            self.refuse_existing()
        elif keys := differing_keys(self.config(), config):
            raise LocalTorchError(f"{self.path} holds a run with another {', '.join(keys)}")

    def config(self) -> dict[str, Any]:
        if not (self.path / files.CONFIG).exists():
            raise LocalTorchError(f"{self.path} holds no run: it has no {files.CONFIG}")
        return files.read_document(self.path / files.CONFIG)

    def summary(self) -> dict[str, Any]:
        path = self.path / files.SUMMARY
        if not path.exists():
            return {"status": "unfinished"}
        summary = files.read_document(path)
        status = summary.get("status")
        if status not in (*ENDED, "failed", "unfinished"):
            raise LocalTorchError(f"{path} is damaged: its status is {status!r}")
        error = summary.get("estimated_error" if summary.get("rmse") is None else "rmse")
        if status in ENDED and not (isinstance(error, int | float) and math.isfinite(error)):
            raise LocalTorchError(f"{path} is damaged: its error is {error!r}")
        return summary

    def write_summary(self, summary: dict[str, Any]) -> None:
        files.write_document(self.path / files.SUMMARY, summary)

    def mark(self, status: str, message: str, **figures: Any) -> None:
        stored = {"rmse": None, "steps": 0, "seconds": 0.0} | self.summary()
        self.write_summary(stored | figures | {"status": status, "message": message})

    def fail(self, message: str, details: str, **figures: Any) -> None:
        files.write_atomically(self.path / files.TRACEBACK, details)
        self.mark("failed", message, **figures)

    def scores(self) -> list[Score]:
        path = files.newest_table(self.path / files.SCORES)
        if not path.exists():
            return []
        try:
            with path.open(newline="", encoding="utf-8-sig") as file:
                return [
                    Score(
                        int(row["step"]),
                        float(row["rmse"]) if row["rmse"] else None,
                        float(row["estimated_error"]),
                        float(row["seconds"]),
                    )
                    for row in csv.DictReader(file)
                ]
        except (KeyError, TypeError, ValueError) as error:
            raise LocalTorchError(f"{path} is damaged: {type(error).__name__}: {error}") from None

    def write_scores(self, scores: Sequence[Score]) -> None:
        files.write_table(self.path / files.SCORES, Score._fields, scores)

    def write_plans(self, records: Sequence[Any], columns: list[str]) -> None:
        """One column per field of a plan's record, and one per coordinate of its target."""
        if not records:
            return
        names = [field.name for field in dataclasses.fields(records[0]) if field.name != "target"]
        rows = (
            [*(getattr(record, name) for name in names), *(record.target or [None] * len(columns))]
            for record in records
        )
        files.write_table(self.path / files.PLANS, names + [f"target_{c}" for c in columns], rows)
