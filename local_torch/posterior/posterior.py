"""The cached posterior of the residual, batched over the outputs, in the user's units."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from local_torch import compiled
from local_torch.checks import Array
from local_torch.gp.features import Features
from local_torch.posterior.covariance import AnalyticCovariance, Block, Covariance
from local_torch.posterior.extrapolation import Extrapolation
from local_torch.posterior.factors import ExactFactor, FoldedFactor
from local_torch.posterior.spread import ParameterSpread
from local_torch.posterior.trend import AffineTrend, GPyTorchTrend, Trend


def outside_weight(remoteness: Array) -> Array:
    """The discount grows with the fourth power of the distance: gently at the region's edge."""
    return remoteness * remoteness


@dataclass(frozen=True)
class Posterior:
    """Per output, given data X and targets y, with prior mean m and `K = k(X, X) + noise`:

        mean(z) = m(z) + k(z, X) inverse(K) (y - m(X))
        variance(z) = k(z, z) - k(z, X) inverse(K) k(X, z)

    `FoldedFactor` approximates both, and `spread` adds to the variance. Points have shape
    (rows, states + inputs) throughout.
    """

    features: Features
    factor: ExactFactor
    noise: Array  # (outputs,): process noise variance
    discount: Array  # (outputs,): extra variance per unit of `outside_weight`
    trend: Trend | None = None  # the GPs' prior means, unless they are zero
    spread: ParameterSpread | None = None  # if the prior model is learnt
    typical_band: Array | None = None  # (outputs, 1 + lags): the sensors' noise on data to come
    extrapolation: Extrapolation = field(default_factory=Extrapolation)
    cautious: "Posterior | None" = None  # of the same data: see `caution.py`

    @property
    def for_bands(self) -> "Posterior":
        """Whose variance and noise make the bands and the margins. Its mean is not used."""
        return self.cautious or self

    @property
    def covariance(self) -> Covariance:
        return self.factor.covariance

    def noise_at(self, points: Array) -> Array:
        """(outputs, rows): `noise + discount * remoteness**2`, the noise variance at the points."""
        outside = outside_weight(self.features.remoteness(points))
        return self.noise[:, None] + self.discount[:, None] * outside

    @property
    def observation_noise(self) -> Array:
        """(outputs,): the noise variance of one transition in the region, sensors included."""
        return self.noise if self.typical_band is None else self.noise + self.typical_band[:, 0]

    def undiscounted(self) -> "Posterior":
        """The same posterior, expecting new observations to be equally good everywhere."""
        return replace(self, discount=np.zeros_like(self.discount))

    def conditioned_on(
        self, points: Array, targets: Array, support: Array | None, band: Array | None = None
    ) -> "Posterior":
        """The same prior given these data alone, folded into the points `support` if given."""
        data = (self.covariance, *self._observed(points, targets), band)
        if support is None:
            return replace(self, factor=ExactFactor.of(*data))
        return replace(self, factor=FoldedFactor.around(self.features(support), *data))

    def extended(self, points: Array, targets: Array, band: Array | None = None) -> "Posterior":
        factor = self.factor.extended(*self._observed(points, targets), band)
        cautious = self.cautious and self.cautious.extended(points, targets, band)
        return replace(self, factor=factor, cautious=cautious)

    def visited(self, points: Array) -> "Posterior":
        """With the same mean, and the variance as if these points had been observed one by one."""
        band = None
        if self.typical_band is not None:
            band = np.zeros((len(self.noise), len(points), self.typical_band.shape[1]))
            band[..., 0] = self.typical_band[:, :1]
        return replace(self, cautious=None).extended(points, self.mean(points), band)

    def _observed(self, points: Array, targets: Array) -> tuple[Array, Array, Array]:
        features = self.features(points)
        if self.trend is not None and len(points):
            targets = targets - self.trend(features)
        return features, targets.T, self.noise_at(points)

    @cached_property
    def alpha(self) -> Array:
        """(outputs, support): the mean is `k(z, support) @ alpha`."""
        return np.vecmat(self.factor.weights, self.factor.whitener)

    def leave_one_out(self) -> tuple[Array, Array]:
        """Each target of an exact posterior less its prediction from the others, and the variance.

        Both are (outputs, support), and the variance includes the noise:

            miss_i = (inverse(K) y)_i / inverse(K)_ii        variance_i = 1 / inverse(K)_ii
        """
        precision = np.square(self.factor.whitener).sum(1)
        return self.alpha / precision, 1 / precision

    @cached_property
    def against_support(self) -> Block:
        return self.covariance.against(self.factor.support)

    @cached_property
    def compiled_mean(self) -> tuple[Array, ...] | None:
        """The arguments that describe the mean to the compiled loops, if its parts are stock."""
        covariance, trend = self.covariance, self.trend
        if not isinstance(covariance, AnalyticCovariance) or isinstance(trend, GPyTorchTrend):
            return None
        expansion = covariance.expansion(self.factor.support, self.alpha)
        if isinstance(trend, AffineTrend):
            expansion.affine[...] += np.c_[trend.slopes, trend.offsets]
        return *self.features.mapping, *expansion

    def mean(self, points: Array) -> Array:
        """(rows, outputs)"""
        if (arguments := self.compiled_mean) is not None:
            return compiled.means(np.ascontiguousarray(points, float), False, *arguments)[0]
        features = self.features(points)
        mean = np.matvec(self.against_support(features)[0], self.alpha).T
        return mean if self.trend is None else mean + self.trend(features)

    def mean_jacobian(self, points: Array) -> Array:
        """(rows, outputs, states + inputs)"""
        return self.mean_and_jacobian(points)[1]

    def mean_and_jacobian(self, points: Array) -> tuple[Array, Array]:
        """Both from one evaluation of the kernel."""
        if (arguments := self.compiled_mean) is not None:
            return compiled.means(np.ascontiguousarray(points, float), True, *arguments)
        features = self.features(points)
        cross, pull_back = self.against_support(features)
        mean, gradient = np.matvec(cross, self.alpha).T, pull_back(self.alpha[:, None])
        if self.trend is not None:
            mean, gradient = mean + self.trend(features), gradient + self.trend.gradient(features)
        return mean, self.features.pull_back(points, gradient).swapaxes(0, 1)

    def variance(self, points: Array) -> Array:
        """(rows, outputs), without the process noise."""
        features = self.features(points)
        whitened = self.factor.whiten(self.against_support(features)[0])
        explained = np.vecdot(whitened, self.factor.shrink(whitened))
        variance = np.maximum(self.covariance.diagonal(features) - explained, 0).T
        if self.spread is None:
            return variance
        return variance + self.spread.variance(torch.tensor(points)).numpy()

    def covariance_within(self, sets: Array) -> Array:
        """The GPs' part alone: (batch, size, states + inputs) -> (outputs, batch, size, size)."""
        features = self.features(sets)
        whitened = self.factor.whiten(self.against_support(np.concatenate(features))[0])
        shape = (len(whitened), *sets.shape[:2], whitened.shape[-1])
        explained = whitened.reshape(shape) @ self.factor.shrink(whitened).reshape(shape).mT
        return self.covariance.matrix(features, features) - explained

    def extrapolation_variance(self, points: Array, means: Array) -> Array:
        """What `extrapolation` adds to `variance`, given the whole model's mean next readings."""
        if not self.extrapolation:
            return np.zeros_like(means)
        return self.extrapolation.variance(self.features(points), means, np.asarray)

    # The rest is in plain torch operations: differentiable to any order, and exportable.

    def predicted(self, points: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
        """The next readings' mean, and the variance of their bands: (rows, outputs).

        `prior` holds the prior model's values at the points.
        """
        mean, variance = (
            prior + self.mean_of_tensor(points),
            self.for_bands.variance_of_tensor(points),
        )
        if self.extrapolation:
            variance = variance + self.extrapolation_variance_of_tensor(points, mean)
        return self.extrapolation.halted(mean, torch.tensor), variance

    def extrapolation_variance_of_tensor(self, points: Tensor, means: Tensor) -> Tensor:
        return self.extrapolation.variance(self.features.of_tensor(points), means, torch.tensor)

    def mean_of_tensor(self, points: Tensor) -> Tensor:
        features = self.features.of_tensor(points)
        mean = (self._cross(features) @ torch.from_numpy(self.alpha).unsqueeze(-1)).squeeze(-1).mT
        return mean if self.trend is None else mean + self.trend.of_tensor(features)

    def variance_of_tensor(self, points: Tensor) -> Tensor:
        whitened, shrunk = self.whitened_and_shrunk(self._cross(self.features.of_tensor(points)))
        variance = self.prior_variance_of_tensor(points) - (whitened * shrunk).sum(-1)
        variance = variance.clamp_min(1e-300).mT
        return variance if self.spread is None else variance + self.spread.variance(points)

    def prior_variance_of_tensor(self, points: Tensor) -> Tensor:
        """(outputs, rows): of the GPs, before any data."""
        singles = self.features.of_tensor(points).unsqueeze(-2)
        return self.covariance.of_tensors(singles, singles)[..., 0, 0]

    def covariance_of_tensor(self, sets: Tensor) -> Tensor:
        """`covariance_within` for tensors."""
        features = self.features.of_tensor(sets)
        parts = self.whitened_and_shrunk(self._cross(features.flatten(0, 1)))
        whitened, shrunk = (part.unflatten(1, sets.shape[:2]) for part in parts)
        return self.covariance.of_tensors(features, features) - whitened @ shrunk.mT

    def _cross(self, features: Tensor) -> Tensor:
        return self.covariance.of_tensors(features, torch.from_numpy(self.factor.support))

    def whitened_and_shrunk(self, cross: Tensor) -> tuple[Tensor, Tensor]:
        """`factor.whiten` and then `factor.shrink`, of a tensor (outputs, rows, support)."""
        whitened = cross @ torch.from_numpy(self.factor.whitener).mT
        if isinstance(self.factor, FoldedFactor):
            return whitened, whitened - whitened @ torch.from_numpy(self.factor.remaining)
        return whitened, whitened
