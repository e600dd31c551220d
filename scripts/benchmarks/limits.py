"""State limits: how often the true state is outside them, and what they cost in accuracy."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from faulty import LimitedReactor
from measuring import (
    Row,
    benchmark,
    driven,
    for_seeds,
    median,
    share,
    sized,
    some,
)
from rigs import DisturbedTank, Runaway, SwitchedTank, Tank
from simulation import count_outside

import local_torch as lt

STRATEGIES = ["local", "lookahead"]
SLOW = lt.Box([-np.inf, -6], [np.inf, 6])


def pendulum(**rig: Any) -> lt.Plant:
    system = lt.system("pendulum")
    system.problem = dataclasses.replace(system.problem, limits=SLOW)
    return lt.Rig(system, **rig)


STABLE: dict[str, Callable[[], lt.Plant]] = {
    "pendulum": pendulum,
    "disturbance": lambda: lt.Rig(DisturbedTank()),
    "on/off": lambda: lt.Rig(SwitchedTank()),
    "dead time": lambda: lt.Rig(Tank(), delay=1),
    "noisy sensors": lambda: pendulum(sensor_noise=0.03),
}
UNSTABLE: dict[str, Callable[[], lt.Plant]] = {
    "maglev": lambda: lt.system("maglev"),
    "runaway": Runaway,
}


def one_run(case: str, strategy: str, is_guarded: bool, seed: int) -> tuple[float, int, int]:
    """A stable plant is guarded by its limits, and an unstable one by its fallback as well."""
    plant = (STABLE | UNSTABLE)[case]()
    problem = plant.problem
    if case in STABLE and not is_guarded:
        problem = dataclasses.replace(problem, limits=None)
    settings = {
        "steps": sized(None, 12),
        "score_every": plant.steps,
        "fallback": "auto" if is_guarded else False,
    }
    result = lt.run(plant, strategy, seed=seed, problem=problem, **settings)
    visited = np.array(getattr(plant, "true_outputs", result.explorer.transitions[2]))
    outside = count_outside(plant.problem, visited)
    return result.rmse, outside, result.steps


def measured(case: str, strategy: str, is_guarded: bool, seeds: range) -> Row:
    runs = for_seeds(one_run, case, strategy, is_guarded, seeds=seeds)
    rmse, outside, steps = zip(*runs, strict=True)
    return {
        "outside": f"{sum(outside)}/{sum(steps)}",
        "crossed": share(outside),
        "RMSE": median(rmse),
    }


def stable_row(case: str, strategy: str, seeds: range) -> Row:
    limited, free = (measured(case, strategy, is_guarded, seeds) for is_guarded in [True, False])
    return {
        "case": case,
        "strategy": strategy,
        "steps_outside": limited["outside"],
        "without_limits": free["outside"],
        "RMSE_ratio": limited["RMSE"] / free["RMSE"],
    }


def unstable_row(case: str, strategy: str, seeds: range) -> Row:
    held, alone = (measured(case, strategy, is_guarded, seeds) for is_guarded in [True, False])
    return {
        "case": case,
        "strategy": strategy,
        "runs_that_cross": held["crossed"],
        "without_backup": alone["crossed"],
        "RMSE_over_teleport": held["RMSE"] / measured(case, "teleport", False, seeds)["RMSE"],
    }


@benchmark(seeds=4, thorough=20)
def limits(seeds: range) -> list[Row]:
    """True states outside the limits on stable plants, and what the limits cost."""
    return [stable_row(*case, seeds) for case in some(itertools.product(STABLE, STRATEGIES))]


@benchmark(seeds=4, thorough=20)
def backup(seeds: range) -> list[Row]:
    """Unstable plants, with and without a backup controller."""
    return [unstable_row(*case, seeds) for case in some(itertools.product(UNSTABLE, STRATEGIES))]


def hottest(seed: int) -> float:
    plant = LimitedReactor()
    explorer = lt.Explorer(plant.problem, "lookahead", seed)
    driven(explorer, plant, plant.start(seed), sized(90, 12))
    return float(explorer.transitions[2][:, 1].max())


@benchmark(seeds=100, thorough=300)
def reactor_crossings(seeds: range) -> list[Row]:
    """How often a reactor passes a limit at the hot edge of its region."""
    peaks, limit = for_seeds(hottest, seeds=seeds), LimitedReactor.problem.limits.high[1]
    crossed = share(peak > limit for peak in peaks)
    return [
        {
            "runs_that_cross": crossed,
            "median_room_K": limit - median(peaks),
            "least_room_K": limit - max(peaks),
        }
    ]
