"""The time of `ask` plus `tell` on the cart-pole, at a period of 50 ms and with pushes."""

import itertools
import tempfile
import time

import numpy as np
from measuring import Pace, Row, benchmark, for_seeds, median, sized, some
from scoring import Scorer

import local_torch as lt

PERIOD = 0.05
MODES = {"deadline of 10 ms": {"deadline": 0.01}, "plain": {}}
PUSH_EVERY, PUSH = 25, np.array([0.5, 0.0, 2.0])  # deviations of the kicks to the state


def one_run(strategy: str, mode: str, seed: int) -> tuple[float, list[float]]:
    """Every transition is stored, as on a rig. While `ask` is late, the plant stands still."""
    plant, pace, seconds = lt.system("cartpole"), Pace(PERIOD), []
    rng, x = np.random.default_rng([seed, *b"pushes"]), plant.start(seed)
    with (
        tempfile.TemporaryDirectory() as folder,
        lt.Explorer(plant.problem, strategy, seed, folder=folder, **MODES[mode]) as explorer,
    ):
        for step in range(1, sized(plant.steps, 26) + 1):
            if step % PUSH_EVERY == 0:
                x = x + PUSH * rng.standard_normal(3)
            began = time.perf_counter()
            u = explorer.ask(x)
            asking = time.perf_counter() - began
            x_next = plant.step_from(x, u)
            if mode != "plain":
                pace.wait()
            began = time.perf_counter()
            explorer.tell(x, u, x := x_next)
            seconds.append(asking + time.perf_counter() - began)
    return Scorer.of(plant).rmse(explorer.model), seconds


@benchmark(seeds=2, thorough=10)
def latency(seeds: range) -> list[Row]:
    """How long the plant waits: plainly, and under a deadline."""
    rows = []
    for strategy, mode in some(itertools.product(["local", "lookahead"], MODES)):
        rmse, seconds = zip(*for_seeds(one_run, strategy, mode, seeds=seeds), strict=True)
        usual, rare, worst = 1000 * np.percentile(seconds, [50, 99, 100])
        row = {"strategy": strategy, "mode": mode, "median_ms": usual, "p99_ms": rare}
        row |= {"worst_ms": worst}
        rows.append(row | {"median_RMSE": median(rmse)})
    return rows
