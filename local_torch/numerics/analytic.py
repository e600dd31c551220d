"""Lets autograd use a function whose gradient is written out by hand in NumPy."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from local_torch.checks import Array

# One value per leading row, and a function that computes each value's gradient in its own row.
Differentiated = tuple[Array, Callable[[], Array]]


def analytic(function: Callable[[Array], Differentiated], points: Tensor) -> Tensor:
    """(batch, size, dims) -> (batch,), differentiable once."""
    return _Analytic.apply(points, function)


class _Analytic(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, points: Tensor, function: Callable[[Array], Differentiated]) -> Tensor:
        values, ctx.gradient = function(points.detach().numpy().copy())
        return torch.from_numpy(values)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor, None]:
        return torch.from_numpy(outer.numpy()[:, None, None] * ctx.gradient()), None
