"""Ordinary plants on which state limits are hard to keep, for the benchmark and the tests."""

import dataclasses

import numpy as np

import local_torch as lt


class Tank(lt.System):
    problem = lt.Problem(
        lt.Box([0.2, 0], [1, 1]),
        lt.Box([0], [1]),
        limits=lt.Box([-np.inf], [1.05]),
        lags=1,
        delay=0,
    )
    names = ("level", "pump")
    steps, noise_std, start_mean = 300, 0.002, 0.5

    def dynamics(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return x + 0.25 * u[..., :1] - 0.2 * np.sqrt(np.maximum(x, 0) + 0.05)


class SwitchedTank(Tank):
    problem = dataclasses.replace(Tank.problem, limits=lt.Box([0.15], [1]), levels={0: [0, 1]})


class DisturbedTank(Tank):
    """A second flow, in or out, is measured and cannot be set."""

    problem = dataclasses.replace(
        Tank.problem,
        region=lt.Box([0.2, 0, -0.9], [1, 1, 0.9]),
        inputs=lt.Box([0, -1], [1, 1]),
        disturbances=[1],
    )
    names = ("level", "pump", "flow")

    def dynamics(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return super().dynamics(x, u) + 0.12 * u[..., 1:]

    def start(self, seed: int) -> np.ndarray:
        self._time = 0
        return super().start(seed)

    def step_from(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        self._time += 1
        return super().step_from(x, u)

    def disturbance(self) -> float:
        return 0.9 * np.sin(self._time / 7)


class Runaway(lt.System):
    """It is lost for good beyond 2."""

    problem = lt.Problem(
        lt.Box([-0.5, -0.5], [0.5, 0.5]),
        lt.Box([-1], [1]),
        limits=lt.Box([-1], [1]),
        lags=1,
        delay=0,
    )

    def dynamics(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return 1.5 * x + u

    def fallback(self, x: np.ndarray) -> np.ndarray:
        return -x
