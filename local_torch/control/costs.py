"""A controller's cost: a sum of terms, each on a signal that is linear in the trajectory.

A trajectory, (steps + 1, width), has a point per step, and ends with the last state and the input
before it. A term gives its value, slope and curvature in its signal, which is all that the solver
needs. The signals are, with a row per step t:

    stages   (y_(t+1), u_t)
    moves    u_t - u_(t-1), where the first row is u_0 itself
    end      the last point, as one row
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from local_torch.checks import Array
from local_torch.problem.regressors import Regressors, wrap

Signal = Literal["stages", "moves", "end"]

_LINEAR_UP_TO = 15.0  # the LQR's cost counts in full up to here; far off it says little


class Term(ABC):
    signal: Signal

    @abstractmethod
    def of(self, values: Array) -> Array:
        """For a batch of its signal: (batch, rows, size) -> (batch,)."""

    @abstractmethod
    def quadratic(self, values: Array) -> tuple[Array, Array]:
        """At (rows, size): the slope, and a curvature without negative directions per row."""


@dataclass(frozen=True)
class Squares(Term):
    """`sum weights huber(signal - aims)`, with `aims` and `weights` of shape (rows, size).

    The Huber loss is `d**2` up to `m = linear_beyond`, and `m (2 |d| - m)` beyond. Its curvature
    is that of the parabola that touches it from above.
    """

    signal: Signal
    aims: Array
    weights: Array
    angles: Sequence[int] = ()
    linear_beyond: Array | float = np.inf

    def of(self, values: Array) -> Array:
        errors, weights, shares = self._parts(values)
        return (weights * (2 - shares) * errors**2).sum((1, 2))

    def quadratic(self, values: Array) -> tuple[Array, Array]:
        errors, weights, _ = self._parts(values)
        return 2 * weights * errors, 2 * weights[..., None] * np.eye(values.shape[1])

    def _parts(self, values: Array) -> tuple[Array, Array, Array]:
        errors = values - self.aims
        for index in self.angles:
            errors[..., index] = wrap(errors[..., index])
        shares = 1 / np.maximum(np.abs(errors) / self.linear_beyond, 1)
        return errors, self.weights * shares, shares


@dataclass(frozen=True)
class Terminal(Term):
    """`c log(1 + e' P e / c)`, for the last point's distance e from the target.

    c is `_LINEAR_UP_TO`. For the curvature, the logarithm is replaced by its tangent.
    """

    regressors: Regressors
    target: Array  # (width,)
    weights: Array  # (width, width): P
    signal: Signal = "end"

    def of(self, values: Array) -> Array:
        return _LINEAR_UP_TO * np.log(self._parts(values)[1][:, 0, 0])

    def quadratic(self, values: Array) -> tuple[Array, Array]:
        pulls, growth = self._parts(values)
        return 2 * pulls / growth, 2 * self.weights[None] / growth

    def _parts(self, values: Array) -> tuple[Array, Array]:
        errors = self.regressors.difference(values, self.target)
        pulls = errors @ self.weights
        return pulls, 1 + np.maximum(np.vecdot(errors, pulls), 0)[..., None] / _LINEAR_UP_TO


@dataclass(frozen=True)
class Objective:
    regressors: Regressors
    terms: Sequence[Term]

    def __call__(self, trajectories: Array) -> Array:
        """(batch, steps + 1, width) -> (batch,), and infinite where it is NaN."""
        points = trajectories.transpose(1, 2, 0)
        signals = (self._signal(term, points).transpose(2, 0, 1) for term in self.terms)
        return np.fmin(sum(t.of(s) for t, s in zip(self.terms, signals, strict=True)), np.inf)

    def gram(self, around: Array, changes: Array) -> Array:
        """G with `cost = [z, 1]' G [z, 1]` plus a constant, near the trajectory `around`.

        That moves by `changes [z, 1]`, with `changes` of shape (steps + 1, width, variables + 1).
        """
        gram = np.zeros((changes.shape[-1], changes.shape[-1]))
        for term in self.terms:
            slopes, curvatures = term.quadratic(self._signal(term, around))
            own = self._signal(term, changes)
            rows = own.reshape(slopes.size, -1)
            gram += rows.T @ (curvatures @ own).reshape(rows.shape)
            gram[-1] += (linear := slopes.ravel() @ rows)
            gram[:, -1] += linear
        return gram / 2

    def _signal(self, term: Term, points: Array) -> Array:
        """(steps + 1, width, ...) -> (rows, size, ...)"""
        inputs = points[:-1, self.regressors.size :]
        if term.signal == "stages":
            return np.concatenate([points[1:, : self.regressors.outputs], inputs], axis=1)
        if term.signal == "moves":
            return np.concatenate([inputs[:1], inputs[1:] - inputs[:-1]])
        return points[-1:]
