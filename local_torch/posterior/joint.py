"""Posterior covariances of sets of points, among themselves and with the reference points.

With the rows `a(z) = whiten(k(z, support))` and the loadings `l(z)` of any learnt parameters,

    cov(z, z' | D) = k(z, z') - a(z) shrink(a(z'))' + l(z) l(z')'

Given gradients G in cov(Z, Z) and H in cov(Z, R), and S = G + G', the gradient in a(Z) is
`-(S shrink(a(Z)) + H shrink(a(R)))`, and that in l(Z) is `S l(Z) + H l(R)`. The kernel's own
pull-backs take these, S and H on to Z.
"""

import copy
from collections.abc import Callable
from functools import cached_property

import numpy as np

from local_torch.checks import Array
from local_torch.errors import LocalTorchError
from local_torch.gp.sensors import banded_matrix
from local_torch.numerics.arrays import plus_diagonal
from local_torch.posterior.factors import inverse_cholesky
from local_torch.posterior.posterior import Posterior, outside_weight


class JointCovariance:
    """Does the work that depends on the reference points once, for every later call."""

    def __init__(self, posterior: Posterior, reference: Array) -> None:
        self.posterior, self._consecutive = posterior, False
        self._features = posterior.features(reference)
        self._against_reference = posterior.covariance.against(self._features)
        self._whitened = posterior.factor.whiten(posterior.against_support(self._features)[0])
        self._shrunk = posterior.factor.shrink(self._whitened)
        self._loadings = np.empty((len(posterior.noise), len(reference), 0))
        if posterior.spread is not None:
            self._loadings = posterior.spread.with_pull_back(reference)[0]

    def along_trajectories(self) -> "JointCovariance":
        """A copy for sets of successive points, which share the noise of their readings."""
        joint = copy.copy(self)
        joint._consecutive = True
        return joint

    @cached_property
    def reference_variance(self) -> Array:
        """(outputs, reference)"""
        prior_variance = self.posterior.covariance.diagonal(self._features)
        variance = np.maximum(prior_variance - np.vecdot(self._whitened, self._shrunk), 0)
        return variance + np.vecdot(self._loadings, self._loadings)

    @cached_property
    def reference_whitener(self) -> Array:
        """P with P' P = inverse(cov(R, R | D) + noise), (outputs, reference, reference)."""
        matrix = self._against_reference(self._features)[0]
        matrix -= self._whitened @ self._shrunk.swapaxes(1, 2)
        if self._loadings.size:
            matrix += self._loadings @ self._loadings.mT
        noise = self.posterior.observation_noise[:, None]
        try:
            return inverse_cholesky(plus_diagonal(matrix, noise))
        except LocalTorchError:
            # With almost exact data, rounding errors exceed the noise.
            rounding = np.maximum(-2 * np.linalg.eigvalsh(matrix)[:, :1], 0)
            return inverse_cholesky(plus_diagonal(matrix, noise + rounding))

    def __call__(self, points: Array) -> tuple[Array, Array, Callable[[Array, Array], Array]]:
        """For sets Z of shape (batch, size, states + inputs):

        `cov(Z, Z | D) + noise`, (outputs, batch, size, size);
        `cov(Z, R | D)`, (outputs, batch, size, reference);
        and a function that turns gradients in these two into the gradient in Z.
        """
        posterior = self.posterior
        features = posterior.features(points)
        rows = features.reshape(-1, features.shape[-1])
        states = len(posterior.noise)

        def by_set(matrix: Array) -> Array:
            return matrix.reshape(states, *points.shape[:2], matrix.shape[-1])

        def by_row(matrix: Array) -> Array:
            return matrix.reshape(states, len(rows), matrix.shape[-1])

        to_support, pull_support = posterior.against_support(rows)
        to_reference, pull_reference = self._against_reference(rows)
        within, pull_within = posterior.covariance.against(features)(features)
        whitened = posterior.factor.whiten(to_support)
        shrunk = by_set(posterior.factor.shrink(whitened))
        to_reference -= whitened @ self._shrunk.swapaxes(1, 2)
        within -= by_set(whitened) @ shrunk.swapaxes(-1, -2)
        if posterior.spread is not None:
            loadings, pull_loadings = posterior.spread.with_pull_back(np.concatenate(points))
            to_reference += loadings @ self._loadings.mT
            within += by_set(loadings) @ by_set(loadings).mT
        excess = posterior.features.excess(points)
        remoteness = np.vecdot(excess, excess)
        noise, discount = posterior.noise[:, None, None], posterior.discount[:, None, None]
        plus_diagonal(within, noise + discount * outside_weight(remoteness))
        if posterior.typical_band is not None:
            band = posterior.typical_band[:, None, None, : None if self._consecutive else 1]
            within += banded_matrix(band.repeat(points.shape[1], axis=2))

        def pull_back(d_within: Array, d_reference: Array) -> Array:
            symmetric, d_reference = d_within + d_within.swapaxes(-1, -2), by_row(d_reference)
            d_whitened = d_reference @ self._shrunk + by_row(symmetric @ shrunk)
            d_rows = pull_reference(d_reference)
            d_rows -= pull_support(posterior.factor.unwhiten(d_whitened))
            d_features = (by_set(d_rows) + pull_within(symmetric)).sum(0)
            d_outside = (d_within.diagonal(0, -2, -1) * discount).sum(0)
            d_excess = (4 * d_outside * remoteness)[..., None] * excess
            d_points = posterior.features.pull_back(points, d_features)
            if posterior.spread is not None:
                d_loadings = d_reference @ self._loadings + by_row(symmetric @ by_set(loadings))
                d_points = d_points + pull_loadings(d_loadings).reshape(points.shape)
            return d_points + d_excess / posterior.features.scale

        return within, by_set(to_reference), pull_back
