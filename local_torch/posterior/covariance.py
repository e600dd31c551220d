"""The kernels of all outputs as one batched function with its derivative.

Planning evaluates small kernel matrices thousands of times, and the cost of that is call
overhead. So sums of stock kernels are written out in NumPy here; others go through GPyTorch.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from local_torch.checks import Array
from local_torch.compiled import Expansion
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

    def matrix(self, a: Array, b: Array) -> Array:
        return self.against(b)(a)[0]

    def diagonal(self, a: Array) -> Array:
        """(points, features) -> (outputs, points)"""
        return self.matrix(a[:, None], a[:, None])[..., 0, 0]


@dataclass(frozen=True)
class Stationary:
    """`k(a, b) = signal * profile(e)`, with `e = -sum(precision * (a - b)**2) / 2`.

    Multiplied out, `e = [a, a**2, 1] . [p b, -p / 2, -sum(p b**2) / 2]`: one matrix product,
    whose right side is computed once. And since `de/da = p (b - a)`, the gradient of
    `sum(G * K)` in row i of a is `signal p (sum_j M_ij b_j - a_i sum_j M_ij)`, with
    `M = G * profile'(e)`: one more product, of M with [b, 1].
    """

    name: str  # of the profile
    precision: Array  # (outputs, features): lengthscale ** -2, and 0 for a feature left out
    signal: Array  # (outputs,)
    alpha: Array  # (outputs,): the rational quadratic's shape

    def _exponent_terms(self, b: Array) -> Array:
        columns = b.swapaxes(-1, -2)
        precision = _batched(self.precision[:, :, None], b)
        size = b.shape[-1]
        terms = np.empty((len(precision), *b.shape[:-2], 2 * size + 1, b.shape[-2]))
        terms[..., :size, :] = precision * columns
        terms[..., size:-1, :] = -0.5 * precision
        terms[..., -1, :] = -0.5 * (terms[..., :size, :] * columns).sum(-2)
        return terms

    def against(self, b: Array) -> Block:
        exponent_terms, profile = self._exponent_terms(b), PROFILES[self.name].with_slope
        signal = _batched(self.signal[:, None, None], b)
        steepness = signal * _batched(self.precision[:, None], b)
        b_and_one = _append_one(b)

        def block(a: Array) -> tuple[Array, PullBack]:
            value, slope = profile(_append_one(a, a * a) @ exponent_terms, self.alpha)

            def pull_back(weights: Array) -> Array:
                moments = (weights * slope) @ b_and_one
                return (moments[..., :-1] - moments[..., -1:] * a) * steepness

            return np.multiply(value, signal, out=value), pull_back

        return block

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

    def against(self, b: Array) -> Block:
        blocks = [term.against(b) for term in self.terms]
        if self.only_term is not None:
            return blocks[0]
        affine_terms = _batched(self.affine[:, None], b) * _append_one(b)

        def block(a: Array) -> tuple[Array, PullBack]:
            matrix, parts = _append_one(a) @ affine_terms.swapaxes(-1, -2), [f(a) for f in blocks]
            for part, _ in parts:
                matrix += part

            def pull_back(weights: Array) -> Array:
                gradient = np.empty((len(matrix), *a.shape))
                gradient[...] = weights @ affine_terms[..., :-1]
                for _, pull_part in parts:
                    gradient += pull_part(weights)
                return gradient

            return matrix, pull_back

        return block

    def expansion(self, b: Array, weights: Array) -> Expansion:
        """Of `k(a, b) @ weights` as a function of a, for weights (outputs, points)."""

        def stacked(parts: list[Array], *shape: int) -> Array:
            return np.array(parts, dtype=float).reshape(len(parts), len(weights), *shape)

        return Expansion(
            np.ascontiguousarray(b.T),
            np.array([PROFILES[term.name].code for term in self.terms], dtype=np.int64),
            stacked([term.precision for term in self.terms], b.shape[1]),
            stacked([term.alpha for term in self.terms]),
            stacked([weights * term.signal[:, None] for term in self.terms], len(b)),
            weights @ _append_one(b) * self.affine,
        )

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
    return torch.tensor(_batched(per_state, points))


def _batched(per_state: Array, points: Any) -> Array:
    """Make room in (outputs, rows, columns) for the batch dimensions of `points`."""
    return per_state.reshape(len(per_state), *[1] * (points.ndim - 2), *per_state.shape[1:])


def _append_one(*parts: Array) -> Array:
    return np.concatenate([*parts, _ones(parts[0].shape[:-1])], axis=-1)


@functools.lru_cache(maxsize=64)
def _ones(shape: tuple[int, ...]) -> Array:
    return np.ones((*shape, 1))
