"""A stage cost of the user's own, in torch."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from local_torch.checks import Array, finite
from local_torch.control.costs import Term
from local_torch.errors import LocalTorchError
from local_torch.numerics.threads import with_gradients
from local_torch.problem import Problem

_DIFFERENCE = 1e-3  # in half widths of the region
# Curvature that is added, per unit of a stage's own slope and of the largest slope or curvature.
_DAMPING, _LEAST_DAMPING = 0.1, 1e-5
_HINT = "It gets x of shape (..., outputs) and u of shape (..., inputs), and returns shape (...)"


@dataclass(frozen=True)
class StageCost(Term):
    """`sum_t function(y_(t+1), u_t) / unit`"""

    function: Callable[[Tensor, Tensor], Tensor]
    problem: Problem
    scale: Array  # (outputs + inputs,): the half widths of the region
    unit: float = 1.0  # which weighs it against a penalty on the limits

    @with_gradients()
    def check(self) -> None:
        fractions = np.random.default_rng(0).uniform(0.1, 0.9, (3, 5, len(self.scale)))
        rows = torch.tensor(self.problem.reachable_region.at(fractions), requires_grad=True)
        together = self._stages(rows)
        if not together.requires_grad:
            raise LocalTorchError("the cost must be differentiable: write it in torch, on x and u")
        if not together.isfinite().any():
            raise LocalTorchError("the cost is NaN or infinite all over the region")
        alone = self._stages(rows[-1:, -1:])
        if not torch.allclose(together[-1:, -1:], alone, rtol=1e-4, equal_nan=True):
            raise LocalTorchError(f"the cost mixes steps or plans, or is random. {_HINT}")

    @torch.no_grad()
    def of(self, values: Array) -> Array:
        return (
            self._stages(torch.from_numpy(values[..., : len(self.scale)])).sum(1).numpy()
            / self.unit
        )

    @with_gradients()
    def quadratic(self, values: Array) -> tuple[Array, Array]:
        """From differences of the slope. The eigenvalues are made positive, and damped."""
        values, moves = values[:, : len(self.scale)], (0, self.problem.input_dim)
        shifts = _DIFFERENCE * np.diag(self.scale)[:, None]
        rows = torch.tensor(values + np.r_[0 * shifts[:1], shifts, -shifts], requires_grad=True)
        slopes = np.zeros(rows.shape)
        if (total := self._stages(rows).sum()).requires_grad:
            slopes = torch.autograd.grad(total, rows)[0].numpy() * self.scale / self.unit
        slopes = finite(slopes)  # as at the kink of a distance
        curvatures = np.subtract(*np.split(slopes[1:], 2)).swapaxes(0, 1) / (2 * _DIFFERENCE)
        sizes, vectors = np.linalg.eigh((curvatures + curvatures.mT) / 2)
        sizes = np.abs(sizes) + _DAMPING * np.linalg.norm(slopes[0], axis=1, keepdims=True)
        sizes += _LEAST_DAMPING * (sizes.max() or 1.0)
        vectors /= self.scale[:, None]
        vectors = np.pad(vectors, [(0, 0), moves, (0, 0)])
        return np.pad(slopes[0] / self.scale, [(0, 0), moves]), (
            vectors * sizes[:, None]
        ) @ vectors.mT

    def _stages(self, rows: Tensor) -> Tensor:
        x, u = rows.tensor_split([self.problem.output_dim], dim=-1)
        try:
            values = self.function(x.clone(), u.clone())  # it may write to its arguments
        except Exception as error:
            raise LocalTorchError(
                f"the cost failed with {type(error).__name__}: {error}. {_HINT}"
            ) from error
        if not isinstance(values, Tensor) or values.shape != x.shape[:-1]:
            got = f"shape {tuple(values.shape)}" if isinstance(values, Tensor) else type(values)
            raise LocalTorchError(f"the cost returned {got} for x of {tuple(x.shape)}. {_HINT}")
        return values.double()
