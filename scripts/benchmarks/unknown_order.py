"""Exploring and tracking with the lags and the delay left open, beside the same with them given."""

import warnings
from dataclasses import replace

import numpy as np
from lagging import LAGGING
from measuring import Row, benchmark, driven, for_seeds, kept, median, share, sized, some
from process_task import Tracking, performed
from processes import Process
from simulation import count_outside

import local_torch as lt

EXPLORED = sized(150, 14)
WITH_TRUTH = 5  # of the seeds; the error with the structure given hardly varies


def explored(name: str, is_told: bool, seed: int) -> tuple[lt.Explorer, Process, np.ndarray, int]:
    """With the last reading, and the steps outside the limits."""
    plant = LAGGING[name]()
    plant.phase = sized(plant.phase, 3)
    problem = replace(plant.problem, **plant.structure) if is_told else plant.problem
    explorer, x, outside = lt.Explorer(problem, "lookahead", seed), plant.start(seed), 0
    with warnings.catch_warnings(action="ignore"):
        for _ in range(EXPLORED):
            x = driven(explorer, plant, x, 1)
            outside += count_outside(problem, plant.truth)
        explorer.model  # noqa: B018
    return explorer, plant, x, outside


def explored_and_tracked(name: str, is_told: bool, seed: int) -> Row:
    explorer, plant, x, outside = kept(explored)(name, is_told, seed)
    model = explorer.model
    planned = [plan.step for plan in explorer.plans if plan.reason != "warmup"]
    outcome = performed(plant, Tracking(explorer), x, explorer.transitions[1][-1])
    row = {
        "lags": model.lags,
        "delay": model.delay.max(),
        "plans_from": min(planned, default=np.inf),
    }
    return row | {"error": outcome.integral_error, "outside": outside + outcome.steps_outside}


@benchmark(seeds=4, thorough=20)
def unknown_order(seeds: range) -> list[Row]:
    """Crossed limits and the error of `Track`, with the structure found and with it given."""
    rows = []
    for name in some(LAGGING):
        found = for_seeds(explored_and_tracked, name, False, seeds=seeds)
        told = for_seeds(explored_and_tracked, name, True, seeds=seeds[:WITH_TRUTH])
        errors, usual = [run["error"] for run in found], median(run["error"] for run in told)
        lags, delay, start = (median(r[k] for r in found) for k in ["lags", "delay", "plans_from"])
        rows.append(
            {"plant": name, "true_lags,_delay": f"{told[0]['lags']}, {told[0]['delay']}"}
            | {"found": f"{lags:g}, {delay:g}", "plans_from_step": start}
            | {"runs_that_crossed": share(run["outside"] for run in found)}
            | {"median_ratio": median(errors) / usual, "worst_ratio": max(errors) / usual}
        )
    return rows


def fully_measured_run(name: str, is_told: bool, seed: int) -> tuple[bool, float]:
    problem = lt.system(name).problem
    problem = problem if is_told else replace(problem, lags="auto", delay="auto")
    with warnings.catch_warnings(action="ignore"):
        result = lt.run(
            name, "lookahead", seed=seed, steps=sized(100, 8), problem=problem, score_every=1000
        )
    model = result.explorer.model
    return model.lags == 1 and not model.delay.any(), result.rmse


@benchmark(seeds=4, thorough=20)
def fully_measured(seeds: range) -> list[Row]:
    """What leaving the structure open costs a nonlinear plant whose whole state is measured."""
    rows = []
    for name in some(["pendulum", "toy", "reactor", "vanderpol", "maglev"]):
        found, told = (for_seeds(fully_measured_run, name, t, seeds=seeds) for t in (False, True))
        ratio = median(error for _, error in found) / median(error for _, error in told)
        kept = share(is_kept for is_kept, _ in found)
        rows.append({"plant": name, "keeps_one_lag": kept, "error_ratio": ratio})
    return rows
