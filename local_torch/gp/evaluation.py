"""The settings under which we call stock GPyTorch: exact, and with true derivatives."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from gpytorch import settings
from torch import Tensor
from torch.overrides import TorchFunctionMode

# GPyTorch's settings are global, so two threads that change them could leave them changed.
_SETTINGS = threading.RLock()
_ROUNDING = 1e-8  # of GPyTorch's distances, in lengthscales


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
def for_training() -> Iterator[None]:
    """On equal arguments a `LinearKernel` gives a root, and a sum then factors its other terms."""
    with exact_solves(lazy=False), settings.debug(False), _Instead({torch.equal: _unequal}):
        yield


@contextmanager
def for_derivatives() -> Iterator[None]:
    """For derivatives of any order in a kernel's arguments, and for tracing.

    Where both arguments are equal, `LinearKernel` and others read only the first, whose gradient
    then counts twice. Where two points meet, GPyTorch's distances lose their curvature.
    """
    smooth = {torch.equal: _unequal, torch.cdist: _distances, Tensor.clamp_min_: _clamped}
    with exact_solves(), settings.trace_mode(True), _Instead(smooth):
        yield


class _Instead(TorchFunctionMode):
    """Within its block and its thread, these torch functions have a stand-in."""

    def __init__(self, stand_ins: dict[Any, Any]) -> None:
        super().__init__()
        self._stand_ins = stand_ins

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        return self._stand_ins.get(func, func)(*args, **kwargs or {})


def _unequal(*_: Tensor) -> bool:
    return False


def _distances(x1: Tensor, x2: Tensor, p: float = 2.0, **options: Any) -> Tensor:
    if p != 2:
        return torch.cdist(x1, x2, p, **options)
    return ((x1.unsqueeze(-2) - x2.unsqueeze(-3)).square().sum(-1) + _ROUNDING**2).sqrt()


def _clamped(values: Tensor, min: Any) -> Tensor:
    """What is negative by rounding alone keeps its derivatives."""
    rounding = values.detach().clamp_max(0)
    return values.sub_(torch.where(rounding > -_ROUNDING, rounding, 0)).clamp_min_(min)
