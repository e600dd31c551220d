"""The mean trajectory for a batch of input sequences, differentiable in the inputs."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from local_torch.checks import Array
from local_torch.model.model import Model


def mean_rollout(model: Model, state: Array, inputs: Tensor) -> Tensor:
    """(batch, horizon, inputs) -> (batch, horizon + 1, states + inputs).

    Row t holds the state at step t and the input applied there; the last row repeats the last
    input. The backward pass is the adjoint recursion, with all Jacobians from one call.
    """
    return _Rollout.apply(inputs, model, state)


class _Rollout(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, inputs: Tensor, model: Model, state: Array) -> Tensor:
        batch, horizon, width = inputs.shape
        states = len(state)
        points = np.empty((horizon + 1, batch, states + width))
        points[0, :, :states] = state
        points[:-1, :, states:] = inputs.detach().numpy().swapaxes(0, 1)
        points[-1, :, states:] = points[-2, :, states:]
        for step in range(horizon):
            points[step + 1, :, :states] = model.step(points[step])
        ctx.model, ctx.points = model, points
        return torch.from_numpy(points.swapaxes(0, 1).copy())

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        visited, states = ctx.points[:-1], ctx.model.problem.window.size
        jacobians = ctx.model.jacobian(visited.reshape(-1, visited.shape[-1]))
        jacobians = jacobians.reshape(*visited.shape[:2], states, -1)
        adjoint = gradient.numpy().swapaxes(0, 1).copy()
        adjoint[-2, :, states:] += adjoint[-1, :, states:]
        for step in reversed(range(len(visited))):
            adjoint[step] += np.vecmat(adjoint[step + 1, :, :states], jacobians[step])
        return torch.from_numpy(adjoint[:-1, :, states:].swapaxes(0, 1)), None, None
