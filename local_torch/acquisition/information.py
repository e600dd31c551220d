"""What observing a set of points tells about the reference points, per state dimension."""

import torch
from torch import Tensor

from local_torch.models.joint import JointCovariance


def _cholesky(matrices: Tensor, noise: Tensor) -> Tensor:
    """Of covariances that hold `noise` on their diagonal, and so fail only through rounding."""
    if matrices.shape[-1] == 1:
        return torch.maximum(matrices, noise[:, None, None, None]).sqrt()
    factor, failed = torch.linalg.cholesky_ex(matrices)
    if failed.any():
        # Keep the variances of such a set and drop its correlations.
        variances = torch.maximum(matrices.diagonal(dim1=-2, dim2=-1), noise[:, None, None])
        repaired = torch.where(failed.bool()[..., None, None], variances.diag_embed(), matrices)
        factor = torch.linalg.cholesky_ex(repaired)[0]
    return factor


def _half_log_determinant(matrices: Tensor, noise: Tensor) -> Tensor:
    return _cholesky(matrices, noise).diagonal(dim1=-2, dim2=-1).log().sum(-1)


def mutual_information(joint: JointCovariance, points: Tensor) -> Tensor:
    """`1/2 log(det S / det(S - C inverse(S_R) C'))`: (batch, size, dims) -> (states, batch).

    S and S_R are the posterior covariances of noisy observations at the points and at the
    reference points, and C is the posterior covariance between the two.
    """
    within, cross = joint(points)
    whitened = (cross.flatten(1, 2) @ joint.reference_whitener.mT).view_as(cross)
    noise = torch.from_numpy(joint.posterior.noise)
    given_reference = within - whitened @ whitened.mT
    return _half_log_determinant(within, noise) - _half_log_determinant(given_reference, noise)


def variance_reduction(joint: JointCovariance, points: Tensor) -> Tensor:
    """`trace(C' inverse(S) C)`, the fall in summed variance at the reference points."""
    within, cross = joint(points)
    factor = _cholesky(within, torch.from_numpy(joint.posterior.noise))
    return (torch.cholesky_inverse(factor) * (cross @ cross.mT)).sum((-1, -2))
