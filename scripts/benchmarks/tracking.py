"""`Track` after exploring, against the same controller on the true equations."""

import dataclasses
import functools
import itertools
import random
import sys
import warnings
from typing import Any

import numpy as np
from measuring import median, on_all_cores, parser_with_seeds, seeds_of, show

import local_torch as lt
from local_torch.numerics.threads import single_thread
from local_torch.settings import Settings

# The setpoint, what is added to the system's own start, and the steps of a trial.
TASKS: dict[str, tuple[list[float | None], list[float], int]] = {
    "pendulum": ([np.pi, 0], [0, 0], 60),
    "reactor": ([None, 330], [0, 0], 30),
    "cartpole": ([0, 0, 0], [0, np.pi, 0], 80),
    "rover": ([20, 0], [0, 0], 100),
}
STRATEGIES, BUDGETS = ["lookahead", "local", "entropy", "random"], [10, 20, 40, 80]
HELD = 0.15  # half widths of the region, on average over the last 10 steps
WITHIN, MOST_SEEDS = 1.05, 0.9


def trial(name: str, seed: int, choose: Any, learn: Any = None) -> tuple[float, bool]:
    """The sum of the squared distances in half widths of the region, and whether it ends held."""
    plant, (setpoint, shift, steps) = lt.system(name), TASKS[name]
    readings = [plant.start(seed + 10**6) + shift]
    for _ in range(steps):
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
    model, steps, last = lt.Explorer(problem).model, itertools.count(), dict[str, Any]()

    def choose(x: np.ndarray) -> np.ndarray:
        parts = problem, Settings(), model, x, track.default_horizon, rng
        plan = track.plan(lt.Situation(*parts, step=next(steps), **last))
        first, rest = plan.inputs[0], plan.inputs[1:]
        last.update(previous_input=first, warm_start=rest, solver_states=(plan.solver_state,))
        return first

    with single_thread():
        return trial(name, seed, choose)


def after_exploring(name: str, strategy: str, steps: int, seed: int) -> tuple[float, bool]:
    with warnings.catch_warnings(action="ignore"):
        explorer = lt.run(name, strategy, seed=seed, steps=steps, score_every=steps).explorer
        explorer.reset()
        explorer.switch(lt.Track(TASKS[name][0]))
        return trial(name, seed, explorer.ask, explorer.tell)


@functools.cache
def ideal(name: str, seeds: range) -> list[tuple[float, bool]]:
    return on_all_cores(on_true_equations, [(name, seed) for seed in seeds])


@functools.cache
def compared(name: str, strategy: str, steps: int, seeds: range) -> tuple[int, float]:
    """The seeds that end held, and the median cost over that on the true equations."""
    trials = on_all_cores(after_exploring, [(name, strategy, steps, seed) for seed in seeds])
    costs, held = zip(*trials, strict=True)
    return sum(held), median(costs) / median(cost for cost, _ in ideal(name, seeds))


def swing_up(seeds: range) -> None:
    rows = []
    for name in ["pendulum", "cartpole"]:
        held, ratio = compared(name, "lookahead", 40, seeds)
        row = {"system": name, "held": f"{held} of {len(seeds)}", "cost_over_true": ratio}
        row |= {"cost_on_true_equations": median(cost for cost, _ in ideal(name, seeds))}
        rows.append(row | {"held_on_true_equations": sum(held for _, held in ideal(name, seeds))})
    show("After 40 steps of lookahead", rows)


def steps_needed(seeds: range) -> None:
    def fewest(name: str, strategy: str) -> str:
        for steps in BUDGETS:
            held, ratio = compared(name, strategy, steps, seeds)
            if held >= MOST_SEEDS * len(seeds) and ratio <= WITHIN:
                return str(steps)
        return f"more ({held} held, {ratio:.2f})"

    rows = []
    for name in TASKS:
        rows.append({"system": name} | {s: fewest(name, s) for s in STRATEGIES})
        print(rows[-1], file=sys.stderr, flush=True)
    show(f"Steps of exploring that are enough, {len(seeds)} seeds", rows)


def heaters(seed: int) -> list[float]:
    """The largest true miss over the last 20 of 80 steps: after a new setpoint, and a new load."""
    import tclab

    random.seed(seed)
    lab, misses = tclab.TCLabModel(synced=False), []
    lab.tlast = 0.0
    problem = lt.Problem(
        lt.Box([35, 30, 0, 0], [55, 45, 100, 100]), lt.Box([0, 0], [100, 100]), lags=2
    )
    explorer, x = lt.Explorer(problem, "lookahead", seed), [lab.T1, lab.T2]

    def drive(steps: int) -> np.ndarray:
        nonlocal x
        truth = []
        for _ in range(steps):
            u = explorer.ask(x)
            lab.Q1(u[0]), lab.Q2(u[1])
            lab.update(lab.tlast + 10.0)
            explorer.tell(x, u, x := [lab.T1, lab.T2])
            truth.append([lab._T1, lab._T2])
        return np.array(truth)

    with warnings.catch_warnings(action="ignore"):
        drive(120)
        explorer.switch(lt.Track([42, 36]))
        drive(40)
        explorer.switch(lt.Track(setpoint := [50, 40]))
        for _ in range(2):
            misses.append(float(np.abs(drive(80)[-20:] - setpoint).max()))
            lab.Ta -= 5  # a draught
    return misses


def tclab_steps(seeds: range) -> None:
    found = np.transpose(on_all_cores(heaters, [(seed,) for seed in seeds]))
    rows = [
        {"after": step, "within_0.5_K": f"{(misses < 0.5).sum()} of {len(seeds)}"}
        | {"median_K": median(misses), "worst_K": misses.max()}
        for step, misses in zip(["a setpoint step", "a load step"], found, strict=True)
    ]
    show("The TCLab simulator", rows)


BENCHMARKS = {"swing-up": swing_up, "steps": steps_needed, "tclab": tclab_steps}

if __name__ == "__main__":
    parser = parser_with_seeds(__doc__)
    parser.add_argument("benchmarks", nargs="+", choices=BENCHMARKS)
    options = parser.parse_args()
    for chosen in options.benchmarks:
        BENCHMARKS[chosen](seeds_of(options))
