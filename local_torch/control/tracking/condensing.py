"""Multiple shooting, condensed: the readings along a plan as an affine function of its inputs.

A trajectory is one vector `w = [x_0, u_0 ... u_(N-1), y_1 ... y_N]`, and each of its points is a
selection from w. So the model is evaluated at all points in one call, and the linearised dynamics

    dy_(t+1) = J_t dz_t + F(z_t) - y_(t+1)

are one triangular system, `L dY = M_x dx_0 + M_u dU + defects`.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.linalg.blas import dtrsm

from local_torch.checks import Array
from local_torch.dynamics.dynamics import Dynamics
from local_torch.dynamics.propagation import errors_along
from local_torch.problem.bounds import Bounds
from local_torch.problem.regressors import Regressors


@dataclass(frozen=True)
class Layout:
    """Where things are in w."""

    inputs: slice
    outputs: slice
    visited: Array  # (horizon + 1, width): indices of w; the last row repeats the last input
    ends: Array  # (2, horizon, outputs + inputs): each input with the reading before it, and after
    entries: Array  # of `[M_x, M_u, I - L]`, flat, in the order of the Jacobians


@lru_cache(maxsize=64)
def layout_of(regressors: Regressors, horizon: int) -> Layout:
    outputs, size = regressors.outputs, regressors.size
    inputs = regressors.width - size
    first_output = size + horizon * inputs
    span, columns = regressors.span, np.arange(size)
    table = np.zeros((span + horizon + 1, outputs + inputs), dtype=int)  # by step and quantity
    table[span - regressors.age[:size], regressors.quantity[:size]] = columns
    table[span:-1, outputs:] = np.arange(size, first_output).reshape(horizon, inputs)
    table[span + 1 :, :outputs] = first_output + np.arange(horizon * outputs).reshape(horizon, -1)
    indices = table[span + np.arange(horizon + 1)[:, None] - regressors.age, regressors.quantity]
    length = first_output + horizon * outputs
    entries = length * np.arange(horizon * outputs).reshape(horizon, -1, 1) + indices[:-1, None]
    indices[-1, size:] = indices[-2, size:]
    parts = slice(size, first_output), slice(first_output, length)
    ends = [np.c_[rows[:, :outputs], indices[:-1, size:]] for rows in (indices[:-1], indices[1:])]
    return Layout(*parts, indices, np.array(ends), entries.ravel())


@dataclass(frozen=True)
class Linearisation:
    """Of the model, along a trajectory that need not obey it."""

    dynamics: Dynamics
    layout: Layout
    trajectory: Array  # w
    points: Array  # (horizon, width)
    readings: Array  # (horizon, outputs): F at the points
    slopes: Array  # (horizon, outputs, width): J
    system: Array  # `[M_x, M_u, I - L]`

    @staticmethod
    def along(dynamics: Dynamics, state: Array, inputs: Array, outputs: Array) -> "Linearisation":
        layout = layout_of(dynamics.problem.regressors, len(inputs))
        trajectory = np.concatenate([state, inputs.ravel(), outputs.ravel()])
        points = trajectory[layout.visited[:-1]]
        readings, slopes = dynamics.linearised(points)
        if dynamics.problem.levels:
            slopes = _between_levels(dynamics, points, slopes)
        system = np.zeros((outputs.size, len(trajectory)))
        system.reshape(-1)[layout.entries] = slopes.ravel()
        return Linearisation(dynamics, layout, trajectory, points, readings, slopes, system)

    def condensed(self, inputs: Array) -> Array:
        """W with `w = W [z, 1]`, given the same for U: (horizon * inputs, variables + 1)."""
        return self._whole(inputs, self._solved(self._pushes(inputs)))

    def orthogonal(self, inputs: Array) -> tuple[Array, Array]:
        """As `condensed`, but in variables v that stay well-conditioned on an unstable path.

        They span the null space of `[M_u dU/dz, -L]`. Returns W for v, and Z with `z = Z [v, 1]`.
        """
        layout, size = self.layout, inputs.shape[1] - 1
        scale = np.tile(self.dynamics.scale[: self.readings.shape[1]], len(self.points))
        lower = np.eye(len(scale)) - self.system[:, layout.outputs]
        pushes = self._pushes(inputs) / scale[:, None]
        equations = np.c_[pushes[:, :-1], -lower * scale / scale[:, None]]
        basis, triangle = np.linalg.qr(equations.T, mode="complete")
        particular = basis[:, : len(scale)] @ np.linalg.solve(
            triangle[: len(scale)].T, -pushes[:, -1]
        )
        both = np.c_[basis[:, len(scale) :], particular]
        whole_inputs = inputs @ np.r_[both[:size], np.eye(1, size + 1, size)]
        return self._whole(whole_inputs, both[size:] * scale[:, None]), both[:size]

    def deviations(self, steps: int, covariance: Array | None, weights: Array) -> Array:
        """(steps, sums): of sums of the first readings in open loop, from a state's `covariance`.

        `weights` is (sums, outputs), or one such per step. With S the joint covariance of the
        model's errors and the process noise at the points:

            cov(Y) = inverse(L) (S + M_x covariance M_x') inverse(L)'
        """
        outputs, states = self.readings.shape[1], self.layout.inputs.start
        count, posterior = steps * outputs, self.dynamics.posterior
        errors = errors_along(posterior, self.points[None, :steps], self.readings[None, :steps])
        effects = self._solved(np.concatenate([np.eye(count), self.system[:count, :states]], 1))
        effects = (weights @ effects.reshape(steps, outputs, -1)).reshape(-1, count + states)
        of_errors = effects[:, :count].reshape(-1, steps, outputs).transpose(2, 0, 1)
        variances = np.vecdot(of_errors @ errors.covariance[0], of_errors).sum(0)
        if errors.loadings.size:
            variances += np.square((of_errors @ errors.loadings[0]).sum(0)).sum(1)
        if covariance is not None:
            variances += np.vecdot(effects[:, count:] @ covariance, effects[:, count:])
        return np.sqrt(np.maximum(variances, 0)).reshape(steps, -1)

    def of_bounds(self, bounds: Bounds, whole: Array) -> Array:
        """Their quantities as `moved [z, 1]`, (horizon, quantities, variables + 1), given W."""
        before, after = self.layout.ends
        moved = self._of_rows(bounds, whole, after)
        if bounds.has_early:
            moved = np.where(bounds.is_early[:, None], self._of_rows(bounds, whole, before), moved)
        return moved

    def _of_rows(self, bounds: Bounds, whole: Array, places: Array) -> Array:
        if bounds.is_linear:
            return bounds.weights @ whole[places]
        slopes = bounds.slopes(rows := self.trajectory[places])
        moved = slopes @ whole[places]
        moved[..., -1] += bounds.at(rows) - np.matvec(slopes, rows)
        return moved

    def _pushes(self, inputs: Array) -> Array:
        """`M_u dU + defects`, as a function of `[z, 1]`."""
        layout, trajectory = self.layout, self.trajectory
        nodes = trajectory[layout.outputs].reshape(self.readings.shape)
        by_inputs = self.system[:, layout.inputs]
        pushes, defects = by_inputs @ inputs, self.dynamics.problem.difference(self.readings, nodes)
        pushes[:, -1] += defects.ravel() - by_inputs @ trajectory[layout.inputs]
        return pushes

    def _whole(self, inputs: Array, changes: Array) -> Array:
        layout, trajectory = self.layout, self.trajectory
        whole = np.zeros((len(trajectory), inputs.shape[1]))
        whole[layout.inputs], whole[layout.outputs] = inputs, changes
        whole[: layout.inputs.start, -1] = trajectory[: layout.inputs.start]
        whole[layout.outputs, -1] += trajectory[layout.outputs]
        return whole

    def _solved(self, pushes: Array) -> Array:
        """`inverse(L) pushes`, for as many of the first rows as `pushes` has."""
        first, count = self.layout.outputs.start, len(pushes)
        lower = -self.system[:count, first : first + count]
        return dtrsm(1.0, lower.T, pushes.T, side=1, lower=0, diag=1).T


def _between_levels(dynamics: Dynamics, points: Array, slopes: Array) -> Array:
    """With secants for the inputs with levels, since the model has no data between those."""
    problem, slopes = dynamics.problem, slopes.copy()
    for index, values in problem.levels.items():
        levels = np.array(values)
        for column in np.flatnonzero(problem.regressors.quantity == problem.output_dim + index):
            above = np.searchsorted(levels, points[:, column]).clip(1, len(levels) - 1)
            ends = np.array([points, points])
            ends[..., column] = levels[[above - 1, above]]
            low, high = np.split(dynamics.step(np.concatenate(ends))[:, : problem.output_dim], 2)
            slopes[..., column] = (high - low) / (levels[above] - levels[above - 1])[:, None]
    return slopes
