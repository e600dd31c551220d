"""The cached posterior of the residual, batched over the states, in the user's units."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from local_torch.checks import Array
from local_torch.gp.features import Features
from local_torch.posterior.covariance import Block, Covariance
from local_torch.posterior.factors import ExactFactor, FoldedFactor


def outside_weight(remoteness: Array) -> Array:
    """The discount grows with the fourth power of the distance: gently at the region's edge."""
    return remoteness * remoteness


@dataclass(frozen=True)
class Posterior:
    """Points have shape (rows, states + inputs) throughout."""

    features: Features
    factor: ExactFactor
    noise: Array  # (states,): process noise variance
    discount: Array  # (states,): extra variance per unit of `outside_weight`

    @property
    def covariance(self) -> Covariance:
        return self.factor.covariance

    def noise_at(self, points: Array) -> Array:
        """The variance, (states, rows), with which observations at these points are trusted."""
        outside = outside_weight(self.features.remoteness(points))
        return self.noise[:, None] + self.discount[:, None] * outside

    def undiscounted(self) -> "Posterior":
        """The same posterior, expecting new observations to be equally good everywhere."""
        return replace(self, discount=np.zeros_like(self.discount))

    def conditioned_on(self, points: Array, targets: Array, support: Array | None) -> "Posterior":
        """The same prior given these data alone, folded into `support` (indices) if given."""
        data = (self.covariance, self.features(points), targets.T, self.noise_at(points))
        if support is None:
            return replace(self, factor=ExactFactor.of(*data))
        return replace(self, factor=FoldedFactor.around(self.features(points[support]), *data))

    def extended(self, points: Array, targets: Array) -> "Posterior":
        factor = self.factor.extended(self.features(points), targets.T, self.noise_at(points))
        return replace(self, factor=factor)

    @cached_property
    def alpha(self) -> Array:
        """(states, support): the mean is `k(z, support) @ alpha`."""
        return np.vecmat(self.factor.weights, self.factor.whitener)

    @cached_property
    def against_support(self) -> Block:
        return self.covariance.against(self.factor.support)

    @cached_property
    def _mean_of_features(self) -> Any:
        return self.covariance.weighted_sum(self.factor.support, self.alpha)

    def mean(self, points: Array) -> Array:
        """(rows, states)"""
        return self._mean_of_features(self.features(points))

    def mean_jacobian(self, points: Array) -> Array:
        """(rows, states, states + inputs)"""
        pull_back = self.against_support(self.features(points))[1]
        return self.features.pull_back(points, pull_back(self.alpha[:, None])).swapaxes(0, 1)

    def variance(self, points: Array) -> Array:
        """(rows, states), without the process noise."""
        features = self.features(points)
        whitened = self.factor.whiten(self.against_support(features)[0])
        explained = np.vecdot(whitened, self.factor.shrink(whitened))
        return np.maximum(self.covariance.diagonal(features) - explained, 0).T

    def moments_of_tensor(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Mean and variance in plain torch operations: differentiable and exportable."""
        features = self.features.of_tensor(points)
        cross = self.covariance.of_tensors(features, torch.from_numpy(self.factor.support))
        mean = (cross @ torch.from_numpy(self.alpha).unsqueeze(-1)).squeeze(-1)
        whitened = shrunk = cross @ torch.from_numpy(self.factor.whitener).mT
        if isinstance(self.factor, FoldedFactor):
            shrunk = whitened - whitened @ torch.from_numpy(self.factor.remaining)
        singles = features.unsqueeze(-2)
        prior_variance = self.covariance.of_tensors(singles, singles)[..., 0, 0]
        return mean.mT, (prior_variance - (whitened * shrunk).sum(-1)).clamp_min(1e-300).mT
