"""The user's prior model, written in torch or in NumPy, behind one checked interface."""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from local_torch.checks import Array
from local_torch.errors import LocalTorchError
from local_torch.gp.features import point_scale
from local_torch.numerics.arrays import Values, like
from local_torch.numerics.threads import with_gradients
from local_torch.numerics.transforms import Differences
from local_torch.problem import Problem

_BATCHING_HINT = (
    "It is called on batches: x has shape (rows, states) and u (rows, inputs), "
    "so index as x[..., 0], and return shape (rows, states)"
)
_COARSE = 100.0  # times the usual step of the differences


class Prior:
    """Evaluates `f(x, u)` at points `z = (x, u)` of shape (..., states + inputs).

    Under lags, z holds the NARX regressors, and `f` gets the present reading and the acting inputs.
    """

    offset: Array | None = None  # see `plus`

    def __init__(self, problem: Problem) -> None:
        self.function: Any = _private(problem.prior)
        self._states, self._regressors = problem.output_dim, problem.regressors
        scale = point_scale(problem, np.empty((0, len(problem.region))))
        self._step = 1e-5 * scale[self._regressors.quantity]
        self._takes_tensors, self._identity = True, np.eye(self._states, self._regressors.width)
        self.has_autograd = True
        rows = len(problem.region) + 3
        fractions = np.random.default_rng(0).uniform(0.1, 0.9, (rows, len(problem.region)))
        self.probe_points = problem.reachable_region.at(fractions)[:, self._regressors.quantity]
        if self.function is not None:
            self._probe()

    @property
    def is_identity(self) -> bool:
        return self.function is None

    def plus(self, offset: Array) -> "Prior":
        """The prior model `f(x, u) + offset`, (outputs,)."""
        other = copy.copy(self)
        other.offset = offset if self.offset is None else offset + self.offset
        return other

    def calling(self, function: Any) -> "Prior":
        """A copy around another function, which is called in the same way as this one."""
        other = copy.copy(self)
        other.function = function
        return other

    @property
    def _differences(self) -> Differences:
        return Differences(self._of_array, self._step, "the prior")

    def _probe(self) -> None:
        """Find out how the function wants to be called, and that it treats rows separately."""
        points = self.probe_points
        try:
            with with_gradients():
                tracked = torch.tensor(points, requires_grad=True)
                self.has_autograd = self._call(tracked).requires_grad
        except Exception:
            self.has_autograd = False
        if not self.has_autograd:
            self._takes_tensors = False
            try:
                self(points)
            except LocalTorchError:
                self._takes_tensors = True
        together, alone = self.checked(points), self(points[-1:])
        if not np.allclose(together[-1:], alone, rtol=1e-4, atol=self._step[: self._states]):
            raise LocalTorchError(f"the prior mixes rows, or is random. {_BATCHING_HINT}")
        self.has_autograd = self.has_autograd and self._autograd_sees_all(points)

    @with_gradients()
    def _autograd_sees_all(self, points: Array) -> bool:
        """Torch code with a part in NumPy, or detached, has a gradient that lacks that part."""
        tracked, step = torch.tensor(points, requires_grad=True), _COARSE * self._step
        try:
            rows = [
                torch.autograd.grad(column, tracked, retain_graph=True, materialize_grads=True)[0]
                for column in self(tracked).sum(0)
            ]
        except RuntimeError:
            return False
        with np.errstate(all="ignore"):
            changes = Differences(self, step, "the prior").derivative(points, 1) * step
        missed = np.abs(torch.stack(rows, dim=1).numpy() * step - changes)
        # Rounding as in float32, and a kink near one of the points, must not fail the check.
        allowed = 0.02 * np.abs(changes) + 2e-7 * np.abs(self(points))[..., None]
        allowed += 1e-4 * np.abs(changes).max(-1, keepdims=True)
        return not ((missed > allowed).mean(0) > 0.5).any()

    def _call(self, rows: Any) -> Any:
        if self._regressors.span:
            rows = rows[:, self._regressors.acting.tolist()]
        return self.function(rows[:, : self._states], rows[:, self._states :])

    def __call__(self, points: Values) -> Values:
        if self.function is None:
            values = points[..., : self._states]
        else:
            values = (self._of_tensor if isinstance(points, Tensor) else self._of_array)(points)
        return values if self.offset is None else values + like(points, self.offset)

    def _of_tensor(self, points: Tensor) -> Tensor:
        if not self.has_autograd:
            return self._differences.of_tensor(points)
        values = self._call(points.reshape(-1, points.shape[-1]).clone())
        return values.reshape(*points.shape[:-1], self._states).double()

    def _of_array(self, points: Array) -> Array:
        # A copy, since the function may write to its arguments.
        rows = points.reshape(-1, points.shape[-1]).copy()
        try:
            result = self._call(torch.from_numpy(rows) if self._takes_tensors else rows)
            values = np.asarray(
                result.detach().numpy() if isinstance(result, Tensor) else result, dtype=np.float64
            )
        except Exception as error:
            raise LocalTorchError(
                f"the prior failed with {type(error).__name__}: {error}. {_BATCHING_HINT}"
            ) from error
        if values.shape != (len(rows), self._states):
            raise LocalTorchError(
                f"the prior returned shape {values.shape} instead of "
                f"{(len(rows), self._states)}. {_BATCHING_HINT}"
            )
        return values.reshape(*points.shape[:-1], self._states)

    def checked(self, points: Array) -> Array:
        """As a call on (rows, states + inputs), but values that are not finite are an error."""
        with np.errstate(all="ignore"):
            values = self(points)
        for row in np.flatnonzero(~np.isfinite(values).all(-1)):
            raise LocalTorchError(
                f"the prior returned {values[row].tolist()} at (x, u) = {points[row].tolist()}"
            )
        return values

    def jacobian(self, points: Array) -> Array:
        """(..., outputs, states + inputs) by central differences: one call, for any function."""
        if self.function is None:
            return self._identity
        return self._differences.derivative(points, 1)


@with_gradients()
def _private(function: Any) -> Any:
    """Of a Module, a frozen float64 copy: a model must not change when the user's object does."""
    if not isinstance(function, torch.nn.Module):
        return function
    try:
        module = copy.deepcopy(function)
    except Exception:  # it holds a connection, say, and can only be called
        return function
    for part in module.modules():
        for name, value in vars(part).items():
            if isinstance(value, Tensor) and value.is_floating_point():
                vars(part)[name] = value.detach().double()
    return module.double().eval().requires_grad_(False)
