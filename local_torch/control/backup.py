"""Controllers to fall back on, and predictions under them with an offset added."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from local_torch.checks import Array, as_array
from local_torch.control.feedback import Feedback, sensor_jitter, stationary_gain
from local_torch.control.forecast import filled
from local_torch.control.prediction import Prediction, Predictor
from local_torch.dynamics.dynamics import Dynamics
from local_torch.dynamics.operating_point import OperatingPoint
from local_torch.errors import LocalTorchError
from local_torch.learning.data import Data
from local_torch.problem import Problem

RECENT = 200  # transitions that say how far the plant has been driven from the backup
CHECKED_CALLS = 30  # that are made twice, to see that the answer depends on x alone
WIDTH = 3.0  # of a secant, in deviations of the state
_NARROWEST, _USUAL = 1e-4, 0.1  # of a secant, in half widths of the region


class Controller(ABC):
    """State feedback."""

    @abstractmethod
    def on(self, states: Array, memory: Array | None = None) -> Array:
        """Admissible inputs for predicted states: (..., states) -> (..., inputs)."""

    @abstractmethod
    def secants(self, states: Array, widths: Array, offsets: Array) -> Array:
        """The gains of `on + offsets` over `widths` around `states`: (batch, inputs, states)."""

    def predict(
        self, predictor: Predictor, offsets: Array, steps: int, sensed: Array | None = None
    ) -> Prediction:
        """Under `on + offsets`, (batch, some steps, inputs), and then under the controller alone.

        The controller answers only the deviations of the outputs that are `sensed`, (outputs,).
        """
        dynamics, regressors = predictor.dynamics, predictor.dynamics.problem.regressors
        offsets = np.pad(offsets, [(0, 0), (0, max(steps - offsets.shape[1], 0)), (0, 0)])
        means, inputs = predictor.paths(
            lambda t, x: self.on(x) + offsets[:, t], steps, len(offsets)
        )
        narrowest = _NARROWEST * dynamics.posterior.features.scale[: regressors.outputs]
        is_seen = np.ones(regressors.size)
        if sensed is not None:
            is_seen[: regressors.readings] = np.tile(sensed, regressors.lags)

        def gains(step: int, covariance: Array) -> tuple[Array, Array]:
            variance = np.einsum("bii->bi", covariance)[:, : regressors.outputs]
            widths = np.fmax(WIDTH * np.sqrt(variance + dynamics.sensor_std**2), narrowest)
            gain = self.secants(means[:, step], widths, offsets[:, step]) * is_seen
            return gain, sensor_jitter(dynamics, gain)

        return predictor.along(means, inputs, gains)


@dataclass(frozen=True)
class Lqr(Controller):
    """Holds an operating point of the model, where the user has given no controller."""

    problem: Problem
    feedback: Feedback

    @staticmethod
    def at(dynamics: Dynamics, outputs: Array, forecast: Array | None) -> "Lqr":
        """At these outputs if an input holds them, or else at the nearest that one does."""
        problem = dynamics.problem
        guess = np.r_[
            outputs,
            filled(problem, problem.reachable_region.centre[None, len(outputs) :], forecast)[0],
        ]
        for are_free in [False, True]:
            is_free = np.r_[np.full(len(outputs), are_free), problem.settable]
            if not (found := OperatingPoint.near(dynamics, guess, is_free)).is_refuted.any():
                break
        state, inputs = np.split(found.point, [problem.regressors.size])
        return Lqr(problem, Feedback(stationary_gain(dynamics, found.point), state, inputs))

    def on(self, states: Array, memory: Array | None = None) -> Array:
        feedback = self.feedback
        push = self.problem.regressors.difference(states, feedback.state) @ feedback.gain.T
        return self.problem.admissible(feedback.inputs + push, None)

    def secants(self, states: Array, widths: Array, offsets: Array) -> Array:
        return self.feedback.gain[None]


class BackupController(Controller):
    """The one that the user already has, `u = function(y)`: the setting `fallback`.

    `memory` is the state of one that has any: see `BackupWithMemory`.
    """

    initial: Array | None = None

    def __init__(self, problem: Problem, function: Any) -> None:
        self._problem, self._function, self._calls = problem, function, 0

    def __call__(self, reading: Array, memory: Array | None) -> Array:
        """Within the input limits and on the levels. What it says of a disturbance is ignored."""
        inputs = self._answer(reading)
        self._calls += 1
        if self._calls <= CHECKED_CALLS and not np.array_equal(inputs, self._answer(reading)):
            self._calls = 0
            raise LocalTorchError(
                "the fallback gave two inputs for the same x; it is also asked about predicted "
                "states, so it must be a function of x alone; for an integrator, use lt.PID"
            )
        return inputs

    def _answer(self, reading: Array) -> Array:
        value = as_array("the fallback's input", self._function(reading.copy()))
        return self._problem.admissible(self._whole(value), None)

    def _whole(self, value: Any) -> Array:
        return self._problem.whole_input("the fallback must return", value)

    def on(self, states: Array, memory: Array | None = None) -> Array:
        """For predicted states, (..., states). NaN where the backup has no answer."""
        problem = self._problem
        readings = states[..., : problem.output_dim].reshape(-1, problem.output_dim).copy()
        inputs = np.full((len(readings), problem.input_dim), np.nan)
        for row in np.flatnonzero(np.isfinite(readings).all(1)):
            try:
                inputs[row] = self._whole(self._function(readings[row]))
            except (ArithmeticError, LookupError, ValueError):
                continue  # such as a root of a level below zero
        return self._admissible(inputs).reshape(*states.shape[:-1], problem.input_dim)

    def _admissible(self, wanted: Array) -> Array:
        return np.where(np.isnan(wanted), np.nan, self._problem.admissible(wanted, None))

    def advanced(self, memory: Array | None, reading: Array, applied: Array) -> Array | None:
        """After a step from this reading, in which `applied` acted."""
        return None

    def along(self, states: Array, inputs: Array, memory: Array | None) -> Array:
        """What it would apply at each of a path's states, (steps, states), while `inputs` act."""
        return self.on(states)

    def accumulated(self, offsets: Array) -> Array:
        """How far these offsets, (steps, inputs), take the inputs from its own."""
        return offsets

    def secants(self, states: Array, widths: Array, offsets: Array) -> Array:
        """Of `on + offsets` as the actuators apply it, (batch, inputs, states).

        Unlike a derivative, a secant sees that an input saturates or switches nearby.
        """
        problem, outputs = self._problem, self._problem.output_dim
        shifts = widths[..., None] * np.eye(outputs)
        around = states[:, None, :outputs] + np.stack([shifts, -shifts])
        above, below = problem.admissible(self.on(around) + offsets[:, None], None)
        return problem.regressors.padded(((above - below) / (2 * widths[..., None])).mT)

    def linearised(self, dynamics: Dynamics, seen: Data, state: Array) -> Feedback:
        """Where it has held the plant. Inputs with levels are left to the plan."""
        problem = self._problem
        visited = np.r_[seen.points[-RECENT:, : len(state)], state[None]]
        usual = state + np.median(problem.regressors.difference(visited, state), axis=0)
        widths = _USUAL * dynamics.posterior.features.scale[None, : problem.output_dim]
        gain = self.secants(usual[None], widths, np.zeros((1, problem.input_dim)))[0]
        gain = np.nan_to_num(gain) * (problem.levels.gaps == 0)[:, None]
        inputs = self.on(usual)
        return Feedback(gain, usual, np.where(np.isnan(inputs), problem.inputs.centre, inputs))

    def departures(self, data: Data) -> Array:
        """How far the recent usable rows' inputs were from the backup's, (rows, inputs)."""
        problem, seen = self._problem, data.used
        rows = seen.points[-RECENT:, problem.regressors.newest]
        departures = np.abs(rows[:, problem.output_dim :] - self.on(rows))
        return np.nan_to_num(departures) * problem.settable
