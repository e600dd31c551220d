"""The mean trajectory for a batch of input sequences, differentiable in the inputs."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from local_torch import compiled
from local_torch.checks import Array
from local_torch.control.feedback import Feedback
from local_torch.dynamics.dynamics import Dynamics

_ROUNDING = 1e-12  # a warm start at an input limit lies this near to it, on either side


def mean_rollout(
    dynamics: Dynamics,
    state: Array,
    inputs: Tensor,
    feedback: Feedback | None = None,
    previous: Array | None = None,
) -> Tensor:
    """(batch, horizon, inputs) -> (batch, horizon + 1, states + inputs).

    Row t holds the state at step t and the input applied there; the last row repeats the last
    input. The backward pass is the adjoint recursion.

    The gain of a `feedback` adds to the inputs, and the sum is clipped, counting from `previous`.
    """
    return _Rollout.apply(inputs, dynamics, state, feedback, previous)


class _Rollout(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        inputs: Tensor,
        dynamics: Dynamics,
        state: Array,
        feedback: Feedback | None,
        previous: Array | None,
    ) -> Tensor:
        states, passes = len(state), []

        def feed_back(points: Array) -> None:
            nonlocal previous
            assert feedback is not None
            wanted = points[:, states:] + feedback.push(dynamics, points[:, :states])
            points[:, states:] = previous = dynamics.problem.clipped(wanted, previous)
            passes.append(
                np.abs(previous - wanted) <= _ROUNDING * dynamics.problem.inputs.half_width
            )

        is_tracked = inputs.requires_grad
        points, ctx.jacobians = dynamics.rolled_out(
            state, inputs.detach().numpy(), is_tracked, None if feedback is None else feed_back
        )
        ctx.shifts = dynamics.problem.regressors.shifts
        ctx.gain = np.empty((0, states)) if feedback is None else np.array(feedback.gain, order="C")
        ctx.passes = np.array(passes, dtype=float, ndmin=3)
        return torch.from_numpy(points.swapaxes(0, 1).copy())

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        adjoint, states = gradient.numpy().swapaxes(0, 1).copy(), ctx.gain.shape[1]
        adjoint[-2, :, states:] += adjoint[-1, :, states:]
        compiled.pull_back(adjoint, ctx.jacobians, ctx.shifts, ctx.gain, ctx.passes)
        return torch.from_numpy(adjoint[:-1, :, states:].swapaxes(0, 1)), None, None, None, None
