"""`Track` after exploring, against the same controller on the true equations."""

import dataclasses
import itertools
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
from local_torch.control.prediction import Predictor

# The setpoint, what is added to the system's own start, and the steps of a trial.
TASKS: dict[str, tuple[list[float], list[float], int]] = {
    "pendulum": ([np.pi, 0], [0, 0], 60),
    "cartpole": ([0, 0, 0], [0, np.pi, 0], 80),
}
EXPLORED = 40  # steps
HELD = 0.15  # half widths of the region, on average over the last 10 steps


def trial(name: str, seed: int, choose: Any, learn: Any = None) -> tuple[float, bool]:
    """The sum of the squared distances in half widths of the region, and whether it ends held."""
    plant, (setpoint, shift, steps) = lt.system(name), TASKS[name]
    readings = [plant.start(seed + 10**6) + shift]
    for _ in range(sized(steps, 3)):
        u = choose(readings[-1])
        readings.append(plant.step_from(readings[-1], u))
        if learn is not None:
            learn(readings[-2], u, readings[-1])
    misses = plant.problem.difference(np.array(readings), np.array(setpoint, dtype=float))
    shares = misses / plant.problem.region.half_width[: len(setpoint)]
    return float(np.square(shares).sum()), bool(np.abs(shares[-10:]).mean(0).max() < HELD)


def on_true_equations(name: str, seed: int) -> tuple[float, bool]:
    """Before any data, a model is its prior."""
    plant, track, rng = lt.system(name), lt.Track(TASKS[name][0]), np.random.default_rng(seed)
    problem = dataclasses.replace(
        plant.problem, prior=lambda x, u: plant.dynamics(np.asarray(x), np.asarray(u))
    )
    explorer, steps, last = lt.Explorer(problem), itertools.count(), dict[str, Any]()

    def choose(x: np.ndarray) -> np.ndarray:
        predictor = Predictor(explorer.model.dynamics, x, None, last.pop("previous_input", None))
        parts = explorer.settings, explorer.model, predictor, track.default_horizon, rng
        plan = track.plan(lt.Situation(*parts, step=next(steps), **last))
        first, rest = plan.inputs[0], plan.inputs[1:]
        last.update(previous_input=first, warm_start=rest, solver_states=(plan.solver_state,))
        return first

    return trial(name, seed, choose)


def after_exploring(name: str, seed: int) -> tuple[float, bool]:
    explorer = lt.run(name, "lookahead", seed=seed, steps=EXPLORED, score_every=EXPLORED).explorer
    explorer.reset()
    explorer.switch(lt.Track(TASKS[name][0]))
    return trial(name, seed, explorer.ask, explorer.tell)


@benchmark(seeds=4, thorough=10)
def swing_up(seeds: range) -> list[Row]:
    """`Track` after 40 steps of exploring, from a hanging pole."""
    rows = []
    for name in some(TASKS):
        costs, held = zip(*for_seeds(after_exploring, name, seeds=seeds), strict=True)
        ideal = median(cost for cost, _ in for_seeds(on_true_equations, name, seeds=seeds))
        rows.append({"system": name, "held": share(held), "cost_over_true": median(costs) / ideal})
    return rows
