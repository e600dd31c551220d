"""Readings that are missing, held or oversampled; the gains of the verdict; the time of a fit."""

import itertools
import warnings
from typing import Any

import numpy as np
from measuring import median, on_all_cores, parser_with_seeds, seeds_of, show
from processes import Process
from sparse import PLANTS, SlowLag, Sparse, logged, steps_of

import local_torch as lt

ROWS, FREE_RUN, TESTS = 300, 64, 5
SENSORS: dict[str, dict[str, Any]] = {
    "all": {},
    "1 in 10, blank": {"every": 10},
    "1 in 10, held": {"every": 10, "holds": True},
    "30% lost": {"lost": 0.3},
}


def free_run(model: lt.Model, process: Process, seed: int) -> tuple[float, float]:
    """The RMSE against the true outputs, and the share of them within the 95% bands.

    Each run begins at the plant's true rest.
    """
    misses, scores, outputs = [], [], model.problem.output_dim
    for test in range(TESTS):
        process.start(0)
        rest = np.r_[process.truth, np.zeros(model.problem.input_dim)]
        state = rest[model.problem.window.quantity[: model.problem.window.size]]
        inputs, truth = steps_of(model.problem, FREE_RUN, 10**6 + TESTS * seed + test), []
        for u in inputs:
            process.step(u)
            truth.append(process.truth)
        means, covariances = (part.numpy() for part in model.rollout(state, inputs))
        misses.append(means[:, :outputs] - truth)
        scores.append(misses[-1] / np.sqrt(covariances.diagonal(0, 1, 2)[:, :outputs]))
    return float(np.sqrt(np.mean(np.square(misses)))), float(np.mean(np.abs(scores) < 1.96))


def from_log(name: str, sensor: str, seed: int) -> tuple[float, float]:
    plant = Sparse(PLANTS[name](), **SENSORS[sensor])
    readings, inputs = logged(plant, ROWS, seed)
    explorer = lt.Explorer(plant.problem)
    with warnings.catch_warnings(action="ignore"):
        explorer.tell_many(readings[:-1], inputs, readings[1:])
        return free_run(explorer.model, plant.process, seed)


def missing(seeds: range) -> None:
    rows = []
    for name in PLANTS:
        for sensor in SENSORS:
            errors, held = np.transpose(on_all_cores(from_log, [(name, sensor, s) for s in seeds]))
            if sensor == "all":
                full = errors
            rows.append(
                {"plant": name, "readings": sensor, "RMSE": median(errors)}
                | {"over_all": median(errors) / median(full), "worst_RMSE": errors.max()}
                | {"coverage": round(held.mean(), 2)}
            )
    show(f"Free runs of {FREE_RUN} steps after {ROWS} rows, medians", rows)


def in_the_loop(every: int, holds: bool, seed: int) -> tuple[float, int, float, set[str]]:
    """The gain's relative error, the steps outside, the last offset, and the findings."""
    plant = Sparse(SlowLag(), every, holds=holds)
    explorer, x = lt.Explorer(plant.problem, "lookahead", seed), plant.start(seed)
    with warnings.catch_warnings(action="ignore"):
        for step in range(300):
            if step in (150, 225):
                explorer.switch(lt.Track(0.3 if step == 150 else 0.75))
            u = explorer.ask(x)
            explorer.tell(x, u, x := plant.step(u))
        gain = explorer.model.linearize([0.5], [0.5])[1].item()
        kinds = {finding.kind for finding in explorer.findings}
    outside = int(plant.problem.outside_limits(np.array(plant.truth)).any(1).sum())
    return abs(gain / 0.05 - 1), outside, abs(np.mean(plant.truth[-20:]) - 0.75), kinds


def loop(seeds: range) -> None:
    rows = []
    for every, holds in itertools.product([5, 10], [True, False]):
        runs = on_all_cores(in_the_loop, [(every, holds, seed) for seed in seeds])
        misses, outside, offsets, kinds = zip(*runs, strict=True)
        rows.append(
            {"readings": f"1 in {every}, {'held' if holds else 'blank'}"}
            | {"gain_off_%": 100 * median(misses), "worst_%": 100 * max(misses)}
            | {"runs_that_cross": f"{np.count_nonzero(outside)} of {len(runs)}"}
            | {"largest_offset": max(offsets)}
            | {"only_missing": f"{kinds.count({'missing'})} of {len(runs)}"}
        )
    show("150 steps of lookahead, and then two setpoints", rows)


BENCHMARKS = {"missing": missing, "loop": loop}

if __name__ == "__main__":
    parser = parser_with_seeds(__doc__)
    parser.set_defaults(seeds=10)
    parser.add_argument("benchmarks", nargs="+", choices=BENCHMARKS)
    options = parser.parse_args()
    for chosen in options.benchmarks:
        BENCHMARKS[chosen](seeds_of(options))
