"""Exact mean and covariance of an SE-kernel GP at a Gaussian state.

The integrals are those of Girard et al. (2003) and Deisenroth and Rasmussen (2011). Two things
are approximated: a nonlinear prior model or GP mean is linearised, and the sine and cosine of an
angle are replaced by a Gaussian with their exact first two moments. What the errors of
different steps have in common is added by linearisation: see `Spreading`.
"""

import itertools

import numpy as np
import torch
from torch import Tensor
from torch.linalg import solve, vecdot

from local_torch.dynamics.prior import Prior
from local_torch.dynamics.propagation import errors_of_tensors
from local_torch.dynamics.spreading import BLOCK, Spreading
from local_torch.errors import LocalTorchError
from local_torch.gp.features import Features
from local_torch.numerics.transforms import is_tracked
from local_torch.posterior.covariance import AnalyticCovariance, Covariance, Stationary
from local_torch.posterior.posterior import Posterior


def se_term(covariance: Covariance) -> Stationary:
    term = covariance.only_term if isinstance(covariance, AnalyticCovariance) else None
    if term is None or term.name != "se":
        raise LocalTorchError(
            'moment matching needs kernel="se", or one RBFKernel; use "linear" for others'
        )
    return term


class MomentMatching:
    def __init__(self, prior: Prior, posterior: Posterior) -> None:
        kernel, factor = se_term(posterior.covariance), posterior.factor
        self._prior, self._posterior = prior, posterior
        # The variance is k(z, z) - k' explained k.
        explained = factor.shrink(factor.whitener.swapaxes(1, 2)) @ factor.whitener
        self._constants = kernel.precision, kernel.signal, posterior.alpha, explained

    def __call__(self, state: Tensor, plan: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """Means (steps + 1, states) and covariances (steps + 1, states, states), differentiable."""
        means, covariances = [state], [covariance]
        spreading = Spreading(len(state), len(state), state)
        for step, inputs in enumerate(plan):
            if is_tracked(state) or (state.isfinite().all() and covariance.isfinite().all()):
                state, covariance, slope = self._step(torch.cat([state, inputs]), covariance)
                first = step - step % BLOCK
                points = torch.cat([torch.stack(means[first:]), plan[first : step + 1]], dim=-1)
                errors = errors_of_tensors(self._prior, self._posterior, points)
                covariance = covariance + spreading.repeated(slope, errors, step - first)
            else:
                state, covariance = state * torch.nan, covariance * torch.nan
            means.append(state)
            covariances.append(covariance)
        return torch.stack(means), torch.stack(covariances)

    def _baseline(self, point: Tensor) -> Tensor:
        """The part of the mean that is linearised."""
        posterior, value = self._posterior, self._prior.of_tensor(point[None])[0]
        if posterior.trend is None:
            return value
        return value + posterior.trend.of_tensor(posterior.features.of_tensor(point[None]))[0]

    def _step(self, point: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The next mean, the next covariance and the expected Jacobian in the state.

        The covariance counts this step's error as independent of the earlier ones.
        """
        posterior = self._posterior
        base_slope = torch.func.jacrev(self._baseline)(point)[:, : len(covariance)]
        centre, spread, feature_slope = _feature_moments(posterior.features, point, covariance)
        mean, residual_covariance, slope = self._residual_moments(centre, spread)
        # Stein's lemma: cov(x, g(x)) = cov(x) E[dg/dx]'.
        cross = base_slope @ covariance @ (slope @ feature_slope).T
        fresh = torch.tensor(posterior.for_bands.noise)
        if posterior.cautious is not None:
            wider, usual = (
                p.variance_of_tensor(point[None]) for p in (posterior.cautious, posterior)
            )
            fresh = fresh + (wider - usual)[0]
        mean = self._baseline(point) + mean
        if posterior.extrapolation:
            fresh = fresh + posterior.extrapolation_variance_of_tensor(point[None], mean[None])[0]
        total = base_slope @ covariance @ base_slope.T + residual_covariance + cross + cross.T
        if posterior.spread is not None:
            loadings = posterior.spread.loadings(point[None])[:, 0]
            total = total + loadings @ loadings.T
        mean = posterior.extrapolation.halted(mean, torch.tensor)
        return mean, total + fresh.diag(), base_slope + slope @ feature_slope

    def _residual_moments(self, centre: Tensor, spread: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Mean, covariance and expected Jacobian of the GPs at features z ~ N(centre, spread).

        With `q_a = E[k_a(support, z)]` and `C_ab = cov(k_a(support, z), k_b(support, z))`:

            mean_a = alpha_a' q_a
            cov_ab = alpha_a' C_ab alpha_b
                     + [a = b] (signal_a - trace(explained_a (q_a q_a' + C_aa)))

        The shapes are (outputs,), (outputs, outputs) and (outputs, features).
        """
        precision, signal, alpha, explained = map(torch.from_numpy, self._constants)
        offsets = torch.from_numpy(self._posterior.factor.support) - centre
        identity = torch.eye(len(centre), dtype=centre.dtype)
        pulls = offsets * precision[:, None]
        widening = identity + precision[:, :, None] * spread
        softened = solve(widening, pulls.mT).mT
        # log(E[k] / k at the centre), kept apart so that small variances do not cancel away.
        lift = (vecdot(pulls @ spread, softened) - widening.slogdet()[1][:, None]) / 2
        log_expected = signal.log()[:, None] - vecdot(pulls, offsets) / 2 + lift
        expected = log_expected.exp()
        whitened, shrunk = self._posterior.whitened_and_shrunk(expected[:, None])
        unexplained = signal - vecdot(whitened, shrunk)[:, 0]

        states, entries = range(len(signal)), {}
        for a, b in itertools.combinations_with_replacement(states, 2):
            both = identity + spread * (precision[a] + precision[b])
            coupling = solve(both, spread)
            own = [vecdot(pulls[d] @ coupling, pulls[d]) / 2 - lift[d] for d in (a, b)]
            log_ratio = pulls[a] @ coupling @ pulls[b].T + own[0][:, None] + own[1]
            log_ratio = log_ratio - both.slogdet()[1] / 2
            # cov(k_a, k_b) = E[k_a] E[k_b] (exp(log_ratio) - 1), arranged against overflow.
            large = (log_ratio - 30).clamp_min(0)
            kernel_covariance = (log_expected[a][:, None] + log_expected[b] + large).exp()
            kernel_covariance = kernel_covariance * (log_ratio - large).expm1()
            entry = alpha[a] @ kernel_covariance @ alpha[b]
            if a == b:
                correction = (explained[a] * kernel_covariance).sum()
                entry = entry + (unexplained[a] - correction).clamp_min(0)
            entries[a, b] = entries[b, a] = entry
        covariance = torch.stack([torch.stack([entries[a, b] for b in states]) for a in states])
        return vecdot(expected, alpha), covariance, ((expected * alpha)[:, None] @ softened)[:, 0]


def _feature_moments(features: Features, point: Tensor, covariance: Tensor) -> tuple[Tensor, ...]:
    """Mean and covariance of the features, and their expected Jacobian in the state.

    For an angle `a ~ N(m, v)`, `E[sin a] = exp(-v / 2) sin m`.
    """
    # Each feature is a coordinate or the sine of one. A cosine is a sine a quarter turn ahead.
    sources = np.array([*range(len(point)), *features.angles])
    periodic = torch.tensor(np.isin(sources, features.angles))
    is_cosine = torch.arange(features.size).ge(len(point)).double()
    source = torch.tensor(np.eye(len(point))[sources])
    phase = source @ (point - torch.tensor(features.centre)) + is_cosine * (np.pi / 2)
    by_state = source[:, : len(covariance)]
    shared = by_state @ covariance @ by_state.T
    turning = shared * periodic * periodic[:, None]
    damping = (-turning.diagonal() / 2).exp()
    mean = torch.where(periodic, damping * phase.sin(), phase) - is_cosine
    slope = torch.where(periodic, damping * phase.cos(), 1)[:, None] * by_state
    total = -(turning.diagonal()[:, None] + turning.diagonal()) / 2
    between_sines = (
        ((total + turning).exp() - total.exp()) * (phase[:, None] - phase).cos()
        - ((total - turning).exp() - total.exp()) * (phase[:, None] + phase).cos()
    ) / 2
    spread = torch.where(periodic & periodic[:, None], between_sines, slope @ covariance @ slope.T)
    gain = torch.tensor(features.gain)
    return mean * gain, spread * gain.outer(gain), slope * gain[:, None]
