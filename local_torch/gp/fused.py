"""The training matrix of a built-in kernel, as a single node of the autograd graph."""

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
from local_torch.gp.priors import LogScale
from local_torch.numerics.analytic import first_order_only

_PROFILES = {RBFKernel: compiled.SE, RQKernel: compiled.RQ}


def can_fuse(kernel: Any) -> bool:
    """Whether it is linear plus scaled SE or RQ plus constant, with logarithms as raw values."""
    if type(kernel) is not AdditiveKernel:
        return False
    if [type(part) for part in kernel.kernels] != [LinearKernel, ScaleKernel, ConstantKernel]:
        return False
    parts = [module for module in kernel.modules() if isinstance(module, Kernel)]
    return (
        type(kernel.kernels[1].base_kernel) in _PROFILES
        and all(part.active_dims is None for part in parts)
        and all(type(constraint) is LogScale for constraint in kernel.constraints())
    )


class Fused(AdditiveKernel):
    """The class of a private copy of such a kernel."""

    def prepare(self) -> None:
        linear, scaled, constant = self.kernels
        base = scaled.base_kernel
        raw = [linear.raw_variance, scaled.raw_outputscale, base.raw_lengthscale]
        raw += [constant.raw_constant] + ([base.raw_alpha] if type(base) is RQKernel else [])
        self._arguments = _PROFILES[type(base)], *raw

    def forward(self, x1: Tensor, x2: Tensor, **params: Any) -> Any:
        if x1 is x2 and x1.ndim == 2 and not x1.requires_grad and not any(params.values()):
            return _Matrix.apply(x1, *self._arguments)
        return super().forward(x1, x2, **params)


class _Matrix(torch.autograd.Function):
    """`K = X diag(v) X' + s profile(e) + c`, with `e_ij = -sum_f (x_if - x_jf)**2 / (2 l_f**2)`.

    For a gradient G in K, and `M = s G profile'(e)`, those in the logarithms are

        v: v diag(X' G X)    s: s sum(G profile)    c: c sum(G)
        l: sum_ij M_ij (x_i - x_j)**2 / l**2
        alpha, of the rational quadratic: s sum(G profile log(profile)) - sum(M e)
    """

    @staticmethod
    def forward(ctx: Any, points: Tensor, profile: int, *raw: Tensor) -> Tensor:
        x = points.numpy()
        v, s, length, c, *alpha = (np.exp(value.detach().numpy()).ravel() for value in raw)
        scaled = x / length
        halves, ones = np.vecdot(scaled, scaled)[:, None] / -2, np.ones((len(x), 1))
        values = np.hstack([scaled, halves, ones]) @ np.hstack([scaled, ones, halves]).T
        slopes = np.empty_like(values)
        shape = alpha[0] if alpha else np.ones(1)
        compiled.correlate(profile, shape, values.reshape(1, -1), slopes.reshape(1, -1))
        matrix = np.hstack([x * v, c * ones]) @ np.hstack([x, ones]).T
        matrix += s * values
        ctx.parts = x, v, s, c, scaled, values, slopes
        ctx.save_for_backward(*raw)
        return torch.from_numpy(matrix)

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        (x, v, s, c, scaled, values, slopes), raw = ctx.parts, ctx.saved_tensors
        gradient = np.ascontiguousarray(outer.detach().numpy())
        weighted = gradient * slopes
        sums = weighted.sum(0) + weighted.sum(1)
        by_length = s * (sums @ scaled**2 - 2 * (weighted @ scaled * scaled).sum(0))
        plain, logarithmic = compiled.weighted_sums(gradient.ravel(), values.ravel())
        parts = [v * (gradient @ x * x).sum(0), s * plain, by_length, c * gradient.sum()]
        parts.append(s * logarithmic + by_length.sum() / 2)
        found = [torch.from_numpy(p).view(r.shape) for p, r in zip(parts, raw, strict=False)]
        return None, None, *(first_order_only(part, "the kernel", outer, *raw) for part in found)
