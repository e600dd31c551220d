"""Lets autograd use a function whose gradient is written out by hand in NumPy."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from local_torch.checks import Array
from local_torch.errors import LocalTorchError

# One value per leading row, and a function that computes each value's gradient in its own row.
Differentiated = tuple[Array, Callable[[], Array]]


@dataclass(frozen=True)
class Analytic:
    function: Callable[[Array], Differentiated]

    def __call__(self, points: Tensor) -> Tensor:
        """(batch, size, dims) -> (batch,). Differentiable once; a second derivative raises."""
        return _Analytic.apply(points, self.function)


class _Analytic(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, points: Tensor, function: Callable[[Array], Differentiated]) -> Tensor:
        values, ctx.gradient = function(points.detach().numpy().copy())
        ctx.save_for_backward(points)
        return torch.from_numpy(values)

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor, None]:
        gradient = torch.from_numpy(ctx.gradient())
        if torch.is_grad_enabled():
            gradient = _Final.apply(gradient, *ctx.saved_tensors)
        return outer[:, None, None] * gradient, None


class _Final(torch.autograd.Function):
    """Under torch's own `once_differentiable`, a second derivative silently comes out as zero."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, points: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> None:
        raise LocalTorchError(
            "this acquisition or cost has a first derivative only; for a second one, take "
            "differences of its gradient"
        )
