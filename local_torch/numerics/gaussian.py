"""The Gaussian log density, with a cheaper backward pass than differentiating a factorisation."""

import math
from typing import Any

import numpy as np
import torch
from scipy.linalg import blas, lapack
from torch import Tensor

from local_torch.numerics.analytic import first_order_only


def log_density(offsets: Tensor, covariance: Tensor) -> Tensor:
    """`log N(offsets; 0, covariance)` for float64 shapes (n,) and (n, n), differentiable once.

    With `w = inverse(C) offsets`, the gradients are `-w` and `(w w' - inverse(C)) / 2`.
    Raises `LinAlgError` unless the covariance is positive definite.
    """
    return _LogDensity.apply(offsets, covariance)


class _LogDensity(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, offsets: Tensor, covariance: Tensor) -> Tensor:
        values = offsets.detach().numpy()
        factor, failed = lapack.dpotrf(covariance.detach().numpy().T, lower=True)
        if failed:
            raise np.linalg.LinAlgError("the kernel matrix is not positive definite")
        ctx.factor, ctx.weights = factor, lapack.dpotrs(factor, values, lower=True)[0]
        ctx.save_for_backward(offsets, covariance)
        constant = len(values) * math.log(2 * math.pi)
        value = -(values @ ctx.weights + constant) / 2 - np.log(factor.diagonal()).sum()
        return torch.from_numpy(np.array(value))

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor, Tensor]:
        scale = outer.item()
        lower = lapack.dpotri(ctx.factor, lower=True)[0]
        lower = blas.dsyr(-1.0, ctx.weights, a=lower, lower=True, overwrite_a=True)
        both = lower + lower.T
        both.flat[:: len(both) + 1] /= 2
        both *= -scale / 2
        by_offsets, by_covariance = (
            first_order_only(torch.from_numpy(part), "the log density", outer, *ctx.saved_tensors)
            for part in (-scale * ctx.weights, both)
        )
        return by_offsets, by_covariance
