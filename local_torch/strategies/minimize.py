"""Controls the plant on a cost of the user's own, with the model that it goes on learning."""

from dataclasses import replace

import numpy as np

from local_torch import registry
from local_torch.checks import Array
from local_torch.control.costs import Objective, Prices, input_units, squares_with_moves
from local_torch.control.mpc import Situation
from local_torch.control.stage_cost import StageCost
from local_torch.control.tracking.horizon import has_preview, horizon_for
from local_torch.control.tracking.receding import replanned
from local_torch.problem import Problem
from local_torch.problem.functions import Function
from local_torch.problem.schedules import from_step
from local_torch.strategies.base import Plan, Strategy
from local_torch.strategies.goals import prices_of
from local_torch.strategies.options import MinimizeOptions

_SAMPLES = 256  # points of the region, which show the size of the cost
_MEDIANS = 4.0  # of a squared distance from the middle of a range, in a squared half width


class Minimize(MinimizeOptions, Strategy):
    """Minimises the sum of a stage cost and of the inputs' squared moves, within the constraints.

    Newton's method improves the last plan, shifted, and the best of many random plans.

    Args:
        cost: `cost(x, u)` in torch, on the outputs after each step and on its inputs:
            (..., outputs), (..., inputs) -> (...). Or the name of a plugin's, or `module.function`.
        move_weight: as for `Track`, with the cost counted in its spread over the region.
        price: `{input: value or values}`; price times input is added to the cost.
        schedules: `{name: values}`, one per step. The cost gets each as a keyword, of shape (...).
        learn: whether steps at which the model is unsure are learnt.
    """

    default_horizon = 15
    default_inputs_per_plan = 1
    allows_for_loads = True

    def _check_against(self, problem: Problem) -> None:
        prices_of(self.price, problem)
        self.move_weights(problem)
        self._function(problem, self._rows, 0, 1).check(problem.reachable_region)

    @property
    def _rows(self) -> dict[str, Array]:
        return {name: np.ravel(values) for name, values in (self.schedules or {}).items()}

    def _function(
        self, problem: Problem, rows: dict[str, Array], first: int, steps: int
    ) -> Function:
        cost = registry.find_cost(self.cost) if isinstance(self.cost, str) else self.cost
        keywords = {name: from_step(values, first, steps) for name, values in rows.items()}
        return Function(cost, problem.output_dim, "the cost", keywords)

    @np.errstate(all="ignore")
    def plan(self, situation: Situation) -> Plan:
        problem, predictor, rows = situation.problem, situation.predictor, self._rows
        dynamics, prices, previous = (
            predictor.dynamics,
            prices_of(self.price, problem),
            situation.previous_input,
        )
        point = np.r_[predictor.state, problem.middle_input if previous is None else previous]
        slopes, looks_ahead = (
            dynamics.linearised(point[None])[1][0],
            has_preview(situation, prices, *rows.values()),
        )
        far, reaction = horizon_for(problem, np.nan_to_num(slopes), looks_ahead)
        horizon = far if looks_ahead and not situation.settings.horizon else situation.horizon
        task = replace(
            situation.control_problem, horizon=horizon, open_steps=situation.length + reaction
        )

        function = self._function(problem, rows, situation.step, horizon)
        prices = np.pad(
            from_step(prices, situation.step, horizon), [(0, 0), (problem.output_dim, 0)]
        )
        unit, size = _spread(function, prices, problem), len(problem.region)
        moves = self.move_weights(problem) * problem.adjustable / input_units(dynamics) ** 2
        terms = [
            StageCost(function, dynamics.scale[:size], unit),
            Prices(np.pad(prices / unit, [(0, 0), (0, problem.input_dim)])),
            squares_with_moves(predictor, np.full((horizon, size), np.nan), np.zeros(size), moves),
        ]
        best, carried, _ = replanned(situation, task, Objective(problem.regressors, terms))
        return Plan(best.inputs, risk=best.risk, solver_state=carried)


def _spread(function: Function, prices: Array, problem: Problem) -> float:
    """Of a stage's cost over the region; 1 for the squared distance that `Track` counts."""
    fractions = np.random.default_rng(0).random((_SAMPLES, 1, len(problem.region)))
    rows = problem.reachable_region.at(fractions).repeat(len(prices), axis=1)
    costs = function.at(rows) + np.vecdot(rows, prices)
    costs = np.ma.masked_invalid(costs)
    spread = np.ma.mean(np.ma.median(costs, axis=0) - costs.min(0))
    return _MEDIANS * float(spread) if spread > 0 else 1.0
