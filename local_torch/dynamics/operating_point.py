"""Operating points: a reading y and an input u for which the mean next reading is y again."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from local_torch.checks import Array, as_vector
from local_torch.dynamics.dynamics import Dynamics
from local_torch.errors import LocalTorchError
from local_torch.problem import Problem

_PULL = 1e-4  # towards the guess, which picks among operating points that hold equally well
_DEVIATIONS = 8.0
_NEGLIGIBLE = 2e-3  # a drift per step, in half widths of the region
_EVALUATIONS = 30


@dataclass(frozen=True)
class OperatingPoint:
    point: Array  # the model's state and the input
    drift: Array  # (outputs,): the mean next reading less the present one
    is_refuted: Array  # (outputs,): whether the drift exceeds the model's uncertainty

    @staticmethod
    def near(dynamics: Dynamics, guess: Array, is_free: Array) -> "OperatingPoint":
        """Minimise `|drift(z) / scale|**2 + |_PULL (z - guess) / scale|**2` within input limits.

        `guess`, (outputs + inputs,), is a reading and an input, of which only the entries `is_free`
        may change. Under lags, all earlier readings and inputs equal the present ones.
        """
        problem, regressors, outputs = (
            dynamics.problem,
            dynamics.problem.regressors,
            dynamics.problem.output_dim,
        )
        scale = dynamics.scale[: len(guess)]
        low = np.r_[np.full(outputs, -np.inf), problem.inputs.low]
        high = np.r_[np.full(outputs, np.inf), problem.inputs.high]
        guess = np.where(is_free, np.clip(guess, low, high), guess)
        is_free = is_free & (low < high)
        moves = (np.eye(len(guess)) * scale)[:, is_free]
        spread = moves[regressors.quantity]

        def point(changes: Array) -> Array:
            return (guess[regressors.quantity] + spread @ changes)[None]

        def drift(changes: Array) -> Array:
            at = point(changes)
            return problem.difference(dynamics.step(at)[0, :outputs], at[0, :outputs])

        def misses(changes: Array) -> Array:
            return np.r_[drift(changes) / scale[:outputs], _PULL * changes]

        def slopes(changes: Array) -> Array:
            own = dynamics.jacobian(point(changes))[0, :outputs] @ spread - moves[:outputs]
            return np.r_[own / scale[:outputs, None], _PULL * np.eye(len(changes))]

        found = np.zeros(is_free.sum())
        with np.errstate(all="ignore"):
            if len(found) and np.isfinite(misses(found)).all():
                bounds = [((end - guess) / scale)[is_free] for end in (low, high)]
                options = {"method": "dogbox", "max_nfev": _EVALUATIONS, "gtol": 1e-12}
                found = least_squares(misses, found, slopes, bounds, **options).x
            std = np.sqrt(dynamics.variance(point(found))[0] + dynamics.noise_std**2 / _DEVIATIONS)
            left = drift(found)
        is_refuted = ~(np.abs(left) <= np.maximum(_DEVIATIONS * std, _NEGLIGIBLE * scale[:outputs]))
        return OperatingPoint(point(found)[0], left, is_refuted)

    def complaint(self, problem: Problem) -> str:
        output = int(self.is_refuted.argmax())
        return f"at best, {problem.labels[output]} moves by {self.drift[output]:.3g} per step"


def holding_input(dynamics: Dynamics, x: Any, disturbance: Any) -> Array:
    """The input, (inputs,), of the operating point at the reading x. Raises if there is none."""
    problem = dynamics.problem
    guess = np.r_[
        as_vector("x", x, problem.output_dim), problem.region.centre[problem.output_dim :]
    ]
    is_free = np.r_[np.zeros(problem.output_dim, dtype=bool), problem.settable]
    if disturbance is not None:
        measured = [problem.output_dim + index for index in problem.disturbances]
        guess[measured] = as_vector("disturbance", disturbance, len(measured))
    elif problem.disturbances:
        raise LocalTorchError("the input that holds x depends on the disturbances; give them too")
    operating_point = OperatingPoint.near(dynamics, guess, is_free)
    if operating_point.is_refuted.any():
        raise LocalTorchError(
            f"no input within the limits holds x: {operating_point.complaint(problem)}"
        )
    return operating_point.point[problem.regressors.size :]
