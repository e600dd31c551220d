"""Lets NumPy code run under autograd and `torch.func`, whose tensors have no values to read."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from local_torch.checks import Array
from local_torch.errors import LocalTorchError

T = TypeVar("T")

# Nested differences divide the rounding error by the step twice, so they need a longer one.
_SECOND_ORDER_STRETCH = 30.0


def is_tracked(value: Any) -> bool:
    """Whether autograd or a `torch.func` transform follows `value`."""
    if not isinstance(value, Tensor):
        return False
    try:
        value.data_ptr()
    except RuntimeError:
        return True
    return value.requires_grad or forward_ad.unpack_dual(value).tangent is not None


def outside_transforms(function: Callable[..., T], *tensors: Tensor) -> T:
    """Call `function` on the plain values of `tensors`, as if no transform were under way.

    Under `vmap` a tensor arrives with the mapped dimension in it.
    """
    results: list[T] = []
    _Outside.apply(lambda *plain: results.append(function(*plain)), *(t.detach() for t in tensors))
    return results[0]


class _Outside(torch.autograd.Function):
    @staticmethod
    def forward(function: Callable[..., None], *tensors: Tensor) -> Tensor:
        function(*tensors)
        return torch.empty(0)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, dims: Any, *arguments: Any) -> tuple[Tensor, None]:
        return _Outside.apply(*arguments), None


@dataclass(frozen=True)
class Differences:
    """A function on arrays, (..., width) -> (..., outputs), and its central differences."""

    function: Callable[[Array], Array]
    step: Array  # (width,)
    name: str

    def derivative(self, points: Array, order: int) -> Array:
        """(..., outputs), followed by one dimension of `width` per order."""
        if order > 2:
            raise LocalTorchError(
                f"{self.name} is differentiated by differences, which are accurate only up to "
                "the second order; write it in torch"
            )
        return self._nested(points, order, self.step * (_SECOND_ORDER_STRETCH if order > 1 else 1))

    def _nested(self, points: Array, order: int, step: Array) -> Array:
        if not order:
            return self.function(points)
        shifts, axis = np.diag(step), points.ndim - 1
        shifted = points[..., None, :] + np.concatenate([shifts, -shifts])
        ahead, behind = np.split(self._nested(shifted, order - 1, step), 2, axis=axis)
        return np.moveaxis(ahead - behind, axis, -1) / (2 * step)

    def of_tensor(self, points: Tensor) -> Tensor:
        return _Differenced.apply(points, self, 0)


class _Differenced(torch.autograd.Function):
    @staticmethod
    def forward(points: Tensor, differences: Differences, order: int) -> Tensor:
        return torch.tensor(differences.derivative(points.detach().numpy(), order))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        points, ctx.differences, ctx.order = inputs
        ctx.save_for_backward(points)
        ctx.save_for_forward(points)

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor, None, None]:
        slopes = _Differenced.apply(ctx.saved_tensors[0], ctx.differences, ctx.order + 1)
        return (outer.unsqueeze(-1) * slopes).sum(tuple(range(-2 - ctx.order, -1))), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Tensor:
        # torch switches forward mode off in here, which makes jacfwd of jacfwd silently zero.
        with forward_ad._set_fwd_grad_enabled(True):
            points = forward_ad.unpack_dual(ctx.saved_tensors[0]).primal
            slopes = _Differenced.apply(points, ctx.differences, ctx.order + 1)
            shape = (*tangent.shape[:-1], *[1] * (ctx.order + 1), -1)
            return (slopes * tangent.reshape(shape)).sum(-1)

    @staticmethod
    def vmap(info: Any, dims: Any, points: Tensor, *rest: Any) -> tuple[Tensor, int]:
        return _Differenced.apply(points.movedim(dims[0], 0), *rest), 0
