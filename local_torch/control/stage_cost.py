"""A stage cost of the user's own, in torch, and its quadratic model for the real-time iteration."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from local_torch.checks import Array, finite
from local_torch.control.tracking.condensing import Layout
from local_torch.errors import LocalTorchError
from local_torch.numerics.threads import with_gradients
from local_torch.problem import Problem

_DIFFERENCE = 1e-3  # in half widths of the region
# Curvature that is added, per unit of a stage's own slope and of the largest slope or curvature.
_DAMPING, _LEAST_DAMPING = 0.1, 1e-5
_HINT = "It gets x of shape (..., outputs) and u of shape (..., inputs), and returns shape (...)"


@dataclass(frozen=True)
class StageCost:
    """`sum_t function(y_(t+1), u_t)`"""

    function: Callable[[Tensor, Tensor], Tensor]
    scale: Array  # (outputs + inputs,): the half widths of the region
    horizon: int
    unit: float = 1.0  # of the cost in `gram`, which weighs it against a penalty on the limits

    @with_gradients()
    def check(self, problem: Problem) -> None:
        fractions = np.random.default_rng(0).uniform(0.1, 0.9, (3, 5, len(problem.region)))
        rows = torch.tensor(problem.reachable_region.at(fractions), requires_grad=True)
        x, u = rows.split([problem.output_dim, problem.input_dim], dim=-1)
        together = self._stages(x, u)
        if not together.requires_grad:
            raise LocalTorchError("the cost must be differentiable: write it in torch, on x and u")
        if not together.isfinite().any():
            raise LocalTorchError("the cost is NaN or infinite all over the region")
        alone = self._stages(x[-1:, -1:], u[-1:, -1:])
        if not torch.allclose(together[-1:, -1:], alone, rtol=1e-4, equal_nan=True):
            raise LocalTorchError(f"the cost mixes steps or plans, or is random. {_HINT}")

    @torch.no_grad()
    def of_plans(self, outputs: Array, inputs: Array) -> Array:
        """(..., steps, outputs), (..., steps, inputs) -> (...), and infinite where it is NaN."""
        costs = self._stages(torch.from_numpy(outputs), torch.from_numpy(inputs)).sum(-1).numpy()
        return np.where(np.isnan(costs), np.inf, costs)

    @with_gradients()
    def gram(self, layout: Layout, trajectory: Array, whole: Array) -> Array:
        """As `TrackingCost.gram`: per stage, `c + g' e + e' H e / 2` for the scaled change e.

        H comes from differences of the gradient. Its eigenvalues are made positive, and damped.
        """
        parts, steps, size = (layout.outputs, layout.inputs), self.horizon, len(self.scale)
        outputs, inputs = (trajectory[part].reshape(steps, -1) for part in parts)
        nodes, shifts = np.c_[outputs, inputs], _DIFFERENCE * np.diag(self.scale)
        rows = torch.tensor(
            nodes + np.r_[0 * shifts[:1], shifts, -shifts][:, None]
        ).requires_grad_()
        stages = self._stages(*rows.split([outputs.shape[1], inputs.shape[1]], dim=-1))
        slopes = np.zeros(rows.shape)
        if stages.requires_grad:
            slopes = torch.autograd.grad(stages.sum(), rows)[0].numpy() * self.scale
        slopes = finite(slopes)  # as at the kink of a distance
        curvatures = (slopes[1 : 1 + size] - slopes[1 + size :]).swapaxes(0, 1) / (2 * _DIFFERENCE)
        values, vectors = np.linalg.eigh((curvatures + curvatures.mT) / 2)
        values = np.abs(values) + _DAMPING * np.linalg.norm(slopes[0], axis=1, keepdims=True)
        values += _LEAST_DAMPING * (values.max() or 1.0)

        changes = np.concatenate([whole[p].reshape(steps, -1, whole.shape[1]) for p in parts], 1)
        changes[..., -1] -= nodes
        changes /= self.scale[:, None]
        roots = (np.sqrt(values / 2)[..., None] * (vectors.mT @ changes)).reshape(steps * size, -1)
        gram, linear = roots.T @ roots, np.vecmat(slopes[0], changes).sum(0)
        gram[-1] += linear / 2
        gram[:, -1] += linear / 2
        gram[-1, -1] += stages[0].sum().item()
        return gram / self.unit

    def _stages(self, x: Tensor, u: Tensor) -> Tensor:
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
