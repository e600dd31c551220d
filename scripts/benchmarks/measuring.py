"""What the benchmarks share."""

import argparse
import os
import platform
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from local_torch.reporting.tables import Row, columns_of
from local_torch.systems.plant import Plant
from local_torch.wording import as_text

ROOT = Path(__file__).resolve().parents[2]
PAPER_SYSTEMS = ["toy", "surface", "pendulum", "cartpole"]
ADDED_SYSTEMS = ["reactor", "masses", "vanderpol", "rover"]


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return f"{names[0] if names else platform.machine()}, {os.cpu_count()} cores"


def show(title: str, rows: list[Row]) -> None:
    print(f"\n{title} ({hardware()})\n\n{as_text(rows, columns_of(rows))}", flush=True)


def on_all_cores(function: Callable[..., Any], cases: Iterable[tuple[Any, ...]]) -> list[Any]:
    return Parallel(-1, batch_size=1)(delayed(function)(*case) for case in cases)


def parser_with_seeds(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=0)
    return parser


def seeds_of(options: argparse.Namespace) -> range:
    return range(options.first_seed, options.first_seed + options.seeds)


def median(values: Iterable[float]) -> float:
    return float(np.median(list(values)))


@contextmanager
def checkout_of(commit: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder).resolve()


def peak_megabytes() -> float:
    """Of this process, so far."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def drive(explorer: Any, plant: Plant, seed: int, steps: int, period: float = 0) -> Iterator[float]:
    """Yields the seconds that each `ask` took. An input is held for `period` seconds."""
    x = plant.start(seed)
    for _ in range(steps):
        began = time.perf_counter()
        u = explorer.ask(x)
        latency = time.perf_counter() - began
        if period:
            time.sleep(period)
        x_next = plant.step(u)
        explorer.tell(x, u, x_next)
        x = x_next
        yield latency
