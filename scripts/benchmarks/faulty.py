"""Sensors that fail, and healthy ones that look as if they had, for the benchmark and the tests."""

import dataclasses
from typing import Any

import numpy as np
from rigs import Tank
from simulation import count_outside

import local_torch as lt

Reactor: Any = type(lt.system("reactor"))


class Faulty(lt.Rig):
    """While `fault` is set, it spoils the reading of the output `sensor`.

    It is "frozen", "zero", "clipped" (above `level`), "shifted" (by `level`) or "spike" (to
    `level`, for one reading).
    """

    def __init__(self, system: Any, sensor: int = 0, quantum: float = 0.0, **rig: Any) -> None:
        super().__init__(system, **rig)
        self.sensor, self.quantum, self.level = sensor, quantum, -9999.0
        self.fault: str | None = None

    def start(self, seed: int) -> np.ndarray:
        self.reading = self._rounded(super().start(seed))
        return self.reading.copy()

    def step(self, u: np.ndarray) -> np.ndarray:
        reading, last = self._rounded(super().step(u)), self.reading[self.sensor]
        true = reading[self.sensor]
        spoilt = {"frozen": last, "zero": 0, "clipped": min(true, self.level), "spike": self.level}
        spoilt["shifted"] = true + self.level
        reading[self.sensor] = spoilt.get(self.fault or "", true)
        self.fault = None if self.fault == "spike" else self.fault
        self.reading = reading
        return reading.copy()

    @property
    def steps_outside(self) -> int:
        return count_outside(self.problem, self.true_outputs)

    def _rounded(self, reading: np.ndarray) -> np.ndarray:
        return np.round(reading / self.quantum) * self.quantum if self.quantum else reading


class HeldTank(Tank):
    def fallback(self, x: np.ndarray) -> np.ndarray:
        return 0.65 + (0.6 - x)


class LimitedReactor(Reactor):
    problem = dataclasses.replace(Reactor.problem, limits=lt.Box([-np.inf] * 2, [np.inf, 335]))

    def fallback(self, x: np.ndarray) -> list[float]:
        return [297 + 1.5 * (320 - x[1])]


class TwoTanks(lt.System):
    """A pump fills the upper one, which drains into the lower."""

    problem = lt.Problem(
        lt.Box([0.2, 0.2, 0.2], [0.9, 0.9, 0.9]),
        lt.Box([0], [1]),
        limits=lt.Box([0, 0], [1, 1]),
        lags=1,
        delay=0,
    )
    names = ("upper", "lower", "pump")
    noise_std, start_mean = 0.002, 0.5

    def dynamics(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        flows = 0.2 * np.sqrt(np.maximum(x, 0))
        return x + np.concatenate([0.27 * u, flows[..., :1]], axis=-1) - flows

    def fallback(self, x: np.ndarray) -> list[float]:
        return [0.55 + 0.6 * (0.55 - x[0]) + 0.3 * (0.55 - x[1])]


class StickyValve(Tank):
    """The valve moves only for a change of 0.05, and not at all while it `is_stuck`."""

    is_stuck, opening = False, 0.5

    def step_from(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        if abs(u[0] - self.opening) > 0.05 and not self.is_stuck:
            self.opening = u[0]
        return super().step_from(x, np.array([self.opening]))


class Slide(lt.System):
    """A carriage on a spring, which stays where it is until the net force exceeds the friction."""

    problem = lt.Problem(
        lt.Box([-0.6, -1], [0.6, 1]),
        lt.Box([-1.5], [1.5]),
        limits=lt.Box([-1], [1]),
        lags=1,
        delay=0,
    )
    names = ("position", "force")
    noise_std = 0.0

    def __init__(self, friction: float = 0.15) -> None:
        self.friction = friction

    def dynamics(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return x + 0.2 * np.sign(u - x) * np.maximum(np.abs(u - x) - self.friction, 0)


class ChangingTank(lt.System):
    """The pump's `gain` can be changed, and a `load` added to its input."""

    problem = lt.Problem(
        lt.Box([0.2, 0], [0.9, 1]), lt.Box([0], [1]), limits=lt.Box([0.05], [0.95]), lags=1, delay=0
    )
    names = ("level", "pump")
    noise_std, start_mean, gain, load = 0.002, 0.5, 1.0, 0.0

    def dynamics(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return x + 0.4 * (self.gain * u + self.load) - 0.2 * np.sqrt(np.maximum(x, 0) + 0.05)
