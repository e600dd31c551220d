"""Readings that are missing or held; the gains of the verdict; the time of a fit."""

import contextlib
import io
import re
import time
from typing import Any

import numpy as np
from intermittent import PLANTS, Sparse, logged, steps_of
from measuring import (
    Row,
    benchmark,
    driven,
    for_seeds,
    kept,
    median,
    share,
    sized,
    some,
)
from process_control import explored
from processes import PROCESSES, Process, Room
from scipy.signal import cont2discrete, lfilter

import local_torch as lt

ROWS, FREE_RUN, TESTS = sized((300, 64, 5), (40, 5, 1))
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
        state = rest[model.problem.regressors.quantity[: model.problem.regressors.size]]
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
    explorer.tell_many(readings[:-1], inputs, readings[1:])
    return free_run(explorer.model, plant.process, seed)


@benchmark(seeds=4, thorough=10)
def missing_readings(seeds: range) -> list[Row]:
    """Free runs of a model whose log lacks readings."""
    rows = []
    for name in some(PLANTS):
        runs = {s: np.transpose(for_seeds(from_log, name, s, seeds=seeds)) for s in SENSORS}
        full = median(runs.pop("all")[0])
        cells = {s: f"{median(e) / full:.2f}, {held.mean():.2f}" for s, (e, held) in runs.items()}
        rows.append({"plant": name, "RMSE_with_all_readings": full} | cells)
    return rows


def fast_log(seed: int) -> np.ndarray:
    """Lags of 2 s and 1 s at 100 Hz for 40 s. The input steps at any row, about once a second."""
    rng = np.random.default_rng([seed, *b"fast"])
    u = rng.uniform(-1, 1, 200).repeat(rng.integers(20, 200, 200))[: sized(4000, 900)]
    numerator, denominator, _ = cont2discrete(([1], [2, 3, 1]), 0.01)
    return np.c_[lfilter(numerator[0], denominator, u) + rng.normal(0, 0.005, len(u)), u]


def coupled_lags(size: int, seed: int) -> np.ndarray:
    """1,500 rows of as many outputs as inputs. Each follows a saturating mix, by two lags."""
    rng = np.random.default_rng([seed, size])
    u = np.column_stack(
        [
            rng.uniform(-1, 1, 1500).repeat(rng.integers(2, 16, 1500))[: sized(1500, 60)]
            for _ in range(size)
        ]
    )
    drives = np.tanh(u @ (np.eye(size) + rng.uniform(-0.3, 0.3, (size, size))))
    poles = rng.uniform([0.8, 0.3], [0.95, 0.7], (size, 2))
    y = [lfilter([0, (1 - p).prod()], np.poly(p), v) for p, v in zip(poles, drives.T, strict=True)]
    return np.c_[np.transpose(y) + rng.normal(0, 0.01, u.shape), u]


def timed_fit(size: int, seed: int) -> tuple[float, float]:
    rows, began = coupled_lags(size, seed), time.process_time()
    result = lt.fit(rows, list(range(size)), list(range(size, 2 * size)))
    return time.process_time() - began, max(error or np.inf for error in result.errors["model"])


@benchmark(seeds=1, thorough=2)
def fit_time(seeds: range) -> list[Row]:
    """The time of `fit` on 1,500 rows."""
    rows = []
    for size in some([1, 4]):
        seconds, errors = np.transpose(for_seeds(timed_fit, size, seeds=seeds))
        rows.append({"outputs_and_inputs": size, "s": median(seconds), "RMSE": median(errors)})
    return rows


def true_gains(plant: Process, u: np.ndarray) -> np.ndarray:
    def settled(inputs: np.ndarray) -> np.ndarray:
        state = np.array(plant.rest, float)
        for _ in range(1000):
            state = plant.following(state, inputs)
        return plant.outputs(state)

    steps = 1e-4 * np.eye(len(u))
    return np.column_stack([(settled(u + step) - settled(u - step)) / 2e-4 for step in steps])


def stated_gains(name: str, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Per stated gain, its relative error and whether its interval holds."""
    if name == "room":
        plant: Process = Room()
        explorer = lt.Explorer(plant.problem, "lookahead", seed)
        driven(explorer, plant, plant.start(seed), 288)
    else:
        explorer, plant, _ = kept(explored)(name, seed)
    with contextlib.redirect_stdout(io.StringIO()):
        verdict = explorer.model.summary()
    if "| steady state gain" not in verdict:
        return np.empty(0), np.empty(0)
    *_, sentence, table = verdict.split("\n\n")
    place = np.array(re.findall(r" = ([-+.\de]+)", sentence), float)
    gain, low, high = np.array([row.split("|")[3:6] for row in table.split("\n")[2:]], float).T
    true = true_gains(plant, place[plant.problem.output_dim :]).ravel()
    return np.abs(gain / true - 1), (low <= true) & (true <= high)


@benchmark(seeds=4, thorough=10)
def gains(seeds: range) -> list[Row]:
    """The verdict's steady-state gains on the process plants."""
    rows = []
    for name in some([*PROCESSES, "room"]):
        misses, held = zip(*for_seeds(stated_gains, name, seeds=seeds), strict=True)
        row = {"plant": name, "runs_that_give_gains": share(map(len, misses))}
        if len(errors := np.concatenate(misses)):
            row["true_gains_within_their_intervals"] = share(np.concatenate(held))
            row["median_error_%"] = 100 * median(errors)
        rows.append(row)
    return rows
