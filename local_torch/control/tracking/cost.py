"""The cost of following a reference: a stage, a move and a terminal cost.

With the outputs y and the inputs u in half widths of the region, over a horizon of N steps:

    stage      sum_(0 < t < N) weights (y_t - r_t)**2 + _EFFORT sum_(t < N) (u_t - u_s)**2
    move       sum_(t < N) move_weights huber(u_t - u_(t-1))
    terminal   c log(1 + e' P e / c),  for e = (x_N, u_(N-1)) less the target, and c = _LINEAR_UP_TO

P is the cost-to-go of the LQR with the same stage cost and squared moves, at the steady-state
target. The Huber loss is `d**2` up to `m = _LARGE_MOVE`, and `m (2 |d| - m)` beyond. So the weight
that keeps the inputs calm at rest does not hold back the few large moves of a setpoint step.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from local_torch.checks import Array
from local_torch.control.feedback import cost_to_go
from local_torch.control.tracking.condensing import Layout
from local_torch.dynamics.dynamics import Dynamics
from local_torch.problem.regressors import Regressors, wrap

_EFFORT = 1e-4  # it only decides among inputs that do equally well
_LINEAR_UP_TO = 15.0  # the LQR's cost counts in full up to here; far off it says little
_LARGE_MOVE = 0.3  # half widths; a step to the next level counts as no more
_TERMINAL_STEPS = 256


@dataclass(frozen=True)
class Weights:
    """In the user's units."""

    outputs: Array
    moves: Array
    effort: Array
    large_move: Array

    @staticmethod
    def of(dynamics: Dynamics, outputs: Array, moves: Array) -> "Weights":
        problem, count = dynamics.problem, len(outputs)
        scale = dynamics.scale[count : count + len(moves)]
        units = np.maximum(scale, problem.levels.gaps / _LARGE_MOVE)
        stage, per_input = outputs / dynamics.scale[:count] ** 2, problem.adjustable / units**2
        return Weights(stage, moves * per_input, _EFFORT * per_input, _LARGE_MOVE * units)


def terminal_weights(dynamics: Dynamics, slopes: Array, weights: Weights) -> Array:
    """P, (width, width), for the state `(x, u_(t-1))` and the model's Jacobian `slopes`."""
    regressors, scale = dynamics.problem.regressors, dynamics.posterior.features.scale
    size, identity = regressors.size, np.eye(regressors.width)
    a = np.r_[regressors.following_slopes(slopes), identity[size:]] * scale / scale[:, None]
    moves = (weights.moves + weights.effort) * scale[size:] ** 2
    b = a[:, size:] / np.sqrt(np.where(moves > 0, moves, np.inf))
    q = np.diag(np.r_[regressors.padded(weights.outputs), weights.effort] * scale**2)
    return cost_to_go(a, b, q, _TERMINAL_STEPS) / scale / scale[:, None]


@dataclass(frozen=True)
class TrackingCost:
    regressors: Regressors
    weights: Weights
    reference: Array  # (horizon, outputs): r_1 to r_N, NaN where an output is free
    previous_input: Array | None
    target: Array  # (width,): the steady-state target as a point
    terminal: Array  # (width, width): P

    @property
    def horizon(self) -> int:
        return len(self.reference)

    def to_go(self, point: Array) -> float:
        """`e' P e`, for a state and the input before it."""
        off = self.regressors.difference(point, self.target)
        return max(float(off @ self.terminal @ off), 0.0)

    def gram(self, layout: Layout, trajectory: Array, whole: Array) -> Array:
        """G with `cost = [z, 1]' G [z, 1]` near a trajectory, for `w = whole [z, 1]`.

        The terminal cost's logarithm is replaced by its tangent, and the Huber loss by the
        parabola that touches it from above.
        """
        regressors, weights, steps = self.regressors, self.weights, len(self.reference)
        columns, is_set = whole.shape[1], self.reference[:-1] == self.reference[:-1]
        nodes = trajectory[layout.outputs].reshape(steps, -1)[:-1]
        misses = whole[layout.outputs].reshape(steps, -1, columns)[:-1].copy()
        misses[..., -1] += self._difference(nodes, np.where(is_set, self.reference[:-1], 0)) - nodes
        inputs = whole[layout.inputs].reshape(steps, -1, columns)
        efforts, moves = inputs.copy(), inputs.copy()
        efforts[..., -1] -= self.target[regressors.size :]
        moves[1:] -= inputs[:-1]
        if self.previous_input is None:
            moves[0] = 0
        else:
            moves[0, :, -1] -= self.previous_input
        misses *= (np.sqrt(weights.outputs) * is_set)[..., None]
        efforts *= np.sqrt(weights.effort)[:, None]
        sizes = np.maximum(self._move_sizes(trajectory[layout.inputs]), weights.large_move)
        moves *= np.sqrt(weights.moves * weights.large_move / sizes)[..., None]
        rows = np.concatenate([part.reshape(-1, columns) for part in (misses, efforts, moves)])

        last, off = trajectory[layout.last], whole[layout.last]
        off[:, -1] += regressors.difference(last, self.target) - last
        to_go = self.to_go(last)
        slope = 1 / (1 + to_go / _LINEAR_UP_TO)
        gram = rows.T @ rows + off.T @ (slope * self.terminal) @ off
        gram[-1, -1] -= _LINEAR_UP_TO * np.log(slope) + slope * to_go
        gram[-1, -1] += (weights.moves * weights.large_move * (sizes - weights.large_move)).sum()
        return gram

    def of_points(self, points: Tensor) -> Tensor:
        """For the wide search: (batch, steps + 1, width) -> (batch,). The last input is unused."""
        size, count, weights = self.regressors.size, self.regressors.outputs, self.weights
        inputs, wanted = points[:, :-1, size:], self.reference[: points.shape[1] - 2]
        misses = self._wrapped(points[:, 1:-1, :count] - torch.tensor(np.nan_to_num(wanted)))
        stage = (misses**2 * torch.tensor(weights.outputs * (wanted == wanted))).sum((1, 2))
        efforts = inputs - torch.tensor(self.target[size:])
        stage = stage + (efforts**2 * torch.tensor(weights.effort)).sum((1, 2))

        before = inputs[:, :1]
        if self.previous_input is not None:
            before = torch.tensor(self.previous_input).expand_as(before)
        sizes = inputs.diff(dim=1, prepend=before).abs()
        capped = torch.minimum(sizes, torch.tensor(weights.large_move))
        move = (capped * (2 * sizes - capped) * torch.tensor(weights.moves)).sum((1, 2))

        last = torch.cat([points[:, -1, :size], inputs[:, -1]], dim=-1)
        off = self._wrapped(last - torch.tensor(self.target))
        to_go = (off @ torch.tensor(self.terminal) * off).sum(-1).clamp_min(0)
        return stage + move + _LINEAR_UP_TO * torch.log1p(to_go / _LINEAR_UP_TO)

    def _move_sizes(self, inputs: Array) -> Array:
        inputs = inputs.reshape(self.horizon, -1)
        before = inputs[0] if self.previous_input is None else self.previous_input
        return np.abs(inputs - np.concatenate([before[None], inputs[:-1]]))

    def _difference(self, readings: Array, wanted: Array) -> Array:
        difference = readings - wanted
        for index in self.regressors.angles:
            if index < self.regressors.outputs:
                difference[:, index] = wrap(difference[:, index])
        return difference

    def _wrapped(self, differences: Tensor) -> Tensor:
        is_angle = np.isin(range(differences.shape[-1]), self.regressors.angles)
        return torch.where(torch.from_numpy(is_angle), wrap(differences), differences)
