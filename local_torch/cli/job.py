"""One job of a sweep, in whichever process the launcher chose."""

import hashlib
import os
import re
import traceback
from dataclasses import dataclass
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from local_torch.cli.config import experiment_of
from local_torch.cli.search import make_importable
from local_torch.cli.single import outcome_line
from local_torch.experiment.definition import Experiment
from local_torch.experiment.folder import ENDED, RunFolder
from local_torch.storage import files

# A worker of a killed sweep may still hold the folder, until its next step.
_PATIENCE = 120.0


def job_name(overrides: list[str], swept: list[str]) -> str:
    """A folder name from the swept values, the same in whatever order the jobs run."""
    values = dict(override.partition("=")[::2] for override in overrides)
    exact = " ".join(f"{key.lstrip('+')}={values[key]}" for key in swept) or "run"
    if re.fullmatch(r"[a-z0-9_.= ]{1,100}", exact):
        return exact.replace("=", "-").replace(" ", "_")
    readable = re.sub(r"[^A-Za-z0-9_.]+", "-", exact)[:80]
    return f"{readable}_{hashlib.sha256(exact.encode()).hexdigest()[:8]}"


def record_failure(folder: Path, experiment: Experiment, message: str, details: str) -> None:
    store = RunFolder(folder)
    with store.locked(_PATIENCE):
        store.claim(experiment.to_dict(), resume=True)
        files.write_atomically(folder / files.TRACEBACK, details)
        store.mark("failed", message)


def run_job(experiment: Experiment, folder: Path, plots: bool, parent: int | None = None) -> None:
    """Skips a job that has ended, continues one that has begun, and never raises its failure."""

    def leave_if_orphaned(*_: object) -> None:
        if parent is not None and parent not in (os.getpid(), os.getppid()):
            os._exit(1)

    store = RunFolder(folder)
    try:
        leave_if_orphaned()
        if store.summary()["status"] not in ENDED:
            from local_torch.experiment.runner import execute

            execute(experiment, folder, True, leave_if_orphaned, _PATIENCE)
            print(f"{folder.name} {outcome_line(store.summary())}", flush=True)
        if plots and not (folder / "report" / "index.html").exists():
            from local_torch.reporting.report import write_report

            write_report(folder)
    except (Exception, SystemExit) as error:
        message = f"{type(error).__name__}: {error}"
        print(f"{folder.name} failed: {message}", flush=True)
        try:
            record_failure(folder, experiment, message, traceback.format_exc())
        except Exception as second:
            print(f"{folder.name} cannot record its failure: {second}", flush=True)


@dataclass(frozen=True)
class Task:
    """What Hydra sends to the workers."""

    root: Path
    swept: list[str]
    code_folders: list[str]
    skip: frozenset[str]
    parent: int | None  # the sweep's process, where the workers are its children

    def __call__(self, config: DictConfig) -> None:
        make_importable(self.code_folders)
        name = job_name(list(HydraConfig.get().overrides.task), self.swept)
        if name not in self.skip:
            experiment, plots = experiment_of(config)
            run_job(experiment, self.root / name, plots, self.parent)
