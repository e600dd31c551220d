"""The real-time iteration: one Gauss-Newton step per period, from the last plan, shifted.

Each step is a QP in the blocked inputs, under the input limits, the rate limits and the chance
constraints. Only after a large step, as after a new setpoint, does it iterate further.
"""

import time
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from local_torch.checks import Array
from local_torch.control.costs import Objective
from local_torch.control.forecast import filled, from_step
from local_torch.control.ocp import CUSHION, ControlProblem, Solution
from local_torch.control.switching import best_switching
from local_torch.control.tracking.condensing import Linearisation, layout_of
from local_torch.control.tracking.horizon import blocking_for
from local_torch.numerics.damping import ITERATIONS, Damping
from local_torch.numerics.quadratic import solve_qp, solve_soft_qp
from local_torch.problem import Problem

SMALL_STEP = 0.15  # that needs no other, in half widths of the region
_PENALTY = 1e5  # on the first step's squared excess over the corridor; later ones count less
_ROUNDING = 1e-5
_MOST_GROWTH = 1e4  # of an input's effect along the path, for plain condensing

_Rows = tuple[Array, Array, Array]  # `low <= rows z <= high`, as (rows, low, high)
_Spread = tuple[Array, Array]  # the readings' deviations and allowances, each (horizon, outputs)


@dataclass(frozen=True, kw_only=True)
class Trajectory(Solution):
    outputs: Array  # (horizon, outputs): the reading after each input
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
    basis, gaps = blocking_for(horizon, max(int(is_free.sum()), 1), bool(problem.levels))
    units, knots = box.half_width[is_free], basis.shape[1]
    by_knots = np.kron(basis, np.diag(box.half_width)[:, is_free])
    inputs = np.c_[by_knots, np.tile(box.centre, horizon)]
    moves, high = np.empty((0, by_knots.shape[1])), np.ones(by_knots.shape[1])
    if problem.max_input_change is not None:
        moves = np.kron(np.diff(np.eye(knots), axis=0), np.eye(len(units)))
        change = problem.max_input_change[is_free] / units
        high = np.r_[high, np.outer(gaps, change * (1 - _ROUNDING)).ravel()]
    return _Variables(inputs, moves, -high, high, units)


class RealTimeIteration:
    """For one step of the plant."""

    def __init__(self, task: ControlProblem, cost: Objective) -> None:
        self._task, self._cost, self._horizon = task, cost, task.horizon
        self._predictor, self._dynamics = task.predictor, task.predictor.dynamics
        self._problem = self._dynamics.problem
        self._variables = self._at_this_step(_variables(self._problem, self._horizon))

    def improved(
        self,
        inputs: Array,
        outputs: Array,
        answer_by: float | None = None,
        first: int = 0,
        small_step: float = SMALL_STEP,
    ) -> Trajectory:
        """From these rows, of which the `first` is now and the last lasts, until the step is small.

        `answer_by` is a time on `time.perf_counter`.
        """
        problem, state, damping = self._problem, self._predictor.state, Damping()
        if not np.isfinite(outputs).all():
            outputs = state[None, : problem.output_dim]
        inputs, outputs = (from_step(rows, first, self._horizon) for rows in (inputs, outputs))
        for index in problem.angles:  # on the present turn
            outputs[:, index] = np.unwrap(np.r_[state[index], outputs[:, index]])[1:]
        inputs = start = filled(problem, inputs, self._predictor.forecast)
        for iteration in range(ITERATIONS):
            began = time.perf_counter()
            if (proposed := self._step(inputs, outputs)) is None:
                break
            by_inputs, by_outputs = proposed[0] - inputs, proposed[1] - outputs
            step = np.concatenate([by_outputs, by_inputs * (problem.levels.gaps == 0)], axis=1)
            step /= self._dynamics.scale[: step.shape[1]]
            is_settled = bool(np.abs(step).max() < small_step)
            if is_settled or (answer_by and 2 * time.perf_counter() - began > answer_by):
                return self._judged(*proposed, is_settled)
            if problem.levels:
                switched = self.simulated(proposed[0])
                if iteration:  # switching sequences may take turns for ever
                    return replace(switched, is_settled=True)
                inputs, outputs = switched.inputs, switched.outputs
            else:
                share = damping.share_of(step)
                inputs, outputs = inputs + share * by_inputs, outputs + share * by_outputs
        return best_of(self.simulated(inputs), self.simulated(start))

    def simulated(self, inputs: Array) -> Trajectory:
        """These inputs on the mean model itself, with the last one held to the horizon's end."""
        state, spread = self._predictor.state, None
        inputs = self._predictor.admissible(from_step(inputs, 0, self._horizon))
        outputs = self._dynamics.mean_paths(state, inputs[None])[0, 1:, : self._problem.output_dim]
        if self._task.chance is not None:
            spread = self._spread(Linearisation.along(self._dynamics, state, inputs, outputs))
        return self._judged(inputs, outputs, spread)

    def _at_this_step(self, variables: _Variables) -> _Variables:
        problem, previous = self._problem, self._predictor.previous_input
        if (forecast := self._predictor.forecast) is not None:
            inputs = variables.inputs.copy()
            rows = inputs[:, -1].reshape(self._horizon, -1)
            inputs[:, -1] = filled(problem, rows, forecast).ravel()
            variables = replace(variables, inputs=inputs)
        if previous is None or problem.max_input_change is None:
            return variables
        low, high, first = variables.low.copy(), variables.high.copy(), len(variables.units)
        ends = problem.clipped(previous + np.outer([-1, 1], problem.max_input_change), previous)
        ends = (ends - problem.inputs.centre)[:, problem.adjustable]
        low[:first], high[:first] = ends / variables.units
        return replace(variables, low=low, high=high)

    def _step(self, inputs: Array, outputs: Array) -> tuple[Array, Array, _Spread | None] | None:
        """The solution of the QP around these inputs and outputs."""
        linear = Linearisation.along(self._dynamics, self._predictor.state, inputs, outputs)
        variables, layout = self._variables, linear.layout
        whole = linear.condensed(variables.inputs)
        responses = (
            whole[layout.outputs, :-1].reshape(*outputs.shape, -1) / self._task.scale[:, None]
        )
        is_unstable = np.abs(responses).max(initial=0) > _MOST_GROWTH
        if is_unstable and np.isfinite(linear.slopes).all() and not self._problem.levels:
            whole, knots = linear.orthogonal(variables.inputs)
            variables = variables.through(knots)
        gram = self._cost.gram(linear.trajectory[layout.visited], whole[layout.visited])
        spread = None if self._task.chance is None else self._spread(linear)
        corridor = self._corridor(whole[layout.outputs], outputs, spread)
        if (chosen := self._solved(gram, corridor, variables)) is None:
            return None
        if self._problem.levels:
            chosen = self._on_levels(gram, corridor, chosen, inputs)
        found, shape = whole[:, :-1] @ chosen + whole[:, -1], (self._horizon, -1)
        return found[layout.inputs].reshape(shape), found[layout.outputs].reshape(shape), spread

    def _spread(self, linear: Linearisation) -> _Spread:
        open_steps = min(self._task.open_steps or self._horizon, self._horizon)
        first = linear.deviations(open_steps, self._predictor.covariance)
        std = np.empty_like(linear.readings)
        std[:open_steps], std[open_steps:] = first, first.max(0)
        allowances, outlook = np.zeros_like(std), self._predictor.outlook
        if outlook is not None and (outlook.changes.any() or outlook.pushes is not None):
            slopes = self._problem.regressors.following_slopes(linear.slopes)
            allowances = outlook.allowances(self._problem, slopes[None])[0][0, 1:, : std.shape[1]]
        return std, allowances

    def _corridor(self, outputs: Array, nodes: Array, spread: _Spread | None) -> _Rows | None:
        """In half widths of the region, for the readings `outputs [z, 1]` near these nodes."""
        task, chance = self._task, self._task.chance
        ends = task.corridor(chance.margins(*spread) if chance and spread else None)
        if ends is None:
            return None
        free = outputs[:, -1].reshape(nodes.shape) + self._problem.near_limits(nodes) - nodes
        low, high = ((ends - free) / task.scale).reshape(2, -1)
        rows = outputs[:, :-1].reshape(*nodes.shape, -1) / task.scale[:, None]
        return rows.reshape(len(low), -1), low, high

    def _solved(self, gram: Array, corridor: _Rows | None, variables: _Variables) -> Array | None:
        """Most plans keep well within the corridor, so the QP is tried without it first."""
        moves, low, high = variables.moves, variables.low, variables.high
        chosen = solve_qp(gram, low, high, moves)
        if chosen is None or corridor is None or not self._excess(corridor, chosen).any():
            return chosen
        rows, below, above = corridor
        # A reading that the inputs hardly reach, as within a dead time, is no reason for violence.
        is_reached = np.abs(rows).sum(1) > CUSHION
        bounds = np.r_[low, below[is_reached]], np.r_[high, above[is_reached]]
        rows = np.r_[moves, rows[is_reached]]
        if (within := solve_qp(gram, *bounds, rows)) is not None:
            return within
        return solve_soft_qp(gram, *bounds, rows, self._penalties()[is_reached])

    def _penalties(self) -> Array:
        return np.repeat(_PENALTY / np.arange(1, self._horizon + 1) ** 2, self._problem.output_dim)

    @staticmethod
    def _excess(corridor: _Rows, chosen: Array) -> Array:
        rows, low, high = corridor
        values = chosen @ rows.T
        return np.maximum(np.maximum(low - values, values - high), 0)

    def _on_levels(self, gram: Array, corridor: _Rows | None, relaxed: Array, last: Array) -> Array:
        """Switching sequences first, and then the other inputs again."""
        problem, variables = self._problem, self._variables
        is_free, is_switched = problem.adjustable, problem.levels.gaps > 0

        def encoded(plans: Array) -> Array:
            scaled = (plans - problem.inputs.centre)[..., is_free] / variables.units
            return scaled.reshape(*plans.shape[:-2], -1)

        def cheapest(plans: Array) -> int:
            chosen = encoded(plans)
            costs = np.vecdot(chosen @ gram[:-1, :-1] + 2 * gram[-1, :-1], chosen)
            if corridor is not None:
                costs += np.square(self._excess(corridor, chosen)) @ self._penalties()
            return int(costs.argmin())

        plan = (variables.inputs @ np.append(relaxed, 1)).reshape(self._horizon, -1)
        starts = np.where(is_switched, [plan, last], plan)
        best = best_switching(self._predictor, starts, cheapest, is_thorough=True)
        chosen = encoded(best)
        if not (is_free & ~is_switched).any():
            return chosen
        fixed = np.flatnonzero(np.tile(is_switched[is_free], self._horizon))
        low, high = variables.low.copy(), variables.high.copy()
        low[fixed], high[fixed] = chosen[fixed] - _ROUNDING, chosen[fixed] + _ROUNDING
        refined = self._solved(gram, corridor, replace(variables, low=low, high=high))
        return chosen if refined is None else refined

    def _judged(
        self, inputs: Array, outputs: Array, spread: _Spread | None, is_settled: bool = False
    ) -> Trajectory:
        visited = layout_of(self._problem.regressors, self._horizon).visited
        points = np.concatenate([self._predictor.state, inputs.ravel(), outputs.ravel()])[visited]
        cost = float(self._cost(points[None])[0])
        if (chance := self._task.chance) is None or spread is None:
            return Trajectory(inputs, cost, outputs=outputs, is_settled=is_settled)
        check = chance.of_readings(outputs[None], spread[0][None], spread[1][None])
        figures = cost, float(check.risk[0]), float(check.shortfall[0])
        margins = check.margins[0, -1] + self._task.cushion[-1]
        return Trajectory(inputs, *figures, outputs=outputs, margins=margins, is_settled=is_settled)
