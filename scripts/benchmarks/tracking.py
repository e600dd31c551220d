"""`Track` after exploring, against the same controller on the true equations."""

import dataclasses
import itertools
import random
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
TASKS: dict[str, tuple[list[float | None], list[float], int]] = {
    "pendulum": ([np.pi, 0], [0, 0], 60),
    "reactor": ([None, 330], [0, 0], 30),
    "cartpole": ([0, 0, 0], [0, np.pi, 0], 80),
    "rover": ([20, 0], [0, 0], 100),
}
STRATEGIES, BUDGETS = ["lookahead", "random"], [10, 20, 40, 80]
HELD = 0.15  # half widths of the region, on average over the last 10 steps
WITHIN, MOST_SEEDS = 1.05, 0.9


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
    shares = np.nan_to_num(misses) / plant.problem.region.half_width[: len(setpoint)]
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


def after_exploring(name: str, strategy: str, steps: int, seed: int) -> tuple[float, bool]:
    explorer = lt.run(name, strategy, seed=seed, steps=steps, score_every=steps).explorer
    explorer.reset()
    explorer.switch(lt.Track(TASKS[name][0]))
    return trial(name, seed, explorer.ask, explorer.tell)


def ideal(name: str, seeds: range) -> list[tuple[float, bool]]:
    return for_seeds(on_true_equations, name, seeds=seeds)


def compared(name: str, strategy: str, steps: int, seeds: range) -> tuple[int, float]:
    """The seeds that end held, and the median cost over that on the true equations."""
    trials = for_seeds(after_exploring, name, strategy, steps, seeds=seeds)
    costs, held = zip(*trials, strict=True)
    return sum(held), median(costs) / median(cost for cost, _ in ideal(name, seeds))


@benchmark(seeds=10)
def swing_up(seeds: range) -> list[Row]:
    """`Track` after 40 steps of exploring, from a hanging pole."""
    rows = []
    for name in some(["pendulum", "cartpole"]):
        held, ratio = compared(name, "lookahead", 40, seeds)
        row = {"system": name, "held": f"{held} of {len(seeds)}", "cost_over_true": ratio}
        rows.append(row | {"held_on_true_equations": share(h for _, h in ideal(name, seeds))})
    return rows


@benchmark(seeds=10)
def steps_needed(seeds: range) -> list[Row]:
    """The steps of exploring after which `Track` does as well as on the true equations."""

    def fewest(name: str, strategy: str) -> str:
        for steps in some(BUDGETS):
            held, ratio = compared(name, strategy, steps, seeds)
            if held >= MOST_SEEDS * len(seeds) and ratio <= WITHIN:
                return str(steps)
        return f"more ({held} held, {ratio:.2f})"

    return [{"system": name} | {s: fewest(name, s) for s in STRATEGIES} for name in some(TASKS)]


def heaters(seed: int) -> list[float]:
    """The largest true miss over the last 20 of 80 steps: after a new setpoint, and a new load."""
    import tclab

    random.seed(seed)
    lab, misses = tclab.TCLabModel(synced=False), []
    lab.tlast = 0.0
    problem = lt.Problem(
        lt.Box([35, 30, 0, 0], [55, 45, 100, 100]), lt.Box([0, 0], [100, 100]), lags=2, delay=0
    )
    explorer, x = lt.Explorer(problem, "lookahead", seed), [lab.T1, lab.T2]

    def drive(steps: int) -> np.ndarray:
        nonlocal x
        truth = []
        for _ in range(sized(steps, 6)):
            u = explorer.ask(x)
            lab.Q1(u[0]), lab.Q2(u[1])
            lab.update(lab.tlast + 10.0)
            explorer.tell(x, u, x := [lab.T1, lab.T2])
            truth.append([lab._T1, lab._T2])
        return np.array(truth)

    drive(120)
    explorer.switch(lt.Track([42, 36]))
    drive(40)
    explorer.switch(lt.Track(setpoint := [50, 40]))
    for _ in range(2):
        misses.append(float(np.abs(drive(80)[-20:] - setpoint).max()))
        lab.Ta -= 5  # a draught
    return misses


@benchmark(seeds=10)
def tclab_steps(seeds: range) -> list[Row]:
    """`Track` on the TCLab simulator, after a new setpoint and a new load."""
    found = np.transpose(for_seeds(heaters, seeds=seeds))
    return [
        {"after": step, "within_0.5_K": share(misses < 0.5)}
        | {"median_K": median(misses), "worst_K": misses.max()}
        for step, misses in zip(["a setpoint step", "a load step"], found, strict=True)
    ]
