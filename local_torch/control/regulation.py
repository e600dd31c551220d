"""The cost of following a reference, with the LQR's cost-to-go as the terminal cost."""

from dataclasses import dataclass

import numpy as np

from local_torch.checks import Array
from local_torch.control.feedback import Feedback, riccati
from local_torch.control.forecast import from_step
from local_torch.control.prediction import Predictor
from local_torch.dynamics.dynamics import Dynamics
from local_torch.dynamics.operating_point import OperatingPoint
from local_torch.numerics.analytic import Differentiated

# Of an input half its range from the operating point, against an output half the region off.
_EFFORT = 0.02
_STEPS_BEYOND = 60
_FLOOR = 1e-4  # so small a cost is as good as none
_LINEAR_UP_TO = 15.0  # the terminal cost counts in full up to here; far off it says little
_NEAR = 3.0  # the terminal cost below which the LQR is nearly the best plan


def stands_still(reference: Array) -> bool:
    return np.array_equal(reference[1:], reference[:-1], equal_nan=True)


@dataclass(frozen=True)
class Regulation:
    dynamics: Dynamics
    reference: Array  # (horizon, outputs), NaN where free
    weights: Array  # (horizon, states + inputs)
    targets: Array  # (horizon, states + inputs)
    operating_point: OperatingPoint  # at the last row of the reference
    terminal: Array  # (states, states): P of the terminal cost, from `riccati`
    feedback: Feedback

    @staticmethod
    def of(predictor: Predictor, reference: Array, weights: Array) -> "Regulation":
        dynamics, steps = predictor.dynamics, len(reference)
        problem, regressors = dynamics.problem, dynamics.problem.regressors
        outputs, is_set = regressors.outputs, ~np.isnan(reference)
        guess = np.r_[predictor.state[:outputs], problem.reachable_region.centre[outputs:]]
        guess[:outputs][is_set[-1]] = reference[-1, is_set[-1]]
        if predictor.forecast is not None:
            guess[outputs:][~problem.settable] = from_step(predictor.forecast, steps - 1, 1)[0]
        operating_point = OperatingPoint.near(dynamics, guess, np.r_[~is_set[-1], problem.settable])

        reach = problem.inputs.half_width * problem.settable
        each = np.zeros((steps, regressors.width))
        each[:, :outputs] = weights * is_set / dynamics.scale[:outputs] ** 2
        each[:, regressors.size :] = _EFFORT / np.where(reach > 0, reach, np.inf) ** 2
        targets = np.tile(operating_point.point, (steps, 1))
        targets[:, :outputs][is_set] = reference[is_set]
        slopes = np.tile(dynamics.jacobian(operating_point.point[None]), (_STEPS_BEYOND, 1, 1))
        gains, terminal = riccati(slopes, each[-1, : regressors.size], reach, _EFFORT)
        state, inputs = np.split(operating_point.point, [regressors.size])
        feedback = Feedback(gains[0] * (problem.levels.gaps == 0)[:, None], state, inputs)
        return Regulation(dynamics, reference, each, targets, operating_point, terminal, feedback)

    @property
    def is_steady(self) -> bool:
        return stands_still(self.reference)

    def is_near(self, state: Array) -> bool:
        """Whether the LQR's input is possible here, and the terminal cost is below `_NEAR`."""
        problem, feedback = self.dynamics.problem, self.feedback
        wanted = feedback.inputs + feedback.push(self.dynamics, state)
        off = problem.regressors.difference(state, feedback.state)
        is_possible = np.array_equal(wanted, problem.clipped(wanted, None))
        return is_possible and bool(off @ self.terminal @ off < _NEAR)

    def cost(self, points: Array) -> Differentiated:
        """Stage plus terminal cost: (batch, horizon, states + inputs) -> (batch,).

        With `e_t = z_t - targets_t`, the state part x of the last error, and `c = _LINEAR_UP_TO`:

            log(_FLOOR + sum_t e_t' diag(weights_t) e_t + c log(1 + x' P x / c))

        The terminal cost counts only if the reference ends at an operating point. The outer
        logarithm makes the cost as sharp near the setpoint as far from the setpoint.
        """
        regressors = self.dynamics.problem.regressors
        errors = regressors.difference(points, self.targets)
        weighted, last = errors * self.weights, errors[:, -1, : regressors.size]
        total = np.vecdot(errors, weighted).sum(1) + _FLOOR
        if stands_still(self.reference[-2:]) and not self.operating_point.is_refuted.any():
            beyond = last @ self.terminal
            ratio = 1 + np.maximum(np.vecdot(last, beyond), 0) / _LINEAR_UP_TO
            total += _LINEAR_UP_TO * np.log(ratio)
            weighted[:, -1, : regressors.size] += beyond / ratio[:, None]
        return np.log(total), lambda: 2 * weighted / total[:, None, None]
