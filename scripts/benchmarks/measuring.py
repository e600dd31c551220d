"""What the benchmarks share. `run.py` sets the two variables, so that workers see them too."""

import multiprocessing
import os
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from joblib import Memory, Parallel, delayed

IS_TINY = bool(os.environ.get("BENCHMARK_TINY"))
kept = Memory(os.environ.get("BENCHMARK_STORE"), verbose=0).cache

ROOT = Path(__file__).resolve().parents[2]
PAPER_SYSTEMS = ["toy", "surface", "pendulum", "cartpole"]
SYSTEMS = [*PAPER_SYSTEMS, "reactor", "masses", "vanderpol", "rover"]

Row = dict[str, Any]
Measure = Callable[[range], list[Row]]
T = TypeVar("T")


class Unavailable(Exception):
    """A benchmark lacks data or a program."""


@dataclass(frozen=True)
class Benchmark:
    measure: Measure  # from the seeds to one table
    seeds: int  # so that all benchmarks together take under an hour on two cores
    thorough_seeds: int


BENCHMARKS: dict[str, Benchmark] = {}


def benchmark(seeds: int, thorough: int) -> Callable[[Measure], Measure]:
    def register(measure: Measure) -> Measure:
        BENCHMARKS[measure.__name__.replace("_", "-")] = Benchmark(measure, seeds, thorough)
        return measure

    return register


def sized(full: T, tiny: T) -> T:
    return tiny if IS_TINY else full


def some(cases: Iterable[T]) -> list[T]:
    """All of them, or at the tiny size the first."""
    return list(cases)[: sized(None, 1)]


def on_all_cores(function: Callable[..., T], cases: Iterable[tuple[Any, ...]]) -> list[T]:
    """Each result is stored as it comes, and is not computed again."""
    return Parallel(sized(-1, 1), batch_size=1)(delayed(kept(function))(*case) for case in cases)


def for_seeds(function: Callable[..., T], *arguments: Any, seeds: range) -> list[T]:
    return on_all_cores(function, [(*arguments, seed) for seed in seeds])


def in_new_processes(
    function: Callable[..., T], cases: list[tuple[Any, ...]], at_once: int | None = None
) -> list[T]:
    """As `on_all_cores`, for what measures a process's memory, or needs the machine to itself."""
    if not IS_TINY:
        left = [case for case in cases if not kept(function).check_call_in_cache(*case)]
        context = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(at_once, context, max_tasks_per_child=1) as pool:
            for job in [pool.submit(kept(function), *case) for case in left]:
                job.result()
    return [kept(function)(*case) for case in cases]


def median(values: Iterable[float]) -> float:
    return float(np.median(list(values)))


def medians(rows: list[Row]) -> Row:
    return {key: median(row[key] for row in rows) for key in rows[0]}


def share(flags: Iterable[Any]) -> str:
    """Such as "3/10"."""
    truths = [bool(flag) for flag in flags]
    return f"{sum(truths)}/{len(truths)}"


def driven(explorer: Any, plant: Any, x: np.ndarray, steps: int) -> np.ndarray:
    """The last reading."""
    for _ in range(steps):
        u = explorer.ask(x, plant.disturbance()) if plant.problem.disturbances else explorer.ask(x)
        explorer.tell(x, u, x := plant.step(u))
    return x


class Pace:
    """Ticks once per period. After an overrun it starts afresh, instead of catching up."""

    def __init__(self, period: float) -> None:
        self._period, self._last, self.overruns = period, np.inf, 0

    def wait(self) -> None:
        now = time.monotonic()
        due = min(self._last, now) + self._period
        self.overruns += now > due
        time.sleep(max(due - now, 0))
        self._last = max(due, now)
