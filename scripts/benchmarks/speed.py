"""Speed: against plain BoTorch, by kernel, in real time, on long runs, by dimension, in sweeps."""

import argparse
import multiprocessing
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import torch
from careful import CarefulLocal
from gpytorch import kernels
from measuring import PAPER_SYSTEMS, drive, median, peak_megabytes, show
from textbook import TextbookLocal

import local_torch as lt
from local_torch.experiment.scoring import Scorer
from local_torch.numerics.threads import single_thread
from local_torch.reporting.tables import Row

STRATEGIES = ["local", "lookahead"]
PLANNING_MODES: dict[str, dict[str, Any]] = {
    "no": {},
    "yes": {"background": True},
    "yes, no replanning": {"background": True, "replan_threshold": None},
}
PARTS = ["fit", "target", "mpc"]
BASELINES = {"careful": CarefulLocal, "textbook": TextbookLocal}


def in_fresh_processes(function: Callable[..., Any], cases: list[tuple], jobs: int) -> list[Any]:
    """One process per case, so that its peak memory is its own."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(jobs, context, max_tasks_per_child=1) as pool:
        return list(pool.map(function, *zip(*cases, strict=True)))


def medians(rows: list[Row]) -> Row:
    return {key: median(row[key] for row in rows) for key in rows[0]}


def timed_run(plant: Any, version: str, seed: int, **settings: Any) -> Row:
    began, scorer = time.perf_counter(), Scorer.of(plant, plant.problem)
    strategy = "local" if version in BASELINES else version
    explorer: Any = lt.Explorer(plant.problem, strategy, seed, **settings)
    if version in BASELINES:
        explorer = BASELINES[version](explorer, seed)
    list(drive(explorer, plant, seed, plant.steps))
    if version in BASELINES:
        explorer.fit()
        errors = explorer.step(torch.tensor(scorer.points)).detach().numpy() - scorer.truth
    else:
        errors = scorer.errors(explorer.model)
    seconds = time.perf_counter() - began
    plans = [plan for plan in explorer.plans if plan.reason != "warmup"]
    parts = {f"{p}_ms": 1e3 * np.mean([getattr(x, f"{p}_seconds") for x in plans]) for p in PARTS}
    figures = {"plan_ms": sum(parts.values()), "run_s": seconds, "peak_MB": peak_megabytes()}
    return parts | figures | {"RMSE": np.sqrt(np.mean(errors**2))}


@single_thread()
def side_by_side(baseline: str, name: str, seed: int) -> dict[str, Row]:
    """From the least memory to the most, since a process only knows its peak so far."""
    lt.run(name, steps=10)  # first calls are slower
    return {v: timed_run(lt.system(name), v, seed) for v in [*STRATEGIES, baseline]}


def against(baseline: str, seeds: int, jobs: int) -> None:
    cases = [(baseline, name, seed) for name in PAPER_SYSTEMS for seed in range(seeds)]
    results, rows = in_fresh_processes(side_by_side, cases, jobs), []
    for name in PAPER_SYSTEMS:
        runs = [result for case, result in zip(cases, results, strict=True) if case[1] == name]
        table = {version: medians([run[version] for run in runs]) for version in runs[0]}
        ratios = {
            baseline: f"run {table[baseline]['run_s'] / table['local']['run_s']:.1f}",
            "local": "",
            "lookahead": f"plan {table['lookahead']['plan_ms'] / table['local']['plan_ms']:.1f}",
        }
        rows += [{"system": name, "version": v} | table[v] | {"x_local": ratios[v]} for v in ratios]
    show(f"Against the {baseline} version, medians of {seeds} seed(s)", rows)


def stock_sum(ard_num_dims: int) -> kernels.Kernel:
    matern = kernels.ScaleKernel(kernels.MaternKernel(ard_num_dims=ard_num_dims))
    return matern + kernels.LinearKernel(ard_num_dims=ard_num_dims) + kernels.ConstantKernel()


def longer_sum(ard_num_dims: int) -> kernels.Kernel:
    wide, fine = (kind(ard_num_dims=ard_num_dims) for kind in (kernels.RBFKernel, kernels.RQKernel))
    return kernels.ScaleKernel(wide) + kernels.ScaleKernel(fine) + kernels.LinearKernel()


def stock_product(ard_num_dims: int) -> kernels.Kernel:
    return kernels.PolynomialKernel(1) * kernels.RBFKernel(ard_num_dims=ard_num_dims)


KERNELS = {
    "built-in": "rq_linear",
    "Matern+linear+constant": stock_sum,
    "RBF+RQ+linear": longer_sum,
    "polynomial*RBF": stock_product,
}


@single_thread()
def each_kernel(name: str, seed: int) -> Row:
    lt.run(name, steps=10)
    runs = {k: timed_run(lt.system(name), "local", seed, kernel=v) for k, v in KERNELS.items()}
    usual = runs.pop("built-in")["run_s"]
    return {"built-in_s": usual} | {kernel: run["run_s"] / usual for kernel, run in runs.items()}


def by_kernel(seeds: int, jobs: int) -> None:
    cases = [(name, seed) for name in PAPER_SYSTEMS for seed in range(seeds)]
    results = in_fresh_processes(each_kernel, cases, jobs)
    rows = [
        {"system": name} | medians(results[index * seeds :][:seeds])
        for index, name in enumerate(PAPER_SYSTEMS)
    ]
    show(f"A run's time over that with the built-in kernel, medians of {seeds} seed(s)", rows)


def in_real_time(seeds: int, jobs: int) -> None:
    rows, plant = [], lt.system("cartpole")
    for strategy in STRATEGIES:
        for mode, settings in PLANNING_MODES.items():
            latencies, errors, plans = [], [], []
            for seed in range(seeds):
                with lt.Explorer(plant.problem, strategy, seed, **settings) as explorer:
                    latencies += drive(explorer, plant, seed, plant.steps, period=0.05)
                errors.append(Scorer.of(plant, plant.problem).rmse(explorer.model))
                plans += explorer.plans
            quantiles = (1e3 * np.percentile(latencies, [50, 99, 100])).tolist()
            rows.append(
                {"strategy": strategy, "background": mode}
                | dict(zip(["median_ms", "p99_ms", "worst_ms"], quantiles, strict=True))
                | {"plans": len(plans), "late": sum(plan.late for plan in plans)}
                | {"surprises": sum(p.reason == "surprise" for p in plans), "RMSE": median(errors)}
            )
    show(f"Latency of ask on the cart-pole at 0.05 s per step, {seeds} seeds", rows)


def long_run(name: str, strategy: str, seed: int) -> Row:
    plant: Any = lt.system(name)
    explorer, scorer = lt.Explorer(plant.problem, strategy, seed), Scorer.of(plant, plant.problem)
    times = [time.perf_counter()]
    for step, _ in enumerate(drive(explorer, plant, seed, 10 * plant.steps), start=1):
        if step == plant.steps:
            usual = scorer.rmse(explorer.model)
        if step % plant.steps == 0:
            times.append(time.perf_counter())
    tenths, final = np.diff(times), scorer.rmse(explorer.model)
    cost = {"fifth_tenth_s": tenths[4], "last/fifth": tenths[9] / tenths[4]}
    return cost | {"peak_MB": peak_megabytes(), "RMSE": final, "RMSE/usual": final / usual}


def long_runs(seeds: int, jobs: int) -> None:
    kinds = [("pendulum", "lookahead"), *((name, "local") for name in PAPER_SYSTEMS)]
    results = in_fresh_processes(long_run, [(*k, s) for k in kinds for s in range(seeds)], jobs)
    rows = [
        {"system": name, "strategy": strategy} | medians(results[index * seeds :][:seeds])
        for index, (name, strategy) in enumerate(kinds)
    ]
    show(f"Ten times the usual steps, medians of {seeds} seed(s)", rows)


def chain_run(masses: int, forces: int, strategy: str, seed: int) -> Row:
    return timed_run(lt.system("masses", masses=masses, forces=forces), strategy, seed)


def by_dimension(seeds: int, jobs: int) -> None:
    kinds = [(*size, s) for size in [(1, 1), (2, 2), (4, 3), (6, 4)] for s in STRATEGIES]
    results = in_fresh_processes(chain_run, [(*k, s) for k in kinds for s in range(seeds)], jobs)
    rows = [
        {"states": 2 * masses, "inputs": forces, "strategy": strategy}
        | medians(results[index * seeds :][:seeds])
        for index, (masses, forces, strategy) in enumerate(kinds)
    ]
    show(f"The chain of masses over 300 steps, medians of {seeds} seed(s)", rows)


def timed_sweep(overrides: list[str], launcher: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        where = [f"hydra/launcher={launcher}", f"hydra.sweep.dir={folder}"]
        began = time.perf_counter()
        command = [sys.executable, "-m", "local_torch", "-m", *overrides, *where]
        subprocess.run(command, check=True, capture_output=True)
        return time.perf_counter() - began


def sweeps(seeds: int, jobs: int) -> None:
    """`seeds` pairs of each size, in alternating order, since the machine's speed may drift."""
    sweep = ["system=toy,pendulum,cartpole", "strategy=local,lookahead"]
    rows: list[Row] = []
    for count in [2, 8]:
        for repeat in range(seeds):
            seed = f"seed=range({repeat * count},{(repeat + 1) * count})"
            order = ["basic", "all_cores"][:: -1 if repeat % 2 else 1]
            seconds = {launcher: timed_sweep([*sweep, seed], launcher) for launcher in order}
            serial, parallel = seconds["basic"], seconds["all_cores"]
            rows.append(
                {"runs": 6 * count, "basic_s": serial, "all_cores_s": parallel}
                | {"speed-up": serial / parallel}
            )
    show("Sweeps, start-up and reports included", rows)


BENCHMARKS: dict[str, Callable[[int, int], None]] = {
    "careful": partial(against, "careful"),
    "textbook": partial(against, "textbook"),
    "kernels": by_kernel,
    "realtime": in_real_time,
    "long": long_runs,
    "dimension": by_dimension,
    "sweep": sweeps,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("benchmark", choices=BENCHMARKS)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--jobs", type=int, default=1, help="cases measured at the same time")
    options = parser.parse_args()
    BENCHMARKS[options.benchmark](options.seeds, options.jobs)
