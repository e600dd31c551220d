"""The real-time iteration: one Gauss-Newton step per period, from the last plan, shifted.

Each step is a QP in the blocked inputs, under the input limits, the rate limits and the
constraints. Only after a large step, as after a new setpoint, does it iterate further.
"""

import time
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from local_torch.checks import Array
from local_torch.control.costs import Objective
from local_torch.control.forecast import filled
from local_torch.control.ocp import CUSHION, ControlProblem, Solution
from local_torch.control.switching import best_switching
from local_torch.control.tracking.condensing import Linearisation, layout_of
from local_torch.control.tracking.horizon import blocking_for
from local_torch.control.tracking.programme import Programme, Rows
from local_torch.numerics.damping import ITERATIONS, Damping
from local_torch.problem import Problem
from local_torch.problem.schedules import from_step

SMALL_STEP = 0.15  # that needs no other, in half widths of the region
_PENALTY = 1e5  # on the first step's squared excess over the corridor; later ones count less
_INPUT_PENALTY = 1e8  # on that over a constraint on inputs
_ROUNDING, _INWARDS = 1e-5, np.array([1, -1])[:, None, None]
_MOST_GROWTH = 1e4  # of an input's effect along the path, for plain condensing

_Spread = tuple[Array, Array]  # the deviations and the allowances, each (horizon, quantities)


@dataclass(frozen=True, kw_only=True)
class Trajectory(Solution):
    outputs: Array  # (horizon, outputs): the reading after each input
    margins: Array | None = None  # (quantities,): at the end of the horizon, with the cushion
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
        ends = problem.actuators.clipped(
            previous + np.outer([-1, 1], problem.max_input_change), previous
        )
        ends = (ends - problem.inputs.centre)[:, problem.adjustable]
        low[:first], high[:first] = ends / variables.units
        return replace(variables, low=low, high=high)

    def _step(self, inputs: Array, outputs: Array) -> tuple[Array, Array, _Spread | None] | None:
        """The solution of the QP around these inputs and outputs."""
        linear = Linearisation.along(self._dynamics, self._predictor.state, inputs, outputs)
        variables, layout = self._variables, linear.layout
        whole = linear.condensed(variables.inputs)
        responses = (
            whole[layout.outputs, :-1].reshape(*outputs.shape, -1)
            / self._dynamics.scale[: outputs.shape[1], None]
        )
        is_unstable = np.abs(responses).max(initial=0) > _MOST_GROWTH
        if is_unstable and np.isfinite(linear.slopes).all() and not self._problem.levels:
            whole, knots = linear.orthogonal(variables.inputs)
            variables = variables.through(knots)
        gram = self._cost.gram(linear.trajectory[layout.visited], whole[layout.visited])
        spread = None if self._task.chance is None else self._spread(linear)
        rows = self._rows(linear, whole, spread)
        programme = Programme(gram, variables.low, variables.high, variables.moves, *rows, CUSHION)
        if (chosen := programme.solved()) is None:
            return None
        if self._problem.bounds.is_function.any():
            programme = replace(programme, gram=gram + self._bent(programme, chosen, linear, whole))
            chosen = chosen if (again := programme.solved()) is None else again
        if self._problem.levels:
            chosen = self._on_levels(programme, chosen, inputs)
        found, shape = whole[:, :-1] @ chosen + whole[:, -1], (self._horizon, -1)
        return found[layout.inputs].reshape(shape), found[layout.outputs].reshape(shape), spread

    def _bent(
        self, programme: Programme, chosen: Array, linear: Linearisation, whole: Array
    ) -> Array:
        """What the curvature of the constraints adds to the Lagrangian's Gram matrix.

        Without it, a plan that presses on a curved constraint slides to and fro along it.
        """
        size, places = len(self._problem.region), linear.layout.ends[1]
        scale, curvature = self._dynamics.scale[:size], np.zeros((self._horizon, size, size))
        kinds = (
            [self._problem.input_bounds, self._task.bounds],
            [programme.inputs, programme.corridor],
        )
        for bounds, rows, found in zip(*kinds, programme.multipliers(chosen), strict=True):
            if bounds is None or rows is None:
                continue
            forces = np.zeros((self._horizon, len(bounds)))
            forces.flat[rows.places] = found
            forces /= bounds.scale(scale)
            for index in np.flatnonzero(bounds.is_function & forces.any(0)):
                bends = bounds.functions[index].curvatures(linear.trajectory[places], scale)[1]
                curvature += forces[:, index, None, None] * bends
        sizes, vectors = np.linalg.eigh(curvature)
        changes = whole[places]
        changes[..., -1] -= linear.trajectory[places]
        roots = np.sqrt(sizes.clip(0) / 2)[..., None] * vectors.mT @ (changes / scale[:, None])
        roots = roots.reshape(-1, whole.shape[1])
        return roots.T @ roots

    def _spread(self, linear: Linearisation) -> _Spread:
        open_steps = min(self._task.open_steps or self._horizon, self._horizon)
        bounds, nodes = self._task.bounds, linear.trajectory[linear.layout.visited]
        inputs = nodes[:-1, self._problem.regressors.size :]
        weights = bounds.slopes_along(nodes, inputs)[..., : bounds.outputs]
        in_open_loop = weights[:open_steps] if weights.ndim > 2 else weights
        first = linear.deviations(open_steps, self._predictor.covariance, in_open_loop)
        std = np.empty((self._horizon, len(bounds)))
        std[:open_steps], std[open_steps:] = first, first.max(0)
        allowances, outlook = np.zeros(std.shape), self._predictor.outlook
        if outlook is not None and (outlook.changes.any() or outlook.pushes is not None):
            slopes = self._problem.regressors.following_slopes(linear.slopes)
            of_states = outlook.allowances(self._problem, slopes[None])[0][0]
            allowances = np.vecdot(np.abs(weights), of_states[1:, None, : bounds.outputs])
        return std, allowances

    def _rows(
        self, linear: Linearisation, whole: Array, spread: _Spread | None
    ) -> tuple[Rows | None, Rows | None, Rows | None]:
        """Of the constraints on inputs, the corridor and the zone."""
        task, scale, inputs, corridor, zone = self._task, self._dynamics.scale, None, None, None
        if (bounds := self._problem.input_bounds) is not None:
            ends = bounds.ends_along(self._predictor.elapsed, self._horizon)
            sizes = bounds.scale(scale)
            ends = ends + np.minimum(_ROUNDING * sizes, (ends[1] - ends[0]) / 2) * _INWARDS
            inputs = Rows.of(linear.of_bounds(bounds, whole), ends, sizes, _INPUT_PENALTY)
        margins = task.chance.margins(*spread) if task.chance and spread else None
        if (kept := task.corridor(margins)) is not None:
            penalties = _PENALTY / np.arange(1, self._horizon + 1)[:, None] ** 2
            corridor = Rows.of(linear.of_bounds(task.bounds, whole), kept, task.scale, penalties)
        if (wanted := self._cost.zone) is not None:
            readings = whole[linear.layout.outputs].reshape(*linear.readings.shape, -1)
            scale = scale[: len(wanted.weights)]
            zone = Rows.of(readings, wanted.ends, scale, wanted.weights * scale**2)
        return inputs, corridor, zone

    def _on_levels(self, programme: Programme, relaxed: Array, last: Array) -> Array:
        """Switching sequences first, and then the other inputs again."""
        problem, variables = self._problem, self._variables
        is_free, is_switched = problem.adjustable, problem.levels.gaps > 0

        def encoded(plans: Array) -> Array:
            scaled = (plans - problem.inputs.centre)[..., is_free] / variables.units
            return scaled.reshape(*plans.shape[:-2], -1)

        def cheapest(plans: Array) -> int:
            return int(programme.costs(encoded(plans)).argmin())

        plan = (variables.inputs @ np.append(relaxed, 1)).reshape(self._horizon, -1)
        starts = np.where(is_switched, [plan, last], plan)
        best = best_switching(self._predictor, starts, cheapest, is_thorough=True)
        chosen = encoded(best)
        if not (is_free & ~is_switched).any():
            return chosen
        fixed = np.flatnonzero(np.tile(is_switched[is_free], self._horizon))
        refined = programme.holding(fixed, chosen[fixed], _ROUNDING).solved()
        return chosen if refined is None else refined

    def _judged(
        self, inputs: Array, outputs: Array, spread: _Spread | None, is_settled: bool = False
    ) -> Trajectory:
        visited = layout_of(self._problem.regressors, self._horizon).visited
        points = np.concatenate([self._predictor.state, inputs.ravel(), outputs.ravel()])[visited]
        cost = float(self._cost(points[None])[0])
        if (chance := self._task.chance) is None or spread is None:
            return Trajectory(inputs, cost, outputs=outputs, is_settled=is_settled)
        means = chance.bounds.along(points, inputs)
        check = chance.of_quantities(means[None], spread[0][None], spread[1][None])
        figures = cost, float(check.risk[0]), float(check.shortfall[0])
        margins = check.margins[0, -1] + self._task.cushion[-1]
        return Trajectory(inputs, *figures, outputs=outputs, margins=margins, is_settled=is_settled)
