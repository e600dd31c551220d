"""Factorisations of the data that the posterior is read from, extended point by point.

Both give `mean(z) = a(z)' weights` and `cov(y, z) = k(y, z) - a(y)' shrink(a(z))`, where
`a(z) = whitener @ k(support, z)`. Adding points one at a time makes the result independent of
how they were batched, so a resumed run repeats the arithmetic of an uninterrupted one.

`noise`, (outputs, points), holds white variances. `band` holds the sensors' share, if any: see
`gp/sensors.py`. The band may reach back to the last points that the factor already has.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import blas, lapack, solve_triangular

from local_torch.checks import Array
from local_torch.errors import LocalTorchError
from local_torch.gp.sensors import banded_matrix
from local_torch.numerics.arrays import Values, like, plus_diagonal
from local_torch.posterior.covariance import Covariance

_CHUNK = 128  # rows that are folded at a time


def inverse_cholesky(matrices: Array) -> Array:
    """Lower-triangular P with P' P = inverse(matrix), for a stack of matrices."""
    result = np.empty_like(matrices)
    for index, matrix in enumerate(matrices if matrices.size else []):
        for jitter in [0, 1e-12, 1e-10, 1e-8, 1e-6]:
            jittered = matrix + np.diag(jitter * matrix.diagonal()) if jitter else matrix
            factor, failed = lapack.dpotrf(jittered.T, lower=False)
            if not failed:
                break
        else:
            raise LocalTorchError("the kernel gave a matrix that is not positive definite")
        result[index] = lapack.dtrtri(factor, lower=False, overwrite_c=True)[0].T
    return result


def _times_lower(rows: Array, lower: Array, transposed: bool) -> Array:
    """`rows @ lower` or `rows @ lower.T` per output, at half the cost of a full product."""
    result = np.array(rows, order="C")
    for index, matrix in enumerate(lower if result.size else []):
        blas.dtrmm(1.0, matrix.T, result[index].T, trans_a=transposed, overwrite_b=True)
    return result


@dataclass(frozen=True)
class ExactFactor:
    """The exact GP posterior: the support is all the data X, with targets y.

    With `L L' = k(X, X) + noise`, `whitener = inverse(L)` and `weights = inverse(L) y`.
    """

    covariance: Covariance
    support: Array  # (points, features)
    whitener: Array  # (outputs, points, points), lower triangular
    weights: Array  # (outputs, points)
    # Of each point added by the last `extended`: how many deviations its target lay from the mean.
    innovations: Array = field(default_factory=lambda: np.empty((0, 0)), kw_only=True)

    @staticmethod
    def of(
        covariance: Covariance, features: Array, targets: Array, noise: Array, band: Array | None
    ) -> "ExactFactor":
        """`targets` has shape (outputs, points)."""
        matrices = plus_diagonal(covariance.matrix(features, features), noise)
        whitener = inverse_cholesky(matrices if band is None else matrices + banded_matrix(band))
        return ExactFactor(covariance, features, whitener, np.matvec(whitener, targets))

    @property
    def evidence(self) -> Array:
        """(outputs,): `-log det L - |weights|**2 / 2`, the log likelihood but for a constant.

        Not valid for a `FoldedFactor`.
        """
        return np.log(self.whitener.diagonal(0, -2, -1)).sum(1) - np.square(self.weights).sum(1) / 2

    def whiten(self, cross: Values) -> Values:
        """Rows `k(z, support)`, (outputs, rows, points), to rows `a`."""
        if not isinstance(cross, np.ndarray):
            return cross @ like(cross, self.whitener).mT
        return _times_lower(cross, self.whitener, transposed=True)

    def unwhiten(self, rows: Array) -> Array:
        """The adjoint of `whiten`."""
        return _times_lower(rows, self.whitener, transposed=False)

    def shrink(self, whitened: Values) -> Values:
        return whitened

    def extended(
        self, features: Array, targets: Array, noise: Array, band: Array | None
    ) -> "ExactFactor":
        """The incremental posterior: a point z adds the row `[a', pivot]` to L.

        Here `a = whitener @ k(support, z)` and `pivot**2 = k(z, z) - a' a + noise`.
        """
        known, total = len(self.support), len(self.support) + len(features)
        support = np.concatenate([self.support, features])
        whitener = np.zeros((len(targets), total, total))
        whitener[:, :known, :known] = self.whitener
        weights = np.concatenate([self.weights, targets], axis=1)
        for new, row in enumerate(range(known, total)):
            cross = self.covariance.matrix(support[: row + 1], support[row : row + 1])[..., 0]
            if band is not None:
                shared = band[:, new, : row + 1]
                cross[:, row + 1 - shared.shape[1] :] += shared[:, ::-1]
            whitened = np.matvec(whitener[:, :row, :row], cross[:, :row])
            variance = np.maximum(cross[:, row] - np.vecdot(whitened, whitened), 0)
            pivot = np.sqrt(variance + noise[:, new])
            whitener[:, row, :row] = -np.vecmat(whitened, whitener[:, :row, :row]) / pivot[:, None]
            whitener[:, row, row] = 1 / pivot
            weights[:, row] = (targets[:, new] - np.vecdot(whitened, weights[:, :row])) / pivot
        return ExactFactor(
            self.covariance, support, whitener, weights, innovations=weights[:, known:]
        )


@dataclass(frozen=True)
class _Decorrelator:
    """Turns rows with banded noise into rows with white noise of variance 1, piece by piece.

    The fields are the last few rows and their covariance, both given all the rows before them.
    """

    rows: Array  # (outputs, lags, columns)
    covariance: Array  # (outputs, lags, lags)

    @staticmethod
    def initial(band: Array, columns: int) -> "_Decorrelator":
        states, lags = len(band), band.shape[-1] - 1
        return _Decorrelator(
            np.zeros((states, lags, columns)), np.tile(np.eye(lags), (states, 1, 1))
        )

    def __call__(self, rows: Array, noise: Array, band: Array) -> tuple[Array, "_Decorrelator"]:
        lags = self.rows.shape[1]
        matrices = banded_matrix(np.pad(band, [(0, 0), (lags, 0), (0, 0)]))
        matrices[:, :lags, :lags] = self.covariance
        plus_diagonal(matrices[:, lags:, lags:], noise)
        roots, both = np.linalg.cholesky(matrices), np.concatenate([self.rows, rows], axis=1)
        white = np.array(
            [
                solve_triangular(*pair, lower=True, check_finite=False)
                for pair in zip(roots, both, strict=True)
            ]
        )
        last = roots[:, -lags:, -lags:]
        return white[:, lags:], _Decorrelator(last @ white[:, -lags:], last @ last.mT)


@dataclass(frozen=True)
class FoldedFactor(ExactFactor):
    """All data folded into a fixed support of inducing points (the FITC approximation).

    With `L L' = k(support, support)`, `whitener = inverse(L)`, and a row `a(z)'` in A per point:

        N = noise + diag(k(z, z) - a(z)' a(z))
        remaining = inverse(I + A' inverse(N) A)
        weights = remaining A' inverse(N) y

    So the variance that the support cannot represent counts as extra noise on each point.
    """

    remaining: Array  # (outputs, points, points): posterior covariance of the whitened support
    decorrelator: _Decorrelator | None = None

    @staticmethod
    def around(
        support: Array,
        covariance: Covariance,
        features: Array,
        targets: Array,
        noise: Array,
        band: Array | None,
    ) -> "FoldedFactor":
        jitter = 1e-4 * noise.min(-1, keepdims=True) + 1e-12 * covariance.diagonal(support)
        whitener = inverse_cholesky(plus_diagonal(covariance.matrix(support, support), jitter))
        precision = plus_diagonal(np.zeros_like(whitener), np.ones(1))
        evidence = np.zeros(whitener.shape[:2])
        factor = FoldedFactor(covariance, support, whitener, evidence, precision)
        for start in range(0, len(features), _CHUNK):
            chunk = slice(start, start + _CHUNK)
            whitened, values, variance, factor = factor._project(
                features, targets, noise, band, chunk
            )
            weighted = (whitened / variance[..., None]).swapaxes(1, 2)
            precision += weighted @ whitened
            evidence += np.matvec(weighted, values)
        root = inverse_cholesky(precision)
        weights = np.vecmat(np.matvec(root, evidence), root)
        return replace(factor, weights=weights, remaining=root.swapaxes(1, 2) @ root)

    def _project(
        self, features: Array, targets: Array, noise: Array, band: Array | None, chunk: slice
    ) -> tuple[Array, Array, Array, "FoldedFactor"]:
        """Independent observations of the whitened support: rows, values and variances.

        The factor that is returned projects the next chunk.
        """
        features, targets = features[chunk], targets[:, chunk]
        whitened = self.whiten(self.covariance.matrix(features, self.support))
        unexplained = self.covariance.diagonal(features) - np.vecdot(whitened, whitened)
        variance = noise[:, chunk] + np.maximum(unexplained, 0)
        if band is None:
            return whitened, targets, variance, self
        rows = np.concatenate([whitened, targets[..., None]], axis=-1)
        decorrelator = self.decorrelator or _Decorrelator.initial(band, rows.shape[-1])
        rows, decorrelator = decorrelator(rows, variance, band[:, chunk])
        factor = replace(self, decorrelator=decorrelator)
        return rows[..., :-1], rows[..., -1], np.ones_like(variance), factor

    def shrink(self, whitened: Values) -> Values:
        return whitened - whitened @ like(whitened, self.remaining)

    def extended(
        self, features: Array, targets: Array, noise: Array, band: Array | None
    ) -> "FoldedFactor":
        """The incremental posterior: a Kalman update of `weights` and `remaining` per point."""
        factor, weights, remaining = self, self.weights.copy(), self.remaining.copy()
        innovations = np.empty(targets.shape)
        for new in range(len(features)):
            chunk = slice(new, new + 1)
            rows, values, variance, factor = factor._project(features, targets, noise, band, chunk)
            whitened = rows[:, 0]
            gain = np.matvec(remaining, whitened)
            spread = variance[:, 0] + np.maximum(np.vecdot(whitened, gain), 0)
            miss = values[:, 0] - np.vecdot(whitened, weights)
            weights += gain * (miss / spread)[:, None]
            innovations[:, new] = miss / np.sqrt(spread)
            for state, vector in enumerate(gain):
                blas.dger(
                    -1 / spread[state], vector, vector, a=remaining[state].T, overwrite_a=True
                )
        return replace(factor, weights=weights, remaining=remaining, innovations=innovations)
