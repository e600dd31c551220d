"""A multi-start, warm-started MPC on the learnt mean model."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from local_torch.checks import Array
from local_torch.control.inputs import InputCube, sampled_inputs
from local_torch.control.limits import ChanceConstraint, stop_penalty
from local_torch.control.rollout import mean_rollout
from local_torch.errors import LocalTorchError
from local_torch.model.model import Model
from local_torch.numerics.analytic import analytic
from local_torch.numerics.descent import descend
from local_torch.settings import Settings

# Visited points (batch, horizon, states + inputs) to costs (batch,). Costs should be of order
# one, such as logarithms, since the penalty on the state limits is added to them.
Cost = Callable[[Tensor], Tensor]

_SAMPLES = 32
_EVALUATIONS = 20


@dataclass(frozen=True)
class Solution:
    inputs: Array  # (horizon, inputs)
    cost: float
    risk: float | None = None  # under limits: the largest chance of being outside at a step


@dataclass(frozen=True)
class Mpc:
    """One planning problem: from this state, with this model."""

    model: Model
    settings: Settings
    horizon: int
    state: Array
    rng: np.random.Generator
    previous_input: Array | None = None
    warm_start: Array | None = None  # the unused rest of the last plan
    covariance: Array | None = None  # of the state, unless it is known exactly

    def solve(self, cost: Cost, evaluations: int | None = None) -> Solution:
        """Screen sampled plans, refine the best by autograd, and return the best safe one."""
        with np.errstate(all="ignore"):
            return _Search(self, cost).run(evaluations or _EVALUATIONS)


class _Search:
    def __init__(self, mpc: Mpc, cost: Cost) -> None:
        self._mpc, self._cost = mpc, cost
        problem = mpc.model.problem
        self._cube = InputCube(problem, mpc.previous_input)
        self._constraint = None
        if problem.limits is not None:
            self._constraint = ChanceConstraint(
                mpc.model, problem.limits, mpc.settings.safety, mpc.state, mpc.covariance
            )

    def run(self, evaluations: int) -> Solution:
        candidates, warm = self._candidates()
        with torch.no_grad():
            screened = self._objective(torch.from_numpy(candidates), self._margins(candidates))
        ranking = np.argsort(np.nan_to_num(screened.numpy(), nan=np.inf), kind="stable")
        # The best continuation of the last plan always gets a start: it was refined before.
        first = ranking[ranking < warm][:1]
        starts = np.r_[first, ranking[~np.isin(ranking, first)]][: self._mpc.settings.starts]
        refined, costs = self._refine(candidates[starts], evaluations)
        if not np.isfinite(costs).any():
            raise LocalTorchError(
                f"no plan from x = {self._mpc.state.tolist()} has a finite cost: "
                "the prior model returns NaN or overflows there"
            )
        if self._constraint is None:
            return Solution(self._inputs(refined)[costs.argmin()], float(costs.min()))
        # The margins moved with the plans, so refine once more against the new ones.
        again = self._refine(refined, evaluations // 2)[0]
        return self._safest(self._constraint, np.concatenate([again, refined, candidates]))

    def _candidates(self) -> tuple[Array, int]:
        """Sampled plans, and how many of them, at the front, continue the last plan."""
        mpc = self._mpc
        count = max(_SAMPLES, 2 * mpc.settings.starts)
        plans = sampled_inputs(mpc.model.problem, count, mpc.horizon, mpc.rng)
        problem = mpc.model.problem
        plans[-1] = problem.reachable_region.centre[problem.state_dim :]
        warm = 0
        if mpc.warm_start is not None and len(mpc.warm_start):
            warm, rest = count // 4, mpc.warm_start[: mpc.horizon]
            plans[0] = rest[-1]
            plans[:warm, : len(rest)] = rest
        return self._cube.encode(plans), warm

    def _inputs(self, coordinates: Array) -> Array:
        return self._cube.decode(torch.from_numpy(coordinates)).numpy()

    def _margins(self, coordinates: Array) -> Array | None:
        if self._constraint is None:
            return None
        return self._constraint.assess(self._inputs(coordinates), "linear").margins

    def _objective(self, coordinates: Tensor, margins: Array | None) -> Tensor:
        trajectory = mean_rollout(self._mpc.model, self._mpc.state, self._cube.decode(coordinates))
        costs = self._cost(trajectory[:, :-1])
        if self._constraint is not None and margins is not None:
            costs = costs + analytic(partial(self._constraint.penalty, margins), trajectory)
        posterior = self._mpc.model.posterior
        if (stops := posterior.doubt.proven_stops) is not None:
            penalty = partial(stop_penalty, stops, posterior.features.scale)
            costs = costs + analytic(penalty, trajectory)
        return costs

    def _refine(self, starts: Array, evaluations: int) -> tuple[Array, Array]:
        margins = self._margins(starts)

        def objective(coordinates: Tensor, moving: list[int]) -> Tensor:
            return self._objective(coordinates, None if margins is None else margins[moving])

        return descend(objective, starts, evaluations)

    def _safest(self, constraint: ChanceConstraint, candidates: Array) -> Solution:
        """The cheapest safe plan, or else the least risky."""
        with torch.no_grad():
            costs = self._objective(torch.from_numpy(candidates), None).numpy()
        plans = self._inputs(candidates)
        assessment = constraint.assess(plans, "linear")
        if self._mpc.settings.propagation != "linear":
            # Moment matching is dear, so it judges only the plans that linearisation favours,
            # and the most cautious one in case it rejects them all.
            favoured = np.lexsort((costs, assessment.shortfall))[: self._mpc.settings.starts]
            shortlist = np.unique(np.r_[favoured, assessment.risk.argmin()])
            plans, costs = plans[shortlist], costs[shortlist]
            assessment = constraint.assess(plans, self._mpc.settings.propagation)
        best = np.lexsort((costs, assessment.shortfall))[0]
        return Solution(plans[best], float(costs[best]), float(assessment.risk[best]))
