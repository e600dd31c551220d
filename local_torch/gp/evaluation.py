"""How we call GPyTorch: exactly, quickly in training, and with true derivatives in the inputs."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from gpytorch import settings
from gpytorch.kernels import (
    AdditiveKernel,
    ConstantKernel,
    Kernel,
    LinearKernel,
    ProductKernel,
    RBFKernel,
    RQKernel,
)
from linear_operator import to_dense
from torch import Tensor

from local_torch.compiled import LOWEST_EXPONENT

# GPyTorch's settings are global, so two threads that change them could leave them changed.
_SETTINGS = threading.RLock()
# Keeps the slope of a square root finite. GPyTorch's own distances are rounded about as much.
_LEAST_SQUARED_DISTANCE = 1e-16


@contextmanager
def exact_solves(lazy: bool = True) -> Iterator[None]:
    """Above 800 points GPyTorch would otherwise turn to randomised, inexact solvers."""
    with (
        _SETTINGS,
        settings.fast_computations(False, False, False),
        settings.lazily_evaluate_kernels(lazy),
    ):
        yield


@contextmanager
def without_shortcuts() -> Iterator[None]:
    """For derivatives in a kernel's arguments, and for tracing.

    Where both arguments are equal, `LinearKernel` and others read only the first, whose gradient
    then counts twice. Nor can `vmap` or `torch.export` trace that test of equality.
    """
    with exact_solves(), settings.trace_mode(True), _NeverEqual():
        yield


class _NeverEqual(torch.overrides.TorchFunctionMode):
    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        return False if func is torch.equal else func(*args, **kwargs or {})


def prepare_for_planning(model: torch.nn.Module) -> None:
    """Freeze a private copy, and give its kernels distances that can be differentiated twice.

    GPyTorch's distances are clamped at zero, which drops the curvature wherever two points meet.
    """
    for module in model.requires_grad_(False).modules():
        if isinstance(module, Kernel) and type(module).covar_dist is Kernel.covar_dist:
            module.covar_dist = _distance
        module.__class__ = _COMBINED.get(type(module), type(module))


def _distance(
    x1: Tensor,
    x2: Tensor,
    diag: bool = False,
    last_dim_is_batch: bool = False,
    square_dist: bool = False,
    **_: Any,
) -> Tensor:
    if last_dim_is_batch:
        x1, x2 = x1.mT.unsqueeze(-1), x2.mT.unsqueeze(-1)
    offsets = x1 - x2 if diag else x1.unsqueeze(-2) - x2.unsqueeze(-3)
    squared = offsets.square().sum(-1)
    return squared if square_dist else (squared + _LEAST_SQUARED_DISTANCE).sqrt()


def prepare_for_training(model: torch.nn.Module) -> None:
    """Give the stock kernels of a private copy leaner forward passes with the same values.

    On a few hundred points, the time of an evaluation depends on its number of torch calls.
    """
    for module in model.modules():
        module.__class__ = _LEAN.get(type(module), type(module))


class _Lean(Kernel):
    def matrix(self, x1: Tensor, x2: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, x1: Tensor, x2: Tensor, **params: Any) -> Any:
        if x1.ndim == x2.ndim == 2 and not any(params.values()):
            return self.matrix(x1, x2)
        return super().forward(x1, x2, **params)


class LeanSum(AdditiveKernel):
    """Adds plain matrices. GPyTorch would factor one term in order to add a linear one to it."""

    def forward(self, x1: Tensor, x2: Tensor, **params: Any) -> Tensor:
        first, *others = _matrices(self, x1, x2, params)
        return sum(others, first)


class _Product(ProductKernel):
    """Multiplies plain matrices. Torch 2.6 cannot trace GPyTorch's own way."""

    def forward(self, x1: Tensor, x2: Tensor, **params: Any) -> Tensor:
        first, *others = _matrices(self, x1, x2, params)
        return math.prod(others, start=first)


def _matrices(whole: Kernel, x1: Tensor, x2: Tensor, params: dict[str, Any]) -> list[Any]:
    return [
        to_dense((kernel.forward if kernel.active_dims is None else kernel)(x1, x2, **params))
        for kernel in whole.kernels
    ]


class _Linear(_Lean, LinearKernel):
    def matrix(self, x1: Tensor, x2: Tensor) -> Tensor:
        return (x1 * self.variance) @ x2.T


class _Constant(_Lean, ConstantKernel):
    def matrix(self, x1: Tensor, x2: Tensor) -> Tensor:
        return self.constant.expand(len(x1), len(x2))


def _quadratic(x1: Tensor, x2: Tensor, weights: Tensor, offset: float) -> Tensor:
    """`offset + sum(weights * (x1 - x2)**2)` for all pairs, by one product."""
    ones = torch.ones_like
    left = (torch.stack([x1 * x1, x1, ones(x1)], 1) * weights).flatten(1)
    right = torch.cat([ones(x2), -2 * x2, x2 * x2], 1)
    return torch.addmm(x1.new_full((), offset), left, right.T)


class _RBF(_Lean, RBFKernel):
    def matrix(self, x1: Tensor, x2: Tensor) -> Tensor:
        exponent = _quadratic(x1, x2, -0.5 * self.lengthscale**-2, 0.0)
        return exponent.clamp_min(LOWEST_EXPONENT).exp()


class _RQ(_Lean, RQKernel):
    def matrix(self, x1: Tensor, x2: Tensor) -> Tensor:
        alpha = self.alpha
        base = _quadratic(x1, x2, (self.lengthscale.square() * (alpha + alpha)).reciprocal(), 1.0)
        return (base.log() * -alpha).exp_()


_COMBINED: dict[type, type] = {AdditiveKernel: LeanSum, ProductKernel: _Product}
_LEAN: dict[type, type] = _COMBINED | {
    ConstantKernel: _Constant,
    LinearKernel: _Linear,
    RBFKernel: _RBF,
    RQKernel: _RQ,
}
