"""`Track` after exploring, against the same controller on the true equations."""

import dataclasses
from typing import Any

import numpy as np
from measuring import (
    Row,
    benchmark,
    for_seeds,
    median,
    share,
    sized,
    some,
)

import local_torch as lt

# The setpoint, what is added to the system's own start, and the steps of a trial.
TASKS: dict[str, tuple[list[float], list[float], int]] = {
    "pendulum": ([np.pi, 0], [0, 0], 60),
    "cartpole": ([0, 0, 0], [0, np.pi, 0], 80),
}
EXPLORED = 40  # steps
HELD = 0.15  # half widths of the region, on average over the last 10 steps


def trial(name: str, seed: int, explorer: lt.Explorer) -> tuple[float, bool]:
    """The sum of the squared distances in half widths of the region, and whether it ends held."""
    plant, (setpoint, shift, steps) = lt.system(name), TASKS[name]
    readings = [plant.start(seed + 10**6) + shift]
    for _ in range(sized(steps, 3)):
        u = explorer.ask(readings[-1])
        readings.append(plant.step_from(readings[-1], u))
        explorer.tell(readings[-2], u, readings[-1])
    misses = plant.problem.difference(np.array(readings), np.array(setpoint, dtype=float))
    shares = misses / plant.problem.region.half_width[: len(setpoint)]
    return float(np.square(shares).sum()), bool(np.abs(shares[-10:]).mean(0).max() < HELD)


def on_true_equations(name: str, seed: int) -> tuple[float, bool]:
    """They are the prior, and exact transitions leave the GPs nothing to add."""
    plant = lt.system(name)

    def prior(x: Any, u: Any) -> np.ndarray:
        return plant.dynamics(np.asarray(x), np.asarray(u))

    problem = dataclasses.replace(plant.problem, prior=prior)
    known = {"noise_std": plant.noise_std, "sensor_std": 0, "robust": False}
    explorer = lt.Explorer(problem, lt.Track(TASKS[name][0], learn=False), seed, **known)
    points = problem.region.at(np.random.default_rng(seed).random((EXPLORED, len(problem.region))))
    x, u = np.split(points, [problem.output_dim], axis=1)
    explorer.tell_many(x, u, prior(x, u))
    explorer.reset()
    return trial(name, seed, explorer)


def after_exploring(name: str, seed: int) -> tuple[float, bool]:
    explorer = lt.run(name, "lookahead", seed=seed, steps=EXPLORED, score_every=EXPLORED).explorer
    explorer.reset()
    explorer.switch(lt.Track(TASKS[name][0]))
    return trial(name, seed, explorer)


@benchmark(seeds=4, thorough=10)
def swing_up(seeds: range) -> list[Row]:
    """`Track` after 40 steps of exploring, from a hanging pole."""
    rows = []
    for name in some(TASKS):
        costs, held = zip(*for_seeds(after_exploring, name, seeds=seeds), strict=True)
        ideal = median(cost for cost, _ in for_seeds(on_true_equations, name, seeds=seeds))
        rows.append({"system": name, "held": share(held), "cost_over_true": median(costs) / ideal})
    return rows
