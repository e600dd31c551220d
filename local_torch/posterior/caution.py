"""The hyperparameters that bands and limits go by: as unfavourable as the data allow.

Training picks one set of hyperparameters, but few data leave many plausible, and the pick tends
to be too smooth and too quiet. So each variance, and each `lengthscale**-2`, is raised by one
posterior deviation of its logarithm. The deviations come from the Fisher information. With K the
covariance of one output's targets, and K_i its derivative in the logarithm of hyperparameter i:

    F_ij = trace(inverse(K) K_i inverse(K) K_j) / 2
    deviation_i = sqrt(inverse(F + I / _SPREAD**2)_ii)

They shrink as the data grow, and the bands tend to those of the trained GPs.
"""

from dataclasses import replace

import numpy as np

from local_torch.checks import Array
from local_torch.gp.sensors import banded_matrix
from local_torch.numerics.arrays import plus_diagonal
from local_torch.posterior.factors import inverse_cholesky
from local_torch.posterior.posterior import Posterior

_SPREAD = 2.5  # of a logarithm about which the data say nothing, much as in the kernels' priors
_BLOCK = 64  # rows; blocks count as independent, so the work grows only linearly
_STEP = 1e-3  # of the finite differences


def cautious_prior(
    prior: Posterior, points: Array, band: Array | None, is_noise_known: bool
) -> Posterior:
    """`prior`, which holds no data, with the cautious hyperparameters for data at `points`."""
    deviations = hyperparameter_deviations(prior, points, band, is_noise_known)
    covariance = prior.covariance.roughened(deviations[:, 2:])
    factor = replace(prior.factor, covariance=covariance)
    noise = prior.noise if is_noise_known else prior.noise * np.exp(deviations[:, 0])
    return replace(prior, factor=factor, noise=noise)


def hyperparameter_deviations(
    prior: Posterior, points: Array, band: Array | None, is_noise_known: bool
) -> Array:
    """(outputs, 2 + scales): of the process noise, the sensors' noise and the kernel's scales."""
    covariance, outputs = prior.covariance, len(prior.noise)
    moved = [
        covariance.roughened(np.tile(step, (outputs, 1)))
        for step in _STEP * np.eye(covariance.scale_count)
    ]
    information = np.tile(np.eye(2 + len(moved)) / _SPREAD**2, (outputs, 1, 1))
    for start in range(0, len(points), _BLOCK):
        rows = slice(start, start + _BLOCK)
        features = prior.features(points[rows])
        kernel = covariance.matrix(features, features)
        sensors = 0 * kernel if band is None else banded_matrix(band[:, rows])
        process = plus_diagonal(0 * kernel, prior.noise[:, None] * (not is_noise_known))
        slopes = [(other.matrix(features, features) - kernel) / _STEP for other in moved]
        whitener = inverse_cholesky(plus_diagonal(kernel + sensors, prior.noise_at(points[rows])))
        whitened = whitener @ np.array([process, sensors, *slopes]) @ whitener.mT
        flat = whitened.reshape(len(whitened), outputs, -1).swapaxes(0, 1)
        information += flat @ flat.mT / 2
    return np.sqrt(np.linalg.inv(information).diagonal(0, -2, -1))
