"""Theorem 1 of the paper: how much information is lost by missing the target."""

import numpy as np

from local_torch import compiled
from local_torch.checks import Array
from local_torch.model.model import Model
from local_torch.posterior.covariance import AnalyticCovariance

# The steepest slope of each correlation profile, per lengthscale.
_MATERN_STEEPEST = (1 + np.sqrt(5)) / 2  # sqrt(5) times the distance at which it occurs
_STEEPEST_SLOPE = {
    compiled.SE: np.exp(-0.5),
    compiled.MATERN52: np.sqrt(5) / 3 * _MATERN_STEEPEST**3 * np.exp(-_MATERN_STEEPEST),
}


def information_loss_bound(model: Model, target: Array, visited: Array) -> float | None:
    """An upper bound on `I(target) - I(visited)`, if the kernel is bounded and the noise white.

    Per GP it is `|R|/2 log(1 + min(kmax, L(n + |R|) distance) / noise)`, with
    `L(m) = 2 Lk sqrt(kmax / noise) (1 + sqrt(m kmax / noise))`. Distance and the Lipschitz
    constant Lk are both measured in lengthscales.
    """
    covariance, noise = model.posterior.covariance, model.posterior.noise
    if not isinstance(covariance, AnalyticCovariance) or model.sensor_std.any():
        return None
    profiles, precisions, _, signals, affine = covariance.kernel
    if affine.any() or len(profiles) != 1 or profiles[0] not in _STEEPEST_SLOPE:
        return None
    features, signal = model.posterior.features, signals[0]
    distance = np.sqrt(precisions[0] @ (features(target) - features(visited)) ** 2)
    references, ratio = len(model.reference), signal / noise
    lipschitz = signal * _STEEPEST_SLOPE[profiles[0]]
    growth = 2 * lipschitz * np.sqrt(ratio) * (1 + np.sqrt((len(model) + references) * ratio))
    change = np.minimum(signal, growth * distance)
    return float(references / 2 * np.log1p(change / noise).sum())
