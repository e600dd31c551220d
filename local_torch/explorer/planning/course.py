"""The plan under way, and the record that it leaves."""

from dataclasses import dataclass

import numpy as np

from local_torch.checks import Array
from local_torch.control.backup import BackupController
from local_torch.model.model import Model


@dataclass(frozen=True)
class PlanRecord:
    """What one plan aimed at and achieved. See docs/api.md."""

    step: int
    reason: str
    target: list[float] | None = None
    information: float | None = None
    obtained: float | None = None
    bound: float | None = None
    risk: float | None = None
    safe: bool = True
    late: bool = False
    fit_seconds: float = 0.0
    target_seconds: float = 0.0
    mpc_seconds: float = 0.0
    doubted: bool = False
    source: str = "asked"
    share: float | None = None
    failure: str | None = None
    warning: str | None = None
    loaded: bool = False


@dataclass(frozen=True)
class Course:
    record: PlanRecord
    model: Model
    state: Array  # the reading at which it began
    inputs: Array  # (horizon, inputs)
    length: int  # how many of them are applied; none for one that stands in for a late plan
    expected: Array | None = None  # (length + 1, states)
    tolerance: Array | None = None  # how far from that a reading may be
    forecast: Array | None = None  # of the disturbances, as given when it began
    changes: Array | None = None  # (length, disturbances): how far from `inputs` they may be
    offsets: Array | None = None  # (length, inputs): to add to the fallback, in place of `inputs`
    path: Array | None = None  # under a deadline: the points to hold the plant to, step by step
    gains: Array | None = None  # around them

    def expects(self, state: Array, applied: int, forecast: Array | None = None) -> bool:
        """Whether `state`, after `applied` inputs, and the forecast are as planned for."""
        problem = self.model.problem
        if self.changes is not None and forecast is not None:
            rows = slice(applied, min(applied + len(forecast), self.length))
            planned = self.inputs[rows][:, list(problem.disturbances)]
            if (np.abs(forecast[: len(planned)] - planned) > self.changes[rows]).any():
                return False
        if self.expected is None or self.tolerance is None:
            return True
        deviation = problem.difference(state, self.expected[applied])
        return bool((np.abs(deviation) <= self.tolerance[applied]).all())

    def wanted(self, states: Array, applied: int) -> Array:
        """Without a fallback. Beyond its length, feedback holds the plant to the plan."""
        if self.gains is None or self.path is None or applied < self.length:
            inputs = self.inputs[min(applied, len(self.inputs) - 1)]
            return np.broadcast_to(inputs, (*states.shape[:-1], len(inputs)))
        step, regressors = min(applied, len(self.path) - 1), self.model.problem.regressors
        state, inputs = np.split(self.path[step], [regressors.size])
        return inputs + regressors.difference(states, state) @ self.gains[step].T

    def beside(self, law: BackupController, reading: Array, applied: int) -> Array:
        """With one."""
        if self.offsets is None or applied >= len(self.offsets):
            return law(reading)
        return law(reading) + self.offsets[applied]

    def lasts(self, step: int) -> bool:
        """Whether it has an input of its own for that step of the run."""
        is_endless = self.offsets is not None or self.gains is not None
        return is_endless or step - self.record.step < len(self.inputs)

    def continued(self, step: int, state: Array, reason: str) -> "Course":
        """Its rest, standing in from that step of the run on."""
        first = min(step - self.record.step, len(self.inputs))
        path, gains = (None if part is None else part[first:] for part in (self.path, self.gains))
        record = PlanRecord(step, reason, late=True, source="feedback", loaded=self.record.loaded)
        return Course(record, self.model, state, self.inputs[first:], 0, path=path, gains=gains)
