"""Composes a sweep's jobs, and decides the folder of each."""

import hashlib
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path, PurePath

from hydra.types import RunMode
from omegaconf import OmegaConf

from local_torch.cli.config import Composer, HydraJob, as_job, as_typed, checked, experiment_of
from local_torch.cli.connections import for_sweep
from local_torch.cli.sweeps.job import Job
from local_torch.errors import LocalTorchError


def compose_jobs(
    composer: Composer, whole: HydraJob, jobs: list[list[str]], swept: list[str], root: Path
) -> Iterator[Job]:
    """Checked. Those that differ only in their seed are composed once, if nothing reads it."""
    if len({_job_name(overrides, swept) for overrides in jobs}) < len(jobs):
        raise LocalTorchError("the sweep lists the same value twice for one key")
    known: dict[tuple[str, ...], tuple[Job, HydraJob]] = {}
    for number, overrides in enumerate(jobs):
        folder = root / _job_name(overrides, swept)
        facts = {"hydra.job.num": number, "hydra.job.id": str(number), "hydra.sweep.dir": str(root)}
        facts |= {"hydra.mode": RunMode.MULTIRUN, "hydra.overrides.task": overrides}
        seeds = [override for override in overrides if re.fullmatch(r"seed=\d+", override)]
        others = tuple(override for override in overrides if override not in seeds)
        if seeds and others in known:
            (twin, hydra), seed = known[others], int(seeds[-1].removeprefix("seed="))
            hydra = replace(hydra, facts=facts | {"seed": seed})
            yield Job(folder, replace(twin.experiment, seed=seed), twin.plots, hydra)
            continue
        config = composer.compose([*as_typed(whole.config.hydra.overrides.hydra), *overrides])
        with as_job(config, facts) as settings:
            if (subdir := str(settings.sweep.subdir)) != ".":
                folder = job_folder(root, subdir)
        with as_job(config, {"hydra.sweep.subdir": folder.relative_to(root).as_posix()}):
            experiment, plots = experiment_of(config, folder)
        hydra = replace(whole, config=config, facts=facts | {"seed": experiment.seed})
        job = Job(folder, checked(for_sweep(experiment)), plots, hydra)
        own_keys = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
        if subdir == "." and not re.search(r"\$\{[^}]*(seed|hydra)", OmegaConf.to_yaml(own_keys)):
            known[others] = job, hydra
        yield job


def _job_name(overrides: list[str], swept: list[str]) -> str:
    """A folder name from the swept values, the same in whatever order the jobs run."""
    values = dict(override.partition("=")[::2] for override in overrides)
    exact = " ".join(f"{key.lstrip('+')}={values[key]}" for key in swept) or "run"
    if re.fullmatch(r"[a-z0-9_.= ]{1,100}", exact):
        return exact.replace("=", "-").replace(" ", "_")
    readable = re.sub(r"[^A-Za-z0-9_.]+", "-", exact)[:80]
    return f"{readable}_{hashlib.sha256(exact.encode()).hexdigest()[:8]}"


def job_folder(root: Path, name: str) -> Path:
    path = PurePath(name)
    if path.is_absolute() or ".." in path.parts or path.parts[:1] in [(), ("report",)]:
        raise LocalTorchError(
            "hydra.sweep.subdir must name a folder inside the sweep's, other than report; "
            f"got {name!r}"
        )
    return root / path
