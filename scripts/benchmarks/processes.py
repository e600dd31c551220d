"""Classic process plants, each with a task: setpoint steps, and then an unmeasured load."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.signal import cont2discrete
from simulation import runge_kutta

import local_torch as lt


class Process(lt.Plant):
    """Only `outputs` are measured, with white noise. `is_loaded` switches the load on."""

    repeatable = True
    sensor_std: float
    rest: Any  # the state at which it starts
    setpoints: Sequence[Sequence[float]]  # the first is where it rests; the load meets the last
    phase: int  # steps per setpoint, and under the load
    pairing: Sequence[int] = (0,)  # for PI loops: the input of each output
    is_loaded = False

    @abstractmethod
    def following(self, state: np.ndarray, u: np.ndarray) -> np.ndarray: ...

    def outputs(self, state: np.ndarray) -> np.ndarray:
        return state[: len(self.pairing)]

    def start(self, seed: int) -> np.ndarray:
        self._rng, self.state = np.random.default_rng([seed, *b"plant"]), np.array(self.rest, float)
        return self._reading()

    def step(self, u: np.ndarray) -> np.ndarray:
        self.state = self.following(self.state, u)
        return self._reading()

    def _reading(self) -> np.ndarray:
        self.truth = self.outputs(self.state)
        return self.truth + self.sensor_std * self._rng.standard_normal(len(self.truth))


class Lag(Process):
    problem = lt.Problem(
        lt.Box([0.2, 0], [0.8, 1]), lt.Box([0], [1]), limits=lt.Box([0], [1]), lags=1, delay=0
    )
    sensor_std, rest, setpoints, phase = 0.01, [0.5], [[0.5], [0.7], [0.4]], 60

    def following(self, state: np.ndarray, u: np.ndarray) -> np.ndarray:
        return 0.9 * state + 0.1 * (u - 0.2 * self.is_loaded)


class InverseResponse(Process):
    """(1 - 8 s) / ((10 s + 1)(5 s + 1)), as two lags side by side."""

    problem = lt.Problem(
        lt.Box([-1, -1], [1, 1]),
        lt.Box([-1.5], [1.5]),
        limits=lt.Box([-1.4], [1.4]),
        lags=2,
        delay=0,
    )
    sensor_std, rest, setpoints, phase = 0.005, [0, 0], [[0], [0.5]], 80
    _poles = np.exp([-1 / 10, -1 / 5])

    def following(self, state: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self._poles * state + (1 - self._poles) * (u + 0.2 * self.is_loaded)

    def outputs(self, state: np.ndarray) -> np.ndarray:
        return np.array([state @ [3.6, -2.6]])


class Integrator(Process):
    problem = lt.Problem(
        lt.Box([0.2, 0], [0.8, 1]), lt.Box([0], [1]), limits=lt.Box([0], [1]), lags=1, delay=0
    )
    sensor_std, rest, setpoints, phase = 0.005, [0.5], [[0.5], [0.65]], 60

    def following(self, state: np.ndarray, u: np.ndarray) -> np.ndarray:
        return state + 0.05 * (u - 0.5 - 0.2 * self.is_loaded)


class QuadrupleTank(Process):
    """Johansson 2000, at its minimum-phase setting. The lower two levels are measured, in cm."""

    problem = lt.Problem(
        lt.Box([10, 10, 2, 2], [15, 15, 4, 4]),
        lt.Box([0, 0], [6, 6]),
        limits=lt.Box([7, 7], [17, 17]),
        lags=2,
        delay=0,
    )
    sensor_std, phase, pairing = 0.05, 80, (0, 1)
    period, pumps, valves, volts = 6.0, np.array([3.33, 3.35]), np.array([0.7, 0.6]), 3.0
    _areas, _outlets = np.array([28, 32, 28, 32]), np.array([0.071, 0.057, 0.071, 0.057])

    def __init__(self) -> None:
        flows = self._inflows(np.full(2, self.volts))
        self.rest = ((flows + np.r_[flows[2:], 0, 0]) / self._outlets) ** 2 / (2 * 981)
        self.setpoints = [self.rest[:2].tolist(), (self.rest[:2] + np.array([1, 0])).tolist()]

    def _inflows(self, u: np.ndarray) -> np.ndarray:
        flows = self.pumps * u
        return np.concatenate([self.valves * flows, ((1 - self.valves) * flows)[::-1]])

    def following(self, state: np.ndarray, u: np.ndarray) -> np.ndarray:
        inflows = self._inflows(u) + np.array([self.is_loaded, 0, 0, 0])

        def rate(levels: np.ndarray, _: np.ndarray) -> np.ndarray:
            out = self._outlets * np.sqrt(2 * 981 * np.maximum(levels, 0))
            return (inflows - out + np.concatenate([out[2:], [0, 0]])) / self._areas

        return np.maximum(runge_kutta(rate, state, u, self.period), 0)


class NonMinimumPhaseTank(QuadrupleTank):
    phase, pairing = 150, (1, 0)
    period, pumps, valves, volts = 10.0, np.array([3.14, 3.29]), np.array([0.43, 0.34]), 3.15


class WoodBerry(Process):
    """The distillation column of Wood and Berry 1973. A step is two of the simulation's minutes."""

    problem = lt.Problem(
        lt.Box([-1.2, -1.2, -0.25, -0.25], [1.2, 1.2, 0.25, 0.25]),
        lt.Box([-0.5, -0.5], [0.5, 0.5]),
        limits=lt.Box([-2.5, -2.5], [2.5, 2.5]),
        lags=5,
        delay=[0, 1],
    )
    sensor_std, setpoints, phase, pairing = 0.02, [[0, 0], [1, 0]], 60, (0, 1)
    rest = np.zeros(6 + 3 * 9)  # six lags, then the reflux, steam and feed of the last minutes
    _gains = np.array([[12.8, -18.9, 3.8], [6.6, -19.4, 4.9]])
    _poles = np.exp(-1 / np.array([[16.7, 21, 14.9], [10.9, 14.4, 13.2]]))
    _dead_times = np.array([[1, 3, 8], [7, 3, 3]])

    def following(self, state: np.ndarray, u: np.ndarray) -> np.ndarray:
        lags, past = state[:6].reshape(2, 3), state[6:].reshape(-1, 3)
        for _ in range(2):
            past = np.concatenate([[[*u, 0.34 * self.is_loaded]], past[:-1]])
            acting = past[self._dead_times, [0, 1, 2]]
            lags = self._poles * lags + (1 - self._poles) * self._gains * acting
        return np.concatenate([lags.ravel(), past.ravel()])

    def outputs(self, state: np.ndarray) -> np.ndarray:
        return state[:6].reshape(2, 3).sum(1)


class Neutralisation(Process):
    """The pH reactor of Henson and Seborg 1994, at a constant volume. The input is the base."""

    problem = lt.Problem(
        lt.Box([6, 13.5], [9, 17.5]), lt.Box([5], [25]), limits=lt.Box([5], [10]), lags=2, delay=0
    )
    sensor_std, setpoints, phase = 0.02, [[7], [8.5], [6.3], [7]], 50
    _invariants = np.array([[3e-3, -3e-2, -3.05e-3], [0, 3e-2, 5e-5]])  # of acid, buffer and base
    rest = _invariants @ [16.6, 0.55, 15.6] / 32.75

    def following(self, state: np.ndarray, u: np.ndarray) -> np.ndarray:
        flows = np.array([16.6, 0.55 - 0.35 * self.is_loaded, u[0]])
        mixed = self._invariants @ flows / flows.sum()
        return mixed + (state - mixed) * np.exp(-10 * flows.sum() / 2900)

    def outputs(self, state: np.ndarray) -> np.ndarray:
        acid, carbonate = state.tolist()

        def charge(ph: float) -> float:
            share = (1 + 2 * 10 ** (ph - 10.25)) / (1 + 10 ** (6.35 - ph) + 10 ** (ph - 10.25))
            return acid + 10 ** (ph - 14) - 10**-ph + carbonate * share

        return np.array([brentq(charge, 0, 14, xtol=1e-8)])


class CurrentLoop(Process):
    """A winding's current, with a step of computing delay."""

    problem = lt.Problem(
        lt.Box([-8, -12], [8, 12]), lt.Box([-24], [24]), limits=lt.Box([-10], [10]), delay=1, lags=1
    )
    sensor_std, rest, setpoints, phase = 0.03, [0, 0], [[0], [5], [-3], [2]], 200

    def following(self, state: np.ndarray, u: np.ndarray) -> np.ndarray:
        return np.array([0.905 * state[0] + 0.095 * (state[1] - 3 * self.is_loaded), u[0]])


class Room(Process):
    """An on/off heater of 3 kW, every 5 minutes. The air is read in steps of 0.1 K."""

    problem = lt.Problem(
        lt.Box([18, 0, -5], [24, 1, 10]),
        lt.Box([0, -20], [1, 30]),
        limits=lt.Box([14], [28]),
        levels={0: [0, 1]},
        disturbances=[1],
        lags=2,
        delay=0,
    )
    sensor_std, rest, setpoints, phase = 0.0, [20, 18, 0.5, 0], [[21]], 120
    _rates = np.array([[-350 / 6e5, 300 / 6e5, 3e3 / 6e5], [300 / 15e6, -340 / 15e6, 0]])
    _inputs = np.array([[0, 50 / 6e5], [0, 40 / 15e6], [1 / 600, 0]])
    _a, _b = cont2discrete((np.r_[_rates, [[0, 0, -1 / 600]]], _inputs, np.eye(3), 0), 300)[:2]

    def disturbance(self) -> float:
        return 3 + 4 * np.sin(2 * np.pi * self.state[3] / 288)

    def following(self, state: np.ndarray, u: np.ndarray) -> np.ndarray:
        return np.r_[self._a @ state[:3] + self._b @ u, state[3] + 1]

    def _reading(self) -> np.ndarray:
        return super()._reading().round(1)


PROCESSES: dict[str, type[Process]] = {
    "lag": Lag,
    "inverse response": InverseResponse,
    "integrator": Integrator,
    "quadruple tank": QuadrupleTank,
    "quadruple tank, NMP": NonMinimumPhaseTank,
    "Wood-Berry": WoodBerry,
    "pH": Neutralisation,
}
