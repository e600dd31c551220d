"""A sweep: the list of its jobs, their launch, and the closing summary."""

import json
import shlex
import traceback
from collections import Counter
from concurrent.futures import BrokenExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

from local_torch.cli.sweeps.isolation import run_in_turn
from local_torch.cli.sweeps.job import Job, Task
from local_torch.cli.sweeps.launcher import Launcher
from local_torch.cli.sweeps.places import Composed, job_folder, job_name, launch_overrides
from local_torch.errors import LocalTorchError
from local_torch.experiment.folder import ENDED, differing_keys
from local_torch.loading import lasting_imports
from local_torch.storage import files


class Sweep:
    def __init__(self, root: Path, jobs: list[Composed], swept: list[str]) -> None:
        self._root, self._swept = root, swept
        if len({job_name(job.overrides, swept) for job in jobs}) < len(jobs):
            raise LocalTorchError("the sweep lists the same value twice for one key")
        manifest = root / files.SWEEP
        self._stored = files.read_document(manifest) if manifest.exists() else None
        if self._stored is not None:
            jobs = _in_their_stored_folders(jobs, self._stored["jobs"])
        self._composed = {job.place.name: job for job in jobs}
        self._jobs = {
            name: Job(job_folder(root.resolve(), name), job.experiment, job.plots)
            for name, job in self._composed.items()
        }
        folders = {job.folder for job in self._jobs.values()}
        if len(folders) < len(jobs) or any(folders.intersection(f.parents) for f in folders):
            raise LocalTorchError(
                "hydra.sweep.subdir must give each job a folder of its own, as "
                "'${hydra.job.override_dirname}' does; leave it out to name them after their values"
            )
        given = (item for item in jobs[0].overrides if item.partition("=")[0] not in swept)
        self._fixed = sorted(override for override in given if not override.startswith("plots="))

    def run(self, launcher: Launcher, code_folders: list[str]) -> int:
        self._register()
        ended = sum(job.status in ENDED for job in self._jobs.values())
        print(f"{len(self._jobs)} jobs in {self._root}, {ended} of them done already", flush=True)
        places = {job_name(c.overrides, self._swept): c.place for c in self._composed.values()}
        task = Task(self._root.resolve(), self._swept, places, code_folders, launcher.parent)
        try:
            with launcher.running(task, self._root):
                self._launch(launcher)
        except KeyboardInterrupt as interrupt:
            where = shlex.quote(f"hydra.sweep.dir={self._root}")
            interrupt.add_note(f"To continue, run the same command with {where}")
            raise
        return show_report(self._root, workers=launcher.local_workers)

    def _launch(self, launcher: Launcher) -> None:
        left = self._jobs
        while left := {name: job for name, job in left.items() if job.has_work}:
            try:
                errors = launcher.launch(
                    [launch_overrides(self._composed[name], self._swept) for name in left]
                )
            except BrokenExecutor:
                # A worker that dies takes joblib's whole pool along. Find out which job did it;
                # if none was under way, take the next, so that the sweep gets on.
                suspects = [name for name, job in left.items() if job.under_way] or list(left)[:1]
                run_in_turn([left.pop(name) for name in suspects])
                continue
            for job, error in zip(left.values(), errors, strict=True):
                if error is not None:
                    message = f"{type(error).__name__}: {error}".splitlines()[0]
                    job.fail(message, "".join(traceback.format_exception(error)))
            return

    def _register(self) -> None:
        """List the jobs in the folder. It may gain values of the swept keys, and nothing else."""
        configs = {name: job.experiment.to_dict() for name, job in self._jobs.items()}
        content = {"swept": self._swept, "fixed": self._fixed, "jobs": configs}
        if (self._root / files.CONFIG).exists():
            raise LocalTorchError(f"{self._root} holds a single run; choose another folder")
        if (stored := self._stored) is not None:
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
        files.write_document(self._root / files.SWEEP, content)


def _in_their_stored_folders(jobs: list[Composed], stored: dict[str, Any]) -> list[Composed]:
    """A job that is listed already stays where it is, whatever `hydra.sweep.subdir` says now."""
    listed = {name: json.dumps(config, sort_keys=True) for name, config in stored.items()}
    wanted = [
        (job.place.name, json.dumps(job.experiment.to_dict(), sort_keys=True)) for job in jobs
    ]
    unclaimed = {config: name for name, config in listed.items() - set(wanted)}
    names = [n if listed.get(n) == config else unclaimed.pop(config, n) for n, config in wanted]
    return [replace(j, place=replace(j.place, name=n)) for j, n in zip(jobs, names, strict=True)]


def show_report(
    root: Path, goal: float | None = None, workers: int = 1, given: dict[str, Any] | None = None
) -> int:
    """Write the report and print its gist. Returns 1 if any run is not in order."""
    with lasting_imports():
        from local_torch.reporting.report import write_report
    from local_torch.wording import as_text

    report = write_report(root, goal, workers, given)
    columns = ["system", "group", "runs", "failed", "unfinished", "measure", "median"]
    columns += ["lower_quartile", "upper_quartile", "goal", "steps_to_goal"]
    if report.summary:
        print(as_text(report.summary, columns))
    for line in report.verdict:
        print(line)
    for run in report.troubled:
        print(f"{run['status']}: {root / run['folder']} {run['message'] or ''}".rstrip())
    for kind, count in Counter(finding["kind"] for finding in report.findings).items():
        print(f"{count} finding(s) of the kind {kind}; the report says what to do")
    print(f"report: {report.page}")
    return int(bool(report.troubled))
