"""The kernels of all state dimensions as one batched function with its derivative.

Planning evaluates small kernel matrices thousands of times, and the cost of that is call
overhead. So the built-in kernels are written out in NumPy here; others go through GPyTorch.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from local_torch.checks import Array
from local_torch.gp.profiles import profile_of
from local_torch.numerics.threads import with_gradients

# Given weights G on a kernel matrix K(a, b): the gradient of sum(G * K) in a, per state.
PullBack = Callable[[Array], Array]
Block = Callable[[Array], tuple[Array, PullBack]]


class Covariance(ABC):
    """Prior covariances in the user's units, with the state dimension first."""

    @abstractmethod
    def against(self, b: Array) -> Block:
        """Fix b, (..., q, features). The result maps a, (..., p, features), to the matrices
        (states, ..., p, q) and their pull-back."""

    @abstractmethod
    def of_tensors(self, a: Tensor, b: Tensor) -> Tensor:
        """The same matrices, differentiable to any order."""

    def matrix(self, a: Array, b: Array) -> Array:
        return self.against(b)(a)[0]

    def diagonal(self, a: Array) -> Array:
        """(points, features) -> (states, points)"""
        return self.matrix(a[:, None], a[:, None])[..., 0, 0]

    def weighted_sum(self, b: Array, weights: Array) -> Callable[[Array], Array]:
        """The function (points, features) -> (points, states) that gives K(a, b) @ weights."""
        block = self.against(b)
        return lambda a: (block(a)[0] @ weights[..., None])[..., 0].T


@dataclass(frozen=True)
class AnalyticCovariance(Covariance):
    """`signal * profile(distance) + sum(linear * a * b) + constant`, per state."""

    name: str
    precision: Array  # (states, features): lengthscale ** -2
    signal: Array  # (states,)
    alpha: Array  # (states,): the rational quadratic's shape
    linear: Array | None  # (states, features)
    constant: Array | None  # (states,)

    def _exponent_terms(self, b: Array) -> Array:
        """The matrix that turns [a, a**2, 1] into -distance**2 / 2."""
        columns = b.swapaxes(-1, -2)
        precision = _batched(self.precision[:, :, None], b)
        size = b.shape[-1]
        terms = np.empty((len(precision), *b.shape[:-2], 2 * size + 1, b.shape[-2]))
        terms[..., :size, :] = precision * columns
        terms[..., size:-1, :] = -0.5 * precision
        terms[..., -1, :] = -0.5 * (terms[..., :size, :] * columns).sum(-2)
        return terms

    def against(self, b: Array) -> Block:
        exponent_terms, profile = self._exponent_terms(b), profile_of(self.name).with_slope
        signal = _batched(self.signal[:, None, None], b)
        steepness = signal * _batched(self.precision[:, None], b)
        alpha = _batched(self.alpha[:, None, None], b)
        b_and_one = _append_one(b)
        linear_terms = None
        if self.linear is not None and self.constant is not None:
            linear_terms = _batched(np.c_[self.linear, self.constant][:, None], b) * b_and_one

        def block(a: Array) -> tuple[Array, PullBack]:
            value, slope = profile(_append_one(a, a * a) @ exponent_terms, alpha)
            matrix = value * signal
            if linear_terms is not None:
                matrix += _append_one(a) @ linear_terms.swapaxes(-1, -2)

            def pull_back(weights: Array) -> Array:
                moments = (weights * slope) @ b_and_one
                gradient = (moments[..., :-1] - moments[..., -1:] * a) * steepness
                if linear_terms is not None:
                    gradient += weights @ linear_terms[..., :-1]
                return gradient

            return matrix, pull_back

        return block

    def weighted_sum(self, b: Array, weights: Array) -> Callable[[Array], Array]:
        exponent_terms, profile = self._exponent_terms(b), profile_of(self.name).with_slope
        scaled_weights = (weights * self.signal[:, None])[..., None]
        alpha = self.alpha[:, None, None]
        # The linear part collapses to one affine map.
        affine = np.zeros((exponent_terms.shape[-2], len(weights)))
        if self.linear is not None and self.constant is not None:
            affine[: b.shape[-1]] = (weights @ b * self.linear).T
            affine[-1] = weights.sum(-1) * self.constant

        def evaluate(a: Array) -> Array:
            powers = _append_one(a, a * a)
            return (profile(powers @ exponent_terms, alpha)[0] @ scaled_weights)[
                ..., 0
            ].T + powers @ affine

        return evaluate

    def diagonal(self, a: Array) -> Array:
        diagonal = np.repeat(self.signal[:, None], len(a), axis=1)
        if self.linear is not None and self.constant is not None:
            diagonal += self.linear @ (a * a).T + self.constant[:, None]
        return diagonal

    def of_tensors(self, a: Tensor, b: Tensor) -> Tensor:
        def constant(values: Array) -> Tensor:
            return torch.tensor(_batched(values, b))

        precision = constant(self.precision[:, None])
        squared_distance = (
            (precision * a * a).sum(-1).unsqueeze(-1)
            + (precision * b * b).sum(-1).unsqueeze(-2)
            - 2 * (precision * a) @ b.mT
        ).clamp_min(0)
        signal, alpha = constant(self.signal[:, None, None]), constant(self.alpha[:, None, None])
        matrix = signal * profile_of(self.name).symbolic(squared_distance, alpha, torch)
        if self.linear is not None and self.constant is not None:
            matrix = matrix + (constant(self.linear[:, None]) * a) @ b.mT
            matrix = matrix + constant(self.constant[:, None, None])
        return matrix


@dataclass(frozen=True)
class GPyTorchCovariance(Covariance):
    """Any GPyTorch kernels, one per state, differentiated by autograd."""

    kernels: Sequence[Kernel]
    variance_scale: Array  # (states,): from the GPs' unit-free targets to the user's units

    def _one(self, state: int, a: Tensor, b: Tensor) -> Tensor:
        return float(self.variance_scale[state]) * self.kernels[state](a, b).to_dense()

    def against(self, b: Array) -> Block:
        fixed = torch.tensor(b)

        def block(a: Array) -> tuple[Array, PullBack]:
            def pull_back(weights: Array) -> Array:
                with with_gradients():
                    copies = [torch.tensor(a, requires_grad=True) for _ in self.kernels]
                    matrices = torch.stack([self._one(d, c, fixed) for d, c in enumerate(copies)])
                    total = (matrices * torch.tensor(weights)).sum()
                    return torch.stack(torch.autograd.grad(total, copies)).numpy()

            with torch.no_grad():
                return self.of_tensors(torch.tensor(a), fixed).numpy(), pull_back

        return block

    def of_tensors(self, a: Tensor, b: Tensor) -> Tensor:
        return torch.stack([self._one(state, a, b) for state in range(len(self.kernels))])


def _batched(per_state: Array, points: Any) -> Array:
    """Make room in (states, rows, columns) for the batch dimensions of `points`."""
    return per_state.reshape(len(per_state), *[1] * (points.ndim - 2), *per_state.shape[1:])


def _append_one(*parts: Array) -> Array:
    return np.concatenate([*parts, _ones(parts[0].shape[:-1])], axis=-1)


@functools.lru_cache(maxsize=64)
def _ones(shape: tuple[int, ...]) -> Array:
    return np.ones((*shape, 1))
