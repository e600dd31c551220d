"""Exact mean and covariance of an SE-kernel GP at a Gaussian state.

The integrals are those of Girard et al. (2003) and Deisenroth and Rasmussen (2011). Two things
are approximated: a nonlinear prior model is linearised, and the sine and cosine of an angle
are replaced by a Gaussian with their exact first two moments.
"""

import numpy as np

from local_torch.checks import Array
from local_torch.errors import LocalTorchError
from local_torch.gp.features import Features
from local_torch.model.prior import Prior
from local_torch.posterior.covariance import AnalyticCovariance
from local_torch.posterior.factors import plus_diagonal
from local_torch.posterior.posterior import Posterior


class MomentMatching:
    """A `Transition`."""

    def __init__(self, prior: Prior, posterior: Posterior) -> None:
        kernel = posterior.covariance
        if not (isinstance(kernel, AnalyticCovariance) and kernel.name == "se"):
            raise LocalTorchError('moment matching needs kernel="se"; use "linear" for others')
        self._prior, self._posterior, self._kernel = prior, posterior, kernel
        whitener = posterior.factor.whitener
        # The variance is k(z, z) - k' explained k.
        self._explained = posterior.factor.shrink(whitener.swapaxes(1, 2)) @ whitener

    def __call__(self, points: Array, covariances: Array) -> tuple[Array, Array]:
        states = covariances.shape[-1]
        prior_slopes = np.broadcast_to(
            self._prior.jacobian(points)[..., :states], covariances.shape
        )
        means = np.array(self._prior(points))
        results = np.full_like(covariances, np.nan)
        for index, (point, covariance) in enumerate(zip(points, covariances, strict=True)):
            if not (np.isfinite(point).all() and np.isfinite(covariance).all()):
                continue
            centre, spread, feature_slope = _feature_moments(
                self._posterior.features, point, covariance
            )
            mean, residual_covariance, slope = self._residual_moments(centre, spread)
            # Stein's lemma: cov(x, g(x)) = cov(x) E[dg/dx]'.
            prior_slope = prior_slopes[index]
            cross = prior_slope @ covariance @ (slope @ feature_slope).T
            means[index] += mean
            results[index] = prior_slope @ covariance @ prior_slope.T + residual_covariance
            results[index] += cross + cross.T
        return means, plus_diagonal(results, self._posterior.noise)

    def _residual_moments(self, centre: Array, spread: Array) -> tuple[Array, Array, Array]:
        """Mean, covariance and expected Jacobian of the GPs at features N(centre, spread)."""
        precision, signal, alpha = (
            self._kernel.precision,
            self._kernel.signal,
            self._posterior.alpha,
        )
        offsets = self._posterior.factor.support - centre
        identity = np.eye(len(centre))
        pulls = offsets * precision[:, None]
        widening = identity + precision[:, :, None] * spread
        softened = np.linalg.solve(widening, pulls.swapaxes(1, 2)).swapaxes(1, 2)
        # log(E[k] / k at the centre), kept apart so that small variances do not cancel away.
        lift = (np.vecdot(pulls @ spread, softened) - np.linalg.slogdet(widening)[1][:, None]) / 2
        log_expected = np.log(signal)[:, None] - np.vecdot(pulls, offsets) / 2 + lift
        expected = np.exp(log_expected)
        mean = np.vecdot(expected, alpha)

        whitened = self._posterior.factor.whiten(expected[:, None])
        explained = np.vecdot(whitened, self._posterior.factor.shrink(whitened))[:, 0]
        covariance = np.zeros((len(signal), len(signal)))
        for a, b in zip(*np.triu_indices(len(signal)), strict=True):
            both = identity + spread * (precision[a] + precision[b])
            coupling = np.linalg.solve(both, spread)
            own = [np.vecdot(pulls[d] @ coupling, pulls[d]) / 2 - lift[d] for d in (a, b)]
            log_ratio = pulls[a] @ coupling @ pulls[b].T + own[0][:, None] + own[1]
            log_ratio -= np.linalg.slogdet(both)[1] / 2
            # cov(k_a, k_b) = E[k_a] E[k_b] (exp(log_ratio) - 1), arranged against overflow.
            large = np.maximum(log_ratio - 30, 0)
            kernel_covariance = np.exp(log_expected[a][:, None] + log_expected[b] + large)
            kernel_covariance *= np.expm1(log_ratio - large)
            covariance[a, b] = covariance[b, a] = alpha[a] @ kernel_covariance @ alpha[b]
            if a == b:
                correction = np.vdot(self._explained[a], kernel_covariance)
                covariance[a, a] += max(signal[a] - explained[a] - correction, 0)
        return mean, covariance, np.vecmat(expected * alpha, softened)


def _feature_moments(features: Features, point: Array, covariance: Array) -> tuple[Array, ...]:
    """Mean and covariance of the features, and their expected Jacobian in the state."""
    states, width = len(covariance), len(point)
    offsets = point - features.centre
    mean = np.r_[offsets, np.zeros(len(features.angles))]
    slope = np.eye(features.size, states)
    # A cosine is a sine a quarter turn ahead.
    sources = np.array(features.angles * 2, dtype=int)
    rows = np.array([*features.angles, *range(width, features.size)], dtype=int)
    phase = offsets[sources] + np.repeat([0, np.pi / 2], len(features.angles))
    shared = covariance[np.ix_(sources, sources)]
    damping = np.exp(-shared.diagonal() / 2)
    mean[rows] = damping * np.sin(phase)
    mean[width:] -= 1
    slope[rows, sources] = damping * np.cos(phase)
    spread = slope @ covariance @ slope.T
    total = -(shared.diagonal()[:, None] + shared.diagonal()) / 2
    spread[np.ix_(rows, rows)] = (
        (np.exp(total + shared) - np.exp(total)) * np.cos(phase[:, None] - phase)
        - (np.exp(total - shared) - np.exp(total)) * np.cos(phase[:, None] + phase)
    ) / 2
    gain = features.gain
    return mean * gain, spread * np.outer(gain, gain), slope * gain[:, None]
