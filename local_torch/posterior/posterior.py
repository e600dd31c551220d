"""The cached posterior of the residual, batched over the outputs, in the user's units."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from torch import Tensor

from local_torch import compiled
from local_torch.checks import Array
from local_torch.gp.features import Features
from local_torch.numerics.arrays import Values, library, like
from local_torch.posterior.covariance import AnalyticCovariance, Block, Covariance
from local_torch.posterior.extrapolation import Extrapolation
from local_torch.posterior.factors import ExactFactor, FoldedFactor
from local_torch.posterior.spread import ParameterSpread
from local_torch.posterior.trend import Trend


def outside_weight(remoteness: Array) -> Array:
    """The discount grows with the fourth power of the distance: gently at the region's edge."""
    return remoteness * remoteness


@dataclass(frozen=True)
class Posterior:
    """Per output, given data X and targets y, with prior mean m and `K = k(X, X) + noise`:

        mean(z) = m(z) + k(z, X) inverse(K) (y - m(X))
        variance(z) = k(z, z) - k(z, X) inverse(K) k(X, z)

    `FoldedFactor` approximates both, and `spread` adds to the variance. Points have shape
    (rows, states + inputs) throughout. What takes tensors is differentiable to any order in them.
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
    load: Array | None = (
        None  # (outputs,): the variance of one that wanders, and is not in the mean
    )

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
    def compiled_mean(self) -> tuple[compiled.FeatureMap, compiled.Mean] | None:
        """The mean as the compiled loops take it, if its parts have closed forms."""
        trend = 0.0 if self.trend is None else self.trend.affine
        if trend is None or not isinstance(self.covariance, AnalyticCovariance):
            return None
        mean = self.covariance.expansion(self.factor.support, self.alpha)
        mean.affine[...] += trend
        return self.features.mapping, mean

    def _compiled(self, points: Array, width: int) -> tuple[Array, Array]:
        shape = len(points), len(self.noise)
        found = np.empty(shape), np.zeros((*shape, width))
        compiled.means(np.ascontiguousarray(points, float), *self.compiled_mean or (), *found)
        return found

    def _cross(self, features: Values) -> Values:
        return self.covariance.matrix(features, like(features, self.factor.support))

    def mean(self, points: Values) -> Values:
        """(rows, outputs)"""
        if self.compiled_mean is not None and not isinstance(points, Tensor):
            return self._compiled(points, 0)[0]
        features = self.features(points)
        mean = (self._cross(features) @ like(points, self.alpha)[..., None])[..., 0].mT
        return mean if self.trend is None else mean + self.trend(features)

    def mean_jacobian(self, points: Array) -> Array:
        """(rows, outputs, states + inputs)"""
        return self.mean_and_jacobian(points)[1]

    def mean_and_jacobian(self, points: Array) -> tuple[Array, Array]:
        """Both from one evaluation of the kernel."""
        if self.compiled_mean is not None:
            return self._compiled(points, points.shape[1])
        features = self.features(points)
        cross, pull_back = self.against_support(features)
        mean, gradient = np.matvec(cross, self.alpha).T, pull_back(self.alpha[:, None])
        if self.trend is not None:
            mean, gradient = mean + self.trend(features), gradient + self.trend.gradient(features)
        return mean, self.features.pull_back(points, gradient).swapaxes(0, 1)

    def variance(self, points: Values) -> Values:
        """(rows, outputs), without the process noise. Above zero, so that its root has a slope."""
        features, dot = self.features(points), library(points).linalg.vecdot
        whitened = self.factor.whiten(self._cross(features))
        explained = dot(whitened, self.factor.shrink(whitened))
        variance = (self.covariance.diagonal(features) - explained).clip(min=1e-300)
        if self.spread is not None:
            variance = variance + (self.spread.loadings(points) ** 2).sum(-1)
        return variance.mT

    def covariance_within(self, sets: Values) -> Values:
        """The GPs' part alone: (batch, size, states + inputs) -> (outputs, batch, size, size)."""
        features = self.features(sets)
        whitened = self.factor.whiten(self._cross(features.reshape(-1, self.features.size)))
        shape = (len(whitened), *sets.shape[:2], whitened.shape[-1])
        explained = whitened.reshape(shape) @ self.factor.shrink(whitened).reshape(shape).mT
        return self.covariance.matrix(features, features) - explained

    def extrapolation_variance(self, points: Values, means: Values) -> Values:
        """What `extrapolation` adds to `variance`, given the whole model's mean next readings."""
        if not self.extrapolation:
            return library(means).zeros_like(means)
        return self.extrapolation.variance(self.features(points), means)

    def predicted(self, points: Values, prior: Values) -> tuple[Values, Values]:
        """The next readings' mean, and the deviation of their bands: (rows, outputs).

        `prior` holds the prior model's values at the points.
        """
        mean = prior + self.mean(points)
        variance = self.for_bands.variance(points) + self.extrapolation_variance(points, mean)
        return self.extrapolation.halted(mean), variance**0.5
