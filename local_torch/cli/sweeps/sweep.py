"""A sweep: the list of its jobs, and their launch."""

import json
import shlex
from dataclasses import replace
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from local_torch.cli.config import Composer, HydraJob, as_job
from local_torch.cli.single import show_report
from local_torch.cli.sweeps.composing import compose_jobs, job_folder
from local_torch.cli.sweeps.job import Job
from local_torch.cli.sweeps.launchers import launch, local_workers
from local_torch.errors import LocalTorchError
from local_torch.experiment.folder import ENDED, differing_keys
from local_torch.storage import files


def run_sweep(composer: Composer, whole: HydraJob, grid: list[list[str]], swept: list[str]) -> int:
    """Hydra's own sweeper would launch the finished jobs too, and stop at the first failure.

    `grid` holds the overrides of each job, and `swept` the keys in which they differ.
    """
    config, callbacks = whole.config, whole.context.callbacks
    with as_job(config) as hydra:
        shown = Path(hydra.sweep.dir)
    with as_job(config, {"hydra.sweep.dir": str(root := shown.resolve())}) as hydra:
        launcher: Any = OmegaConf.to_container(hydra.launcher, resolve=True)
    workers = local_workers(launcher)
    given = (item for item in grid[0] if item.partition("=")[0] not in swept)
    fixed = sorted(override for override in given if not override.startswith("plots="))
    jobs = _listed(root, list(compose_jobs(composer, whole, grid, swept, root)), swept, fixed)
    OmegaConf.save(config, root / "multirun.yaml")
    ended = sum(job.status in ENDED for job in jobs)
    print(f"{len(jobs)} jobs in {shown}, {ended} of them done already", flush=True)
    callbacks.on_multirun_start(config=config, config_name=composer.name)
    try:
        if left := [job for job in jobs if job.has_work]:
            launch(left, launcher, hydra.sweeper.max_batch_size)
    except KeyboardInterrupt as interrupt:
        where = shlex.quote(f"hydra.sweep.dir={shown}")
        interrupt.add_note(f"To continue, run the same command with {where}")
        raise
    callbacks.on_multirun_end(config=config, config_name=composer.name)
    return show_report(shown, workers=workers)


def _listed(root: Path, jobs: list[Job], swept: list[str], fixed: list[str]) -> list[Job]:
    """The jobs, once in the folder's list. That may gain values of the swept keys, and no more."""
    if (root / files.CONFIG).exists():
        raise LocalTorchError(f"{root} holds a single run; choose another folder")
    stored: dict[str, Any] = {"swept": swept, "fixed": fixed, "jobs": {}}
    if (root / files.SWEEP).exists():
        stored = files.read_document(root / files.SWEEP)
    configs = [job.experiment.to_dict() for job in jobs]
    names = [job.folder.relative_to(root).as_posix() for job in jobs]
    wanted = dict(zip(_stored_names(names, configs, stored["jobs"]), configs, strict=True))
    folders = [job_folder(root, name) for name in wanted]
    if len(folders) < len(jobs) or {above for f in folders for above in f.parents} & {*folders}:
        raise LocalTorchError(
            "hydra.sweep.subdir must give each job a folder of its own, as "
            "'${hydra.job.override_dirname}' does; leave it out to name them after their values"
        )
    shared = wanted.keys() & stored["jobs"].keys()
    changed = {key for name in shared for key in differing_keys(stored["jobs"][name], wanted[name])}
    changed |= set(stored["swept"]) ^ set(swept)
    if not shared:
        changed |= set(stored["fixed"]) ^ set(fixed)
    if changed:
        raise LocalTorchError(
            f"{root} holds a sweep with another config "
            f"({', '.join(sorted(changed))}); choose another hydra.sweep.dir"
        )
    root.mkdir(parents=True, exist_ok=True)
    listed = {"swept": swept, "fixed": fixed, "jobs": stored["jobs"] | wanted}
    files.write_document(root / files.SWEEP, listed)
    return [replace(job, folder=folder) for job, folder in zip(jobs, folders, strict=True)]


def _stored_names(names: list[str], configs: list[Any], stored: dict[str, Any]) -> list[str]:
    """A job that is listed already stays where it is, whatever `hydra.sweep.subdir` says now."""
    listed = {name: json.dumps(config, sort_keys=True) for name, config in stored.items()}
    wanted = [(n, json.dumps(c, sort_keys=True)) for n, c in zip(names, configs, strict=True)]
    unclaimed = {config: name for name, config in listed.items() - set(wanted)}
    return [n if listed.get(n) == config else unclaimed.pop(config, n) for n, config in wanted]
