"""Comparisons with the last release, timed in alternating pairs. They are not in the manual."""

import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import process_task
from measuring import (
    ROOT,
    SYSTEMS,
    Row,
    Unavailable,
    benchmark,
    for_seeds,
    kept,
    median,
    sized,
    some,
)
from process_control import TIMED_PHASE, explored, process
from processes import PROCESSES
from readings import coupled_lags

RELEASE = "6e21c29"
TIMED_RUN = """
import sys, time, local_torch as lt
assert lt.__file__.startswith(sys.argv[1])
lt.run(sys.argv[2], steps=10)  # first calls are slower
began = time.process_time()
lt.run(sys.argv[2], seed=int(sys.argv[3]), steps=int(sys.argv[4]) or None)
print(time.process_time() - began)
"""
TIMED_FIT = """
import pickle, sys, time, local_torch as lt
assert lt.__file__.startswith(sys.argv[1])
rows, size, fit = pickle.load(sys.stdin.buffer), int(sys.argv[2]), lt.fit
began = time.process_time()
fit(rows, list(range(size)), list(range(size, 2 * size)))
print(time.process_time() - began)
"""


def python_in(tree: Path, *arguments: Any, **options: Any) -> bytes:
    command, environment = [sys.executable, *map(str, arguments)], {"PYTHONPATH": str(tree)}
    return subprocess.check_output(command, cwd=tree, env=os.environ | environment, **options)


def run_seconds(tree: Path, system: str, seed: int) -> float:
    return float(python_in(tree, "-c", TIMED_RUN, tree, system, seed, sized(0, 8)))


def command_seconds(tree: Path, overrides: str, seed: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        began, seeds = time.perf_counter(), f"{4 * seed},{4 * seed + sized(4, 1)}"
        arguments = overrides.format(seed=seed, seeds=f"range({seeds})", folder=folder).split()
        python_in(tree, "-m", "local_torch", *arguments)
        return time.perf_counter() - began


def fit_seconds(tree: Path, size: str, seed: int) -> float:
    rows = pickle.dumps(coupled_lags(int(size), seed))
    return float(python_in(tree, "-c", TIMED_FIT, tree, size, input=rows))


def tracked(tree: Path, name: str, phase: int, options: Row, seed: int) -> list[float]:
    """The median seconds of a step, the integral absolute error, and the move at rest."""
    explorer, plant, x = kept(explored)(name, seed)
    task = pickle.dumps((plant, x, explorer.transitions, phase, options))
    return [*map(float, python_in(tree, process_task.__file__, tree, input=task).split())]


def track_seconds(tree: Path, name: str, seed: int) -> float:
    return tracked(tree, name, TIMED_PHASE, {}, seed)[0]


def pair(seconds: Callable[..., float], case: str, seed: int, other: Path) -> tuple[float, float]:
    found = {tree: seconds(tree, case, seed) for tree in [ROOT, other][:: (-1) ** seed]}
    return found[other], found[ROOT]


@contextmanager
def released() -> Iterator[Path]:
    """The last release's files."""
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True)
    if archive.returncode:
        raise Unavailable(f"git does not have {RELEASE}")
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        other = Path(folder).resolve()
        (other / "local_torch/conf").symlink_to(other / "conf")  # or it would find today's
        python_in(other, "-m", "compileall", "-q", "local_torch")
        yield other


def compared(seconds: Callable[..., float], cases: dict[str, str], seeds: range) -> list[Row]:
    rows, timed = [], kept(pair, ignore=["other"])
    with released() as other:
        for label, case in some(cases.items()):
            then, now = zip(*(timed(seconds, case, seed, other) for seed in seeds), strict=True)
            ratios = [a / b for a, b in zip(now, then, strict=True)]
            row = {"": label, "then_s": median(then), "now_s": median(now)}
            rows.append(row | {"ratio": median(ratios), "largest": max(ratios)})
    return rows


@benchmark(seeds=3)
def release_runs(seeds: range) -> list[Row]:
    """The processor time of a default run, against the last release."""
    return compared(run_seconds, {system: system for system in SYSTEMS}, seeds)


@benchmark(seeds=2)
def release_commands(seeds: range) -> list[Row]:
    """The start-up time and that of a sweep, against the last release."""
    sweep = "-m system=toy,pendulum,cartpole strategy=local,lookahead"
    cases = {
        "start-up": "steps=1 plots=false seed={seed} hydra.run.dir={folder}",
        "a sweep of 24 runs": sweep + " seed={seeds} hydra.sweep.dir={folder}",
    }
    return compared(command_seconds, cases, seeds)


@benchmark(seeds=2)
def release_track(seeds: range) -> list[Row]:
    """The median step of `Track` under limits, against the last release."""
    return compared(track_seconds, {name: name for name in PROCESSES}, seeds)


@benchmark(seeds=2)
def release_fit(seeds: range) -> list[Row]:
    """The processor time of `fit` on 1,500 rows, against the last release."""
    return compared(fit_seconds, {"one output and input": "1"}, seeds)


@benchmark(seeds=10)
def release_ph(seeds: range) -> list[Row]:
    """The error and the moves of `Track` on the pH plant, against the last release."""
    rows, phase = [], process("pH").phase
    with released() as other:
        versions = {"then": (other, {}), "now": (ROOT, {})}
        versions["now, move_weight=0.03"] = ROOT, {"move_weight": 0.03}
        for label, (tree, options) in versions.items():
            _, errors, moves = zip(
                *for_seeds(tracked, tree, "pH", phase, options, seeds=seeds), strict=True
            )
            rows.append({"": label, "error": median(errors), "move_at_rest": median(moves)})
    return rows
