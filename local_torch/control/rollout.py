"""The mean trajectory for a batch of input sequences, differentiable in the inputs."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from local_torch.checks import Array
from local_torch.control.feedback import Feedback
from local_torch.dynamics.dynamics import Dynamics


def mean_rollout(
    dynamics: Dynamics,
    state: Array,
    inputs: Tensor,
    feedback: Feedback | None = None,
    previous: Array | None = None,
) -> Tensor:
    """(batch, horizon, inputs) -> (batch, horizon + 1, states + inputs).

    Row t holds the state at step t and the input applied there; the last row repeats the last
    input. The backward pass is the adjoint recursion, with all Jacobians from one call:
    `adjoint[t] = gradient[t] + [A_t, B_t]' adjoint[t + 1, :states]`.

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
        batch, horizon, width = inputs.shape
        states = len(state)
        points = np.empty((horizon + 1, batch, states + width))
        points[0, :, :states] = state
        points[:-1, :, states:] = inputs.detach().numpy().swapaxes(0, 1)
        ctx.feedback, ctx.unclipped = feedback, []
        for step in range(horizon):
            if feedback is not None:
                wanted = points[step, :, states:] + feedback.push(
                    dynamics, points[step, :, :states]
                )
                points[step, :, states:] = previous = dynamics.problem.clipped(wanted, previous)
                ctx.unclipped.append(previous == wanted)
            points[step + 1, :, :states] = dynamics.step(points[step])
        points[-1, :, states:] = points[-2, :, states:]
        ctx.dynamics, ctx.points = dynamics, points
        return torch.from_numpy(points.swapaxes(0, 1).copy())

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        visited, states = ctx.points[:-1], ctx.dynamics.problem.regressors.size
        jacobians = ctx.dynamics.jacobian(visited.reshape(-1, visited.shape[-1]))
        jacobians = jacobians.reshape(*visited.shape[:2], states, -1)
        adjoint = gradient.numpy().swapaxes(0, 1).copy()
        adjoint[-2, :, states:] += adjoint[-1, :, states:]
        for step in reversed(range(len(visited))):
            adjoint[step] += np.vecmat(adjoint[step + 1, :, :states], jacobians[step])
            if ctx.feedback is not None:
                adjoint[step, :, states:] *= ctx.unclipped[step]
                adjoint[step, :, :states] += adjoint[step, :, states:] @ ctx.feedback.gain
        return torch.from_numpy(adjoint[:-1, :, states:].swapaxes(0, 1)), None, None, None, None
