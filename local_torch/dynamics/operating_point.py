"""Operating points: a reading y and an input u for which the mean next reading is y again."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from local_torch.checks import Array, as_vector, finite
from local_torch.dynamics.dynamics import Dynamics
from local_torch.dynamics.region_points import sobol_points
from local_torch.errors import LocalTorchError
from local_torch.numerics.damping import ITERATIONS, Damping
from local_torch.numerics.quadratic import solve_qp, solve_soft_qp
from local_torch.problem.bounds import Bounds
from local_torch.problem.regions import Box
from local_torch.thresholds import APART, FAR_OFF, NEGLIGIBLE

_STEADY = 100.0  # the weight of a drift per step, against that of a distance from the setpoint
_KEPT = 1e3, 1e9  # and that of a squared excess over a bound with outputs, and on inputs alone
_SPREAD = 8  # points


@dataclass(frozen=True)
class OperatingPoint:
    """Minimises `|_STEADY (F(s) - y)|**2 + weights (y - setpoint)**2` over `s = (y, u)`.

    Both terms are in half widths of the region, and u stays within the input limits and
    constraints. Under lags, all earlier readings and inputs equal the present ones.
    """

    dynamics: Dynamics
    steady: Array  # (outputs + inputs,): s
    slopes: Array  # (outputs, width): the model's Jacobian there
    _rows: Array  # the residuals' Jacobian in the scaled variables
    _moves: Array  # (outputs + inputs, variables)

    @staticmethod
    @np.errstate(all="ignore")
    def near(
        dynamics: Dynamics,
        guess: Array,
        is_free: Array,
        setpoint: Array | None = None,
        weights: Array | float = 1.0,
        tolerance: float = NEGLIGIBLE,
        bounds: Bounds | None = None,
    ) -> "OperatingPoint":
        """By Gauss-Newton steps in the entries of `guess` that are free, until one is small.

        `setpoint` is NaN where an output has none. The steps are damped, so that among operating
        points that do equally well it finds the nearest. `bounds` have no schedule, and take the
        place of the constraints on inputs.
        """
        problem, outputs = dynamics.problem, dynamics.problem.output_dim
        quantity, scale = problem.regressors.quantity, dynamics.scale[: len(guess)]
        setpoint = np.full(outputs, np.nan) if setpoint is None else setpoint
        unbounded, box = np.full(outputs, np.inf), problem.inputs
        ends = np.concatenate([-unbounded, box.low, unbounded, box.high]).reshape(2, -1)
        steady, is_free = np.where(is_free, guess.clip(*ends), guess), is_free & (ends[0] < ends[1])
        moves, roots = np.diag(scale)[:, is_free], np.sqrt(weights) * ~np.isnan(setpoint)
        rows, damping = np.zeros((2 * outputs, moves.shape[1] + 1)), Damping()
        rows[outputs:, :-1] = moves[:outputs] * (roots / scale[:outputs])[:, None]
        bounds = bounds or (problem.input_bounds and problem.input_bounds.loosest)
        for _ in range(ITERATIONS):
            (reading,), (slopes,) = dynamics.linearised(steady[quantity][None])
            rows[:outputs, :-1] = slopes @ moves[quantity] - moves[:outputs]
            rows[:outputs, -1] = problem.difference(reading, steady[:outputs])
            rows[:outputs] *= _STEADY / scale[:outputs, None]
            misses = finite(problem.difference(steady[:outputs], setpoint))
            rows[outputs:, -1] = roots * misses / scale[:outputs]
            low, high = ((ends - steady) / scale)[:, is_free]
            if not len(low):
                break
            if bounds is None:
                step = solve_qp(_damped(rows), low, high)
            else:
                sizes = bounds.scale(scale)
                room = np.concatenate(
                    [[low, high], (bounds.schedule[0] - bounds.at(steady)) / sizes], 1
                )
                sums, penalties = (
                    bounds.slopes(steady) @ moves / sizes[:, None],
                    np.where(bounds.has_outputs, *_KEPT),
                )
                step = solve_soft_qp(_damped(rows), room[0], room[1], sums, penalties)
            if step is None:
                break
            is_settled = np.abs(step).max() < tolerance
            steady = steady + moves @ (step if is_settled else damping.share_of(step) * step)
            if is_settled:
                break
        return OperatingPoint(dynamics, steady, finite(slopes), rows[:, :-1], moves)

    @property
    def point(self) -> Array:
        """The model's state and the input."""
        return self.steady[self.dynamics.problem.regressors.quantity]

    @cached_property
    @np.errstate(all="ignore")
    def drift(self) -> Array:
        """(outputs,): the mean next reading less the present one."""
        following, outputs = self.dynamics.step(self.point[None])[0], len(self.slopes)
        return self.dynamics.problem.difference(following[:outputs], self.steady[:outputs])

    @cached_property
    @np.errstate(all="ignore")
    def is_refuted(self) -> Array:
        """(outputs,): whether the drift exceeds the model's uncertainty."""
        dynamics, scale = self.dynamics, self.dynamics.scale[: len(self.slopes)]
        std = np.sqrt(dynamics.variance(self.point[None])[0] + dynamics.noise_std**2 / FAR_OFF)
        return ~(np.abs(self.drift) <= np.maximum(FAR_OFF * std, NEGLIGIBLE * scale))

    @property
    def complaint(self) -> str:
        output = int(self.is_refuted.argmax())
        name = self.dynamics.problem.labels[output]
        return f"at best, {name} moves by {self.drift[output]:.3g} per step"

    def sensitivities(self) -> tuple[Array, Array]:
        """The Jacobians of s in the disturbance and the setpoint: (outputs + inputs, outputs)."""
        rows, outputs = finite(self._rows), len(self.slopes)
        by_rows = self._moves @ np.linalg.solve(_damped(rows), rows.T)
        by_drift, by_miss = np.hsplit(by_rows / np.tile(self.dynamics.scale[:outputs], 2), 2)
        return -_STEADY * by_drift, by_miss * rows[outputs:].diagonal()


def _damped(rows: Array) -> Array:
    return rows.T @ rows + np.eye(rows.shape[1]) / _STEADY**2


def over_region(dynamics: Dynamics) -> list[OperatingPoint]:
    """Those in the region, from its middle to its corners. The most central one comes first."""
    problem, outputs = dynamics.problem, dynamics.problem.output_dim
    region, is_free = problem.reachable_region, np.r_[[True] * outputs, problem.settable]
    spread = sobol_points(Box([-1.0] * len(region), 1), _SPREAD, seed=0)
    found, scale = list[OperatingPoint](), dynamics.scale[: len(region)]
    for offset in [0 * scale, *np.sign(spread), *spread]:
        guess = region.centre + offset * region.half_width
        # Where the inputs' part of the region cannot hold an edge, a nearer point stands in.
        for aim in region.centre + np.outer([1, 0.8, 0.6], guess - region.centre):
            point = OperatingPoint.near(dynamics, aim, is_free, aim[:outputs])
            beyond = np.abs(problem.difference(point.steady, region.centre)) - region.half_width
            if (beyond <= APART * scale).all() and not point.is_refuted.any():
                gaps = [np.abs((point.steady - other.steady) / scale).max() for other in found]
                if min(gaps, default=1) > 2 * APART:
                    found.append(point)
                break
    return found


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
    found = OperatingPoint.near(dynamics, guess, is_free)
    if found.is_refuted.any():
        raise LocalTorchError(f"no input within the limits holds x: {found.complaint}")
    return found.steady[problem.output_dim :]
