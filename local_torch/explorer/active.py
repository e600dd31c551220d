"""The plan under way, and the record that it leaves."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from local_torch.checks import Array
from local_torch.control.policies import PathFeedback, Policy, SetpointFeedback
from local_torch.control.prediction import Prediction
from local_torch.dynamics.dynamics import Dynamics
from local_torch.model.model import Model
from local_torch.problem import Problem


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
    endangered: str | None = None


@dataclass(frozen=True)
class Tube:
    """Where the readings are expected along a plan. Leaving it is a surprise."""

    centre: Array  # (steps + 1, outputs)
    radius: Array

    @staticmethod
    def around(prediction: Prediction, dynamics: Dynamics, deviations: float) -> "Tube":
        outputs = np.s_[0, :, : dynamics.problem.output_dim]
        variances = np.maximum(prediction.variances[outputs], dynamics.posterior.noise)
        radius = deviations * np.sqrt(variances + dynamics.sensor_std**2)
        return Tube(prediction.means[outputs], radius + prediction.allowances[outputs])

    def holds(self, problem: Problem, reading: Array, step: int) -> bool:
        deviation = problem.difference(reading, self.centre[step])
        return bool((np.abs(deviation) <= self.radius[step]).all())


@dataclass(frozen=True)
class ActivePlan:
    record: PlanRecord
    model: Model  # that it was made with, and that the estimator uses while it runs
    policy: Policy
    inputs: Array  # (horizon, inputs): those that it expects to apply, and those after them
    length: int  # how many are applied; none for one that stands in until a plan comes
    began_at: Array  # the reading
    forecast: Array | None = None  # of the disturbances, as given then
    tube: Tube | None = None
    changes: Array | None = None  # (length, disturbances): how far from `inputs` they may be
    solver_state: dict[str, Any] | None = None  # these three as in `Plan`
    is_provisional: bool = False
    stand_in: SetpointFeedback | None = None
    # Of a stand-in: the step of its last check, and the tube that was found safe there, if any.
    looked_ahead_at: int | None = None
    ahead: Tube | None = None

    def expects(self, reading: Array, applied: int, forecast: Array | None = None) -> bool:
        """Whether `reading`, after `applied` inputs, and the forecast are as planned for."""
        problem = self.model.problem
        if self.changes is not None and forecast is not None:
            rows = slice(applied, min(applied + len(forecast), self.length))
            planned = self.inputs[rows][:, list(problem.disturbances)]
            if (np.abs(forecast[: len(planned)] - planned) > self.changes[rows]).any():
                return False
        return self.tube is None or self.tube.holds(problem, reading, applied)

    def continued(self, step: int, reason: str) -> "ActivePlan | None":
        """Its rest in closed loop, to stand in from that step of the run on, if it has one."""
        feedback, applied = self.stand_in or self.policy, step - self.record.step
        if not isinstance(feedback, PathFeedback | SetpointFeedback):
            return None
        record = PlanRecord(step, reason, late=True, source="feedback", loaded=self.record.loaded)
        parts = feedback.rest(applied), self.inputs[applied:], 0, self.began_at
        return ActivePlan(record, self.model, *parts, solver_state=self.solver_state)

    def to_dict(self) -> dict[str, Any]:
        """Without the model."""
        parts = {"record": vars(self.record), "policy": self.policy.to_dict(), "model": None}
        anew = dict.fromkeys(["stand_in", "looked_ahead_at", "ahead"])  # a resumed run plans again
        return vars(self) | parts | anew | {"tube": self.tube and vars(self.tube)}
