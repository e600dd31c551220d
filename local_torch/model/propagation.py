"""Carries a Gaussian belief about the state along a sequence of inputs.

The model's errors at different steps are taken to be independent.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from local_torch.checks import Array
from local_torch.model.prior import Prior
from local_torch.posterior.factors import plus_diagonal
from local_torch.posterior.posterior import Posterior

# Mean points (batch, states + inputs) and state covariances (batch, states, states),
# to the means and covariances of the next state.
Transition = Callable[[Array, Array], tuple[Array, Array]]


@dataclass(frozen=True)
class Linearisation:
    """A first-order expansion of the mean; the GP's variance is taken at the mean state."""

    prior: Prior
    posterior: Posterior

    def __call__(self, points: Array, covariance: Array) -> tuple[Array, Array]:
        jacobian = self.prior.jacobian(points) + self.posterior.mean_jacobian(points)
        by_state = jacobian[..., : covariance.shape[-1]]
        fresh = self.posterior.variance(points) + self.posterior.noise
        carried = by_state @ covariance @ by_state.swapaxes(1, 2)
        return self.prior(points) + self.posterior.mean(points), plus_diagonal(carried, fresh)


def propagate(
    transition: Transition, state: Array, plans: Array, covariance: Array | None
) -> tuple[Array, Array]:
    """Means (batch, steps + 1, states) and covariances (batch, steps + 1, states, states)."""
    batch, steps = plans.shape[:2]
    means = np.empty((batch, steps + 1, len(state)))
    covariances = np.empty((*means.shape, len(state)))
    means[:, 0], covariances[:, 0] = state, 0 if covariance is None else covariance
    with np.errstate(all="ignore"):
        for step in range(steps):
            points = np.concatenate([means[:, step], plans[:, step]], axis=-1)
            means[:, step + 1], covariances[:, step + 1] = transition(points, covariances[:, step])
    return means, covariances
