"""What `Track` is measured against on the constrained plants. It shares no code with it."""

from typing import Any

import daqp
import numpy as np
from constrained_plants import DAY, House, Linear
from scipy.linalg import solve_discrete_are

MOVE_WEIGHT, TARGET_WEIGHT = 0.1, 0.01  # as `Track` has them
_HORIZON, _HARD, _FAR = 60, 1e5, 1e20


def targets_of(plant: Linear) -> np.ndarray:
    """One per input, and NaN for none."""
    names = plant.problem.labels[plant.problem.output_dim :]
    return np.array([plant.options.get("input_target", {}).get(name, np.nan) for name in names])


def sums_of(plant: Linear) -> list[tuple[np.ndarray, float, float]]:
    """The limits and the constraints, as weights over outputs and inputs, low and high."""
    problem, names = plant.problem, plant.problem.labels
    sums = [
        (
            np.array([c.quantity.get(name, 0.0) for name in names]),
            -np.inf if c.low is None else c.low,
            c.high,
        )
        for c in problem.constraints
    ]
    if problem.limits is not None:
        sums += zip(np.eye(len(names)), problem.limits.low, problem.limits.high, strict=False)
    return sums


class TrueMpc:
    """A linear MPC on the true equations, without blocking, behind a Kalman filter with the load.

    It starts from the true state. Its cost is the one that is scored: squared distances from the
    zone and from the targets, and squared moves. For the house it is the bill, in a hard zone.
    """

    def __init__(self, plant: Linear, u: np.ndarray) -> None:
        self._plant, self._u, self._step = plant, u, 0
        problem, states = plant.problem, len(plant.a)
        self._a = np.block([[plant.a, plant.push[:, None]], [np.eye(1, states + 1, states)]])
        self._b, self._c = np.r_[plant.b, 0 * u[None]], np.eye(problem.output_dim, states + 1)
        self._x, self._gain = np.r_[plant.state, plant.load], np.zeros_like(self._c.T)
        if plant.load_std:
            noise = np.diag(np.r_[np.zeros(states), plant.load_std**2])
            sensor = plant.sensor_std**2 * np.eye(problem.output_dim)
            spread = solve_discrete_are(self._a.T, self._c.T, noise, sensor)
            self._gain = spread @ self._c.T @ np.linalg.inv(self._c @ spread @ self._c.T + sensor)
        self._horizon = horizon = DAY if isinstance(plant, House) else _HORIZON
        # The readings and the inputs as linear functions of [inputs over the horizon, state].
        self._inputs = np.eye(horizon * len(u), horizon * len(u) + states + 1).reshape(
            horizon, len(u), -1
        )
        state, readings = np.eye(states + 1, self._inputs.shape[-1], horizon * len(u)), []
        for inputs in self._inputs:
            state = self._a @ state + self._b @ inputs
            readings.append(self._c @ state)
        self._readings = np.array(readings)

    def ask(self, x: np.ndarray, disturbance: Any = None) -> np.ndarray:
        plant, problem, horizon = self._plant, self._plant.problem, self._horizon
        ahead = np.minimum(self._step + np.arange(horizon + 1), len(plant.zone) - 1)
        is_free, is_priced = np.tile(problem.settable, horizon), isinstance(plant, House)
        given = np.zeros((horizon, problem.input_dim))
        given[:, ~problem.settable] = 0 if disturbance is None else disturbance[:horizon, None]
        # From here on, everything is a function of [free inputs, 1].
        whole = np.c_[
            np.eye(given.size + len(self._x), given.size)[:, is_free], np.r_[given.ravel(), self._x]
        ]
        y, u, one = self._readings @ whole, self._inputs @ whole, np.eye(whole.shape[1])[-1]
        moves = np.diff(u, axis=0, prepend=np.outer(self._u, one)[None])[:, problem.settable]
        y_unit, u_unit = np.split(problem.region.half_width[:, None], [problem.output_dim])
        low, high = plant.zone[ahead[1:]].swapaxes(0, 1)[..., None]
        squares = [np.sqrt(1e-4 if is_priced else MOVE_WEIGHT) * moves / u_unit[problem.settable]]
        squares.append(
            np.sqrt(TARGET_WEIGHT) * np.nan_to_num((u - targets_of(plant)[:, None] * one) / u_unit)
        )
        soft = []  # rows, low, high and the weight of a squared excess
        if (low == high).all():
            squares.append((y - low * one) / y_unit)
        else:
            soft.append((y / y_unit, low / y_unit, high / y_unit, _HARD if is_priced else 1))
        hard = []
        for weights, least, most in sums_of(plant):
            rows = (weights @ np.concatenate([y, u], axis=1))[:, None]
            if margin := 2 * plant.sensor_std * np.linalg.norm(weights[: len(x)]):
                soft.append((rows, least + margin, most - margin, _HARD))
            else:
                hard.append((rows, least, most, 0))
        if (change := problem.max_input_change) is not None:
            hard.append((moves, -change[:, None], change[:, None], 0))
        rows = np.concatenate([square.reshape(-1, len(one)) for square in squares])
        gram = rows.T @ rows
        if is_priced:
            gram[-1] += plant.prices[ahead[:-1]] @ u[:, 0] / u_unit[0] / 2
        box = [
            np.tile(side, horizon)[is_free] for side in (problem.inputs.low, problem.inputs.high)
        ]
        return u[0] @ np.r_[_solved(gram, box, hard + soft), 1]

    def tell(self, x: np.ndarray, u: np.ndarray, x_next: np.ndarray) -> None:
        predicted = self._a @ self._x + self._b @ u
        self._x = predicted + self._gain @ (x_next - self._c @ predicted)
        self._u, self._step = u, self._step + 1


def _solved(gram: np.ndarray, box: list[np.ndarray], bounds: list[Any]) -> np.ndarray:
    size, columns = len(gram) - 1, []
    for rows, *rest in bounds:
        parts = [rows, *(np.broadcast_to(part, (*rows.shape[:2], 1)) for part in rest)]
        columns.append(np.concatenate(parts, axis=-1).reshape(-1, size + 4))
    table = np.concatenate(columns)
    rows, (constant, low, high, weights) = table[:, :size], table[:, size:].T
    slacks = np.eye(len(rows))[:, weights > 0]
    hessian = np.diag(np.r_[np.zeros(size), weights[weights > 0]])
    hessian[:size, :size] = gram[:-1, :-1]
    free = np.full(slacks.shape[1], _FAR)
    ends = np.r_[box[1], free, high - constant], np.r_[box[0], -free, low - constant]
    gradient = np.r_[gram[-1, :-1], 0 * free]
    chosen, _, status, _ = daqp.solve(
        hessian, gradient, np.c_[rows, slacks], *np.clip(ends, -_FAR, _FAR), iter_limit=20000
    )
    assert status > 0, status
    return chosen[:size]


class Thermostat:
    """Full power from 20.25 degrees up to 20.75."""

    is_on = False

    def ask(self, x: np.ndarray, disturbance: np.ndarray) -> np.ndarray:
        self.is_on = x[0] < (20.75 if self.is_on else 20.25)
        return np.array([10.0 * self.is_on, disturbance[0]])

    def tell(self, *_: np.ndarray) -> None:
        pass
