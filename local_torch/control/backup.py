"""The controller that the user already has, `u = law(x)`, and inputs as offsets from it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from local_torch.checks import Array, as_array
from local_torch.control.feedback import Feedback, sensor_jitter
from local_torch.control.prediction import Prediction, Predictor
from local_torch.dynamics.dynamics import Dynamics
from local_torch.errors import LocalTorchError
from local_torch.learning.data import Data
from local_torch.problem import Problem

_RECENT = 200  # transitions that say how far the plant has been driven from the law
_WIDTH = 3.0  # of a secant, in deviations of the state
_NARROWEST, _USUAL = 1e-4, 0.1  # of a secant, in half widths of the region


class BackupController:
    def __init__(self, problem: Problem, function: Callable[[Array], Any]) -> None:
        self._problem, self._function = problem, function

    def __call__(self, reading: Array) -> Array:
        """Within the input limits and on the levels. What it says of a disturbance is ignored."""
        value = as_array("the fallback's input", self._function(reading.copy()))
        return self._problem.admissible(self._whole(value), None)

    def check_repeats(self, reading: Array) -> None:
        if not np.array_equal(self(reading), self(reading)):
            raise LocalTorchError(
                "the fallback gave two inputs for the same x; it is also asked about predicted "
                "states, so it must be a function of x alone, without an integrator or noise"
            )

    def _whole(self, value: Any) -> Array:
        problem, given = self._problem, np.atleast_1d(value)
        if given.shape not in [(problem.input_dim,), (problem.settable.sum(),)]:
            raise LocalTorchError(
                f"the fallback must return u of shape ({problem.input_dim},), got {given.shape}"
            )
        inputs = problem.inputs.centre
        inputs[problem.settable] = given[problem.settable] if len(given) == len(inputs) else given
        return inputs

    def on(self, states: Array) -> Array:
        """For predicted states, (..., states). NaN where the law has no answer."""
        problem = self._problem
        readings = states[..., : problem.output_dim].reshape(-1, problem.output_dim).copy()
        inputs = np.full((len(readings), problem.input_dim), np.nan)
        for row in np.flatnonzero(np.isfinite(readings).all(1)):
            try:
                inputs[row] = self._whole(self._function(readings[row]))
            except (ArithmeticError, LookupError, ValueError):
                continue  # such as a root of a level below zero
        inputs = np.where(np.isnan(inputs), np.nan, problem.admissible(inputs, None))
        return inputs.reshape(*states.shape[:-1], problem.input_dim)

    def secants(self, states: Array, widths: Array, offsets: Array) -> Array:
        """Of `law + offsets` as the actuators apply it, (batch, inputs, states).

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
        visited = np.r_[seen.points[-_RECENT:, : len(state)], state[None]]
        usual = state + np.median(problem.regressors.difference(visited, state), axis=0)
        widths = _USUAL * dynamics.posterior.features.scale[None, : problem.output_dim]
        gain = self.secants(usual[None], widths, np.zeros((1, problem.input_dim)))[0]
        gain = np.nan_to_num(gain) * (problem.levels.gaps == 0)[:, None]
        inputs = self.on(usual)
        return Feedback(gain, usual, np.where(np.isnan(inputs), problem.inputs.centre, inputs))

    def departures(self, seen: Data) -> Array:
        """How far the recent inputs were from the law's, (transitions, inputs)."""
        problem = self._problem
        rows = seen.points[-_RECENT:, problem.regressors.newest]
        departures = np.abs(rows[:, problem.output_dim :] - self.on(rows))
        return np.nan_to_num(departures) * problem.settable

    def predict(self, predictor: Predictor, offsets: Array, steps: int) -> Prediction:
        """Under `law + offsets`, (batch, some steps, inputs), and then under the law alone."""
        dynamics, outputs = predictor.dynamics, self._problem.output_dim
        offsets = np.pad(offsets, [(0, 0), (0, max(steps - offsets.shape[1], 0)), (0, 0)])
        means, inputs = predictor.paths(
            lambda t, x: self.on(x) + offsets[:, t], steps, len(offsets)
        )
        narrowest = _NARROWEST * dynamics.posterior.features.scale[:outputs]

        def gains(step: int, covariance: Array) -> tuple[Array, Array]:
            variance = np.einsum("bii->bi", covariance)[:, :outputs] + dynamics.sensor_std**2
            widths = np.fmax(_WIDTH * np.sqrt(variance), narrowest)
            gain = self.secants(means[:, step], widths, offsets[:, step])
            return gain, sensor_jitter(dynamics, gain)

        return predictor.along(means, inputs, gains)
