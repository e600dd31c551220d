"""The mean trajectory for a batch of plans, and costs along it, differentiable in the plans."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from local_torch import compiled
from local_torch.checks import Array
from local_torch.control.feedback import Feedback
from local_torch.dynamics.dynamics import Dynamics
from local_torch.numerics.analytic import Differentiated

# A cost of the trajectory. Its gradient may end early, where the later rows do not count.
Term = Callable[[Array], Differentiated]

_ROUNDING = 1e-12  # a warm start at an input limit lies this near to it, on either side


@dataclass(frozen=True)
class Rollout:
    """From `state`, under the inputs `offset + span * plans`.

    The gain of a `feedback` adds to the inputs, and the sum is clipped, counting from `previous`.
    """

    dynamics: Dynamics
    state: Array
    offset: Array | float = 0.0
    span: Array | float = 1.0
    feedback: Feedback | None = None
    previous: Array | None = None

    def __call__(self, plans: Tensor, terms: Sequence[Term] = ()) -> tuple[Tensor, Tensor]:
        """(batch, horizon, inputs) -> (batch, horizon + 1, states + inputs), and (batch,).

        Row t holds the state at step t and the input applied there; the last row repeats the last
        input. The second result is the sum of `terms`. All of it is one node of the autograd graph,
        whose backward pass is the adjoint recursion, since a node costs more than its arithmetic.
        """
        return _Rollout.apply(plans, self, terms)


class _Rollout(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, plans: Tensor, rollout: Rollout, terms: Sequence[Term]
    ) -> tuple[Tensor, Tensor]:
        dynamics, feedback, previous = rollout.dynamics, rollout.feedback, rollout.previous
        states, passes = len(rollout.state), []

        def feed_back(points: Array) -> None:
            nonlocal previous
            assert feedback is not None
            wanted = points[:, states:] + feedback.push(dynamics, points[:, :states])
            points[:, states:] = previous = dynamics.problem.actuators.clipped(wanted, previous)
            passes.append(
                np.abs(previous - wanted) <= _ROUNDING * dynamics.problem.inputs.half_width
            )

        inputs = rollout.offset + rollout.span * plans.detach().numpy()
        points, ctx.jacobians = dynamics.rolled_out(
            rollout.state, inputs, plans.requires_grad, None if feedback is None else feed_back
        )
        trajectory = points.swapaxes(0, 1).copy()
        found = [term(trajectory) for term in terms]
        ctx.rollout, ctx.passes, ctx.shape = rollout, passes, points.shape
        ctx.gradients = [gradient for _, gradient in found]
        ctx.set_materialize_grads(False)
        costs = sum((value for value, _ in found), np.zeros(len(inputs)))
        return torch.from_numpy(trajectory), torch.from_numpy(costs)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(
        ctx: Any, by_trajectory: Tensor | None, by_costs: Tensor | None
    ) -> tuple[Tensor, None, None]:
        rollout, adjoint = ctx.rollout, np.zeros(ctx.shape)
        by_plan, states = adjoint.swapaxes(0, 1), len(rollout.state)
        if by_costs is not None:
            for part in (gradient() for gradient in ctx.gradients):
                by_plan[:, : part.shape[1]] += part
            adjoint *= by_costs.numpy()[:, None]
        if by_trajectory is not None:
            by_plan += by_trajectory.numpy()
        adjoint[-2, :, states:] += adjoint[-1, :, states:]
        gain = np.empty((0, states)) if rollout.feedback is None else rollout.feedback.gain
        shifts = rollout.dynamics.problem.regressors.shifts
        passes = np.array(ctx.passes, dtype=float, ndmin=3)
        compiled.pull_back(adjoint, ctx.jacobians, shifts, np.ascontiguousarray(gain), passes)
        return torch.from_numpy(by_plan[:, :-1, states:] * rollout.span), None, None
