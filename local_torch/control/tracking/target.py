"""The steady-state target: the operating point of the model that is nearest to the setpoint."""

from dataclasses import dataclass

import numpy as np

from local_torch.checks import Array, finite
from local_torch.dynamics.dynamics import Dynamics
from local_torch.numerics.quadratic import solve_qp

_STEADY = 100.0  # the weight of a drift per step, against that of a distance from the setpoint
_DAMPING = 1e-4
_ITERATIONS, _SETTLED, _LONGEST_STEP = 12, 0.05, 1.0  # the last two in half widths of the region


@dataclass(frozen=True)
class Target:
    """Minimises `|_STEADY (F(s) - y)|**2 + weights (y - setpoint)**2` over `s = (y, u)`.

    Both terms are in half widths of the region, and u stays within the input limits.
    """

    steady: Array  # (outputs + inputs,): s
    slopes: Array  # (outputs, width): the model's Jacobian there
    _rows: Array  # of the Gauss-Newton step: the residuals' Jacobian in the scaled variables
    _moves: Array  # (outputs + inputs, variables)

    @staticmethod
    def near(dynamics: Dynamics, guess: Array, setpoint: Array, weights: Array) -> "Target":
        """From `guess`, usually in one Newton step. `setpoint` is NaN where an output is free."""
        problem, outputs = dynamics.problem, len(setpoint)
        quantity, scale, box = problem.regressors.quantity, dynamics.scale, problem.inputs
        is_free = np.concatenate([np.ones(outputs, dtype=bool), problem.adjustable])
        scale, unbounded = scale[: len(guess)], np.full(outputs, np.inf)
        moves, is_set = np.diag(scale)[:, is_free], setpoint == setpoint
        ends = np.concatenate([-unbounded, box.low, unbounded, box.high]).reshape(2, -1)
        roots, size = np.sqrt(weights) * is_set, moves.shape[1]
        rows = np.zeros((2 * outputs, size + 1))
        rows[outputs:, :outputs], steady, last, share = np.diag(roots), guess, 0 * guess, 1.0
        for _ in range(_ITERATIONS):
            (reading,), (slopes,) = dynamics.linearised(steady[quantity][None])
            rows[:outputs, :-1] = slopes @ moves[quantity] - moves[:outputs]
            rows[:outputs, -1] = problem.difference(reading, steady[:outputs])
            rows[:outputs] *= _STEADY / scale[:outputs, None]
            misses = problem.difference(steady[:outputs], np.where(is_set, setpoint, 0))
            rows[outputs:, -1] = roots * misses / scale[:outputs]
            bounds = ((ends - steady) / scale)[:, is_free]
            step = solve_qp(rows.T @ rows + _DAMPING * np.eye(size + 1), bounds[0], bounds[1])
            if step is None:
                break
            change, length = moves @ step, np.abs(step).max()
            share *= 0.5 if (change / scale) @ (last / scale) < 0 else 1
            steady, last = steady + change * min(share, _LONGEST_STEP / max(length, 1e-9)), change
            if length < _SETTLED:
                break
        return Target(steady, finite(slopes), rows[:, :-1], moves)

    def sensitivities(self, dynamics: Dynamics) -> tuple[Array, Array]:
        """The Jacobians of s in the disturbance and the setpoint: (outputs + inputs, outputs)."""
        rows, outputs = finite(self._rows), len(self.slopes)
        damped = rows.T @ rows + _DAMPING * np.eye(rows.shape[1])
        by_rows = (
            self._moves @ np.linalg.solve(damped, rows.T) / np.tile(dynamics.scale[:outputs], 2)
        )
        return -_STEADY * by_rows[:, :outputs], by_rows[:, outputs:] * rows[outputs:].diagonal()
