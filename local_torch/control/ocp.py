"""The optimal control problem of one plan, as both of its solvers read it.

    minimise     a cost of the trajectory
    subject to   the mean model, from the predictor's state
                 inputs that the predictor admits: limits, rates, levels and holds
                 mean readings within a corridor

`mpc` solves it for any torch cost, by autograd from many starts. `tracking/rti` solves it for a
controller's `Objective`, by Gauss-Newton steps from one.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from local_torch.checks import Array
from local_torch.control.feedback import Feedback
from local_torch.control.prediction import Predictor
from local_torch.control.safety.chance import ChanceConstraint
from local_torch.problem.regions import Box

# Plans aim this far inside, in half widths of the region, so that the next plan finds room.
CUSHION = 0.02


@dataclass(frozen=True)
class Solution:
    inputs: Array  # (horizon, inputs)
    cost: float
    risk: float | None = None  # under limits: the largest chance of being outside at a step
    shortfall: float = 0.0  # see `ConstraintCheck`


@dataclass(frozen=True)
class ControlProblem:
    predictor: Predictor
    horizon: int
    safety: float
    open_steps: int | None = None  # after which new plans correct errors, so margins stop growing
    feedback: Feedback | None = None  # that pre-stabilises the plans
    allowed: Box | None = None  # the outputs that the model has earned, if not all

    @cached_property
    def chance(self) -> ChanceConstraint | None:
        dynamics = self.predictor.dynamics
        if (limits := dynamics.problem.limits) is None:
            return None
        return ChanceConstraint(dynamics, limits, self.safety)

    @property
    def scale(self) -> Array:
        """(outputs,): the half widths of the region."""
        return self.predictor.dynamics.scale[: self.predictor.dynamics.problem.output_dim]

    @cached_property
    def cushion(self) -> Array:
        """(horizon, outputs). It grows over the open steps."""
        shares = np.minimum(np.arange(1, self.horizon + 1) / (self.open_steps or 1), 1)
        return shares[:, None] * CUSHION * self.scale

    def corridor(self, margins: Array | None) -> Array | None:
        """The lowest and the highest mean readings, (2, ..., horizon, outputs), if bounded.

        They keep the limits by the chance constraint's `margins`, if those are given. As far as
        that leaves room, they stay among those `allowed`, and short of the proven end stops, where
        data would be set aside. Angles are on the turn that `Problem.near_limits` gives them.
        """
        dynamics, bounds = self.predictor.dynamics, []
        if margins is not None and (limits := dynamics.problem.limits) is not None:
            bounds.append((limits.low, limits.high, margins))
        if self.allowed is not None:
            bounds.append((self.allowed.low, self.allowed.high, np.zeros(1)))
        if (stops := dynamics.posterior.extrapolation.proven_stops) is not None:
            turned = dynamics.problem.near_limits(np.nan_to_num(ends := stops.bounds))
            low, high = np.where(np.isfinite(ends), turned, ends)
            bounds.append((low, high, np.zeros(1)))
        corridor = None
        for low, high, kept in bounds:
            kept = np.fmin(kept + self.cushion, (high - low) / 2)
            ends = np.array([low + kept, high - kept])
            corridor = ends if corridor is None else np.array([end.clip(*corridor) for end in ends])
        return corridor

    def excess(self, corridor: Array, trajectories: Array) -> Array:
        """(batch, horizon, outputs): beyond a corridor, in half widths of the region."""
        readings = trajectories[:, 1:, : len(self.scale)]
        readings = self.predictor.dynamics.problem.near_limits(readings)
        return (readings - np.minimum(np.maximum(readings, corridor[0]), corridor[1])) / self.scale
