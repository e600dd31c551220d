"""The extension point for ways of choosing inputs."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

from local_torch.checks import Array
from local_torch.control.mpc import Situation
from local_torch.control.policies import SetpointFeedback
from local_torch.model.model import Model
from local_torch.problem import Problem
from local_torch.settings import Settings


@dataclass(frozen=True)
class Plan:
    """A strategy's answer. Only `inputs`, of shape (steps, inputs), is required."""

    inputs: Array
    target: Array | None = None
    information: float | None = None
    risk: float | None = None
    target_seconds: float = 0.0
    warning: str | None = None  # only a strategy's first warning reaches the user
    # Arrays and plain values for the next plan, which gets them in `Situation.solver_states`.
    solver_state: dict[str, Any] | None = None
    is_provisional: bool = False  # `Situation.answer_by` has cut the search short
    stand_in: SetpointFeedback | None = None  # under a deadline, for when the next plan is late


class Strategy(ABC):
    """Chooses inputs. It keeps no state between plans: it is saved as its dataclass fields."""

    default_horizon: ClassVar[int] = 10
    default_inputs_per_plan: ClassVar[int] = 3
    # Without a model there is no warm-up and no replanning, and a plan is applied whole.
    uses_model: ClassVar[bool] = True
    # Whether the disturbance estimate is added to the model, for offset-free control. Such a
    # strategy is a controller: only those of its steps are learnt at which the model is unsure.
    allows_for_loads: ClassVar[bool] = False
    # Whether it heeds `Situation.answer_by`, so that under a deadline `ask` itself can plan.
    is_real_time: ClassVar[bool] = False

    def _check_against(self, problem: Problem) -> None:  # noqa: B027
        """Raise LocalTorchError if the options do not fit the problem."""

    def _inputs_per_plan(self, problem: Problem) -> int:
        return self.default_inputs_per_plan

    @abstractmethod
    def plan(self, situation: Situation) -> Plan:
        """The next inputs. The explorer makes them admissible, and fills in the disturbances."""

    def stand_in(self, situation: Situation) -> SetpointFeedback | None:
        """Under a deadline: feedback for the steps until its first plan is ready, made at once."""
        return None

    def review(
        self, model: Model, settings: Settings, target: Array, visited: Array
    ) -> tuple[float | None, float | None]:
        """For a plan with a target: the information obtained, and a bound on what was lost."""
        return None, None
