"""The time of exploring: against plain BoTorch, and by the size of the plant."""

import itertools
import resource
import time
from pathlib import Path
from typing import Any

import numpy as np
from careful import CarefulLocal
from measuring import (
    PAPER_SYSTEMS,
    Row,
    benchmark,
    driven,
    in_new_processes,
    medians,
    sized,
    some,
)

import local_torch as lt


def peak_megabytes() -> float:
    """Of this process, so far. On Linux, `getrusage` would count its parent's peak too."""
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20  # bytes, on macOS


def timed_run(plant: Any, version: str, seed: int) -> Row:
    began = time.process_time()
    explorer: Any = lt.Explorer(plant.problem, version.replace("careful", "local"), seed)
    if version == "careful":
        explorer = CarefulLocal(explorer, seed)
    driven(explorer, plant, plant.start(seed), sized(plant.steps, 8))
    if version == "careful":  # every run ends with a model of all its data
        explorer.fit()
    else:
        explorer.model  # noqa: B018
    seconds = time.process_time() - began
    plans = [plan for plan in explorer.plans if plan.reason != "warmup"]
    planning = [plan.fit_seconds + plan.target_seconds + plan.mpc_seconds for plan in plans]
    return {"plan_ms": 1e3 * np.mean(planning), "run_s": seconds, "peak_MB": peak_megabytes()}


def side_by_side(name: str, seed: int) -> Row:
    lt.run(name, steps=10)  # first calls are slower
    runs = {v: timed_run(lt.system(name), v, seed) for v in ["local", "lookahead", "careful"]}
    row = {f"{version}_ms": run["plan_ms"] for version, run in runs.items()}
    return row | {"local,_times_faster": runs["careful"]["run_s"] / runs["local"]["run_s"]}


@benchmark(seeds=1, thorough=2)
def botorch(seeds: range) -> list[Row]:
    """The time of a plan and of a run, beside a careful version in plain BoTorch."""
    names = some(PAPER_SYSTEMS)
    runs = iter(in_new_processes(side_by_side, list(itertools.product(names, seeds))))
    return [{"system": name} | medians([next(runs) for _ in seeds]) for name in names]


def chain_run(masses: int, forces: int, seed: int) -> Row:
    lt.run("toy", steps=10)
    return timed_run(lt.system("masses", masses=masses, forces=forces), "lookahead", seed)


@benchmark(seeds=1, thorough=1)
def dimensions(seeds: range) -> list[Row]:
    """`lookahead` on the chain of masses, with 2 to 12 states."""
    sizes = some([(1, 1), (2, 2), (4, 3), (6, 4)])
    runs = iter(in_new_processes(chain_run, [(*size, seed) for size in sizes for seed in seeds]))
    return [
        {"states": 2 * masses, "inputs": forces} | medians([next(runs) for _ in seeds])
        for masses, forces in sizes
    ]
