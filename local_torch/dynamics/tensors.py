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


def rollout(
    dynamics: Dynamics, state: Tensor, plan: Tensor, method: str, is_tracked: bool
) -> tuple[Tensor, Tensor]:
    """(states,), (steps, inputs) -> means (steps, states), covariances (steps, states, states)."""
    prior, posterior = dynamics.prior, dynamics.posterior
    if method == "moments":
        exact = state.new_zeros(len(state), len(state))
        means, covariances = dynamics.moment_matching(state, plan, exact)
        return means[1:], covariances[1:]
    if is_tracked:
        means, covariances = linearised_of_tensors(prior, posterior, state, plan)
    else:
        batches = outside_transforms(
            lambda x, u: dynamics.halting.propagate(x.numpy(), u.numpy()[None], method), state, plan
        )
        means, covariances = (torch.from_numpy(batch[0]) for batch in batches)
    return means[1:], covariances[1:] + missed_variance(prior, posterior, means, plan).diag_embed()
