"""Controls the plant on a cost of the user's own, with the model that it goes on learning."""

from dataclasses import replace
from typing import Any

import numpy as np

from local_torch import registry
from local_torch.control.cross_entropy import searched
from local_torch.control.mpc import Situation
from local_torch.control.stage_cost import StageCost
from local_torch.control.tracking.horizon import horizon_for
from local_torch.control.tracking.rti import RealTimeIteration, best_of
from local_torch.errors import LocalTorchError
from local_torch.problem import Problem
from local_torch.strategies.base import Plan, Strategy
from local_torch.strategies.options import MinimizeOptions

_SMALL_STEP = 0.05  # in half widths of the region: a cost may have finer features than a square


class Minimize(MinimizeOptions, Strategy):
    """Minimises the sum of a stage cost over the horizon, within the limits.

    A global search proposes a plan. Newton's method improves that, and the last plan, shifted.

    Args:
        cost: `cost(x, u)` in torch, on the outputs after each step and on its inputs:
            (..., outputs), (..., inputs) -> (...). Or the name of a plugin's, or `module.function`.
        learn: whether steps at which the model is unsure are learnt.
    """

    default_horizon = 15
    default_inputs_per_plan = 1
    allows_for_loads = True

    def _check_against(self, problem: Problem) -> None:
        StageCost(self._function, problem.region.half_width, 1).check(problem)

    @property
    def _function(self) -> Any:
        return registry.find_cost(self.cost) if isinstance(self.cost, str) else self.cost

    @np.errstate(all="ignore")
    def plan(self, situation: Situation) -> Plan:
        problem, predictor, settings = situation.problem, situation.predictor, situation.settings
        dynamics, middle = predictor.dynamics, problem.reachable_region.centre[problem.output_dim :]
        previous = middle if situation.previous_input is None else situation.previous_input
        slopes = dynamics.linearised(np.r_[predictor.state, previous][None])[1][0]
        open_steps = situation.length + horizon_for(problem, np.nan_to_num(slopes))[1]
        cost = StageCost(self._function, dynamics.scale[: len(problem.region)], situation.horizon)
        inputs, spread = searched(replace(situation, corrected_from=open_steps), cost.of_plans)

        iteration = RealTimeIteration(
            predictor, replace(cost, unit=spread), settings.safety, open_steps
        )
        found = iteration.simulated(inputs)
        starts = [iteration.start(found.inputs, found.outputs)]
        for last in situation.solver_states:
            first = max(situation.step - last["step"], 0)
            starts.append(iteration.start(last["inputs"], last["outputs"], first))
        if not situation.solver_states:
            starts.append(iteration.start(previous[None]))
        plans = [found, *(iteration.improved(start, small_step=_SMALL_STEP) for start in starts)]
        plans = [replace(p, cost=float(cost.of_plans(p.outputs, p.inputs))) for p in plans]
        best = best_of(*plans)
        if best.cost == np.inf:
            raise LocalTorchError(f"no plan from x = {situation.state.tolist()} has a finite cost")
        carried = {"step": situation.step, "inputs": best.inputs, "outputs": best.outputs}
        return Plan(best.inputs, risk=best.risk, solver_state=carried)
