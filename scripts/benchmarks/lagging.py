"""Process plants behind a dead time, whose problems leave the lags and the delay open."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from processes import InverseResponse, Process, QuadrupleTank, WoodBerry
from scipy.signal import cont2discrete, tf2ss

import local_torch as lt


class Lagging(Process):
    """`valve(u)` goes through a dead time and `1 / denominator(s)`. Times are in steps."""

    denominator: Sequence[float]
    dead_time: int
    resting_input: float
    load: float  # added to the input
    phase = 120

    def __init__(self) -> None:
        self._a, b, self._c, *_ = cont2discrete(tf2ss([1], self.denominator), 1)
        self._b = b[:, 0]
        self.rest = np.r_[np.zeros(len(b)), np.full(self.dead_time, self.resting_input)]
        self.structure = {"lags": len(b), "delay": self.dead_time}

    def valve(self, u: float) -> float:
        raise NotImplementedError

    def following(self, state: np.ndarray, u: np.ndarray) -> np.ndarray:
        modes, queue = state[: len(self._b)], np.r_[u, state[len(self._b) :]]
        push = self.valve(queue[-1] + self.load * self.is_loaded) - self.valve(self.resting_input)
        return np.r_[self._a @ modes + self._b * push, queue[:-1]]

    def outputs(self, state: np.ndarray) -> np.ndarray:
        return self.setpoints[0] + self._c @ state[: len(self._b)]


def _lags(*time_constants: float) -> np.ndarray:
    return np.poly([-1 / tau for tau in time_constants]) * np.prod(time_constants)


def _problem(region: list[list[float]], inputs: list[float], limits: list[float]) -> lt.Problem:
    low, high = np.transpose(region)
    return lt.Problem(lt.Box(low, high), lt.Box(*np.c_[inputs]), limits=lt.Box(*np.c_[limits]))


class Oven(Lagging):
    problem = _problem([[120, 200], [0.3, 0.65]], [0, 1], [60, 215])
    denominator, dead_time, sensor_std = _lags(20, 4), 6, 0.3
    resting_input, load, setpoints = 140 / 300, -0.05, [[160], [200]]

    def valve(self, u: float) -> float:
        return 300 * u


class Exchanger(Lagging):
    problem = _problem([[30, 60], [0.4, 0.8]], [0, 1], [18, 66])
    denominator, dead_time, sensor_std = _lags(7, 5, 2), 4, 0.15
    resting_input, load, setpoints = (30 / 80) ** 0.5, -0.05, [[45], [60]]

    def valve(self, u: float) -> float:
        return 80 * u**2


class Pipe(Lagging):
    problem = _problem([[-0.5, 0.5], [-0.6, 0.6]], [-2, 2], [-0.75, 0.75])
    denominator, dead_time, sensor_std = _lags(3), 16, 0.01
    resting_input, load, setpoints = 0, 0.15, [[0], [0.5]]

    def valve(self, u: float) -> float:
        return -u


class Crane(Lagging):
    problem = _problem([[-0.5, 0.5], [-0.7, 0.7]], [-2, 2], [-0.8, 0.8])
    denominator, dead_time, sensor_std = np.polymul(_lags(4), [1 / 0.09, 0.2 / 0.3, 1]), 0, 0.005
    resting_input, load, setpoints = 0, -0.15, [[0], [0.5]]

    def valve(self, u: float) -> float:
        return u


class Drum(Lagging):
    problem = _problem([[0.3, 0.7], [0.3, 0.7]], [0, 1], [0.15, 0.85])
    denominator, dead_time, sensor_std = np.polymul(_lags(5), [1, 0]), 5, 0.004
    resting_input, load, setpoints = 0.5, -0.05, [[0.5], [0.7]]

    def valve(self, u: float) -> float:
        return 0.04 * u


class _LeftOpen(Process):
    def __init_subclass__(cls) -> None:
        cls.structure = {"lags": cls.problem.lags, "delay": cls.problem.delay}
        cls.problem = replace(cls.problem, lags="auto", delay="auto")


class OpenInverseResponse(_LeftOpen, InverseResponse): ...


class OpenQuadrupleTank(_LeftOpen, QuadrupleTank): ...


class OpenWoodBerry(_LeftOpen, WoodBerry): ...


LAGGING: dict[str, type[Process]] = {
    "oven": Oven,
    "exchanger": Exchanger,
    "pipe": Pipe,
    "crane": Crane,
    "drum": Drum,
    "inverse response": OpenInverseResponse,
    "quadruple tank": OpenQuadrupleTank,
    "Wood-Berry": OpenWoodBerry,
}
