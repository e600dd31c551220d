"""What observing sets of points, (batch, size, states + inputs), tells about the plant.

S and S_R are the posterior covariances of noisy observations at the points and at the
reference points, and C is the posterior covariance between the two.
"""

import numpy as np

from local_torch.checks import Array
from local_torch.numerics.analytic import Differentiated
from local_torch.posterior.joint import JointCovariance


def _invert(matrices: Array, joint: JointCovariance) -> tuple[Array, Array]:
    """Inverses and log determinants of covariances that include the noise."""
    noise = joint.posterior.noise[:, None, None]
    if matrices.shape[-1] == 1:
        variance = np.maximum(matrices, noise[..., None])
        return 1 / variance, np.log(variance[..., 0, 0])
    try:
        log_determinant = 2 * np.log(np.linalg.cholesky(matrices).diagonal(0, -2, -1)).sum(-1)
        return np.linalg.inv(matrices), log_determinant
    except np.linalg.LinAlgError:
        # Rounding, far from the data. No eigenvalue can truly be below the noise.
        values, vectors = np.linalg.eigh(np.nan_to_num(matrices, posinf=0, neginf=0))
        values = np.maximum(values, np.maximum(noise, -2 * values[..., :1]))
        return (vectors / values[..., None, :]) @ vectors.swapaxes(-1, -2), np.log(values).sum(-1)


def mutual_information(joint: JointCovariance, points: Array) -> Differentiated:
    """`1/2 log(det S / det(S - C inverse(S_R) C'))`, summed over the outputs."""
    within, cross, pull_back = joint(points)
    whitener = joint.reference_whitener
    by_row = (len(cross), -1, cross.shape[-1])
    whitened = (cross.reshape(by_row) @ whitener.swapaxes(1, 2)).reshape(cross.shape)
    before, log_before = _invert(within, joint)
    after, log_after = _invert(within - whitened @ whitened.swapaxes(-1, -2), joint)

    def gradient() -> Array:
        return pull_back((before - after) / 2, (after @ whitened).reshape(by_row) @ whitener)

    return (log_before - log_after).sum(0) / 2, gradient


def variance_reduction(joint: JointCovariance, weights: Array, points: Array) -> Differentiated:
    """`trace(C' inverse(S) C)`, the fall in variance at the reference points, output-weighted."""
    within, cross, pull_back = joint(points)
    gain = _invert(within, joint)[0] @ cross

    def gradient() -> Array:
        weighted = gain * weights[:, None, None, None]
        return pull_back(-weighted @ gain.swapaxes(-1, -2), 2 * weighted)

    return weights @ np.vecdot(gain, cross).sum(-1), gradient


def predictive_entropy(joint: JointCovariance, points: Array) -> Differentiated:
    """`1/2 log(S_tt / noise)`, averaged over the points of a set and the outputs."""
    within, cross, pull_back = joint(points)
    noise = joint.posterior.observation_noise[:, None, None]
    variance = np.maximum(within.diagonal(0, -2, -1), noise)
    share = 1 / (2 * len(noise) * points.shape[1])

    def gradient() -> Array:
        return pull_back(np.eye(points.shape[1]) * (share / variance)[..., None], 0 * cross)

    return share * np.log(variance / noise).sum((0, 2)), gradient
