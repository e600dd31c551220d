"""The Gaussian log density, with a cheaper backward pass than differentiating a factorisation."""

import math
from typing import Any

import numpy as np
import torch
from scipy.linalg import blas, lapack
from torch import Tensor

from local_torch.checks import Array
from local_torch.numerics.analytic import first_order_only


class Normal:
    """`log N(offsets; 0, C)`, for shapes (n,) and (n, n). It reads and spoils C's lower triangle.

    With `w = inverse(C) offsets`, the gradients are `-w` and `(w w' - inverse(C)) / 2`.
    Raises `LinAlgError` unless C is positive definite.
    """

    def __init__(self, offsets: Array, covariance: Array) -> None:
        self._factor, failed = lapack.dpotrf(covariance.T, overwrite_a=True, clean=False)
        if failed:
            raise np.linalg.LinAlgError("the kernel matrix is not positive definite")
        self.weights = lapack.dpotrs(self._factor, offsets)[0]
        squares = offsets @ self.weights + len(offsets) * math.log(2 * math.pi)
        self.log_density = -squares / 2 - np.log(self._factor.diagonal()).sum()

    def gradient_below(self, scale: float) -> Array:
        """`scale` times the gradient in C. Only its lower triangle is valid."""
        inverse = lapack.dpotri(self._factor)[0]
        gradient = blas.dsyr(-1.0, self.weights, a=inverse, overwrite_a=True).T
        gradient *= -scale / 2
        return gradient


def symmetric(lower: Array) -> Array:
    return np.where(np.tri(len(lower), dtype=bool), lower, lower.T)


def log_density(offsets: Tensor, covariance: Tensor) -> Tensor:
    """That of `Normal`, for float64 tensors, and differentiable once."""
    return _LogDensity.apply(offsets, covariance)


class _LogDensity(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, offsets: Tensor, covariance: Tensor) -> Tensor:
        ctx.normal = Normal(offsets.detach().numpy(), covariance.detach().numpy().copy())
        ctx.save_for_backward(offsets, covariance)
        return torch.from_numpy(np.array(ctx.normal.log_density))

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor, Tensor]:
        normal, scale = ctx.normal, outer.item()
        by_offsets, by_covariance = (
            first_order_only(torch.from_numpy(part), "the log density", outer, *ctx.saved_tensors)
            for part in (-scale * normal.weights, symmetric(normal.gradient_below(scale)))
        )
        return by_offsets, by_covariance
