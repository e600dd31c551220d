"""Linear plants with shared limits, spare inputs, zones and prices, each with its task."""

from typing import Any

import numpy as np
from scipy.signal import cont2discrete

import local_torch as lt

DAY = 96  # steps of the house


class Linear(lt.Plant):
    """`x' = a x + b u + push load`. The first states are measured, with white noise."""

    repeatable = True
    a: np.ndarray
    b: np.ndarray
    push: np.ndarray  # (states,): zeros where there is no load
    load_std = 0.0  # per step, that the true-model MPC's filter assumes; the best on other seeds
    sensor_std: float
    rest: list[float]
    length: int  # of the task, in steps
    zone: np.ndarray  # (length, 2, outputs); equal sides are a setpoint
    options: dict[str, Any] = {}  # noqa: RUF012

    def start(self, seed: int) -> np.ndarray:
        self._rng, self.state = np.random.default_rng([seed, *b"plant"]), np.array(self.rest, float)
        self.time, self.load, self._next_load, self.is_working = 0, 0.0, 0, False
        return self._reading()

    def step(self, u: np.ndarray) -> np.ndarray:
        self.change_load()
        self.state, self.time = (
            self.a @ self.state + self.b @ u + self.push * self.load,
            self.time + 1,
        )
        return self._reading()

    def change_load(self) -> None:
        pass

    def _reading(self) -> np.ndarray:
        self.truth = self.state[: self.problem.output_dim]
        return self.truth + self.sensor_std * self._rng.standard_normal(len(self.truth))

    def _draw_load(self, values: list[float], shortest: int, longest: int) -> None:
        if self.time >= self._next_load:
            self.load = self._rng.choice([value for value in values if value != self.load])
            self._next_load = self.time + self._rng.integers(shortest, longest + 1)


class TwoHeaters(Linear):
    """On one fuse. The second setpoint cannot be held."""

    problem = lt.Problem(
        lt.Box([20, 20, 0, 0], [70, 70, 1, 1]),
        lt.Box([0, 0], [1, 1]),
        names=["a", "b", "p", "q"],
        constraints=[
            lt.Constraint({"p": 1, "q": 1}, high=1.1),
            lt.Constraint({"a": 1, "b": -1}, -15, 15),
        ],
    )
    a, b, push = np.array([[0.92, 0.02], [0.02, 0.9]]), np.diag([6.0, 7]), np.zeros(2)
    sensor_std, rest, length = 0.1, [35, 35], 160
    zone = np.repeat([[[50.0, 45]] * 2, [[70, 65]] * 2], 80, axis=0)


class TwoValves(Linear):
    """A large, slow valve and a small, quick one, which is to return to the middle."""

    problem = lt.Problem(
        lt.Box([0.3, 0, 0], [0.85, 1, 1]),
        lt.Box([0, 0], [1, 1]),
        max_input_change=[0.02, 1],
        names=["y", "u", "v"],
    )
    a = np.exp([[-1 / 8]])
    b, push, load_std = (1 - a) * [1, 0.15], 1 - a[0], 0.03
    sensor_std, rest, length = 0.002, [0.575], 300
    zone, options = np.full((300, 2, 1), 0.6), {"input_target": {"v": 0.5}}

    def change_load(self) -> None:
        if self.is_working:
            self._draw_load([-0.1, 0, 0.1], 60, 60)


class SurgeTank(Linear):
    """Its inflow, which is not measured, also steps while it is explored."""

    problem = lt.Problem(
        lt.Box([0.3, 0.2], [0.7, 0.8]),
        lt.Box([0], [1]),
        limits=lt.Box([0.1], [0.9]),
        names=["level", "valve"],
    )
    a, b, push, load_std = np.eye(1), np.array([[-0.02]]), np.array([0.02]), 0.003
    sensor_std, rest, length = 0.003, [0.5], 600
    zone = np.tile([[0.3], [0.7]], (600, 1, 1))

    def change_load(self) -> None:
        self._draw_load([0.4, 0.5, 0.6], 20, 60)


class House(Linear):
    """Air and floor, in degrees C, with kW into the floor. The task begins at midnight."""

    problem = lt.Problem(
        lt.Box([17, 0, -5], [24, 10, 5]),
        lt.Box([0, -20], [10, 30]),
        limits=lt.Box([14], [27]),
        disturbances=[1],
        names=["air", "power", "outdoors"],
    )
    _rates = np.array([[-1000 / 2e6, 800 / 2e6], [800 / 40e6, -800 / 40e6]])
    _inputs = np.array([[0, 200 / 2e6], [1000 / 40e6, 0]])
    a, b = cont2discrete((_rates, _inputs, np.eye(2), 0), 900)[:2]
    push, sensor_std, rest, length = np.zeros(2), 0.05, [20.5, 26], 4 * DAY
    stores = np.array([2, 40]) / 3.6  # kWh per degree
    _hours = np.arange(length + DAY) / 4 % 24
    zone = np.c_[np.where((_hours >= 7) & (_hours < 22), 20.0, 17), 0 * _hours + 24][..., None]
    prices = np.where((_hours >= 16) & (_hours < 21), 3.0, 1)
    options = {"price": {"power": prices}}  # noqa: RUF012

    def disturbance(self) -> np.ndarray:
        """A forecast for a day. It is coldest at 3:00."""
        return -5 * np.cos(2 * np.pi * (self.time + np.arange(DAY) - 12) / DAY)


PLANTS: dict[str, type[Linear]] = {
    "two heaters": TwoHeaters,
    "two valves": TwoValves,
    "surge tank": SurgeTank,
    "house": House,
}
