"""The dynamics on tensors, differentiable to any order and under `torch.func`."""

import torch
from torch import Tensor

from local_torch.dynamics.branching import missed_variance
from local_torch.dynamics.dynamics import Dynamics
from local_torch.dynamics.propagation import (
    following,
    jacobian_of_tensor,
    linearised_of_tensors,
    padded,
)
from local_torch.numerics.transforms import outside_transforms

_CHUNK = 4096
_NEWTON_STEPS, _DAMPING = 5, 1e-12  # towards the input of a plant at rest


def predict(dynamics: Dynamics, points: Tensor) -> tuple[Tensor, Tensor]:
    """(..., width) -> the next state's mean and deviation without noise, both (..., states)."""
    regressors, rows = dynamics.problem.regressors, points.reshape(-1, points.shape[-1])
    priors = dynamics.prior.of_tensor(points).reshape(-1, regressors.outputs)
    pairs = zip(rows.split(_CHUNK), priors.split(_CHUNK), strict=True)
    chunks = [dynamics.posterior.predicted(*pair) for pair in pairs]
    shape = (*points.shape[:-1], regressors.outputs)
    mean, variance = (torch.cat(parts).reshape(shape) for parts in zip(*chunks, strict=True))
    return following(regressors, points, mean), padded(regressors, variance.sqrt())


def jacobian(dynamics: Dynamics, points: Tensor, is_tracked: bool) -> Tensor:
    """The Jacobian of the mean: (..., width) -> (..., states, width)."""
    rows = points.reshape(-1, points.shape[-1])
    if is_tracked:
        slopes = jacobian_of_tensor(dynamics.prior, dynamics.posterior, rows, halts=True)
    else:
        slopes = torch.tensor(
            outside_transforms(lambda z: dynamics.halting.jacobian(z.numpy()), rows)
        )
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
        drift = predict(dynamics, problem.regressors.at_rest(row))[0][:count] - outputs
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
    prior, posterior = dynamics.prior, dynamics.posterior
    if is_tracked:
        means, covariances = linearised_of_tensors(prior, posterior, state, plan)
    else:
        batches = outside_transforms(
            lambda x, u: dynamics.halting.propagate(x.numpy(), u.numpy()[None]), state, plan
        )
        means, covariances = (torch.from_numpy(batch[0]) for batch in batches)
    return means[1:], covariances[1:] + missed_variance(prior, posterior, means, plan).diag_embed()
