"""What a plan is made from."""

from dataclasses import dataclass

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
    lead: int = 0  # for how many more steps it does so before the plan begins

    @property
    def step(self) -> int:
        """At which the plan begins."""
        return len(self.data) + self.lead

    @property
    def warm_start(self) -> Array | None:
        active = self.meanwhile
        return None if active is None else active.inputs[self.step - active.record.step :]
