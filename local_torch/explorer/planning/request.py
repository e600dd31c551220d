"""What a plan is made from."""

from dataclasses import dataclass
from typing import Any

from local_torch.checks import Array
from local_torch.estimation.belief import Belief
from local_torch.explorer.planning.active import ActivePlan
from local_torch.learning.data import Data
from local_torch.model.model import Model


@dataclass(frozen=True)
class Request:
    """A snapshot of the explorer. A plan is a function of it, whichever thread makes it."""

    model: Model  # the latest one built, possibly behind the data
    known: Model  # the one that the estimator uses, which a plan without a model hands on
    data: Data
    belief: Belief
    forecast: Array | None  # of the disturbances
    previous_input: Array | None
    reason: str
    asked: int  # steps since the strategy began
    is_warm: bool  # whether the plant has followed a plan before
    meanwhile: ActivePlan | None = None  # what the plant is executing
    backup_state: Array | None = None  # of a backup controller with memory
    lead: int = 0  # for how many more steps it does so before the plan begins
    answer_by: float | None = None  # by the clock; such a plan takes `model` as it is
    may_refit: bool = True  # unless another thread sees to that
    proposal: ActivePlan | None = None  # one that a worker has searched for, to start from as well
    found_at: int | None = None  # the last transition whose input someone else chose
    is_cautious: bool = False  # see `Progress`
    proven_at: float = 0  # the step before which it only probes; infinite while that is open

    @property
    def step(self) -> int:
        """At which the plan begins."""
        return len(self.data) + self.lead

    @property
    def found_input(self) -> Array | None:
        if self.found_at is None:
            return None
        return self.data.points[self.found_at, self.model.problem.regressors.size :]

    @property
    def since_found(self) -> Data:
        return self.data[0 if self.found_at is None else self.found_at + 1 :]

    @property
    def locked(self) -> Array | None:
        """Under `min_hold`: see `Levels.locked_after`."""
        problem = self.model.problem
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
