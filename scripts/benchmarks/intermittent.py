"""Plants whose readings are missing at some steps, and the logs that they give."""

from dataclasses import replace

import numpy as np
from processes import InverseResponse, Process
from simulation import runge_kutta

import local_torch as lt


class SlowLag(Process):
    problem = lt.Problem(
        lt.Box([0.2, 0], [0.75, 1]), lt.Box([0], [1]), limits=lt.Box([0.15], [0.8]), lags=1, delay=0
    )
    sensor_std, rest = 0.003, [0.5]

    def following(self, state: np.ndarray, u: np.ndarray) -> np.ndarray:
        return 0.95 * state + 0.05 * u


class Tanks(Process):
    """Two in a row. The sparse reading is the upper level, which drives the lower."""

    problem = lt.Problem(
        lt.Box([0.2, 0.2, 0.3], [0.9, 0.9, 1]), lt.Box([0.3], [1]), lags=1, delay=0
    )
    sensor_std, rest, pairing = 0.003, [0.45, 0.45], (0, 0)

    def following(self, state: np.ndarray, u: np.ndarray) -> np.ndarray:
        def rate(levels: np.ndarray, _: np.ndarray) -> np.ndarray:
            upper, lower = np.sqrt(np.maximum(levels, 0))
            return 0.15 * np.array([u[0] - upper, upper - lower])

        return runge_kutta(rate, state, u, 1.0)


PLANTS: dict[str, type[Process]] = {"lag": SlowLag, "tanks": Tanks, "two lags": InverseResponse}


class Sparse(lt.Plant):
    """The first output is read at every so many steps, or is lost with some chance."""

    repeatable = True

    def __init__(self, process: Process, every: int = 1, lost: float = 0, holds: bool = False):
        self.process, self._every, self._lost, self._holds = process, every, lost, holds
        is_blank = (every > 1 or lost > 0) and not holds
        self.problem = replace(process.problem, intermittent=[0] * is_blank)

    def start(self, seed: int) -> np.ndarray:
        self._rng, self.truth = np.random.default_rng([seed, *b"losses"]), []
        reading = self.process.start(seed)
        self._last = reading[0]
        return reading

    def step(self, u: np.ndarray) -> np.ndarray:
        reading = self.process.step(u)
        self.truth.append(self.process.truth)
        if len(self.truth) % self._every or self._rng.random() < self._lost:
            reading[0] = self._last if self._holds else np.nan
        self._last = reading[0]
        return reading


def steps_of(problem: lt.Problem, count: int, seed: int) -> np.ndarray:
    """Random inputs of the region, each held for 2 to 15 steps."""
    rng, inputs = np.random.default_rng([seed, *b"steps"]), slice(problem.output_dim, None)
    low, high = problem.region.low[inputs], problem.region.high[inputs]
    levels = rng.uniform(low, high, (count, len(low)))
    return levels.repeat(rng.integers(2, 16, count), axis=0)[:count]


def logged(plant: lt.Plant, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The readings, (count + 1, outputs), and the inputs between them."""
    inputs = steps_of(plant.problem, count, seed)
    return np.array([plant.start(seed), *map(plant.step, inputs)]), inputs
