"""Carries a Gaussian belief about the state along a sequence of inputs, by linearisation.

The mean follows the mean model, at whose points the Jacobians and the model's variance are
taken. The model's errors at different steps are taken to be independent.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from local_torch.checks import Array
from local_torch.model.prior import Prior
from local_torch.posterior.posterior import Posterior
from local_torch.window import Window


def linearised(
    prior: Prior, posterior: Posterior, state: Array, plans: Array, covariance: Array
) -> tuple[Array, Array]:
    """Means (batch, steps + 1, states) and covariances (batch, steps + 1, states, states)."""
    (batch, steps, _), states = plans.shape, len(state)
    window = posterior.features.problem.window
    means = np.empty((batch, steps + 1, states))
    means[:, 0] = state
    with np.errstate(all="ignore"):
        for step in range(steps):
            points = np.concatenate([means[:, step], plans[:, step]], axis=-1)
            means[:, step + 1] = window.following(points, prior(points) + posterior.mean(points))
        rows = np.concatenate([means[:, :-1], plans], axis=-1).swapaxes(0, 1)
        rows = rows.reshape(steps * batch, rows.shape[-1])
        slopes = prior.jacobian(rows) + posterior.mean_jacobian(rows)
        slopes = window.following_slopes(slopes)[..., :states]
        readings = means[:, 1:, : window.outputs].swapaxes(0, 1).reshape(-1, window.outputs)
        fresh = posterior.variance(rows) + posterior.doubted(rows, readings) + posterior.noise
        fresh = window.padded(fresh)[..., None] * np.eye(states)
        shape = (steps, batch, states, states)
        start = np.broadcast_to(covariance, shape[1:])
        covariances = _carried(start, slopes.reshape(shape), fresh.reshape(shape))
    return means, np.stack(covariances, axis=1)


def linearised_of_tensors(
    prior: Prior, posterior: Posterior, state: Tensor, plan: Tensor
) -> tuple[Tensor, Tensor]:
    """The same for one plan from an exact state, without the batch, and differentiable."""
    means, states = [state], len(state)
    for inputs in plan:
        point = torch.cat([means[-1], inputs])[None]
        means.append(_mean_step(prior, posterior, point)[0])
    rows = torch.cat([torch.stack(means)[:-1], plan], dim=-1)
    slopes = jacobian_of_tensor(prior, posterior, rows)[..., :states]
    fresh = posterior.predicted(rows, prior.of_tensor(rows))[1] + torch.tensor(posterior.noise)
    fresh = padded(posterior.features.problem.window, fresh).diag_embed()
    start = state.new_zeros(states, states)
    return torch.stack(means), torch.stack(_carried(start, slopes, fresh))


def jacobian_of_tensor(prior: Prior, posterior: Posterior, rows: Tensor) -> Tensor:
    """Of the mean model: (rows, states, states + inputs)."""

    def summed(points: Tensor) -> Tensor:
        return _mean_step(prior, posterior, points).sum(0)

    return torch.func.jacrev(summed)(rows).transpose(0, 1)


def _mean_step(prior: Prior, posterior: Posterior, points: Tensor) -> Tensor:
    readings = prior.of_tensor(points) + posterior.mean_of_tensor(points)
    return following(posterior.features.problem.window, points, readings)


def following(window: Window, points: Tensor, readings: Tensor) -> Tensor:
    """`Window.following` for tensors."""
    return torch.cat([readings, points[..., window.shifted]], dim=-1) if window.span else readings


def padded(window: Window, per_output: Tensor) -> Tensor:
    """`Window.padded` for tensors."""
    return torch.nn.functional.pad(per_output, (0, window.size - window.outputs))


def _carried(start: Any, slopes: Any, fresh: Any) -> list[Any]:
    """For arrays or tensors whose first dimension is the step."""
    covariances = [start]
    for slope, added in zip(slopes, fresh, strict=True):
        covariances.append(slope @ covariances[-1] @ slope.mT + added)
    return covariances
