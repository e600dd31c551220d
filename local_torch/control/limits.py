"""Chance constraints on the state, from the uncertainty propagated along a plan."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import ndtr, ndtri
from torch import Tensor

from local_torch.checks import Array
from local_torch.models.dynamics import Model
from local_torch.problem import Box

# A penalty settles just outside its constraint, so it aims this far inside, in region scales.
_CUSHION = 0.02
_PENALTY = 200.0


@dataclass(frozen=True)
class Assessment:
    """Of a batch of plans."""

    margins: Array  # (batch, horizon, states): the distance that the mean must keep
    shortfall: Array  # (batch,): by how much it fails to; zero for a safe plan
    risk: Array  # (batch,): the largest chance, at any step, of one state being outside


@dataclass(frozen=True)
class ChanceConstraint:
    """Each state stays inside `limits` at each step with at least `probability`."""

    model: Model
    limits: Box
    probability: float
    state: Array
    covariance: Array | None

    @property
    def _scale(self) -> Array:
        return self.model.posterior.features.scale[: len(self.state)]

    def assess(self, plans: Array, method: str) -> Assessment:
        means, covariances = self.model.propagate(self.state, plans, method, self.covariance)
        means = self.model.problem.near_limits(means[:, 1:])
        std = np.sqrt(np.einsum("...ii->...i", covariances[:, 1:]))
        below, above = self.limits.low - means, means - self.limits.high
        sides = np.isfinite(self.limits.low).astype(int) + np.isfinite(self.limits.high)
        margins = std * ndtri(1 - (1 - self.probability) / np.maximum(sides, 1))
        missing = np.maximum(np.maximum(below, above) + margins, 0) / self._scale
        # Early steps weigh most: later ones will be planned again.
        shortfall = missing.sum(-1) @ (1 / np.arange(1, plans.shape[1] + 1) ** 2)
        risk = (ndtr(below / std) + ndtr(above / std)).max((1, 2))
        return Assessment(
            np.nan_to_num(margins), np.nan_to_num(shortfall, nan=np.inf), np.nan_to_num(risk, nan=1)
        )

    def penalty(self, trajectory: Tensor, margins: Array) -> Tensor:
        """(batch,), for rollouts whose margins are held fixed while their inputs move."""
        states = trajectory[:, 1:, : len(self.state)]
        plain = states.detach().numpy()
        turns = self.model.problem.near_limits(plain) - plain
        kept = np.minimum(margins + _CUSHION * self._scale, (self.limits.high - self.limits.low) / 2)
        low, high = self.limits.low + kept - turns, self.limits.high - kept - turns
        excess = states - torch.from_numpy(np.minimum(np.maximum(plain, low), high))
        outside = torch.from_numpy(((plain < low) | (plain > high)) / self._scale)
        return _PENALTY * (excess * outside).square().sum((1, 2))
