"""A controller's cost: a sum of terms, each of which gives its value, slope and curvature.

A trajectory, (steps + 1, width), has a point per step, and ends with the last state and the input
before it. A terminal term sees that last point, as one row. Any other sees a row per step:

    (y_(t+1), u_t, u_t - u_(t-1)),  where the first move is u_0 itself
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from local_torch.checks import Array, finite
from local_torch.control.prediction import Predictor
from local_torch.dynamics.dynamics import Dynamics
from local_torch.problem.bounds import beyond
from local_torch.problem.regressors import Regressors, wrap

_LINEAR_UP_TO = 15.0  # the LQR's cost counts in full up to here; far off it says little
LARGE_MOVE = 0.3  # where the Huber loss turns linear, in `input_units`


class Term(ABC):
    is_terminal: ClassVar[bool] = False

    @abstractmethod
    def of(self, values: Array) -> Array:
        """(batch, rows, size) -> (batch,)."""

    @abstractmethod
    def quadratic(self, values: Array) -> tuple[Array, Array]:
        """At (rows, size): the slope, and a curvature without negative directions per row."""


@dataclass(frozen=True)
class Squares(Term):
    """`sum weights huber(values - aims)`, with `aims` and `weights` of shape (rows, size).

    The Huber loss is `d**2` up to `m = linear_beyond`, and `m (2 |d| - m)` beyond. Its curvature
    is that of the parabola that touches it from above.
    """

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
class Prices(Term):
    """`sum prices values`, with `prices` of shape (rows, size)."""

    prices: Array

    def of(self, values: Array) -> Array:
        return (self.prices * values).sum((1, 2))

    def quadratic(self, values: Array) -> tuple[Array, Array]:
        return self.prices, np.zeros((*values.shape, values.shape[1]))


@dataclass(frozen=True)
class Zone:
    """`sum weights d**2`, for the distance d of the readings from `ends`, (2, rows, outputs).

    It has no curvature inside, so a solver takes it as bounds that may give way.
    """

    ends: Array
    weights: Array  # (outputs,)

    def of(self, readings: Array) -> Array:
        return (np.square(beyond(readings, self.ends)) @ self.weights).sum(1)


@dataclass(frozen=True)
class Terminal(Term):
    """`c log(1 + e' P e / c)`, for the last point's distance e from the target.

    c is `_LINEAR_UP_TO`. For the curvature, the logarithm is replaced by its tangent.
    """

    regressors: Regressors
    target: Array  # (width,)
    weights: Array  # (width, width): P
    is_terminal = True

    def of(self, values: Array) -> Array:
        return _LINEAR_UP_TO * np.log(self._parts(values)[1][:, 0, 0])

    def quadratic(self, values: Array) -> tuple[Array, Array]:
        pulls, growth = self._parts(values)
        return 2 * pulls / growth, 2 * self.weights[None] / growth

    def _parts(self, values: Array) -> tuple[Array, Array]:
        errors = self.regressors.difference(values, self.target)
        pulls = errors @ self.weights
        return pulls, 1 + np.maximum(np.vecdot(errors, pulls), 0)[..., None] / _LINEAR_UP_TO


def input_units(dynamics: Dynamics) -> Array:
    """Half widths of the region. A step to the next level counts as no more than a large move."""
    problem = dynamics.problem
    scale = dynamics.scale[problem.output_dim : len(problem.region)]
    return np.maximum(scale, problem.levels.gaps / LARGE_MOVE)


def squares_with_moves(
    predictor: Predictor, aims: Array, weights: Array, move_weights: Array
) -> Squares:
    """Of the distances from `aims`, (horizon, outputs + inputs) with NaN for none, and the moves.

    With the Huber loss, the weight that keeps the inputs calm at rest does not hold back the few
    large moves of a step.
    """
    problem, previous, size = predictor.dynamics.problem, predictor.previous_input, aims.shape[1]
    aims = np.concatenate([aims, np.zeros((len(aims), problem.input_dim))], axis=1)
    aims[0, size:] = np.nan if previous is None else previous
    weights = np.concatenate([weights, move_weights]) * ~np.isnan(aims)
    large = np.concatenate([np.full(size, np.inf), LARGE_MOVE * input_units(predictor.dynamics)])
    return Squares(finite(aims), weights, problem.angles, large)


@dataclass(frozen=True)
class Objective:
    regressors: Regressors
    terms: Sequence[Term]
    zone: Zone | None = None

    def __call__(self, trajectories: Array) -> Array:
        """(batch, steps + 1, width) -> (batch,), and infinite where it is NaN."""
        seen, total = self._seen(trajectories.transpose(1, 2, 0)), np.zeros(len(trajectories))
        for term in self.terms:
            total += term.of(seen[term.is_terminal].transpose(2, 0, 1))
        if self.zone is not None:
            total += self.zone.of(trajectories[:, 1:, : self.regressors.outputs])
        return np.fmin(total, np.inf)

    def gram(self, around: Array, moved: Array) -> Array:
        """G with `cost = [z, 1]' G [z, 1]` plus a constant and the zone's, near `around`.

        The trajectory is `moved [z, 1]`, with `moved` of shape (steps + 1, width, variables + 1).
        """
        both = np.concatenate([moved, around[..., None]], axis=-1)
        both[..., -2] -= around
        seen, gram = self._seen(both), np.zeros((moved.shape[-1], moved.shape[-1]))
        for term in self.terms:
            changes, values = seen[term.is_terminal][..., :-1], seen[term.is_terminal][..., -1]
            slopes, curvatures = term.quadratic(values)
            pushes = curvatures @ changes
            pushes[..., -1] += 2 * slopes
            gram += changes.reshape(slopes.size, -1).T @ pushes.reshape(slopes.size, -1)
        return (gram + gram.T) / 4

    def _seen(self, points: Array) -> tuple[Array, Array]:
        """(steps + 1, width, ...) -> the rows of the steps, and the terminal one."""
        inputs = points[:-1, self.regressors.size :]
        rows = np.concatenate([points[1:, : self.regressors.outputs], inputs, inputs], axis=1)
        rows[1:, -inputs.shape[1] :] -= inputs[:-1]
        return rows, points[-1:]
