"""The dynamics on tensors, differentiable to any order and under `torch.func`."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from local_torch.dynamics.branching import missed_variance
from local_torch.dynamics.dynamics import Dynamics
from local_torch.dynamics.propagation import following
from local_torch.numerics.arrays import CHUNK
from local_torch.numerics.transforms import outside_transforms

_NEWTON_STEPS, _DAMPING = 5, 1e-12  # towards the input of a plant at rest


def _quickest(function: Callable[..., Any], is_tracked: bool, *tensors: Tensor) -> list[Tensor]:
    """Its results, by way of arrays unless the tensors are tracked."""
    if is_tracked:
        return function(*tensors)
    results = outside_transforms(lambda *plain: function(*(t.numpy() for t in plain)), *tensors)
    return [torch.tensor(result) for result in results]


def predict(dynamics: Dynamics, points: Tensor) -> tuple[Tensor, Tensor]:
    """(..., width) -> the next state's mean and deviation without noise, both (..., states)."""
    regressors, rows = dynamics.problem.regressors, points.reshape(-1, points.shape[-1])
    chunks = [dynamics.posterior.predicted(z, dynamics.prior(z)) for z in rows.split(CHUNK)]
    shape = (*points.shape[:-1], regressors.outputs)
    mean, std = (torch.cat(parts).reshape(shape) for parts in zip(*chunks, strict=True))
    return following(regressors, points, mean), following(regressors, torch.zeros_like(points), std)


def jacobian(dynamics: Dynamics, points: Tensor, is_tracked: bool) -> Tensor:
    """The Jacobian of the mean: (..., width) -> (..., states, width)."""
    rows = points.reshape(-1, points.shape[-1])
    (slopes,) = _quickest(lambda z: [dynamics.halting.jacobian(z)], is_tracked, rows)
    return slopes.reshape(*points.shape[:-1], *slopes.shape[1:])


def jacobian_at_rest(dynamics: Dynamics, rows: Tensor, is_tracked: bool) -> Tensor:
    """With the past moving along: (..., outputs + inputs) -> (..., outputs, outputs + inputs)."""
    regressors = dynamics.problem.regressors
    slopes = jacobian(dynamics, regressors.at_rest(rows), is_tracked)[..., : regressors.outputs, :]
    return slopes @ regressors.at_rest(torch.eye(rows.shape[-1], dtype=rows.dtype)).mT


def resting_input(dynamics: Dynamics, outputs: Tensor, first: Tensor, is_tracked: bool) -> Tensor:
    """The input that comes nearest to holding the outputs, under the disturbances in `first`."""
    problem, count = dynamics.problem, len(outputs)
    scale = torch.tensor(dynamics.scale[: len(problem.region)])
    reach = scale[count:] * torch.tensor(problem.settable)
    low, high = torch.tensor(problem.inputs.low), torch.tensor(problem.inputs.high)
    inputs = torch.where(reach > 0, torch.tensor(problem.reachable_region.centre[count:]), first)
    for _ in range(_NEWTON_STEPS):
        row = torch.cat([outputs, inputs])
        drift = dynamics.halting.step(problem.regressors.at_rest(row)[None])[0, :count] - outputs
        slopes = (
            jacobian_at_rest(dynamics, row, is_tracked)[:, count:] * reach / scale[:count, None]
        )
        normal = slopes.mT @ slopes + _DAMPING * torch.eye(len(reach), dtype=reach.dtype)
        move = reach * torch.linalg.solve(normal, slopes.mT @ (drift / scale[:count]))
        inputs = torch.where(reach > 0, (inputs - move).clamp(low, high), inputs)
    return inputs


def rollout(
    dynamics: Dynamics, state: Tensor, plan: Tensor, is_tracked: bool
) -> tuple[Tensor, Tensor]:
    """(states,), (steps, inputs) -> means (steps, states), covariances (steps, states, states)."""
    (means,), (covariances,) = _quickest(dynamics.halting.propagate, is_tracked, state, plan[None])
    return means[1:], covariances[1:] + missed_variance(dynamics.halting, means, plan).diag_embed()
