"""The marginal likelihood under a built-in kernel, as a single node of the autograd graph."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from scipy.linalg import blas, lapack
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from local_torch import compiled
from local_torch.checks import Array
from local_torch.gp.kernels import profile_of


class FusedKernel(Kernel):
    """Stands in for a built-in kernel in training, with its raw parameters as one vector.

    Each is `k(a, b) = sum(v a b) + c + s profile(e)`, with `e = -|(a - b) / l|**2 / 2`, or a part
    of that. The raw parameters are the logarithms of v, c, s, l and the profile's alpha.
    """

    def __init__(self, stock: Kernel, features: int) -> None:
        super().__init__()
        self.raw = torch.nn.Parameter(parameters_to_vector(stock.parameters()).detach())
        self._shapes = {path: value.shape for path, value in stock.named_parameters()}
        self._stock = partial(torch.func.functional_call, stock)  # hides its priors
        profiles = [code for part in stock.modules() if (code := profile_of(part)) is not None]
        self.profile = profiles[0] if profiles else compiled.SE
        sizes = [features, 1, 1, features, 1]
        names = np.repeat(["variance", "constant", "outputscale", "lengthscale", "alpha"], sizes)
        self._absent = np.repeat([0.0, 0.0, 0.0, 1.0, 1.0], sizes)
        places = [np.flatnonzero(names == path.rpartition("raw_")[2]) for path in self._shapes]
        self.places = np.concatenate(places)  # of the raw parameters among the `values`

    def forward(self, x1: Tensor, x2: Tensor, **params: Any) -> Any:
        parts = iter(self.raw.split([shape.numel() for shape in self._shapes.values()]))
        raw = {path: next(parts).view(shape) for path, shape in self._shapes.items()}
        return self._stock(raw, (x1, x2), params)

    def values(self) -> Array:
        """v, c, s, l and alpha in one vector."""
        values = self._absent.copy()
        values[self.places] = np.exp(self.raw.detach().numpy())
        return values


@dataclass(frozen=True)
class FusedObservations:
    """`N(0, kernel(points, points) + diag(white) + dense)`, of which training needs the density."""

    kernel: FusedKernel
    points: Tensor
    white: Tensor
    dense: Tensor | None

    def log_prob(self, targets: Tensor) -> Tensor:
        data = self.kernel, self.points.numpy(), targets.numpy()
        return _LogDensity.apply(data, self.white, self.dense, self.kernel.raw)


class _LogDensity(torch.autograd.Function):
    """With `w = inverse(K) y`, the gradient in K is `G = (w w' - inverse(K)) / 2`.

    With `M = s G profile'(e)`, those in the logarithms are

        v: v diag(X' G X)    c: c sum(G)    s: s sum(G profile)
        l: sum_ij M_ij (x_i - x_j)**2 / l**2
        alpha, of the rational quadratic: s sum(G profile log(profile)) - sum(M e)

    Only the lower triangles of K and G are computed.
    """

    @staticmethod
    def forward(
        ctx: Any, data: tuple[Any, ...], white: Tensor, dense: Tensor | None, raw: Tensor
    ) -> Tensor:
        (ctx.kernel, points, targets), count = data, len(white)
        matrix = np.zeros((count, count)) if dense is None else dense.detach().numpy().copy()
        packed = np.empty((2, count * (count + 1) // 2))
        ctx.arguments = points.T.copy(), ctx.kernel.profile, ctx.kernel.values(), packed
        compiled.add_training_matrix(matrix, white.detach().numpy(), *ctx.arguments)
        ctx.factor, failed = lapack.dpotrf(matrix.T, overwrite_a=True, clean=False)
        if failed:
            raise np.linalg.LinAlgError("the kernel matrix is not positive definite")
        ctx.weights = lapack.dpotrs(ctx.factor, targets)[0]
        squares = targets @ ctx.weights + count * math.log(2 * math.pi)
        return torch.from_numpy(np.array(-squares / 2 - np.log(ctx.factor.diagonal()).sum()))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        lower = blas.dsyr(-1.0, ctx.weights, a=lapack.dpotri(ctx.factor)[0], overwrite_a=True).T
        lower *= -outer.item() / 2
        by_values, by_dense = compiled.training_gradient(lower, *ctx.arguments), None
        if ctx.needs_input_grad[2]:
            by_dense = torch.from_numpy(np.where(np.tri(len(lower), dtype=bool), lower, lower.T))
        by_raw = torch.from_numpy(by_values[ctx.kernel.places])
        return None, torch.from_numpy(lower.diagonal().copy()), by_dense, by_raw
