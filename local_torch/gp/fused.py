"""The marginal likelihood under a built-in kernel, as a single node of the autograd graph."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import (
    AdditiveKernel,
    ConstantKernel,
    Kernel,
    LinearKernel,
    RBFKernel,
    RQKernel,
    ScaleKernel,
)
from torch import Tensor

from local_torch import compiled
from local_torch.checks import Array
from local_torch.gp.evaluation import LeanSum
from local_torch.gp.priors import LogScale
from local_torch.numerics.gaussian import Normal, symmetric

_PROFILES = {RBFKernel: compiled.SE, RQKernel: compiled.RQ}


def _can_fuse(kernel: Any) -> bool:
    """Whether it is linear plus scaled SE or RQ plus constant, with logarithms as raw values."""
    if type(kernel) is not AdditiveKernel:
        return False
    if [type(part) for part in kernel.kernels] != [LinearKernel, ScaleKernel, ConstantKernel]:
        return False
    parts = [module for module in kernel.modules() if isinstance(module, Kernel)]
    linear, base = kernel.kernels[0], kernel.kernels[1].base_kernel
    return (
        type(base) in _PROFILES
        and linear.raw_variance.shape == base.raw_lengthscale.shape == (1, base.ard_num_dims)
        and all(part.active_dims is None for part in parts)
        and all(type(constraint) is LogScale for constraint in kernel.constraints())
    )


class Fused(LeanSum):
    """The class of a private copy of such a kernel."""

    arguments: tuple[Any, ...]  # the profile, and the raw parameters in the order of `_LogDensity`


def fuse(kernel: Any) -> bool:
    """Makes a private copy `Fused`, if it is such a kernel."""
    if not _can_fuse(kernel):
        return False
    linear, scaled, constant = kernel.kernels
    base = scaled.base_kernel
    raw = [linear.raw_variance, constant.raw_constant, scaled.raw_outputscale]
    raw += [base.raw_lengthscale] + ([base.raw_alpha] if type(base) is RQKernel else [])
    kernel.__class__, kernel.arguments = Fused, (_PROFILES[type(base)], *raw)
    return True


@dataclass(frozen=True)
class FusedObservations:
    """`N(0, kernel(points, points) + diag(white) + dense)`, of which training needs the density."""

    kernel: Fused
    points: Tensor
    white: Tensor
    dense: Tensor | None

    def log_prob(self, targets: Tensor) -> Tensor:
        data = self.points.numpy(), targets.numpy()
        return _LogDensity.apply(data, self.white, self.dense, *self.kernel.arguments)


class _LogDensity(torch.autograd.Function):
    """For `K = X diag(v) X' + c + s profile(e)`, with `e_ij = -|(x_i - x_j) / l|**2 / 2`.

    With the density's gradient G in K, and `M = s G profile'(e)`, those in the logarithms are

        v: v diag(X' G X)    c: c sum(G)    s: s sum(G profile)
        l: sum_ij M_ij (x_i - x_j)**2 / l**2
        alpha, of the rational quadratic: s sum(G profile log(profile)) - sum(M e)
    """

    @staticmethod
    def forward(
        ctx: Any,
        data: tuple[Array, Array],
        white: Tensor,
        dense: Tensor | None,
        profile: int,
        *raw: Tensor,
    ) -> Tensor:
        (points, targets), count = data, len(white)
        values = np.exp(np.concatenate([part.detach().numpy().ravel() for part in raw]))
        matrix = np.zeros((count, count)) if dense is None else dense.detach().numpy().copy()
        ctx.kernel = points.T.copy(), profile, values, np.empty((2, count * (count + 1) // 2))
        compiled.add_training_matrix(matrix, white.detach().numpy(), *ctx.kernel)
        ctx.normal, ctx.raw = Normal(targets, matrix), raw
        return torch.from_numpy(np.array(ctx.normal.log_density))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        lower, raw = ctx.normal.gradient_below(outer.item()), ctx.raw
        flat, parts = compiled.training_gradient(lower, *ctx.kernel), []
        for value in raw:
            parts.append(torch.from_numpy(flat[: value.numel()].reshape(value.shape)))
            flat = flat[value.numel() :]
        by_white = torch.from_numpy(lower.diagonal().copy())
        by_dense = torch.from_numpy(symmetric(lower)) if ctx.needs_input_grad[2] else None
        return None, by_white, by_dense, None, *parts
