"""`Track`'s optimal control problem, as the rows that the C solver reads.

A row bounds a weighted sum of signals at steps of the plan, in half widths of the region. The
terminal cost is that of the LQR in velocity form, so it needs no steady-state target. The margins
are the chance constraint's, at the operating points that lie about a margin from the bound, but at
most their median: where the model is less sure, the load estimate takes up its lasting error.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from local_torch.checks import Array
from local_torch.control.costs import LARGE_MOVE, input_units
from local_torch.control.feedback import cost_to_go
from local_torch.control.ocp import CUSHION
from local_torch.control.tracking.condensing import Linearisation
from local_torch.control.tracking.horizon import horizon_for, knots_for
from local_torch.dynamics.dynamics import Dynamics
from local_torch.dynamics.operating_point import OperatingPoint
from local_torch.estimation.kalman import MEMORY, filtered
from local_torch.problem.goal import Goal
from local_torch.settings import Settings

_KNOTS = 12
_MOST_GROWTH = 30.0  # along the horizon; single shooting in single precision bears no more
_TERMINAL_STEPS = 64
_ROUNDS, _NEAR = 8, 0.1  # of the search for a margin; half widths
_LEAST_MOVE_WEIGHT = 1e-4
# Roots of the penalties. Larger ones would let rounding decide which bounds are exceeded.
_OF_INPUTS, _OF_OUTPUTS = 300.0, 30.0
_CLEARANCE = 1e-4  # from a constraint on inputs, which a penalty lets a plan exceed a little


class Row(NamedTuple):
    terms: list[tuple[int, int, float]]  # a step, a signal and a weight
    weight: float
    low: float = 0.0
    high: float = 0.0
    linear_beyond: float = np.inf
    zone: int = -1


@dataclass(frozen=True)
class Programme:
    """A signal is an output, an input or, after those, an output's distance from its setpoint."""

    dynamics: Dynamics
    goal: Goal
    settings: Settings
    points: Sequence[OperatingPoint]  # the first is the nominal one

    @cached_property
    def scale(self) -> Array:
        return self.dynamics.scale[: len(self.dynamics.problem.region)]

    @cached_property
    def centre(self) -> Array:
        """The region's, but an angle with limits is on their turn."""
        problem, centre = self.dynamics.problem, self.dynamics.problem.region.centre.copy()
        for index in problem.angles:
            if np.isfinite(ends := problem.bounds.schedule[0, :, index]).all():
                centre[index] = ends.mean()
        return centre

    @cached_property
    def has_setpoint(self) -> Array:
        return np.asarray(~np.isnan(self.goal.reference).all(0))

    @cached_property
    def horizon(self) -> int:
        problem, size = self.dynamics.problem, self.dynamics.problem.regressors.size
        steps = self.settings.horizon or horizon_for(problem, self.points[0].slopes)[0]
        slopes = self.dynamics.jacobian(np.array([point.point for point in self.points]))
        growth = np.log(max(np.abs(np.linalg.eigvals(slopes[..., :size])).max(), 1 + 1e-9))
        least = problem.regressors.span + int(problem.levels.holds.max()) + 2
        return int(max(min(steps, np.log(_MOST_GROWTH) / growth + max(problem.delays)), least))

    @cached_property
    def knots(self) -> Array:
        """Each step of a `min_hold` is one."""
        held = int(self.dynamics.problem.levels.holds.max()) - 1
        return np.r_[:held, held + knots_for(self.horizon - held, _KNOTS)]

    @cached_property
    def margins(self) -> Array:
        """(horizon, 2, quantities): from the `output_bounds`, in the user's units."""
        dynamics, problem = self.dynamics, self.dynamics.problem
        bounds, outputs = problem.output_bounds, problem.output_dim
        open_steps = min(1 + horizon_for(problem, self.points[0].slopes)[1], self.horizon)

        def deviations(point: OperatingPoint) -> Array:
            rows = np.tile(point.steady, (max(open_steps, MEMORY), 1))
            estimate = filtered(dynamics, rows, point.steady[:outputs])
            parts = rows[:open_steps, outputs:], rows[:open_steps, :outputs]
            linear = Linearisation.along(dynamics, estimate.state, *parts)
            return linear.deviations(open_steps, estimate.covariance, bounds.weights[:, :outputs])

        first = np.array([deviations(point) for point in self.points])
        later = first.max(1, keepdims=True).repeat(self.horizon - open_steps, 1)
        std = np.concatenate([first, later], axis=1)
        shares = np.minimum(np.arange(1, self.horizon + 1) / open_steps, 1)[:, None]
        margins = std * ndtri(1 - (1 - self.settings.safety) / np.maximum(bounds.sides, 1))
        margins += shares * CUSHION * (scale := bounds.scale(self.scale))
        values = bounds.at(np.array([point.steady for point in self.points]))[:, None]
        rooms = np.nan_to_num(np.abs(bounds.schedule[0] - values) / scale, posinf=1e3)
        margin = np.zeros(rooms.shape[1:])
        for _ in range(_ROUNDS):
            weights = 1 / (np.square(rooms - margin / scale) + _NEAR**2)
            chosen = np.einsum("psq,ptq->tsq", weights / weights.sum(0), margins)
            margin = (margin + chosen[-1]) / 2
        chosen = np.minimum(chosen, np.median(margins, axis=0)[:, None])
        return np.fmin(chosen, np.diff(bounds.schedule[0], axis=0) / 2)

    @cached_property
    def _move_weights(self) -> Array:
        units = input_units(self.dynamics) / self.scale[self.dynamics.problem.output_dim :]
        return (self.goal.move_weights + _LEAST_MOVE_WEIGHT) / units**2

    def costs(self) -> Iterator[Row]:
        problem, signals = self.dynamics.problem, len(self.scale)
        for time in range(1, self.horizon):
            for output in np.flatnonzero(self.has_setpoint).tolist():
                yield Row([(time, signals + output, 1)], self.goal.weights[output] ** 0.5)
        large = LARGE_MOVE * input_units(self.dynamics) / self.scale[problem.output_dim :]
        for index, gap, terms in self._moves():
            weight = np.sqrt(self._move_weights[index] / gap)
            yield Row(terms, weight, linear_beyond=gap * large[index])
        yield from self._terminal()

    def bounds(self) -> Iterator[Row]:
        """The limits of the inputs come last, in the order of the variables."""
        problem, outputs = self.dynamics.problem, self.dynamics.problem.output_dim
        for output in np.flatnonzero(self.goal.zone[0, 0] < self.goal.zone[0, 1]).tolist():
            for time in range(1, self.horizon + 1):
                yield Row([(time, output, 1)], self.goal.weights[output] ** 0.5, zone=output)
        bounds = problem.output_bounds
        for index in np.flatnonzero(bounds.sides).tolist():
            ends, weights = bounds.schedule[0, :, index], bounds.weights[index]
            # Within the dead time, the inputs cannot reach an output.
            late = problem.regressors.delays[weights[:outputs] != 0][:, problem.adjustable].min()
            for step in range(0 if bounds.has_inputs[index] else late, self.horizon):
                times = np.r_[[step + 1 - bounds.is_early[index]] * outputs, [step] * len(weights)]
                inside = ends + self.margins[step, :, index] * np.array([1, -1])
                yield self._sum(weights, times, inside, _OF_OUTPUTS)
        shared = problem.input_bounds
        for weights, ends in (
            zip(shared.weights, shared.schedule[0].T, strict=True) if shared else []
        ):
            for knot in self.knots:
                row = self._sum(weights, np.full(len(weights), knot), ends, _OF_INPUTS)
                room = min(_CLEARANCE, (row.high - row.low) / 2)
                yield row._replace(low=row.low + room, high=row.high - room)
        for index, gap, terms in self._moves() if problem.max_input_change is not None else []:
            most = gap * problem.max_input_change[index] / self.scale[outputs + index]
            yield Row(terms, _OF_INPUTS, -most, most)
        for knot in self.knots:
            for index in np.flatnonzero(problem.adjustable).tolist():
                weights = np.eye(len(self.scale))[outputs + index]
                yield self._sum(weights, np.full(len(weights), knot), self.ends(index), _OF_INPUTS)

    def ends(self, index: int) -> Array:
        """An input's lowest and highest value."""
        problem = self.dynamics.problem
        values = problem.levels.get(index, (problem.inputs.low[index], problem.inputs.high[index]))
        return np.array([values[0], values[-1]])

    def _sum(self, weights: Array, times: Array, ends: Array, weight: float) -> Row:
        size = np.abs(weights * self.scale).max()
        terms = [
            (times[s], s, weights[s] * self.scale[s] / size)
            for s in np.flatnonzero(weights).tolist()
        ]
        return Row(terms, weight, *(ends - weights @ self.centre) / size)

    def _moves(self) -> Iterator[tuple[int, int, list[tuple[int, int, float]]]]:
        """An input, the steps from one knot to the next, and its change over those."""
        problem = self.dynamics.problem
        for before, knot in zip(np.r_[-1, self.knots[:-1]], self.knots, strict=True):
            for index in np.flatnonzero(problem.adjustable).tolist():
                signal = problem.output_dim + index
                yield index, knot - before, [(knot, signal, 1), (before, signal, -1)]

    def _terminal(self) -> Iterator[Row]:
        """The square root of the cost-to-go of the errors and the state's last change."""
        problem, regressors = self.dynamics.problem, self.dynamics.problem.regressors
        size, units = regressors.size, self.scale[regressors.quantity]
        slopes = regressors.following_slopes(self.points[0].slopes) * units / units[:size, None]
        tracked = np.flatnonzero(self.has_setpoint).tolist()
        slopes = np.r_[slopes[tracked], slopes]
        a = np.c_[np.eye(len(slopes), len(tracked)), slopes[:, :size]]
        b = slopes[:, size:] * problem.adjustable / np.sqrt(self._move_weights)
        q = np.diag(np.r_[self.goal.weights[tracked], np.zeros(size)])
        values, vectors = np.linalg.eigh(cost_to_go(a, b, q, _TERMINAL_STEPS))
        last = self.horizon - regressors.age[:size]
        for value, vector in zip(values, vectors.T, strict=True):
            if value > 1e-2:
                errors, changes = np.split(vector, [len(tracked)])
                places = [(self.horizon, len(self.scale) + output) for output in tracked]
                weights = dict(zip(places, errors, strict=True))
                for time, signal, weight in zip(last, regressors.quantity, changes, strict=False):
                    for key, sign in [((time, signal), 1), ((time - 1, signal), -1)]:
                        weights[key] = weights.get(key, 0) + sign * weight
                yield Row([(*key, weight) for key, weight in weights.items()], np.sqrt(value))
