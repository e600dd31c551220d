"""The kernels of all outputs as one batched function with its derivative.

Planning evaluates small kernel matrices thousands of times, and the cost of that is call
overhead. So sums of stock kernels have a closed form; all others go through GPyTorch.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from local_torch import compiled
from local_torch.checks import Array
from local_torch.gp.blueprint import FrozenGP
from local_torch.numerics.arrays import Values, like
from local_torch.numerics.threads import with_gradients

# Given weights G on a kernel matrix K(a, b): the gradient of sum(G * K) in a, per output.
PullBack = Callable[[Array], Array]
Block = Callable[[Array], tuple[Array, PullBack]]
# With `s = sqrt(2 nu) r`: 2 nu, a and b of `(1 + a s + b s**2) exp(-s)`, and c of `1 - c s**2`.
_MATERN = {
    compiled.MATERN12: (1, 0, 0, 0),
    compiled.MATERN32: (3, 1, 0, 1 / 2),
    compiled.MATERN52: (5, 1, 1 / 3, 1 / 6),
}


class Covariance(ABC):
    """Prior covariances in the user's units, with the outputs as the first dimension."""

    scale_count: int  # of the variances and lengthscales that `roughened` can move

    @abstractmethod
    def matrix(self, a: Values, b: Values) -> Values:
        """(..., p, features), (..., q, features) -> (outputs, ..., p, q)"""

    @abstractmethod
    def against(self, b: Array) -> Block:
        """Fix b. The result maps a to the `matrix` and its pull-back."""

    @abstractmethod
    def roughened(self, steps: Array) -> "Covariance":
        """Each variance and `lengthscale**-2` times `exp(steps)`, for steps (outputs, scales)."""

    def diagonal(self, a: Values) -> Values:
        """(points, features) -> (outputs, points)"""
        return self.matrix(a[:, None], a[:, None])[..., 0, 0]


def correlation(profile: int, squared: Any, alpha: Any, library: Any) -> Any:
    """`compiled.correlate` of the squared distance, in torch or CasADi."""
    if profile == compiled.SE:
        return library.exp(-squared / 2)
    if profile == compiled.RQ:
        return (1 + squared / (2 * alpha)) ** -alpha
    twice_nu, linear, quadratic, curvature = _MATERN[profile]
    squared = twice_nu * squared
    # Where the points touch, a series stands in for the root.
    is_far, is_near = squared > compiled.TOUCHING**2, squared <= compiled.TOUCHING**2
    root = library.sqrt(is_far * squared + is_near)
    far = (1 + linear * root + quadratic * squared) * library.exp(-root)
    return is_far * far + is_near * (1 - curvature * squared)


class AnalyticCovariance(Covariance):
    """The closed form: compiled for arrays, and in plain operations for tensors."""

    def __init__(self, kernel: compiled.Kernel) -> None:
        self.kernel = kernel
        self.scale_count = (1 + len(kernel.profiles)) * kernel.affine.shape[1]

    def roughened(self, steps: Array) -> "AnalyticCovariance":
        profiles, precision, alpha, signal, affine = self.kernel
        by = np.array(np.split(np.exp(steps), 1 + len(profiles), axis=1))
        moved = precision * by[1:, :, 1:], alpha, signal * by[1:, :, 0], affine * by[0]
        return AnalyticCovariance(compiled.Kernel(profiles, *moved))

    def against(self, b: Array) -> Block:
        return partial(self._block, _flat(b.mT), True)

    def matrix(self, a: Values, b: Values) -> Values:
        if not isinstance(a, Tensor):
            return self._block(_flat(b.mT), False, a)[0]

        def per_output(values: Array) -> Tensor:
            return like(a, values.reshape(len(values), *[1] * (a.ndim - 1), -1))

        affine = per_output(self.kernel.affine)
        matrix = (affine[..., :-1] * a) @ b.mT + affine[..., -1:]
        for profile, *term in zip(*self.kernel[:4], strict=True):
            precision, alpha, signal = map(per_output, term)
            # Rounding may leave this a little below zero. A clamp would drop the curvature there.
            squares = (precision * a * a).sum(-1)[..., None] + (precision * b * b).sum(-1)[
                ..., None, :
            ]
            squared = squares - 2 * (precision * a) @ b.mT
            matrix = matrix + signal * correlation(profile, squared, alpha, torch)
        return matrix

    def _block(self, columns: Array, with_slopes: bool, a: Array) -> tuple[Array, PullBack]:
        kernel, rows, width = self.kernel, _flat(a), columns.shape[2]
        outputs = len(kernel.affine)
        flat, shape = (outputs, len(rows) * rows.shape[1], width), (outputs, *a.shape[:-1], width)
        if rows.shape[::2] != columns.shape[:2]:  # compiled code would read beyond them
            raise ValueError(f"points of shape {a.shape} do not match {columns.mT.shape}")
        matrices, slopes = np.empty(flat), np.empty((len(kernel.profiles) * with_slopes, *flat))
        compiled.kernel_matrices(rows, columns, matrices, slopes, kernel)

        def pull_back(weights: Array) -> Array:
            weights = weights if weights.shape == shape else np.broadcast_to(weights, shape)
            weights, gradients = np.ascontiguousarray(weights), np.empty((*flat[:2], a.shape[-1]))
            compiled.kernel_gradients(
                rows, columns, weights.reshape(flat), slopes, gradients, kernel
            )
            return gradients.reshape(outputs, *a.shape)

        return matrices.reshape(shape), pull_back

    def expansion(self, b: Array, weights: Array) -> compiled.Mean:
        """Of `k(a, b) @ weights` as a function of a, for weights (outputs, points)."""
        profiles, precision, alpha, signal, affine = self.kernel
        sums = np.concatenate([weights @ b, weights.sum(1, keepdims=True)], axis=1)
        scaled = np.ascontiguousarray(weights * signal[..., None])
        return compiled.Mean(b.T.copy(), profiles, precision, alpha, scaled, sums * affine)

    def diagonal(self, a: Values) -> Values:
        affine, signal = self.kernel.affine, self.kernel.signal.sum(0)
        return like(a, affine[:, :-1]) @ (a * a).mT + like(a, (affine[:, -1] + signal)[:, None])


@dataclass(frozen=True)
class GPyTorchCovariance(Covariance):
    """The covariances of any GPs, one per output, differentiated by autograd."""

    gps: Sequence[FrozenGP]
    variance_scale: Array  # (outputs,): from the GPs' unit-free targets to the user's units

    scale_count = 1  # what the parameters of any other code mean is unknown

    def roughened(self, steps: Array) -> "GPyTorchCovariance":
        return replace(self, variance_scale=self.variance_scale * np.exp(steps[:, 0]))

    def _one(self, b: Tensor, output: int, a: Tensor) -> Tensor:
        if not (a.shape[-2] and b.shape[-2]):  # not every kernel takes an empty set
            return a.new_zeros(*a.shape[:-1], b.shape[-2])
        return float(self.variance_scale[output]) * self.gps[output].covariance(a, b)

    def matrix(self, a: Values, b: Values) -> Values:
        if not isinstance(a, Tensor):
            return self.matrix(torch.tensor(a), torch.tensor(b)).detach().numpy()
        return torch.stack([self._one(b, output, a) for output in range(len(self.gps))])

    def against(self, b: Array) -> Block:
        one = partial(self._one, torch.tensor(b))
        return lambda a: (self.matrix(a, b), partial(gradient_per_output, one, a))


@with_gradients()
def gradient_per_output(
    function: Callable[[int, Tensor], Tensor], a: Array, weights: Array
) -> Array:
    """The gradient in `a` of `sum(weights[d] * function(d, a))`, per output d: (outputs, ...)."""
    copies = [torch.tensor(a, requires_grad=True) for _ in weights]
    values = torch.stack([function(output, tracked) for output, tracked in enumerate(copies)])
    if not values.requires_grad:
        return np.zeros((len(weights), *a.shape))
    total = (values * torch.tensor(weights)).sum()
    return torch.stack(torch.autograd.grad(total, copies, materialize_grads=True)).numpy()


def _flat(matrices: Array) -> Array:
    """With exactly one batch dimension."""
    batch = math.prod(matrices.shape[:-2])
    return np.ascontiguousarray(matrices, dtype=float).reshape(batch, *matrices.shape[-2:])
