"""One job of a sweep, in whichever process the launcher chose."""

import traceback
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

from local_torch.cli.config import HydraJob
from local_torch.cli.single import outcome_line
from local_torch.errors import LocalTorchError
from local_torch.experiment.definition import Experiment
from local_torch.experiment.folder import ENDED, RunFolder
from local_torch.loading import lasting_imports

# Seconds for a stopped job's plant. So long, a worker of a killed sweep may still hold a folder.
TIME_TO_CLOSE = 120.0


@dataclass(frozen=True)
class Job:
    folder: Path
    experiment: Experiment
    plots: bool = False
    hydra: HydraJob | None = None  # `resume` has no command line

    @property
    def status(self) -> str:
        try:
            return RunFolder(self.folder).summary()["status"]
        except LocalTorchError:
            return "unreadable"

    @property
    def has_work(self) -> bool:
        drawn = (self.folder / "report" / "index.html").exists()
        return self.status not in ENDED or (self.plots and not drawn)

    def run(self) -> None:
        """Does whatever is left of the job, and stores a failure instead of raising it."""
        if self.hydra is None:
            self._run()
        else:
            self.hydra.run(self._run, self.folder)

    def _run(self) -> None:
        given = {}
        try:
            if self.status not in ENDED:
                # Before any of the user's code, so that a death is not taken for an earlier one.
                with self._claimed() as store:
                    if self.status == "failed":
                        store.mark("unfinished", "")
                with lasting_imports():
                    from local_torch.experiment.runner import execute

                result = execute(self.experiment, self.folder, True, patience=TIME_TO_CLOSE)
                given["explorer"] = result.explorer
                self._say(outcome_line(store.summary()))
        except (Exception, SystemExit) as error:
            if _is_requeued(error):
                raise
            self.fail(error)
        if self.status in ENDED and self.has_work:
            with lasting_imports():
                from local_torch.reporting.report import write_report

            try:
                write_report(self.folder, given=given)
            except Exception as error:
                self._say(f"has no plots: {type(error).__name__}: {error}")

    def fail(self, error: BaseException) -> None:
        """A result or a failure that is already stored stays."""
        message = f"{type(error).__name__}: {error}".splitlines()[0]
        self._say(f"failed: {message}")
        try:
            with self._claimed() as store:
                if self.status == "unfinished":
                    store.fail(message, "".join(traceback.format_exception(error)))
        except (LocalTorchError, OSError) as refusal:
            self._say(f"cannot record its failure: {refusal}")

    def _claimed(self) -> AbstractContextManager[RunFolder]:
        return RunFolder(self.folder).claimed(self.experiment.to_dict(), True, TIME_TO_CLOSE)

    def _say(self, text: str) -> None:
        print(f"{self.folder.name} {text}", flush=True)


def _is_requeued(error: BaseException) -> bool:
    """submitit exits from a signal handler, and takes a job that returns instead for done."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    module = frame.f_globals.get("__name__", "")
    return isinstance(error, SystemExit) and module.startswith("submitit.")
