"""A sweep: the list of its jobs, their launch, and the closing summary."""

import shlex
import traceback
from concurrent.futures import BrokenExecutor
from pathlib import Path

from local_torch.cli.sweeps.isolation import run_in_turn
from local_torch.cli.sweeps.job import Job, Task, job_name
from local_torch.cli.sweeps.launcher import Launcher
from local_torch.errors import LocalTorchError
from local_torch.experiment.definition import Experiment
from local_torch.experiment.folder import ENDED, differing_keys
from local_torch.storage import files


class Sweep:
    def __init__(
        self,
        root: Path,
        jobs: list[list[str]],
        swept: list[str],
        experiments: list[tuple[Experiment, bool]],
    ) -> None:
        """`jobs` holds the overrides of each job, and `experiments` what they compose to."""
        self._root, self._swept = root, swept
        self._overrides = {job_name(job, swept): job for job in jobs}
        if len(self._overrides) < len(jobs):
            raise LocalTorchError("the sweep lists the same value twice for one key")
        self._jobs = {
            name: Job(root.resolve() / name, *experiment)
            for name, experiment in zip(self._overrides, experiments, strict=True)
        }
        given = (override for override in jobs[0] if override.partition("=")[0] not in swept)
        self._fixed = sorted(override for override in given if not override.startswith("plots="))

    def run(self, launcher: Launcher, code_folders: list[str]) -> int:
        self._register()
        ended = sum(job.status in ENDED for job in self._jobs.values())
        print(f"{len(self._jobs)} jobs in {self._root}, {ended} of them done already", flush=True)
        task = Task(self._root.resolve(), self._swept, code_folders, launcher.parent)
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
                errors = launcher.launch([self._overrides[name] for name in left])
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
        manifest = self._root / files.SWEEP
        configs = {name: job.experiment.to_dict() for name, job in self._jobs.items()}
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


def show_report(root: Path, goal: float | None = None, workers: int = 1) -> int:
    """Write the report and print its gist. Returns 1 if any run is not in order."""
    from local_torch.reporting.report import write_report
    from local_torch.reporting.tables import as_text

    report = write_report(root, goal, workers)
    columns = ["system", "group", "runs", "failed", "unfinished", "measure", "median"]
    columns += ["lower_quartile", "upper_quartile", "goal", "steps_to_goal"]
    print(as_text(report.summary, columns))
    for run in report.troubled:
        print(f"{run['status']}: {root / run['folder']} {run['message'] or ''}".rstrip())
    print(f"report: {report.page}")
    return int(bool(report.troubled))
