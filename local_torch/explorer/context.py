"""All that a plan or an input is made from."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from local_torch.checks import Array
from local_torch.control.forecast import Outlook, filled
from local_torch.control.prediction import Predictor
from local_torch.dynamics.dynamics import Dynamics
from local_torch.estimation.belief import Belief
from local_torch.estimation.kalman import Estimate
from local_torch.explorer.active import ActivePlan
from local_torch.learning.data import Data
from local_torch.model.model import Model
from local_torch.problem import Problem


@dataclass(frozen=True)
class Context:
    """A snapshot of the loop. A plan is a function of it, whichever thread makes it."""

    model: Model  # the latest one built, possibly behind the data
    known: Model  # the one that the estimator uses, which a plan without a model hands on
    data: Data
    belief: Belief
    forecast: Array | None  # of the disturbances
    previous_input: Array | None
    backup_state: Array | None  # of a backup controller with memory
    meanwhile: ActivePlan | None  # what the plant is executing
    asked: int  # steps since the strategy began
    elapsed: int  # steps of the problem's schedules
    is_warm: bool  # whether the plant has followed a plan before
    is_updated: bool  # whether the problem or its structure has changed at this step
    found_at: int | None  # the last transition whose input someone else chose
    is_cautious: bool  # see `Progress`
    proven_at: float  # the step before which it only probes; infinite while that is open
    reason: str = "scheduled"
    # The rest is for a deadline.
    lead: int = 0  # the steps for which `meanwhile` goes on before the plan begins
    answer_by: float | None = None  # by the clock; such a plan takes `model` as it is
    may_refit: bool = True  # unless another thread sees to that
    proposal: ActivePlan | None = None  # one that a worker has searched for, to start from as well

    def but(self, **fields: Any) -> "Context":
        """`replace`, without the copy where nothing changes, as at most steps."""
        is_same = all(getattr(self, name) is value for name, value in fields.items())
        return self if is_same else replace(self, **fields)

    @property
    def problem(self) -> Problem:
        return self.model.problem

    @property
    def reading(self) -> Array:
        """With the estimate in place of one that is not believed."""
        return self.belief.estimate.reading

    @property
    def step(self) -> int:
        """At which the plan begins."""
        return len(self.data) + self.lead

    @property
    def found_input(self) -> Array | None:
        if self.found_at is None:
            return None
        return self.data.points[self.found_at, self.problem.regressors.size :]

    @property
    def since_found(self) -> Data:
        return self.data[0 if self.found_at is None else self.found_at + 1 :]

    @cached_property
    def locked(self) -> Array | None:
        """Under `min_hold`: see `Levels.locked_after`."""
        problem = self.problem
        if not problem.min_hold or self.previous_input is None:
            return None
        return problem.levels.locked_after(self.data.points[:, problem.regressors.size :])

    @property
    def solver_states(self) -> tuple[dict[str, Any], ...]:
        plans = self.meanwhile, self.proposal
        return tuple(p.solver_state for p in plans if p is not None and p.solver_state is not None)

    @property
    def warm_start(self) -> Array | None:
        active = self.meanwhile
        return None if active is None else active.inputs[self.step - active.record.step :]

    def dynamics_under(self, estimate: Estimate) -> Dynamics:
        """With its disturbance, if it has one."""
        if estimate.offset is None:
            return self.known.learnt.dynamics
        return self.known.learnt.for_control().dynamics.plus(estimate.offset)

    def predictor(self, estimate: Estimate, steps: int) -> Predictor:
        """For inputs of which `steps` are applied before the disturbances are read again."""
        learnt = self.known.learnt
        outlook = None if self.forecast is None else Outlook.of(learnt, self.forecast, steps)
        return Predictor(
            self.dynamics_under(estimate),
            estimate.state,
            estimate.covariance if estimate.covariance.any() else None,
            self.previous_input,
            outlook,
            self.locked,
            backup_state=self.backup_state,
            cautious_steps=steps + self.problem.regressors.span,
            elapsed=self.elapsed,
        )

    def admissible(self, wanted: Array) -> Array:
        """(..., inputs) as the actuators can take them, with the disturbances filled in."""
        wanted = filled(self.problem, wanted[..., np.newaxis, :], self.forecast)[..., 0, :]
        return self.problem.actuators.admissible_step(
            wanted, self.previous_input, self.locked, self.elapsed
        )[0]

    def wanted_by(self, active: ActivePlan) -> Array:
        """The plan's admissible input for this step."""
        applied = len(self.data) - active.record.step
        return self.admissible(
            active.policy.input(applied, self.belief.estimate, self.backup_state)
        )
