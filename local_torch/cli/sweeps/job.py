"""One job of a sweep, in whichever process the launcher chose."""

import os
import signal
import traceback
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, open_dict, read_write

from local_torch.cli.config import as_typed, experiment_of
from local_torch.cli.search import make_importable
from local_torch.cli.single import outcome_line
from local_torch.cli.sweeps.places import Place, job_name
from local_torch.errors import LocalTorchError
from local_torch.experiment import signals
from local_torch.experiment.definition import Experiment
from local_torch.experiment.folder import ENDED, RunFolder
from local_torch.loading import lasting_imports

# A worker of a killed sweep may still hold the folder, until its next step.
_PATIENCE = 120.0


class _Orphaned(BaseException):
    """The sweep was killed. Unwinds the job, so that its plant is closed."""


@dataclass(frozen=True)
class Job:
    folder: Path
    experiment: Experiment
    plots: bool

    @property
    def status(self) -> str:
        try:
            return RunFolder(self.folder).summary()["status"]
        except LocalTorchError:
            return "unreadable"

    @property
    def under_way(self) -> bool:
        return self.folder.exists() and self.status == "unfinished"

    @property
    def has_work(self) -> bool:
        drawn = (self.folder / "report" / "index.html").exists()
        return self.status not in ENDED or (self.plots and not drawn)

    def run(self, parent: int | None = None) -> None:
        """Does whatever is left of the job, and stores a failure instead of raising it.

        A child of `parent` ends on a signal, and as soon as that is gone, with its plant closed.
        """
        if parent in (None, os.getpid()):
            return self._run(parent)
        with signals.unwinding(then_die=False):
            try:
                return self._run(parent)
            except KeyboardInterrupt as interrupt:
                os._exit(128 + getattr(interrupt, "number", signal.SIGINT))  # or it takes another

    def _run(self, parent: int | None) -> None:
        given = {}
        try:
            if self.status not in ENDED:
                given["explorer"] = self._explore(parent)
        except _Orphaned:
            os._exit(1)
        except (Exception, SystemExit) as error:
            if _is_requeued(error):
                raise
            self.fail(f"{type(error).__name__}: {error}", traceback.format_exc())
        if self.status in ENDED and self.has_work:
            self._draw(given)

    def fail(self, message: str, details: str) -> None:
        """A result or a failure that is already stored stays."""
        self._say(f"failed: {message}")
        try:
            with self._claimed() as store:
                if self.status == "unfinished":
                    store.fail(message, details)
        except (LocalTorchError, OSError) as error:
            self._say(f"cannot record its failure: {error}")

    def _explore(self, parent: int | None) -> Any:
        def leave_if_orphaned(*_: object) -> None:
            if parent is not None and parent not in (os.getpid(), os.getppid()):
                raise _Orphaned

        leave_if_orphaned()
        # Before any of the user's code, so that a process that dies leaves a trace of its job.
        with self._claimed() as store:
            if self.status == "failed":
                store.mark("unfinished", "")
        with lasting_imports():
            from local_torch.experiment.runner import execute

        result = execute(self.experiment, self.folder, True, leave_if_orphaned, _PATIENCE)
        self._say(outcome_line(store.summary()))
        return result.explorer

    def _draw(self, given: dict[str, Any]) -> None:
        with lasting_imports():
            from local_torch.reporting.report import write_report

        try:
            write_report(self.folder, given=given)
        except Exception as error:
            self._say(f"has no plots: {type(error).__name__}: {error}")

    def _claimed(self) -> AbstractContextManager[RunFolder]:
        return RunFolder(self.folder).claimed(self.experiment.to_dict(), True, _PATIENCE)

    def _say(self, text: str) -> None:
        print(f"{self.folder.name} {text}", flush=True)


def _is_requeued(error: BaseException) -> bool:
    """submitit exits from a signal handler, and takes a job that returns instead for done."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    module = frame.f_globals.get("__name__", "")
    return isinstance(error, SystemExit) and module.startswith("submitit.")


@dataclass(frozen=True)
class Task:
    """What Hydra sends to the workers."""

    root: Path
    swept: list[str]
    places: dict[str, Place]  # by `job_name`
    code_folders: list[str]
    parent: int | None  # the sweep's process, where the workers are its children

    def __call__(self, config: DictConfig) -> None:
        make_importable(self.code_folders)
        hydra = HydraConfig.get()
        place = self.places[job_name(as_typed(hydra.overrides.task), self.swept)]
        whole = config.copy()
        with read_write(whole), open_dict(whole):
            whole.hydra = hydra
        Job(self.root / place.name, *experiment_of(whole, place.facts(self.root))).run(self.parent)
