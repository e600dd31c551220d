"""The time of exploring: against plain BoTorch, by kernel, on long runs, by size, and in sweeps."""

import resource
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from careful import CarefulLocal
from gpytorch import kernels
from measuring import (
    PAPER_SYSTEMS,
    ROOT,
    Row,
    benchmark,
    driven,
    for_seeds,
    in_new_processes,
    kept,
    median,
    medians,
    sized,
    some,
)
from release import command_seconds
from scoring import Scorer

import local_torch as lt

STRATEGIES = ["local", "lookahead"]
PARTS = ["fit", "target", "mpc"]


def peak_megabytes() -> float:
    """Of this process, so far. On Linux, `getrusage` would count its parent's peak too."""
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20  # bytes, on macOS


def timed_run(plant: Any, version: str, seed: int, **settings: Any) -> Row:
    began, scorer = time.process_time(), Scorer.of(plant)
    explorer: Any = lt.Explorer(
        plant.problem, version.replace("careful", "local"), seed, **settings
    )
    if version == "careful":
        explorer = CarefulLocal(explorer, seed)
    driven(explorer, plant, plant.start(seed), sized(plant.steps, 8))
    if version == "careful":
        explorer.fit()
        means = explorer.step(torch.tensor(np.c_[scorer.x, scorer.u])).detach().numpy()
        rmse = np.sqrt(np.mean((means - scorer.truth) ** 2))
    else:
        rmse = scorer.rmse(explorer.model)
    seconds = time.process_time() - began
    plans = [plan for plan in explorer.plans if plan.reason != "warmup"]
    parts = {f"{p}_ms": 1e3 * np.mean([getattr(x, f"{p}_seconds") for x in plans]) for p in PARTS}
    figures = {"plan_ms": sum(parts.values()), "run_s": seconds, "peak_MB": peak_megabytes()}
    return parts | figures | {"RMSE": rmse}


def side_by_side(name: str, seed: int) -> dict[str, Row]:
    """From the least memory to the most, since a process only knows its peak so far."""
    lt.run(name, steps=10)  # first calls are slower
    return {v: timed_run(lt.system(name), v, seed) for v in [*STRATEGIES, "careful"]}


@benchmark(seeds=2)
def botorch(seeds: range) -> list[Row]:
    """The time of a plan and of a run, beside a careful version in plain BoTorch."""
    rows = []
    for name in some(PAPER_SYSTEMS):
        runs = in_new_processes(side_by_side, [(name, seed) for seed in seeds])
        for version in runs[0]:
            faster = median(run["careful"]["run_s"] / run[version]["run_s"] for run in runs)
            figures = medians([run[version] for run in runs])
            rows.append({"system": name, "version": version, **figures, "times_faster": faster})
    return rows


def stock_sum(ard_num_dims: int) -> kernels.Kernel:
    matern = kernels.ScaleKernel(kernels.MaternKernel(ard_num_dims=ard_num_dims))
    return matern + kernels.LinearKernel(ard_num_dims=ard_num_dims) + kernels.ConstantKernel()


def longer_sum(ard_num_dims: int) -> kernels.Kernel:
    wide, fine = (kind(ard_num_dims=ard_num_dims) for kind in (kernels.RBFKernel, kernels.RQKernel))
    return kernels.ScaleKernel(wide) + kernels.ScaleKernel(fine) + kernels.LinearKernel()


def stock_product(ard_num_dims: int) -> kernels.Kernel:
    return kernels.PolynomialKernel(1) * kernels.RBFKernel(ard_num_dims=ard_num_dims)


KERNELS = {
    "built-in_s": "rq_linear",
    "Matern+linear+constant_s": stock_sum,
    "RBF+RQ+linear_s": longer_sum,
    "polynomial*RBF_s": stock_product,
}


def each_kernel(name: str, seed: int) -> Row:
    lt.run(name, steps=10)
    runs = {k: timed_run(lt.system(name), "local", seed, kernel=v) for k, v in KERNELS.items()}
    return {kernel: run["run_s"] for kernel, run in runs.items()}


@benchmark(seeds=2)
def own_kernels(seeds: range) -> list[Row]:
    """The time of a run with kernels of the user's own."""
    return [
        {"system": name} | medians(for_seeds(each_kernel, name, seeds=seeds))
        for name in some(PAPER_SYSTEMS)
    ]


def long_run(name: str, strategy: str, seed: int) -> Row:
    plant, seconds, errors = lt.system(name), [], []
    explorer, x = lt.Explorer(plant.problem, strategy, seed), plant.start(seed)
    for _ in range(10):
        began = time.process_time()
        x = driven(explorer, plant, x, sized(plant.steps, 3))
        seconds.append(time.process_time() - began)
        errors.append(Scorer.of(plant).rmse(explorer.model))
    cost = {"fifth_tenth_s": seconds[4], "last/fifth": seconds[9] / seconds[4]}
    figures = {"peak_MB": peak_megabytes(), "RMSE": errors[-1]}
    return cost | figures | {"RMSE/usual": errors[-1] / errors[0]}


@benchmark(seeds=1)
def long_runs(seeds: range) -> list[Row]:
    """Ten times the usual steps."""
    cases = [*((name, "local") for name in PAPER_SYSTEMS), ("pendulum", "lookahead")]
    found = _medians_by_case(long_run, some(cases), seeds)
    return [{"system": name, "strategy": strategy} | row for (name, strategy), row in found.items()]


def _medians_by_case(function: Any, cases: list[Any], seeds: range) -> dict[Any, Row]:
    runs = iter(in_new_processes(function, [(*case, seed) for case in cases for seed in seeds]))
    return {case: medians([next(runs) for _ in seeds]) for case in cases}


def chain_run(masses: int, forces: int, strategy: str, seed: int) -> Row:
    lt.run("toy", steps=10)
    return timed_run(lt.system("masses", masses=masses, forces=forces), strategy, seed)


@benchmark(seeds=1)
def dimensions(seeds: range) -> list[Row]:
    """The chain of masses, with 2 to 12 states."""
    cases = [(*size, s) for size in [(1, 1), (2, 2), (4, 3), (6, 4)] for s in STRATEGIES]
    found = _medians_by_case(chain_run, some(cases), seeds)
    return [
        {"states": 2 * masses, "inputs": forces, "strategy": strategy} | row
        for (masses, forces, strategy), row in found.items()
    ]


@benchmark(seeds=2)
def sweeps(seeds: range) -> list[Row]:
    """A sweep of 24 runs, one after the other and on all cores, in alternating pairs."""
    jobs = sized("system=toy,pendulum,cartpole strategy=local,lookahead", "steps=2")
    sweep, pairs = f"-m {jobs} seed={{seeds}} hydra.sweep.dir={{folder}} hydra/launcher=", []
    for seed in seeds:
        order = ["basic", "all_cores"][:: (-1) ** seed]
        seconds = {name: kept(command_seconds)(ROOT, sweep + name, seed) for name in order}
        pairs.append(
            {"one_after_the_other_s": seconds["basic"], "on_all_cores_s": seconds["all_cores"]}
            | {"speed-up": seconds["basic"] / seconds["all_cores"]}
        )
    return [medians(pairs)]
