"""Carries a Gaussian belief about the state along a sequence of inputs, by linearisation.

The mean follows the mean model, at whose points the Jacobians and the model's errors are taken.
Where it halts at a stop, the covariance still follows the free model and counts the overshoot as
an error. So the band also holds if the plant goes on, and only its sensor's range has ended.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from local_torch.checks import Array
from local_torch.dynamics.prior import Prior
from local_torch.dynamics.spreading import BLOCK, Errors, Spreading
from local_torch.posterior.posterior import Posterior
from local_torch.problem.regressors import Regressors

# From a step and the state's covariance there: the feedback gain, (batch, inputs, states),
# and the covariance that sensor noise gives the inputs, (batch, inputs, inputs).
Gains = Callable[[int, Array], tuple[Array, Array]]


@dataclass(frozen=True)
class Linearised:
    """The state's covariance C along a batch of mean paths.

    With the Jacobians A and B, a feedback gain K, the inputs' covariance J from sensor noise, the
    model's error e, and `F = A + B K`:

        C[t + 1] = F C[t] F' + B J B' + cov(e) + cov(F x, e) + cov(e, F x)

    `Spreading` gives the last three terms.
    """

    covariances: Array  # (batch, steps + 1, states, states)
    slopes: Array  # (batch, steps, states, states + inputs), with any feedback closed

    @staticmethod
    @np.errstate(all="ignore")
    def along(
        prior: Prior,
        posterior: Posterior,
        means: Array,
        plans: Array,
        start: Array | None,
        gains: Gains | None = None,
        jointly: bool = True,
        memory: int = 0,
        cautious_steps: int | None = None,
    ) -> "Linearised":
        """From the covariance `start`, along `means` and `plans`, (batch, steps, inputs).

        Unless `jointly`, the errors of different steps count as independent. A controller's
        `memory` adds so many states, and as many inputs, which are its next state. For
        `cautious_steps`, see `errors_along`.
        """
        regressors, (batch, steps, _) = posterior.features.problem.regressors, plans.shape
        states, points = regressors.size, np.concatenate([means[:, :-1], plans], axis=-1)
        rows = points.reshape(batch * steps, regressors.width)
        slopes = regressors.following_slopes(prior.jacobian(rows) + posterior.mean_jacobian(rows))
        slopes = slopes.reshape(batch, steps, states, regressors.width)
        free = means[:, 1:]
        if posterior.extrapolation.stops is not None:
            free = (prior(rows) + posterior.mean(rows)).reshape(batch, steps, regressors.outputs)
        if memory:
            slopes = np.pad(slopes, [(0, 0), (0, 0), (0, memory), (0, memory)])
            slopes = np.insert(slopes, [states] * memory, 0, axis=-1)
            slopes[..., states:, -memory:], states = np.eye(memory), states + memory
        covariances = np.zeros((batch, steps + 1, states, states))
        covariances[:, 0, : regressors.size, : regressors.size] = 0 if start is None else start
        spreading = Spreading(states, regressors.outputs, means)
        for step in range(steps):
            if step % BLOCK == 0:
                ahead = slice(step, step + BLOCK)
                cautious = None if cautious_steps is None else max(cautious_steps - step, 0)
                errors = errors_along(posterior, points[:, ahead], free[:, ahead], cautious)
            by_state, by_input = slopes[:, step, :, :states], slopes[:, step, :, states:]
            added = spreading.fresh(errors, step % BLOCK)
            if gains is not None:
                gain, jitter = gains(step, covariances[:, step])
                by_state += by_input @ gain
                added += by_input @ jitter @ by_input.mT
            if jointly:
                added += spreading.repeated(by_state, errors, step % BLOCK)
            covariances[:, step + 1] = by_state @ covariances[:, step] @ by_state.mT + added
        return Linearised(covariances, slopes)


def errors_along(
    posterior: Posterior, points: Array, following: Array, cautious_steps: int | None = None
) -> Errors:
    """At points, (batch, steps, width), given the next means before any halt.

    The errors of the first `cautious_steps`, or else of all, go by the cautious hyperparameters.
    """
    outputs, (batch, steps, _) = len(posterior.noise), points.shape
    first = steps if cautious_steps is None else cautious_steps
    covariance = _with_noise(posterior.for_bands if first >= steps else posterior, points)
    if 0 < first < steps and posterior.cautious is not None:
        covariance[..., :first, :first] = _with_noise(posterior.cautious, points[:, :first])
    if posterior.extrapolation:
        readings = following[..., :outputs]
        covariance += posterior.extrapolation.covariance(
            posterior.features(points), readings, np.asarray
        )
    loadings = np.empty((batch, outputs, steps, 0))
    if posterior.spread is not None:
        by_row = posterior.spread.loadings(torch.tensor(np.concatenate(points))).detach().numpy()
        loadings = by_row.reshape(outputs, batch, steps, -1).swapaxes(0, 1)
    return Errors(covariance, loadings)


def _with_noise(posterior: Posterior, points: Array) -> Array:
    covariance = posterior.covariance_within(points).swapaxes(0, 1)
    diagonal = np.einsum("...ii->...i", covariance)
    diagonal[...] = np.maximum(diagonal, 0) + posterior.noise[:, None]
    return covariance


def errors_of_tensors(prior: Prior, posterior: Posterior, points: Tensor) -> Errors:
    """The errors at a trajectory's points, (steps, states + inputs)."""
    outputs, steps = len(posterior.noise), len(points)
    covariance = posterior.for_bands.covariance_of_tensor(points[None])[:, 0]
    rounding = (-covariance.diagonal(0, -2, -1)).clamp_min(0)
    covariance = (
        covariance + (rounding + torch.tensor(posterior.for_bands.noise)[:, None]).diag_embed()
    )
    if posterior.extrapolation:
        features = posterior.features.of_tensor(points)
        readings = prior.of_tensor(points) + posterior.mean_of_tensor(points)
        extrapolated = posterior.extrapolation.covariance(
            features[None], readings[None], torch.tensor
        )
        covariance = covariance + extrapolated[0]
    if posterior.spread is None:
        return Errors(covariance, points.new_zeros(outputs, steps, 0))
    return Errors(covariance, posterior.spread.loadings(points))


def linearised_of_tensors(
    prior: Prior, posterior: Posterior, state: Tensor, plan: Tensor
) -> tuple[Tensor, Tensor]:
    """Means and covariances for one plan from an exact state, differentiable."""
    visited, states = [state], len(state)
    for inputs in plan:
        point = torch.cat([visited[-1], inputs])[None]
        visited.append(mean_step(prior, posterior, point)[0])
    means = torch.stack(visited)
    rows = torch.cat([means[:-1], plan], dim=-1)
    spreading = Spreading(states, len(posterior.noise), state)
    covariances = [state.new_zeros(states, states)]
    for step, slope in enumerate(jacobian_of_tensor(prior, posterior, rows)[..., :states]):
        if step % BLOCK == 0:
            errors = errors_of_tensors(prior, posterior, rows[step : step + BLOCK])
        added = spreading.fresh(errors, step % BLOCK)
        added = added + spreading.repeated(slope, errors, step % BLOCK)
        covariances.append(slope @ covariances[-1] @ slope.mT + added)
    return means, torch.stack(covariances)


def jacobian_of_tensor(
    prior: Prior, posterior: Posterior, rows: Tensor, halts: bool = False
) -> Tensor:
    """The Jacobian of the mean model: (rows, states, states + inputs)."""

    def summed(points: Tensor) -> Tensor:
        return mean_step(prior, posterior, points, halts).sum(0)

    return torch.func.jacrev(summed)(rows).transpose(0, 1)


def mean_step(prior: Prior, posterior: Posterior, points: Tensor, halts: bool = True) -> Tensor:
    readings = prior.of_tensor(points) + posterior.mean_of_tensor(points)
    if halts:
        readings = posterior.extrapolation.halted(readings, torch.tensor)
    return following(posterior.features.problem.regressors, points, readings)


def following(regressors: Regressors, points: Tensor, readings: Tensor) -> Tensor:
    """`Regressors.following` for tensors."""
    return (
        torch.cat([readings, points[..., regressors.shifted]], dim=-1)
        if regressors.span
        else readings
    )


def padded(regressors: Regressors, per_output: Tensor) -> Tensor:
    """`Regressors.padded` for tensors."""
    return torch.nn.functional.pad(per_output, (0, regressors.size - regressors.outputs))
