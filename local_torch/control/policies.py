"""A policy gives the input at each step of a plan, from the estimate of the state there."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from local_torch.checks import Array
from local_torch.control.backup import BackupController
from local_torch.control.feedback import sensor_jitter
from local_torch.control.prediction import Prediction, Predictor
from local_torch.estimation.kalman import Estimate
from local_torch.problem import Problem


class Policy(ABC):
    """Steps count from its start."""

    @abstractmethod
    def input(self, step: int, estimate: Estimate, backup_state: Array | None) -> Array:
        """(inputs,): what it wants, before the safety filter."""

    @abstractmethod
    def predict(self, predictor: Predictor, first: int, steps: int) -> Prediction:
        """Over so many of its steps, from the step `first` on."""

    @abstractmethod
    def to_dict(self) -> dict[str, Any]: ...


@dataclass(frozen=True)
class OpenLoop(Policy):
    """`u = inputs[t]`. The last row lasts."""

    inputs: Array  # (steps, inputs)

    def input(self, step: int, estimate: Estimate, backup_state: Array | None) -> Array:
        return self.inputs[min(step, len(self.inputs) - 1)]

    def predict(self, predictor: Predictor, first: int, steps: int) -> Prediction:
        coming = self.inputs[np.minimum(first + np.arange(steps), len(self.inputs) - 1)]
        return predictor.along(*predictor.paths(lambda step, _: coming[None, step], steps))

    def to_dict(self) -> dict[str, Any]:
        return {"inputs": self.inputs}


@dataclass(frozen=True)
class PathFeedback(Policy):
    """`u = u[t] + K[t] (x - x[t])` around a path, with K = 0 in the first `open_steps`.

    The last point of the path lasts.
    """

    problem: Problem
    path: Array  # (steps, states + inputs)
    gains: Array  # (steps, inputs, states)
    open_steps: int = 0

    def input(self, step: int, estimate: Estimate, backup_state: Array | None) -> Array:
        return self._on(step, estimate.state)

    def predict(self, predictor: Predictor, first: int, steps: int) -> Prediction:
        def gains(step: int, _: Array) -> tuple[Array, Array]:
            gain = self._gain(first + step)
            return gain, sensor_jitter(predictor.dynamics, gain)

        paths = predictor.paths(lambda step, states: self._on(first + step, states), steps)
        return predictor.along(*paths, gains)

    def rest(self, first: int) -> "PathFeedback":
        """From that step on, in closed loop."""
        first = min(first, len(self.path) - 1)
        return PathFeedback(self.problem, self.path[first:], self.gains[first:])

    def to_dict(self) -> dict[str, Any]:
        return {"path": self.path, "gains": self.gains, "open_steps": self.open_steps}

    def _gain(self, step: int) -> Array:
        return self.gains[min(step, len(self.gains) - 1)] * (step >= self.open_steps)

    def _on(self, step: int, states: Array) -> Array:
        regressors = self.problem.regressors
        state, inputs = np.split(self.path[min(step, len(self.path) - 1)], [regressors.size])
        return inputs + regressors.difference(states, state) @ self._gain(step).T


@dataclass(frozen=True)
class SetpointFeedback(Policy):
    """`u = u_s + K (x - x_s)`, for the steady state `s = targets[t] + by_disturbance d`.

    So it follows a reference and removes a load without a plan. The last target lasts.
    """

    problem: Problem
    targets: Array  # (steps, outputs + inputs)
    by_disturbance: Array  # (outputs + inputs, outputs)
    gain: Array  # (inputs, states)

    def input(self, step: int, estimate: Estimate, backup_state: Array | None) -> Array:
        return self._on(step, estimate.state, estimate.offset)

    def predict(self, predictor: Predictor, first: int, steps: int) -> Prediction:
        dynamics, gains = (
            predictor.dynamics,
            (self.gain, sensor_jitter(predictor.dynamics, self.gain)),
        )
        paths = predictor.paths(lambda t, x: self._on(first + t, x, dynamics.prior.offset), steps)
        return predictor.along(*paths, lambda *_: gains)

    def rest(self, first: int) -> "SetpointFeedback":
        return replace(self, targets=self.targets[min(first, len(self.targets) - 1) :])

    def to_dict(self) -> dict[str, Any]:
        return {"targets": self.targets, "by_disturbance": self.by_disturbance, "gain": self.gain}

    def _on(self, step: int, states: Array, disturbance: Array | None) -> Array:
        regressors, steady = self.problem.regressors, self.targets[min(step, len(self.targets) - 1)]
        if disturbance is not None:
            steady = steady + self.by_disturbance @ disturbance
        state, inputs = np.split(steady[regressors.quantity], [regressors.size])
        return inputs + regressors.difference(states, state) @ self.gain.T


@dataclass(frozen=True)
class BackupOffset(Policy):
    """`u = backup(y) + offsets[t]`, and after those the backup controller alone."""

    backup: BackupController
    offsets: Array  # (steps, inputs)

    def input(self, step: int, estimate: Estimate, backup_state: Array | None) -> Array:
        inputs = self.backup(estimate.reading, backup_state)
        return inputs + self.offsets[step] if step < len(self.offsets) else inputs

    def predict(self, predictor: Predictor, first: int, steps: int) -> Prediction:
        return self.backup.predict(predictor, self.offsets[None, first:], steps)

    def to_dict(self) -> dict[str, Any]:
        return {"offsets": self.offsets}


def policy_from(
    stored: dict[str, Any], problem: Problem, backup: BackupController | None
) -> Policy | None:
    """None for one that needs a backup controller and has none."""
    if "offsets" in stored:
        return None if backup is None else BackupOffset(backup, **stored)
    if "targets" in stored:
        return SetpointFeedback(problem, **stored)
    return PathFeedback(problem, **stored) if "path" in stored else OpenLoop(**stored)
