"""Composes a sweep's jobs, and decides the folder of each."""

import hashlib
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path, PurePath
from typing import Any

from omegaconf import OmegaConf

from local_torch.cli.config import Composer, as_job, checked, experiment_of, pinned
from local_torch.cli.connections import for_sweep
from local_torch.errors import LocalTorchError
from local_torch.experiment.definition import Experiment


@dataclass(frozen=True)
class Place:
    """Where a job stands in its sweep. Hydra's own count would skip the finished jobs."""

    number: int
    name: str  # of its folder, within the sweep's

    def facts(self, root: Path) -> dict[str, Any]:
        """What `${hydra:...}` is to find, in the sweep's process and in a worker alike."""
        where = {"runtime.output_dir": str(root / self.name), "sweep.subdir": self.name}
        return _numbered(self.number) | where | {"sweep.dir": str(root)}


@dataclass(frozen=True)
class Composed:
    overrides: list[str]
    place: Place
    experiment: Experiment
    plots: bool


def job_name(overrides: list[str], swept: list[str]) -> str:
    """A folder name from the swept values, the same in whatever order the jobs run."""
    values = dict(override.partition("=")[::2] for override in overrides)
    exact = " ".join(f"{key.lstrip('+')}={values[key]}" for key in swept) or "run"
    if re.fullmatch(r"[a-z0-9_.= ]{1,100}", exact):
        return exact.replace("=", "-").replace(" ", "_")
    readable = re.sub(r"[^A-Za-z0-9_.]+", "-", exact)[:80]
    return f"{readable}_{hashlib.sha256(exact.encode()).hexdigest()[:8]}"


def compose_jobs(
    composer: Composer, jobs: list[list[str]], shared: list[str], swept: list[str], root: Path
) -> Iterator[Composed]:
    """Checked. `shared` are the overrides of Hydra's own keys.

    Jobs that differ only in their seed are composed once, where nothing else follows from it.
    """
    known: dict[tuple[str, ...], tuple[Experiment, bool]] = {}
    for number, overrides in enumerate(jobs):
        place = Place(number, job_name(overrides, swept))
        seeds = [override for override in overrides if re.fullmatch(r"seed=\d+", override)]
        others = tuple(override for override in overrides if override not in seeds)
        if seeds and others in known:
            experiment, plots = known[others]
            seed = int(seeds[-1].removeprefix("seed="))
            yield Composed(overrides, place, replace(experiment, seed=seed), plots)
            continue
        config = composer.compose([*shared, *overrides])
        with as_job(config, _numbered(number) | {"sweep.dir": str(root)}) as hydra:
            subdir = str(hydra.sweep.subdir)
        if subdir != ".":
            place = Place(number, PurePath(subdir).as_posix())
        experiment, plots = experiment_of(config, place.facts(root))
        for_sweep(experiment)
        own_keys = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
        if subdir == "." and not re.search(r"\$\{[^}]*(seed|hydra)", OmegaConf.to_yaml(own_keys)):
            known[others] = experiment, plots
        yield Composed(overrides, place, checked(experiment), plots)


def launch_overrides(job: Composed, swept: list[str]) -> list[str]:
    """With the folder pinned that the user chose, which is where Hydra may change to."""
    is_ours = job.place.name == job_name(job.overrides, swept)
    return [*job.overrides, pinned("hydra.sweep.subdir", "." if is_ours else job.place.name)]


def job_folder(root: Path, name: str) -> Path:
    path = PurePath(name)
    if path.is_absolute() or ".." in path.parts or path.parts[:1] in [(), ("report",)]:
        raise LocalTorchError(
            "hydra.sweep.subdir must name a folder inside the sweep's, other than report; "
            f"got {name!r}"
        )
    return root / path


def _numbered(number: int) -> dict[str, Any]:
    return {"job.num": number, "job.id": str(number)}
