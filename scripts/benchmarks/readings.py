"""Readings that are missing, held or oversampled; the gains of the verdict; the time of a fit."""

import itertools
import time
import warnings
from typing import Any

import numpy as np
from measuring import median, on_all_cores, parser_with_seeds, seeds_of, show
from process_control import driven, explored
from processes import PROCESSES, Process, Room, WoodBerry
from scipy.signal import cont2discrete, lfilter
from sparse import PLANTS, SlowLag, Sparse, logged, steps_of

import local_torch as lt
from local_torch.diagnostics.verdict import Verdict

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


def fast_log(seed: int) -> np.ndarray:
    """Lags of 2 s and 1 s at 100 Hz for 40 s. The input steps at any row, about once a second."""
    rng = np.random.default_rng([seed, *b"fast"])
    u = rng.uniform(-1, 1, 200).repeat(rng.integers(20, 200, 200))[:4000]
    numerator, denominator, _ = cont2discrete(([1], [2, 3, 1]), 0.01)
    return np.c_[lfilter(numerator[0], denominator, u) + rng.normal(0, 0.005, len(u)), u]


def oversampled_errors(seed: int) -> tuple[float, float, float, int, bool]:
    rows = fast_log(seed)
    with warnings.catch_warnings(action="ignore"):
        plain, thinned = (lt.fit(log, [0], [1]) for log in (rows, rows[::20]))
        chosen = lt.fit(rows, [0], [1], every="auto")
    errors = (result.errors["model"][0] or np.inf for result in (plain, thinned, chosen))
    return *errors, chosen.every, "oversampled" in [finding.kind for finding in plain.findings]


def oversampled(seeds: range) -> None:
    runs = on_all_cores(oversampled_errors, [(seed,) for seed in seeds])
    plain, thinned, chosen, every, named = np.transpose(runs)
    row = {"every_row": median(plain), "found": f"{named.sum():.0f} of {len(runs)}"}
    row |= {"every_20th_row": median(thinned), "auto": median(chosen), "worst": chosen.max()}
    show("Free-run RMSE, medians", [row | {"rows_per_step": f"{every.min():g} to {every.max():g}"}])


def column_errors(seed: int) -> tuple[float, str]:
    plant = WoodBerry()
    readings, inputs = logged(plant, 600, seed)
    with warnings.catch_warnings(action="ignore"):
        result = lt.fit(np.c_[readings[:-1], inputs], [0, 1], [2, 3])
    worst = max(error or np.inf for error in result.errors["model"])
    return worst / plant.sensor_std, f"{result.choice.lags} with {result.choice.delay}"


def column(seeds: range) -> None:
    errors, choices = zip(*on_all_cores(column_errors, [(seed,) for seed in seeds]), strict=True)
    row = {"median": median(errors), "worst": max(errors), "lags": "; ".join(sorted(set(choices)))}
    show("Wood-Berry from 600 rows: the worse output's error over the sensor noise", [row])


def coupled_lags(size: int, seed: int) -> np.ndarray:
    """1,500 rows of as many outputs as inputs. Each follows a saturating mix, by two lags."""
    rng = np.random.default_rng([seed, size])
    u = np.column_stack(
        [rng.uniform(-1, 1, 1500).repeat(rng.integers(2, 16, 1500))[:1500] for _ in range(size)]
    )
    drives = np.tanh(u @ (np.eye(size) + rng.uniform(-0.3, 0.3, (size, size))))
    poles = rng.uniform([0.8, 0.3], [0.95, 0.7], (size, 2))
    y = [lfilter([0, (1 - p).prod()], np.poly(p), v) for p, v in zip(poles, drives.T, strict=True)]
    return np.c_[np.transpose(y) + rng.normal(0, 0.01, u.shape), u]


def timed_fit(size: int, seed: int) -> tuple[float, float]:
    rows, began = coupled_lags(size, seed), time.process_time()
    with warnings.catch_warnings(action="ignore"):
        result = lt.fit(rows, list(range(size)), list(range(size, 2 * size)))
    return time.process_time() - began, max(error or np.inf for error in result.errors["model"])


def fit_time(seeds: range) -> None:
    rows = []
    for size in [1, 4]:
        seconds, errors = np.transpose(on_all_cores(timed_fit, [(size, seed) for seed in seeds]))
        rows.append({"outputs_and_inputs": size, "s": median(seconds), "RMSE": median(errors)})
    show("A fit of 1,500 rows with noise of 0.01, medians", rows)


def true_gains(plant: Process, u: np.ndarray) -> np.ndarray:
    def settled(inputs: np.ndarray) -> np.ndarray:
        state = np.array(plant.rest, float)
        for _ in range(1000):
            state = plant.following(state, inputs)
        return plant.outputs(state)

    steps = 1e-4 * np.eye(len(u))
    return np.column_stack([(settled(u + step) - settled(u - step)) / 2e-4 for step in steps])


def stated_gains(name: str, seed: int) -> tuple[str, np.ndarray, np.ndarray]:
    """The headline; and per stated gain, its relative error and whether its interval holds."""
    if name == "room":
        plant: Process = Room()
        explorer = lt.Explorer(plant.problem, "lookahead", seed)
        driven(explorer, plant, plant.start(seed), 288)
    else:
        explorer, plant, _ = explored(name, seed)
    with warnings.catch_warnings(action="ignore"):
        verdict = Verdict.of(explorer.model.learnt)
    if verdict.steady_state is None or not verdict.gains()[1]:
        return verdict.headline(), np.empty(0), np.empty(0)
    gain, low, high = verdict.steady_state.response.gains
    true = true_gains(plant, verdict.steady_state.point[plant.problem.regressors.size :])
    return (
        verdict.headline(),
        np.abs(gain / true - 1).ravel(),
        ((low <= true) & (true <= high)).ravel(),
    )


def gains(seeds: range) -> None:
    rows = []
    for name in [*PROCESSES, "room"]:
        runs = on_all_cores(stated_gains, [(name, seed) for seed in seeds])
        misses, held = (np.concatenate([run[part] for run in runs]) for part in (1, 2))
        rows.append(
            {"plant": name, "no_fault": sum(run[0].startswith("No fault") for run in runs)}
            | {"runs_with_gains": sum(len(run[1]) > 0 for run in runs)}
            | {"true_gain_inside": f"{held.sum():.0f} of {len(held)}"}
            | {"median_error_%": 100 * median(misses) if len(misses) else None}
        )
    show(f"The verdict's steady-state gains, {len(seeds)} runs each", rows)


BENCHMARKS = {"missing": missing, "loop": loop, "oversampled": oversampled, "column": column}
BENCHMARKS |= {"time": fit_time, "gains": gains}

if __name__ == "__main__":
    parser = parser_with_seeds(__doc__)
    parser.set_defaults(seeds=10)
    parser.add_argument("benchmarks", nargs="+", choices=BENCHMARKS)
    options = parser.parse_args()
    for chosen in options.benchmarks:
        BENCHMARKS[chosen](seeds_of(options))
