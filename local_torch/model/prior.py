"""The user's prior model, written in torch or in NumPy, behind one checked interface."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from local_torch.checks import Array
from local_torch.errors import LocalTorchError
from local_torch.gp.features import point_scale
from local_torch.numerics.threads import with_gradients
from local_torch.problem import Problem

_BATCHING_HINT = (
    "It is called on batches: x has shape (rows, states) and u (rows, inputs), "
    "so index as x[..., 0], and return shape (rows, states)"
)


class Prior:
    """Evaluates `f(x, u)` at points `z = (x, u)` of shape (..., states + inputs)."""

    def __init__(self, problem: Problem) -> None:
        self._function: Any = problem.prior
        self._states = problem.state_dim
        self._step = 1e-5 * point_scale(problem, np.empty((0, len(problem.region))))
        self._takes_tensors = True
        self.has_autograd = True
        rows = len(problem.region) + 3
        fractions = np.random.default_rng(0).uniform(0.1, 0.9, (rows, len(problem.region)))
        self.probe_points = problem.reachable_region.at(fractions)
        if self._function is not None:
            self._probe()

    @property
    def is_identity(self) -> bool:
        return self._function is None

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

    def _call(self, rows: Any) -> Any:
        return self._function(rows[:, : self._states], rows[:, self._states :])

    def __call__(self, points: Array) -> Array:
        if self._function is None:
            return points[..., : self._states]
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
        """(..., states, states + inputs) by central differences: one call, for any function."""
        width = points.shape[-1]
        if self._function is None:
            return np.eye(self._states, width)
        shifts = np.diag(self._step)
        values = self(points[..., None, :] + np.concatenate([shifts, -shifts]))
        return (values[..., :width, :] - values[..., width:, :]).swapaxes(-1, -2) / (2 * self._step)

    def of_tensor(self, points: Tensor) -> Tensor:
        """Differentiable values."""
        if self._function is None:
            return points[..., : self._states]
        if not self.has_autograd:
            return _DifferencedPrior.apply(points, self)
        values = self._call(points.reshape(-1, points.shape[-1]).clone())
        return values.reshape(*points.shape[:-1], self._states).double()


class _DifferencedPrior(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, points: Tensor, prior: Prior) -> Tensor:
        ctx.prior, ctx.points = prior, points.detach().numpy().copy()
        return torch.tensor(prior(ctx.points))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        jacobian = torch.tensor(ctx.prior.jacobian(ctx.points))
        return (gradient.unsqueeze(-2) @ jacobian).squeeze(-2), None
