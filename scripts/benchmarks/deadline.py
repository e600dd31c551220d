"""The cart-pole at a period of 50 ms, with pushes: under a deadline of 10 ms, and waiting."""

import tempfile
import time
import warnings
from collections import Counter

import numpy as np
from measuring import median, on_all_cores, parser_with_seeds, seeds_of, show

import local_torch as lt
from local_torch.experiment.scoring import Scorer
from local_torch.systems.pacing import Clock

PERIOD, DEADLINE = 0.05, 0.01
PUSH_EVERY, PUSH = 25, np.array([0.5, 0.0, 2.0])  # deviations of the kicks to the state


def one_run(strategy: str, deadline: float | None, seed: int) -> tuple[float, list[float], Counter]:
    """Every transition is stored, as on a rig. The plant of the run that waits stands still."""
    plant, clock, seconds = lt.system("cartpole"), Clock(PERIOD), []
    rng, x = np.random.default_rng([seed, *b"pushes"]), plant.start(seed)
    with (
        warnings.catch_warnings(action="ignore"),
        tempfile.TemporaryDirectory() as folder,
        lt.Explorer(plant.problem, strategy, seed, deadline=deadline, folder=folder) as explorer,
    ):
        for step in range(1, plant.steps + 1):
            if step % PUSH_EVERY == 0:
                x = x + PUSH * rng.standard_normal(3)
            began = time.perf_counter()
            u = explorer.ask(x)
            asking = time.perf_counter() - began
            x_next = plant.step_from(x, u)
            if deadline is not None:
                clock.within_step()
            began = time.perf_counter()
            explorer.tell(x, u, x := x_next)
            seconds.append(asking + time.perf_counter() - began)
    return Scorer.of(plant, plant.problem).rmse(explorer.model), seconds, Counter(explorer.sources)


def main() -> None:
    parser = parser_with_seeds(__doc__)
    options, rows = parser.parse_args(), []
    seeds = seeds_of(options)
    for strategy in ["local", "lookahead"]:
        for deadline in [None, DEADLINE]:
            runs = on_all_cores(one_run, [(strategy, deadline, seed) for seed in seeds])
            rmse, seconds, sources = zip(*runs, strict=True)
            usual, rare, worst = 1000 * np.percentile(seconds, [50, 99, 100])
            row = {"strategy": strategy, "deadline": "10 ms" if deadline else "none"}
            row |= {"median_ms": usual, "p99_ms": rare, "worst_ms": worst}
            stood_in = f"{sum(sources, Counter())['feedback']} of {np.size(seconds)}"
            rows.append(row | {"steps_by_feedback": stood_in, "median_RMSE": median(rmse)})
    show("Ask plus tell", rows)


if __name__ == "__main__":
    main()
