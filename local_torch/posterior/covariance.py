"""The kernels of all outputs as one batched function with its derivative.

Planning evaluates small kernel matrices thousands of times, and the cost of that is call
overhead. So sums of stock kernels are compiled; others go through GPyTorch.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from local_torch import compiled
from local_torch.checks import Array
from local_torch.gp.blueprint import FrozenGP
from local_torch.numerics.threads import with_gradients
from local_torch.posterior.profiles import PROFILES

# Given weights G on a kernel matrix K(a, b): the gradient of sum(G * K) in a, per output.
PullBack = Callable[[Array], Array]
Block = Callable[[Array], tuple[Array, PullBack]]


class Covariance(ABC):
    """Prior covariances in the user's units, with the outputs as the first dimension."""

    @abstractmethod
    def against(self, b: Array) -> Block:
        """Fix b, (..., q, features). The result maps a, (..., p, features), to the matrices
        (outputs, ..., p, q) and their pull-back."""

    @abstractmethod
    def of_tensors(self, a: Tensor, b: Tensor) -> Tensor:
        """The same matrices, differentiable to any order."""

    @property
    @abstractmethod
    def scale_count(self) -> int:
        """Of the variances and lengthscales that `roughened` can move."""

    @abstractmethod
    def roughened(self, steps: Array) -> "Covariance":
        """Each variance and `lengthscale**-2` times `exp(steps)`, for steps (outputs, scales)."""

    def matrix(self, a: Array, b: Array) -> Array:
        return self.against(b)(a)[0]

    def diagonal(self, a: Array) -> Array:
        """(points, features) -> (outputs, points)"""
        return self.matrix(a[:, None], a[:, None])[..., 0, 0]


@dataclass(frozen=True)
class Stationary:
    """`k(a, b) = signal * profile(e)`, with `e = -sum(precision * (a - b)**2) / 2`."""

    name: str  # of the profile
    precision: Array  # (outputs, features): lengthscale ** -2, and 0 for a feature left out
    signal: Array  # (outputs,)
    alpha: Array  # (outputs,): the rational quadratic's shape

    def of_tensors(self, a: Tensor, b: Tensor) -> Tensor:
        precision = _constant(self.precision[:, None], a)
        # Rounding may leave this a little below zero. A clamp would drop the curvature there.
        squared_distance = (
            (precision * a * a).sum(-1).unsqueeze(-1)
            + (precision * b * b).sum(-1).unsqueeze(-2)
            - 2 * (precision * a) @ b.mT
        )
        signal, alpha = (_constant(v[:, None, None], a) for v in (self.signal, self.alpha))
        return signal * PROFILES[self.name].symbolic(squared_distance, alpha, torch)


@dataclass(frozen=True)
class AnalyticCovariance(Covariance):
    """The sum of stationary terms and `sum(linear * a * b) + constant`, per output."""

    terms: tuple[Stationary, ...]
    affine: Array  # (outputs, features + 1): `linear`, then `constant`

    @property
    def only_term(self) -> Stationary | None:
        """The stationary term, if the kernel consists of nothing else."""
        return self.terms[0] if len(self.terms) == 1 and not self.affine.any() else None

    @property
    def scale_count(self) -> int:
        return (1 + len(self.terms)) * self.affine.shape[1]

    def roughened(self, steps: Array) -> "AnalyticCovariance":
        affine, *others = np.split(np.exp(steps), 1 + len(self.terms), axis=1)
        terms = (
            replace(term, precision=term.precision * by[:, 1:], signal=term.signal * by[:, 0])
            for term, by in zip(self.terms, others, strict=True)
        )
        return AnalyticCovariance(tuple(terms), self.affine * affine)

    @cached_property
    def _kernel(self) -> compiled.Kernel:
        def stacked(name: str, *shape: int) -> Array:
            parts = [getattr(term, name) for term in self.terms]
            return np.array(parts, dtype=float).reshape(len(parts), len(self.affine), *shape)

        profiles = np.array([PROFILES[term.name].code for term in self.terms], dtype=np.int64)
        precision = stacked("precision", self.affine.shape[1] - 1)
        return compiled.Kernel(
            profiles, precision, stacked("alpha"), stacked("signal"), self.affine
        )

    def against(self, b: Array) -> Block:
        return partial(self._block, _flat(b.mT), True)

    def matrix(self, a: Array, b: Array) -> Array:
        return self._block(_flat(b.mT), False, a)[0]

    def _block(self, columns: Array, with_slopes: bool, a: Array) -> tuple[Array, PullBack]:
        rows, outputs, width = _flat(a), len(self.affine), columns.shape[2]
        flat, shape = (outputs, len(rows) * rows.shape[1], width), (outputs, *a.shape[:-1], width)
        if rows.shape[::2] != columns.shape[:2]:  # compiled code would read beyond them
            raise ValueError(f"points of shape {a.shape} do not match {columns.mT.shape}")
        matrices, slopes = np.empty(flat), np.empty((len(self.terms) * with_slopes, *flat))
        compiled.kernel_matrices(rows, columns, matrices, slopes, *self._kernel)

        def pull_back(weights: Array) -> Array:
            weights = weights if weights.shape == shape else np.broadcast_to(weights, shape)
            weights, gradients = np.ascontiguousarray(weights), np.empty((*flat[:2], a.shape[-1]))
            compiled.kernel_gradients(
                rows, columns, weights.reshape(flat), slopes, gradients, *self._kernel
            )
            return gradients.reshape(outputs, *a.shape)

        return matrices.reshape(shape), pull_back

    def expansion(self, b: Array, weights: Array) -> compiled.Expansion:
        """Of `k(a, b) @ weights` as a function of a, for weights (outputs, points)."""
        *shapes, signal, affine = self._kernel
        sums = weights * signal[..., None], weights @ _append_one(b) * affine
        return compiled.Expansion(*[np.ascontiguousarray(b.T), *shapes, *sums])

    def diagonal(self, a: Array) -> Array:
        signals = sum(term.signal[:, None] for term in self.terms)
        return self.affine @ _append_one(a * a).T + signals

    def of_tensors(self, a: Tensor, b: Tensor) -> Tensor:
        affine = _constant(self.affine[:, None], a)
        matrix = (affine[..., :-1] * a) @ b.mT + affine[..., -1:]
        return sum((term.of_tensors(a, b) for term in self.terms), matrix)


@dataclass(frozen=True)
class GPyTorchCovariance(Covariance):
    """The covariances of any GPs, one per output, differentiated by autograd."""

    gps: Sequence[FrozenGP]
    variance_scale: Array  # (outputs,): from the GPs' unit-free targets to the user's units

    @property
    def scale_count(self) -> int:
        return 1  # what the parameters of any other code mean is unknown

    def roughened(self, steps: Array) -> "GPyTorchCovariance":
        return replace(self, variance_scale=self.variance_scale * np.exp(steps[:, 0]))

    def _one(self, state: int, a: Tensor, b: Tensor) -> Tensor:
        if not (a.shape[-2] and b.shape[-2]):  # not every kernel takes an empty set
            return a.new_zeros(*a.shape[:-1], b.shape[-2])
        return float(self.variance_scale[state]) * self.gps[state].covariance(a, b)

    def against(self, b: Array) -> Block:
        def block(a: Array) -> tuple[Array, PullBack]:
            def pull_back(weights: Array) -> Array:
                return gradient_per_state(lambda d, z: self._one(d, z, torch.tensor(b)), a, weights)

            with torch.no_grad():
                return self.of_tensors(torch.tensor(a), torch.tensor(b)).numpy(), pull_back

        return block

    def of_tensors(self, a: Tensor, b: Tensor) -> Tensor:
        return torch.stack([self._one(state, a, b) for state in range(len(self.gps))])


@with_gradients()
def gradient_per_state(
    function: Callable[[int, Tensor], Tensor], a: Array, weights: Array
) -> Array:
    """The gradient in `a` of `sum(weights[d] * function(d, a))`, per output d: (outputs, ...)."""
    copies = [torch.tensor(a, requires_grad=True) for _ in weights]
    values = torch.stack([function(state, tracked) for state, tracked in enumerate(copies)])
    if not values.requires_grad:
        return np.zeros((len(weights), *a.shape))
    total = (values * torch.tensor(weights)).sum()
    return torch.stack(torch.autograd.grad(total, copies, materialize_grads=True)).numpy()


def _constant(per_state: Array, points: Tensor) -> Tensor:
    """Makes room in (outputs, rows, columns) for the batch dimensions of `points`."""
    batch = [1] * (points.ndim - 2)
    return torch.tensor(per_state.reshape(len(per_state), *batch, *per_state.shape[1:]))


def _flat(matrices: Array) -> Array:
    """With exactly one batch dimension."""
    batch = math.prod(matrices.shape[:-2])
    return np.ascontiguousarray(matrices, dtype=float).reshape(batch, *matrices.shape[-2:])


def _append_one(rows: Array) -> Array:
    return np.concatenate([rows, np.ones((len(rows), 1))], axis=1)
