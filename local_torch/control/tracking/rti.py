"""The real-time iteration: one Gauss-Newton step per period, from the last plan, shifted.

Each step is a QP in the blocked inputs, under the input limits, the rate limits and the chance
constraints. Only after a large step, as after a new setpoint, does it iterate further.
"""

import time
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Protocol

import numpy as np

from local_torch.checks import Array
from local_torch.control.forecast import filled, from_step
from local_torch.control.prediction import Predictor
from local_torch.control.safety.chance import ChanceConstraint
from local_torch.control.tracking.condensing import Layout, Linearisation
from local_torch.control.tracking.horizon import blocking_for
from local_torch.control.tracking.switching import best_switching
from local_torch.numerics.quadratic import solve_qp, solve_soft_qp
from local_torch.problem import Problem

# In half widths of the region: a step that needs no other, and the longest that is trusted.
_SMALL_STEP, _LONGEST_STEP = 0.15, 2.0
_ITERATIONS = 12
# Later steps keep this much more clear of a limit, so that the next plan finds room.
_CUSHION = 0.02
_PENALTY = 1e5  # on the first step's squared excess over a limit; later ones count less
_ROUNDING = 1e-5
_MOST_GROWTH = 1e4  # of an input's effect along the path, for plain condensing


class QuadraticModel(Protocol):
    """A cost, as the iteration sees it: see `TrackingCost`."""

    @property
    def horizon(self) -> int: ...
    def gram(self, layout: Layout, trajectory: Array, whole: Array) -> Array: ...


@dataclass(frozen=True)
class Trajectory:
    inputs: Array  # (horizon, inputs)
    outputs: Array  # (horizon, outputs): the reading after each
    cost: float = np.inf
    shortfall: float = 0.0  # see `ConstraintCheck`
    risk: float | None = None
    margins: Array | None = None  # (outputs,): at the end of the horizon, with the cushion
    is_settled: bool = False  # whether the last Gauss-Newton step was small


def best_of(*plans: Trajectory) -> Trajectory:
    """The cheapest safe one, or else the least risky."""
    return min(plans, key=lambda plan: (plan.shortfall, plan.cost))


@dataclass(frozen=True)
class _Variables:
    """`U = inputs [z, 1]`, with `low <= [z, moves z] <= high`. Disturbances are left to fill."""

    inputs: Array
    moves: Array
    low: Array
    high: Array
    units: Array  # of z, at one knot

    def through(self, knots: Array) -> "_Variables":
        """The same bounds on variables v, with `z = knots [v, 1]`."""
        rows, free = np.r_[knots, self.moves @ knots], np.full(len(knots), np.inf)
        low, high = np.r_[-free, self.low - rows[:, -1]], np.r_[free, self.high - rows[:, -1]]
        return replace(self, moves=rows[:, :-1], low=low, high=high)


@lru_cache(maxsize=64)
def _variables(problem: Problem, horizon: int) -> _Variables:
    box, is_free = problem.inputs, problem.adjustable
    blocking = blocking_for(horizon, max(int(is_free.sum()), 1), bool(problem.levels))
    units, knots = box.half_width[is_free], blocking.basis.shape[1]
    by_knots = np.kron(blocking.basis, np.diag(box.half_width)[:, is_free])
    inputs = np.c_[by_knots, np.tile(box.centre, horizon)]
    moves, high = np.empty((0, by_knots.shape[1])), np.ones(by_knots.shape[1])
    if problem.max_input_change is not None:
        moves = np.kron(np.diff(np.eye(knots), axis=0), np.eye(len(units)))
        change = problem.max_input_change[is_free] / units
        high = np.r_[high, np.outer(blocking.gaps, change * (1 - _ROUNDING)).ravel()]
    return _Variables(inputs, moves, -high, high, units)


class RealTimeIteration:
    """For one step of the plant. The uncertainty grows over `open_steps`, and then stays."""

    def __init__(
        self, predictor: Predictor, cost: QuadraticModel, safety: float, open_steps: int
    ) -> None:
        self._predictor, self._cost, self._dynamics = predictor, cost, predictor.dynamics
        self._problem = problem = predictor.dynamics.problem
        self._horizon = cost.horizon
        self._open_steps = min(open_steps, self._horizon)
        self._scale = self._dynamics.scale[: len(problem.region)]
        self._variables = self._at_this_step(_variables(problem, self._horizon))
        self._constraint: ChanceConstraint | None = None
        if problem.limits is not None:
            self._constraint = ChanceConstraint(self._dynamics, problem.limits, safety)

    def start(self, inputs: Array, outputs: Array | None = None, first: int = 0) -> Trajectory:
        """From an earlier plan's row `first` on. Without `outputs`, the plant stays where it is."""
        problem, state = self._problem, self._predictor.state
        if outputs is None or not np.isfinite(outputs).all():
            outputs = state[None, : problem.output_dim]
        inputs, outputs = (from_step(rows, first, self._horizon) for rows in (inputs, outputs))
        for index in problem.angles:  # on the present turn
            outputs[:, index] = np.unwrap(np.r_[state[index], outputs[:, index]])[1:]
        return Trajectory(filled(problem, inputs, self._predictor.forecast), outputs)

    def improved(
        self, start: Trajectory, answer_by: float | None = None, small_step: float = _SMALL_STEP
    ) -> Trajectory:
        """Until the step is small. `answer_by` is a time on `time.perf_counter`."""
        current, last, share = start, np.zeros(1), 1.0
        for _ in range(_ITERATIONS):
            began, proposed = time.perf_counter(), self._step(current)
            if proposed is None:
                break
            by_inputs, by_outputs = (
                proposed.inputs - current.inputs,
                proposed.outputs - current.outputs,
            )
            step = np.concatenate([by_outputs, by_inputs * (self._problem.levels.gaps == 0)], 1)
            step /= self._scale
            if (length := np.abs(step).max()) < small_step:
                return replace(proposed, is_settled=True)
            if answer_by is not None and 2 * time.perf_counter() - began > answer_by:
                return proposed
            share = share / 2 if (step * last).sum() < 0 else min(1.5 * share, 1.0)
            taken, last = min(share, _LONGEST_STEP / length), step
            current = Trajectory(
                current.inputs + taken * by_inputs, current.outputs + taken * by_outputs
            )
            if self._problem.levels:  # switching sequences may take turns for ever
                current = self.simulated(proposed.inputs)
                if last.any() and start.cost < np.inf:
                    return replace(current, is_settled=True)
                start = current
        return best_of(self.simulated(current.inputs), self.simulated(start.inputs))

    def simulated(self, inputs: Array) -> Trajectory:
        """These inputs on the mean model itself, with the last one held to the horizon's end."""
        inputs = self._predictor.admissible(from_step(inputs, 0, self._horizon))
        states = self._dynamics.mean_paths(self._predictor.state, inputs[None])[0]
        outputs = states[1:, : self._problem.output_dim]
        linear = Linearisation.along(self._dynamics, states[0], inputs, outputs)
        cost = self._cost.gram(linear.layout, linear.trajectory, linear.trajectory[:, None])
        return self._checked(inputs, outputs, cost.item(), self._uncertainty(linear))

    def _at_this_step(self, variables: _Variables) -> _Variables:
        problem, previous = self._problem, self._predictor.previous_input
        if (forecast := self._predictor.forecast) is not None:
            inputs = variables.inputs.copy()
            inputs[:, -1] = filled(
                problem, inputs[:, -1].reshape(self._horizon, -1), forecast
            ).ravel()
            variables = replace(variables, inputs=inputs)
        if previous is None or problem.max_input_change is None:
            return variables
        low, high, first = variables.low.copy(), variables.high.copy(), len(variables.units)
        for bounds, way in [(low, -1), (high, 1)]:
            furthest = problem.clipped(previous + way * problem.max_input_change, previous)
            bounds[:first] = (furthest - problem.inputs.centre)[
                problem.adjustable
            ] / variables.units
        return replace(variables, low=low, high=high)

    def _step(self, around: Trajectory) -> Trajectory | None:
        state, variables = self._predictor.state, self._variables
        linear = Linearisation.along(self._dynamics, state, around.inputs, around.outputs)
        whole, layout = linear.condensed(variables.inputs), linear.layout
        responses = (
            np.abs(whole[layout.outputs, :-1]).reshape(*around.outputs.shape, -1).max((0, 2))
        )
        is_unstable = (responses > _MOST_GROWTH * self._scale[: len(responses)]).any()
        if is_unstable and np.isfinite(linear.slopes).all() and not self._problem.levels:
            whole, knots = linear.orthogonal(variables.inputs)
            variables = variables.through(knots)
        gram = self._cost.gram(layout, linear.trajectory, whole)
        uncertainty = self._uncertainty(linear)
        corridor = self._corridor(whole[layout.outputs], around.outputs, uncertainty)
        chosen = self._solved(gram, corridor, variables)
        if chosen is not None and self._problem.levels:
            chosen = self._on_levels(gram, corridor, chosen, around.inputs)
        if chosen is None:
            return None
        chosen = np.append(chosen, 1)
        trajectory = whole @ chosen
        inputs, outputs = (
            trajectory[part].reshape(self._horizon, -1) for part in (layout.inputs, layout.outputs)
        )
        return self._checked(inputs, outputs, chosen @ gram @ chosen, uncertainty)

    def _uncertainty(self, linear: Linearisation) -> tuple[Array, Array, Array] | None:
        """The readings' deviations, allowances and margins, each (horizon, outputs)."""
        if self._constraint is None:
            return None
        first = linear.deviations(self._open_steps, self._predictor.covariance)
        std = np.empty_like(linear.readings)
        std[: len(first)], std[len(first) :] = first, first.max(0)
        allowances, outlook = np.zeros_like(std), self._predictor.outlook
        if outlook is not None and (outlook.changes.any() or outlook.pushes is not None):
            slopes = self._problem.regressors.following_slopes(linear.slopes)
            allowances = outlook.allowances(self._problem, slopes[None])[0][0, 1:, : std.shape[1]]
        cushion = np.minimum(np.arange(1, self._horizon + 1) / self._open_steps, 1)[:, None]
        cushion = cushion * (_CUSHION * self._scale[: std.shape[1]])
        return std, allowances, self._constraint.margins(std, allowances) + cushion

    def _corridor(
        self, outputs: Array, nodes: Array, uncertainty: tuple[Array, Array, Array] | None
    ) -> tuple[Array, Array, Array] | None:
        """`low <= rows z <= high`, in half widths, for the limits and the proven end stops."""
        stops = self._dynamics.posterior.extrapolation.proven_stops
        if uncertainty is None and stops is None:
            return None
        scale = self._scale[: nodes.shape[1]]
        low, high = np.full_like(nodes, -np.inf), np.full_like(nodes, np.inf)
        if uncertainty is not None and (limits := self._problem.limits) is not None:
            margins = np.fmin(uncertainty[2], (limits.high - limits.low) / 2)
            turns = nodes - self._problem.near_limits(nodes)
            low, high = limits.low + margins + turns, limits.high - margins + turns
        for output, side, level in [] if stops is None else stops.table[:, :3]:
            column, clear = int(output), level - side * _CUSHION * scale[int(output)]
            if side > 0:
                high[:, column] = np.clip(clear, low[:, column], high[:, column])
            else:
                low[:, column] = np.clip(clear, low[:, column], high[:, column])
        free = outputs[:, -1].reshape(nodes.shape)
        rows = outputs[:, :-1] / np.tile(scale, self._horizon)[:, None]
        return rows, ((low - free) / scale).ravel(), ((high - free) / scale).ravel()

    def _solved(
        self, gram: Array, corridor: tuple[Array, Array, Array] | None, variables: _Variables
    ) -> Array | None:
        """Most plans keep well within the corridor, so the QP is tried without it first."""
        moves, low, high = variables.moves, variables.low, variables.high
        chosen = solve_qp(gram, low, high, moves)
        if chosen is None or corridor is None or not self._excess(corridor, chosen).any():
            return chosen
        rows, below, above = corridor
        # A reading that the inputs hardly reach, as within a dead time, is no reason for violence.
        is_reached = np.abs(rows).sum(1) > _CUSHION
        bounds = np.r_[low, below[is_reached]], np.r_[high, above[is_reached]]
        rows = np.r_[moves, rows[is_reached]]
        if (within := solve_qp(gram, *bounds, rows)) is not None:
            return within
        return solve_soft_qp(gram, *bounds, rows, self._penalties()[is_reached])

    def _penalties(self) -> Array:
        return np.repeat(_PENALTY / np.arange(1, self._horizon + 1) ** 2, self._problem.output_dim)

    @staticmethod
    def _excess(corridor: tuple[Array, Array, Array], chosen: Array) -> Array:
        rows, low, high = corridor
        values = chosen @ rows.T
        return np.maximum(np.maximum(low - values, values - high), 0)

    def _on_levels(
        self, gram: Array, corridor: tuple[Array, Array, Array] | None, relaxed: Array, last: Array
    ) -> Array:
        """Switching sequences first, and then the other inputs again."""
        problem, variables = self._problem, self._variables
        is_free, is_switched = problem.adjustable, problem.levels.gaps > 0

        def encoded(plans: Array) -> Array:
            scaled = (plans - problem.inputs.centre)[..., is_free] / variables.units
            return scaled.reshape(*plans.shape[:-2], -1)

        def cost(plans: Array) -> Array:
            chosen = encoded(plans)
            costs = np.vecdot(chosen @ gram[:-1, :-1] + 2 * gram[-1, :-1], chosen)
            if corridor is None:
                return costs
            return costs + np.square(self._excess(corridor, chosen)) @ self._penalties()

        plan = (variables.inputs @ np.append(relaxed, 1)).reshape(self._horizon, -1)
        starts = [plan, problem.levels.following(plan), last]
        best = best_switching(self._predictor, np.where(is_switched, starts, plan), cost)
        chosen = encoded(best)
        if not (is_free & ~is_switched).any():
            return chosen
        fixed = np.flatnonzero(np.tile(is_switched[is_free], self._horizon))
        low, high = variables.low.copy(), variables.high.copy()
        low[fixed], high[fixed] = chosen[fixed] - _ROUNDING, chosen[fixed] + _ROUNDING
        refined = self._solved(gram, corridor, replace(variables, low=low, high=high))
        return chosen if refined is None else refined

    def _checked(
        self,
        inputs: Array,
        outputs: Array,
        cost: float,
        uncertainty: tuple[Array, Array, Array] | None,
    ) -> Trajectory:
        cost = float(cost) if cost == cost else np.inf
        if self._constraint is None or uncertainty is None:
            return Trajectory(inputs, outputs, cost)
        std, allowances, margins = uncertainty
        check = self._constraint.of_readings(outputs[None], std[None], allowances[None])
        figures = float(check.shortfall[0]), float(check.risk[0])
        return Trajectory(inputs, outputs, cost, *figures, margins[-1])
