"""Controls the plant on a cost of the user's own, with the model that it goes on learning."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from local_torch import registry
from local_torch.checks import Array
from local_torch.control.cross_entropy import searched
from local_torch.control.mpc import Situation
from local_torch.control.tracking.horizon import REACTION
from local_torch.errors import LocalTorchError
from local_torch.numerics.threads import with_gradients
from local_torch.problem import Problem
from local_torch.strategies.base import Plan, Strategy
from local_torch.strategies.options import MinimizeOptions

_POLISHING = 8  # evaluations of the gradient
_HINT = "It gets x of shape (..., outputs) and u of shape (..., inputs), and returns shape (...)"


class Minimize(MinimizeOptions, Strategy):
    """Minimises the sum of a stage cost over the horizon, within the limits.

    Args:
        cost: `cost(x, u)` in torch, on the outputs after each step and on its inputs:
            (..., outputs), (..., inputs) -> (...). Or the name of a plugin's, or `module.function`.
        learn: whether steps at which the model is unsure are learnt.
    """

    default_horizon = 15
    default_inputs_per_plan = 1
    allows_for_loads = True

    @with_gradients()
    def _check_against(self, problem: Problem) -> None:
        fractions = np.random.default_rng(0).uniform(0.1, 0.9, (3, 5, len(problem.region)))
        points = torch.tensor(problem.reachable_region.at(fractions), requires_grad=True)
        x, u = points.split([problem.output_dim, problem.input_dim], dim=-1)
        together = self._stage(x, u)
        if not together.requires_grad:
            raise LocalTorchError("the cost must be differentiable: write it in torch, on x and u")
        if not together.isfinite().any():
            raise LocalTorchError("the cost is NaN or infinite all over the region")
        alone = self._stage(x[-1:, -1:], u[-1:, -1:])
        if not torch.allclose(together[-1:, -1:], alone, rtol=1e-4, equal_nan=True):
            raise LocalTorchError(f"the cost mixes steps or plans, or is random. {_HINT}")

    @np.errstate(all="ignore")
    def plan(self, situation: Situation) -> Plan:
        problem, horizon = situation.problem, situation.horizon
        outputs, size = problem.output_dim, problem.regressors.size
        held = int(problem.levels.holds.max()) - 1
        open_steps = situation.length + problem.regressors.span + held + REACTION
        situation = replace(situation, corrected_from=open_steps)

        @torch.no_grad()
        def of_paths(states: Array, plans: Array) -> Array:
            x, u = torch.from_numpy(states[:, 1:, :outputs]), torch.from_numpy(plans)
            return self._stage(x, u).sum(1).numpy()

        best, costs = searched(situation, of_paths)
        if not len(costs := costs[np.isfinite(costs)]):
            raise LocalTorchError(f"no plan from x = {situation.state.tolist()} has a finite cost")
        least, unit = costs.min(), np.median(costs) - costs.min() or 1.0

        def of_points(points: Tensor) -> Tensor:  # of order one, whatever the user's units
            stages = self._stage(points[:, 1:, :outputs], points[:, :-1, size:])
            return (stages.sum(1) - least) / unit

        # One step more, since the points end before the last input has acted.
        polishing = replace(situation, horizon=horizon + 1, warm_start=best)
        if situation.feedback is None:
            polishing = replace(polishing, settings=replace(situation.settings, starts=1))
        solution = polishing.solve(of_points, _POLISHING)
        return Plan(solution.inputs[:horizon], risk=solution.risk)

    def _stage(self, x: Tensor, u: Tensor) -> Tensor:
        cost: Callable[[Tensor, Tensor], Tensor] = self.cost
        if isinstance(cost, str):
            cost = registry.find_cost(cost)
        try:
            values = cost(x.clone(), u.clone())  # it may write to its arguments
        except Exception as error:
            raise LocalTorchError(
                f"the cost failed with {type(error).__name__}: {error}. {_HINT}"
            ) from error
        if not isinstance(values, Tensor) or values.shape != x.shape[:-1]:
            got = (
                f"shape {tuple(values.shape)}" if isinstance(values, Tensor) else repr(type(values))
            )
            raise LocalTorchError(f"the cost returned {got} for x of {tuple(x.shape)}. {_HINT}")
        return values.double()
