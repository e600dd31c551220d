"""A sweep: the list of its jobs, their launch, and the closing summary."""

import multiprocessing
import os
import shlex
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from pathlib import Path

from local_torch.cli.job import Task, job_name, record_failure, run_job
from local_torch.errors import LocalTorchError
from local_torch.experiment.definition import Experiment
from local_torch.experiment.folder import ENDED, RunFolder, differing_keys
from local_torch.storage import files


class Sweep:
    def __init__(
        self, root: Path, jobs: list[list[str]], swept: list[str], experiments: list[Experiment]
    ) -> None:
        self._root, self._swept = root, swept
        self._jobs = dict(zip([job_name(job, swept) for job in jobs], experiments, strict=True))
        if len(self._jobs) < len(jobs):
            raise LocalTorchError("the sweep lists the same value twice for one key")
        given = (override for override in jobs[0] if override.partition("=")[0] not in swept)
        self._fixed = sorted(override for override in given if not override.startswith("plots="))

    def run(self, start: Callable[[Task], None], code_folders: list[str], launcher: str) -> int:
        self._register()
        ended = {name for name in self._jobs if self._status(name) in ENDED}
        print(
            f"{len(self._jobs)} jobs in {self._root}, {len(ended)} of them done already", flush=True
        )
        parent = os.getpid() if "joblib" in launcher else None
        skip: set[str] = set()
        try:
            while len(ended | skip) < len(self._jobs):
                try:
                    start(
                        Task(
                            self._root.resolve(), self._swept, code_folders, frozenset(skip), parent
                        )
                    )
                    break
                except BrokenExecutor:
                    if not (crashed := self._isolate_crash(skip)):
                        raise
                    skip |= crashed
        except KeyboardInterrupt as interrupt:
            where = shlex.quote(f"hydra.sweep.dir={self._root}")
            interrupt.add_note(f"To continue, run the same command with {where}")
            raise
        return show_report(self._root)

    def _status(self, name: str) -> str:
        try:
            return RunFolder(self._root / name).summary()["status"]
        except LocalTorchError:
            return "unreadable"

    def _register(self) -> None:
        """List the jobs in the folder. It may gain values of the swept keys, and nothing else."""
        manifest = self._root / files.SWEEP
        configs = {name: experiment.to_dict() for name, experiment in self._jobs.items()}
        content = {"swept": self._swept, "fixed": self._fixed, "jobs": configs}
        if (self._root / files.CONFIG).exists():
            raise LocalTorchError(f"{self._root} holds a single run; choose another folder")
        if manifest.exists():
            stored = files.read_document(manifest)
            shared = configs.keys() & stored["jobs"].keys()
            changed = {key for n in shared for key in differing_keys(stored["jobs"][n], configs[n])}
            changed |= set(stored["swept"]) ^ set(self._swept)
            if not shared:
                changed |= set(stored["fixed"]) ^ set(self._fixed)
            if changed:
                raise LocalTorchError(
                    f"{self._root} holds a sweep with another config "
                    f"({', '.join(sorted(changed))}); choose another hydra.sweep.dir"
                )
            content["jobs"] = stored["jobs"] | configs
        self._root.mkdir(parents=True, exist_ok=True)
        files.write_document(manifest, content)

    def _isolate_crash(self, skip: set[str]) -> set[str]:
        """A worker that dies takes joblib's whole pool along. Find out which job did it.

        Each job that was under way is run in a process of its own. Returns their names.
        """
        begun = {name for name in self._jobs if (self._root / name / files.CONFIG).exists()}
        suspects = {name for name in begun - skip if self._status(name) == "unfinished"}
        for name in sorted(suspects):
            job = (self._jobs[name], self._root / name, False, os.getpid())
            process = multiprocessing.get_context("spawn").Process(target=run_job, args=job)
            process.start()
            process.join()
            if process.exitcode:
                message = f"its process died with exit code {process.exitcode}"
                record_failure(self._root / name, self._jobs[name], message, message + "\n")
        return suspects


def show_report(root: Path, goal: float | None = None) -> int:
    """Write the report and print its gist. Returns 1 if any run is not in order."""
    from local_torch.reporting.report import write_report
    from local_torch.reporting.tables import as_text

    report = write_report(root, goal)
    columns = ["system", "group", "runs", "failed", "unfinished", "measure", "median"]
    columns += ["lower_quartile", "upper_quartile", "goal", "steps_to_goal"]
    print(as_text(report.summary, columns))
    for run in report.troubled:
        print(f"{run['status']}: {root / run['folder']} {run['message'] or ''}".rstrip())
    print(f"report: {report.page}")
    return int(bool(report.troubled))
