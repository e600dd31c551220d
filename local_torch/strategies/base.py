"""The extension point for ways of choosing inputs."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from local_torch.checks import Array
from local_torch.control.feedback import Feedback
from local_torch.control.forecast import Outlook
from local_torch.control.mpc import Cost, Mpc, Solution
from local_torch.control.prediction import Origin
from local_torch.model.model import Model
from local_torch.problem import Problem
from local_torch.settings import Settings


@dataclass(frozen=True)
class Situation:
    """All that a strategy may look at to make one plan."""

    problem: Problem
    settings: Settings
    model: Model
    state: Array  # the model's; filtered, if the sensors are noisy
    horizon: int
    rng: np.random.Generator  # the only source of randomness, so that runs repeat and resume
    previous_input: Array | None = None
    warm_start: Array | None = None  # the unused rest of the last plan
    covariance: Array | None = None  # of the state, unless it is known exactly
    outlook: Outlook | None = None  # for the disturbances, if the problem has any
    feedback: Feedback | None = None  # the fallback, linearised
    step: int = 0  # how many inputs this strategy has been asked for before the plan begins
    length: int = 1  # how many of the plan's inputs are applied, at most
    corrected_from: int | None = None  # see `ChanceConstraint`

    @property
    def origin(self) -> Origin:
        return Origin(self.model, self.state, self.covariance, self.previous_input, self.outlook)

    def solve(self, cost: Cost, evaluations: int | None = None) -> Solution:
        """Run the MPC on `cost`: points (batch, horizon, states + inputs) -> costs (batch,)."""
        parts = self.settings, self.horizon, self.rng, self.warm_start, self.feedback
        return Mpc(self.origin, *parts, self.corrected_from).solve(cost, evaluations)


@dataclass(frozen=True)
class Plan:
    """A strategy's answer. Only `inputs`, of shape (steps, inputs), is required."""

    inputs: Array
    target: Array | None = None
    information: float | None = None
    risk: float | None = None
    target_seconds: float = 0.0
    warning: str | None = None  # the user gets the first of them


class Strategy(ABC):
    """Chooses inputs. It keeps no state between plans: it is saved as its dataclass fields."""

    default_horizon: ClassVar[int] = 10
    default_inputs_per_plan: ClassVar[int] = 3
    # Without a model there is no warm-up and no replanning, and a plan is applied whole.
    uses_model: ClassVar[bool] = True
    # Whether its model is corrected by what that has missed in the last steps.
    allows_for_loads: ClassVar[bool] = False

    def _check_against(self, problem: Problem) -> None:  # noqa: B027
        """Raise LocalTorchError if the options do not fit the problem."""

    @abstractmethod
    def plan(self, situation: Situation) -> Plan:
        """The next inputs. The explorer makes them admissible, and fills in the disturbances."""

    def review(
        self, model: Model, settings: Settings, target: Array, visited: Array
    ) -> tuple[float | None, float | None]:
        """For a plan with a target: the information obtained, and a bound on what was lost."""
        return None, None
