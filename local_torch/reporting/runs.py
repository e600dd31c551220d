"""Finds the runs under a folder, whatever state they are in."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from local_torch.errors import LocalTorchError
from local_torch.experiment.folder import RunFolder, Score
from local_torch.storage import files


@dataclass(frozen=True)
class StoredRun:
    path: Path
    config: dict[str, Any]
    summary: dict[str, Any]
    scores: list[Score] = field(default_factory=list)

    @property
    def status(self) -> str:
        return self.summary["status"]

    @property
    def seed(self) -> int:
        return self.config.get("seed", 0)

    @property
    def is_estimate(self) -> bool:
        """Whether the true error is unknown, and the model's estimate stands in for it."""
        return self.summary.get("rmse") is None

    @property
    def error(self) -> float:
        return self.summary["estimated_error" if self.is_estimate else "rmse"]

    def curve(self, of_estimate: bool = False) -> list[tuple[int, float]]:
        """The error by step. Before its first step, a model has no estimate to speak of."""
        if of_estimate:
            return [(s.step, s.estimated_error) for s in self.scores if s.step]
        return [(s.step, s.estimated_error if s.rmse is None else s.rmse) for s in self.scores]


def find_runs(root: Path) -> list[StoredRun]:
    """Jobs of a sweep that never started are included, and so are unreadable runs."""
    if not root.is_dir():
        raise LocalTorchError(f"{root} is not a folder")
    planned: dict[Path, dict[str, Any]] = {}
    for manifest in root.rglob(files.SWEEP):
        jobs = files.read_document(manifest).get("jobs", {})
        planned |= {manifest.parent / name: config for name, config in jobs.items()}
    begun = {path.parent for path in root.rglob(files.SUMMARY)}
    begun |= {path.parent for path in root.rglob(".lock") if path.with_name(files.CONFIG).exists()}
    runs = [_read(path, planned.get(path, {})) for path in sorted({*planned, *begun})]
    if not runs:
        raise LocalTorchError(f"{root} holds no runs")
    if all(run.status == "unreadable" for run in runs):
        raise LocalTorchError(runs[0].summary["message"])
    return runs


def _read(path: Path, config: dict[str, Any]) -> StoredRun:
    folder = RunFolder(path)
    if not (path / files.CONFIG).exists() and config:
        return StoredRun(path, config, {"status": "not started"})
    try:
        config = folder.config()
        return StoredRun(path, config, folder.summary(), folder.scores())
    except LocalTorchError as error:
        return StoredRun(path, config, {"status": "unreadable", "message": str(error)})
