"""The optimal control problem of one plan, as both of its solvers read it.

    minimise     a cost of the trajectory
    subject to   the mean model, from the predictor's state
                 inputs that the predictor admits: limits, rates, levels, holds and constraints
                 the means of the readings, and of the constraints on them, within a corridor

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
from local_torch.problem.bounds import Bounds, beyond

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
    seen: Array | None = None  # (2, quantities): their range in the data, if that holds plans back

    @cached_property
    def chance(self) -> ChanceConstraint | None:
        is_limited = self.predictor.dynamics.problem.is_limited
        return ChanceConstraint(self.predictor, self.safety) if is_limited else None

    @property
    def bounds(self) -> Bounds:
        """Those of the corridor's quantities."""
        return self.predictor.dynamics.problem.output_bounds

    @cached_property
    def scale(self) -> Array:
        """(quantities,): what a half width of the region makes of each."""
        return self.bounds.scale(self.predictor.dynamics.scale)

    @cached_property
    def cushion(self) -> Array:
        """(horizon, quantities). It grows over the open steps."""
        shares = np.minimum(np.arange(1, self.horizon + 1) / (self.open_steps or 1), 1)
        return shares[:, None] * CUSHION * self.scale

    def corridor(self, margins: Array | None) -> Array | None:
        """The lowest and the highest means, (2, ..., horizon, quantities), if bounded.

        They keep the bounds by the chance constraint's `margins`, if those are given. As far as
        that leaves room, they go at most halfway there from what was `seen`, and stay short of the
        proven end stops, where data would be set aside. Angles are on the turn that
        `Problem.near_limits` gives them.
        """
        dynamics, bounds = self.predictor.dynamics, []
        limits = self.bounds.ends_along(self.predictor.elapsed, self.horizon)
        if margins is not None and self.chance is not None:
            bounds.append((limits, margins))
        if self.seen is not None:
            bounds.append(((self.seen[:, None].clip(*limits) + limits) / 2, np.zeros(1)))
        if (stops := dynamics.posterior.extrapolation.proven_stops) is not None:
            turned = dynamics.problem.near_limits(np.nan_to_num(ends := stops.bounds))
            free = np.outer([-np.inf, np.inf], np.ones(len(self.bounds) - self.bounds.outputs))
            bounds.append((np.c_[np.where(np.isfinite(ends), turned, ends), free], np.zeros(1)))
        corridor = None
        for (low, high), kept in bounds:
            kept = np.fmin(kept + self.cushion, (high - low) / 2)
            ends = np.array([low + kept, high - kept])
            corridor = ends if corridor is None else np.array([end.clip(*corridor) for end in ends])
        return corridor

    def excess(self, corridor: Array, trajectories: Array, bounds: Bounds | None = None) -> Array:
        """(batch, horizon, quantities): beyond a corridor, or these bounds' own, in their scale."""
        bounds, dynamics = bounds or self.bounds, self.predictor.dynamics
        inputs = trajectories[:, :-1, dynamics.problem.regressors.size :]
        return beyond(bounds.along(trajectories, inputs), corridor) / bounds.scale(dynamics.scale)
