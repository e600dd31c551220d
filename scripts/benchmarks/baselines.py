"""What an engineer might run instead of `Track`: PI loops, and a linear MPC from the same data."""

import copy
from collections.abc import Callable
from typing import Protocol

import daqp
import numpy as np
from narx import Narx
from processes import Process
from scipy.optimize import minimize

import local_torch as lt

MOVE_WEIGHT, HORIZON = 0.1, 60
# Of the linear MPC's bias filter. Of 0.05, 0.1, 0.2, 0.3, 0.5 and 1, it gave the lowest integral
# absolute error in the geometric mean over the plants, on seeds that are not scored.
BIAS_GAIN = 0.2


class Controller(Protocol):
    def aim(self, setpoint: np.ndarray) -> None: ...
    def ask(self, x: np.ndarray) -> np.ndarray: ...
    def tell(self, x: np.ndarray, u: np.ndarray, x_next: np.ndarray) -> None: ...


class PiLoops:
    """In velocity form, so that they do not wind up. `gains` holds kp and ki for each output."""

    def __init__(self, plant: Process, gains: np.ndarray, u: np.ndarray) -> None:
        self._box, self._pairing, self._gains = plant.problem.inputs, list(plant.pairing), gains
        self._u, self._error = u, None

    def aim(self, setpoint: np.ndarray) -> None:
        self._setpoint = setpoint

    def ask(self, x: np.ndarray) -> np.ndarray:
        error, u = self._setpoint - x, self._u.copy()
        change = error - (error if self._error is None else self._error)
        u[self._pairing] += self._gains[0] * change + self._gains[1] * error
        self._error = error  # type: ignore[assignment]
        return np.minimum(np.maximum(u, self._box.low), self._box.high)

    def tell(self, x: np.ndarray, u: np.ndarray, x_next: np.ndarray) -> None:
        self._u = u


def tuned_gains(plant: Process, cost: Callable[[Process, Controller], float]) -> np.ndarray:
    """By Nelder-Mead on the true plant, which no other controller gets to see."""
    problem, outputs = plant.problem, plant.problem.output_dim
    middle, half_width = problem.region.centre[outputs:], problem.region.half_width
    signs = []
    for output, paired in enumerate(plant.pairing):
        ends = []
        for push in [0, 0.1]:
            plant.start(0)
            for _ in range(60):
                plant.step(middle + push * half_width[outputs:] * (np.arange(outputs) == paired))
            ends.append(plant.truth[output])
        signs.append(np.sign(ends[1] - ends[0]) * half_width[outputs + paired] / half_width[output])

    def gains(logs: np.ndarray) -> np.ndarray:
        return np.exp(logs).reshape(2, outputs) * signs

    def objective(logs: np.ndarray) -> float:
        return cost(copy.deepcopy(plant), PiLoops(plant, gains(logs), middle))

    plant.start(10**6)
    grid = [np.repeat([kp, ki], outputs) for kp in range(-2, 3) for ki in range(-5, 0)]
    first = min(grid, key=objective)
    simplex = first + np.r_[np.zeros((1, len(first))), 0.5 * np.eye(len(first))]
    options = {"initial_simplex": simplex, "maxfev": 40 * len(first)}
    return gains(minimize(objective, first, method="Nelder-Mead", options=options).x)


class LinearMpc:
    """A least-squares ARX model with the problem's lags and delays, and a filtered bias.

    It has `Track`'s stage and move costs, the input limits, and no blocking.
    """

    def __init__(self, explorer: lt.Explorer, bias_gain: float = BIAS_GAIN) -> None:
        self._problem = problem = explorer.problem
        self._narx = narx = Narx(problem)
        outputs, size, inputs = problem.output_dim, narx.size, problem.input_dim
        points, readings = narx.transitions(explorer)
        solution = np.linalg.lstsq(np.c_[points, np.ones(len(points))], readings)[0].T
        self._slopes, self._intercept = solution[:, :-1], solution[:, -1]
        self._bias, self._bias_gain = np.zeros(outputs), bias_gain
        self._state, self._u = narx.following(points[-1], readings[-1]), points[-1, size:]
        a, b = np.split(np.r_[self._slopes, narx.shift], [size], axis=1)
        # The state as a linear function of [inputs over the horizon, first state, constant].
        state, outlook = np.eye(size, HORIZON * inputs + size + outputs, HORIZON * inputs), []
        for step in range(HORIZON):
            state = a @ state
            state[:, step * inputs : (step + 1) * inputs] += b
            state[:outputs, -outputs:] += np.eye(outputs)
            outlook.append(state[:outputs] / problem.region.half_width[:outputs, None])
        self._forced, self._free = np.split(np.concatenate(outlook), [HORIZON * inputs], axis=1)
        self._move = np.sqrt(MOVE_WEIGHT) / problem.region.half_width[outputs:]
        self._moves = np.kron(np.eye(HORIZON) - np.eye(HORIZON, k=-1), np.diag(self._move))

    def aim(self, setpoint: np.ndarray) -> None:
        self._wanted = np.tile(setpoint / self._problem.region.half_width[: len(setpoint)], HORIZON)

    def ask(self, x: np.ndarray) -> np.ndarray:
        box = self._problem.inputs
        misses = self._free @ np.r_[self._state, self._intercept + self._bias] - self._wanted
        first = np.r_[-self._move * self._u, np.zeros(len(self._moves) - len(self._u))]
        rows = np.block([[self._forced, misses[:, None]], [self._moves, first[:, None]]])
        gram, bounds = rows.T @ rows, (np.tile(end, HORIZON) for end in (box.high, box.low))
        costs, no_rows = (gram[:-1, :-1].copy(), gram[-1, :-1].copy()), np.empty((0, len(gram) - 1))
        chosen, _, status, _ = daqp.solve(*costs, no_rows, *bounds, iter_limit=2000)
        return chosen[: len(box)].clip(box.low, box.high) if status > 0 else self._u

    def tell(self, x: np.ndarray, u: np.ndarray, x_next: np.ndarray) -> None:
        point = np.r_[self._state, u]
        miss = x_next - self._slopes @ point - self._intercept
        self._bias += self._bias_gain * (miss - self._bias)
        self._state, self._u = self._narx.following(point, x_next), u
