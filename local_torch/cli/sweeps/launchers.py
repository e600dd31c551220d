"""Runs jobs where `hydra.launcher` says.

Hydra's plugins for Ray and submitit give the keys. Their `launch` would abandon all other jobs at
the first that dies, so the jobs go to those libraries from here.
"""

from dataclasses import fields
from typing import Any

import joblib

from local_torch.checks import whole
from local_torch.cli.sweeps.job import Job
from local_torch.cli.sweeps.pool import run_in_pool
from local_torch.cli.sweeps.ray_privacy import restrain_ray
from local_torch.errors import LocalTorchError


def local_workers(options: dict[str, Any]) -> int:
    """An `n_jobs` of -1 is every core, -2 all but one, and so on."""
    cores = joblib.cpu_count()
    count = whole("hydra.launcher.n_jobs", options.get("n_jobs", 1), -cores)
    return count if count > 0 else cores + 1 + count


def launch(jobs: list[Job], options: dict[str, Any], array_size: Any) -> None:
    """Returns when each job has ended, or has its failure stored."""
    kind = options.pop("_target_", "").rpartition(".")[2]
    if "n_jobs" in options:
        run_in_pool(jobs, local_workers(options))
    elif kind == "BasicLauncher":
        for job in jobs:
            job.run()
    elif kind == "RayLauncher":
        _on_ray(jobs, **options["ray"])
    elif kind in ("LocalLauncher", "SlurmLauncher"):
        size = len(jobs) if array_size in (None, -1) else array_size
        for first in range(0, len(jobs), whole("hydra.sweeper.max_batch_size", size, 1)):
            _by_submitit(jobs[first : first + size], kind.removesuffix("Launcher").lower(), options)
    else:
        raise LocalTorchError(f"{kind} is not supported; docs/studies.md lists the launchers")


def _on_ray(jobs: list[Job], init: dict[str, Any], remote: dict[str, Any]) -> None:
    import ray

    if not ray.is_initialized():
        restrain_ray(init)
        try:
            ray.init(**init)
        except (RuntimeError, ValueError) as error:
            raise LocalTorchError(f"cannot launch the jobs: {error}") from None
    task = ray.remote(Job.run).options(**remote)
    for job, result in [(job, task.remote(job)) for job in jobs]:
        try:
            ray.get(result)
        except ray.exceptions.RayError as error:
            job.fail(error)


def _by_submitit(jobs: list[Job], cluster: str, options: dict[str, Any]) -> None:
    import submitit
    from hydra_plugins.hydra_submitit_launcher.config import BaseQueueConf

    common = {entry.name for entry in fields(BaseQueueConf)}
    given = {key if key in common else f"{cluster}_{key}": item for key, item in options.items()}
    requeues = {key: given.pop(key) for key in ["slurm_max_num_timeout"] if key in given}
    tasks = [submitit.helpers.FunctionSequence() for _ in jobs]  # which a timeout requeues
    for task, job in zip(tasks, jobs, strict=True):
        task.add(job.run)
    try:
        executor = submitit.AutoExecutor(given.pop("submitit_folder"), cluster, **requeues)
        executor.update_parameters(**given)
        submitted = executor.submit_array(tasks)
    except (RuntimeError, ValueError) as error:  # no Slurm here, a wrong partition, and so on
        raise LocalTorchError(f"cannot launch the jobs: {error}") from None
    for job, result in zip(jobs, submitted, strict=True):
        if (failure := result.exception()) is not None:
            job.fail(failure)
