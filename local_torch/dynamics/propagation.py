"""Carries a Gaussian belief about the state along a sequence of inputs, by linearisation.

The mean follows the mean model, at whose points the Jacobians and the model's errors are taken.
Where it halts at a stop, the covariance still follows the free model and counts the overshoot as
an error. So the band also holds if the plant goes on, and only its sensor's range has ended.

Without feedback, all of it serves arrays and tensors alike.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from local_torch.checks import Array
from local_torch.dynamics.prior import Prior
from local_torch.dynamics.spreading import BLOCK, Errors
from local_torch.numerics.arrays import Values, library, like, plus_diagonal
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

    With P the Jacobian of x in the earlier errors E, `cov(e, F x) = cov(e, E) (F P)'`.
    """

    covariances: Any  # (batch, steps + 1, states, states)
    slopes: Any  # (batch, steps, states, states + inputs), with any feedback closed

    @staticmethod
    @np.errstate(all="ignore")
    def along(
        prior: Prior,
        posterior: Posterior,
        means: Values,
        plans: Values,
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
        states, points = (
            regressors.size,
            library(plans).concatenate([means[:, :-1], plans], axis=-1),
        )
        rows = points.reshape(batch * steps, regressors.width)
        slopes = free_slopes(prior, posterior, rows).reshape(batch, steps, states, regressors.width)
        free = means[:, 1:]
        if posterior.extrapolation.stops is not None:
            free = (prior(rows) + posterior.mean(rows)).reshape(batch, steps, regressors.outputs)
        if memory:
            slopes = np.pad(slopes, [(0, 0), (0, 0), (0, memory), (0, memory)])
            slopes = np.insert(slopes, [states] * memory, 0, axis=-1)
            slopes[..., states:, -memory:], states = np.eye(memory), states + memory
        first = np.zeros((batch, states, states))
        first[:, : regressors.size, : regressors.size] = 0 if start is None else start
        covariances = [like(plans, first)]
        outputs, join = regressors.outputs, library(plans).concatenate
        entry = like(plans, np.tile(np.eye(states, outputs), (batch, 1, 1)))  # the Jacobian in e
        for step in range(steps):
            if (place := step % BLOCK) == 0:
                ahead, effects = slice(step, step + BLOCK), entry[..., :0]
                cautious = None if cautious_steps is None else max(cautious_steps - step, 0)
                errors = errors_along(posterior, points[:, ahead], free[:, ahead], cautious)
            by_state, by_input = slopes[:, step, :, :states], slopes[:, step, :, states:]
            alike = errors.between(place, slice(0 if jointly else place, place + 1))
            added = entry @ alike[..., -outputs:] @ entry.mT
            if gains is not None:
                gain, jitter = gains(step, covariances[-1])
                by_state += by_input @ gain
                added += by_input @ jitter @ by_input.mT
            if jointly:
                effects = by_state @ effects
                shared = entry @ (alike[..., :-outputs] @ effects.mT)
                added, effects = added + shared + shared.mT, join([effects, entry], axis=-1)
            covariances.append(by_state @ covariances[-1] @ by_state.mT + added)
        return Linearised(library(plans).stack(covariances, axis=1), slopes)


def errors_along(
    posterior: Posterior,
    points: Values,
    following: Values,
    cautious_steps: int | None = None,
    is_noisy: bool = True,
) -> Errors:
    """At points, (batch, steps, width), given the next means before any halt.

    The errors of the first `cautious_steps`, or else of all, go by the cautious hyperparameters.
    They include the process noise, and the next step of a wandering load, if `is_noisy`.
    """

    def within(source: Posterior, sets: Values) -> Values:
        covariance = source.covariance_within(sets).swapaxes(0, 1)
        rounding = (-covariance.diagonal(0, -2, -1)).clip(min=0)
        return plus_diagonal(covariance, rounding + like(sets, is_noisy * source.noise[:, None]))

    outputs, (batch, steps, width) = len(posterior.noise), points.shape
    first = steps if cautious_steps is None else cautious_steps
    covariance = within(posterior.for_bands if first >= steps else posterior, points)
    if 0 < first < steps and posterior.cautious is not None:
        covariance[..., :first, :first] = within(posterior.cautious, points[:, :first])
    if is_noisy and posterior.load is not None:
        covariance = covariance + like(points, posterior.load[:, None, None])
    if posterior.extrapolation:
        features, readings = posterior.features(points), following[..., :outputs]
        covariance = covariance + posterior.extrapolation.covariance(features, readings)
    if posterior.spread is None:
        return Errors(covariance, like(points, np.empty((batch, outputs, steps, 0))))
    by_row = posterior.spread.loadings(points.reshape(-1, width))
    return Errors(covariance, by_row.reshape(outputs, batch, steps, -1).swapaxes(0, 1))


def free_slopes(prior: Prior, posterior: Posterior, rows: Values) -> Values:
    """The Jacobian of the mean next state, before any halt: (rows, states, width)."""
    regressors = posterior.features.problem.regressors
    if isinstance(rows, Tensor):
        summed = torch.func.jacrev(
            lambda z: following(regressors, z, prior(z) + posterior.mean(z)).sum(0)
        )
        return summed(rows).transpose(0, 1)
    return regressors.following_slopes(prior.jacobian(rows) + posterior.mean_jacobian(rows))


def following(regressors: Regressors, points: Values, readings: Values) -> Values:
    """`Regressors.following`, for tensors too."""
    if not regressors.span:
        return readings
    return library(points).concatenate([readings, points[..., regressors.shifted]], axis=-1)
