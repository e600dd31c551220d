"""Controls the plant on a cost of the user's own, with the model that it goes on learning."""

from dataclasses import replace
from typing import Any

import numpy as np

from local_torch import registry
from local_torch.control.costs import Objective
from local_torch.control.mpc import Situation
from local_torch.control.stage_cost import StageCost
from local_torch.control.tracking.horizon import horizon_for
from local_torch.control.tracking.receding import replanned, sampled_paths
from local_torch.problem import Problem
from local_torch.strategies.base import Plan, Strategy
from local_torch.strategies.options import MinimizeOptions

_SAMPLES = 16  # plans, which show the size of the cost


class Minimize(MinimizeOptions, Strategy):
    """Minimises the sum of a stage cost over the horizon, within the limits.

    Newton's method improves the last plan, shifted, and the best of many random plans.

    Args:
        cost: `cost(x, u)` in torch, on the outputs after each step and on its inputs:
            (..., outputs), (..., inputs) -> (...). Or the name of a plugin's, or `module.function`.
        learn: whether steps at which the model is unsure are learnt.
    """

    default_horizon = 15
    default_inputs_per_plan = 1
    allows_for_loads = True

    def _check_against(self, problem: Problem) -> None:
        StageCost(self._function, problem, problem.region.half_width).check()

    @property
    def _function(self) -> Any:
        return registry.find_cost(self.cost) if isinstance(self.cost, str) else self.cost

    @np.errstate(all="ignore")
    def plan(self, situation: Situation) -> Plan:
        problem, predictor = situation.problem, situation.predictor
        dynamics, middle = predictor.dynamics, problem.reachable_region.centre[problem.output_dim :]
        previous = middle if situation.previous_input is None else situation.previous_input
        slopes = dynamics.linearised(np.r_[predictor.state, previous][None])[1][0]
        open_steps = situation.length + horizon_for(problem, np.nan_to_num(slopes))[1]
        task = replace(situation.control_problem, open_steps=open_steps)

        stage = StageCost(self._function, problem, dynamics.scale[: len(problem.region)])
        costs = Objective(problem.regressors, [stage])(sampled_paths(task, _SAMPLES, situation.rng))
        if len(costs := costs[np.isfinite(costs)]):
            stage = replace(stage, unit=float(np.median(costs) - costs.min()) or 1.0)
        best, carried, _ = replanned(situation, task, Objective(problem.regressors, [stage]))
        return Plan(best.inputs, risk=best.risk, solver_state=carried)
