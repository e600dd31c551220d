"""A multi-start, warm-started MPC on the learnt mean model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from local_torch.checks import Array
from local_torch.control.feedback import Feedback
from local_torch.control.inputs import PlanSpace, PrestabilisedSpace
from local_torch.control.prediction import Predictor
from local_torch.control.rollout import Rollout, Term
from local_torch.control.safety.chance import ChanceConstraint, ConstraintCheck, stop_penalty
from local_torch.errors import LocalTorchError
from local_torch.model.model import Model
from local_torch.numerics.analytic import Analytic
from local_torch.numerics.descent import descend
from local_torch.problem import Problem
from local_torch.problem.regions import Box
from local_torch.settings import Settings

# Visited points (batch, horizon, states + inputs) to costs (batch,). Costs should be of order
# one, such as logarithms, since the penalty on the state limits is added to them.
Cost = Callable[[Tensor], Tensor]
_RollOut = Callable[[Tensor, list[Term]], tuple[Tensor, Tensor]]

_SAMPLES = 32
_EVALUATIONS = 20
_SWITCHES = 5
_PARTS = np.array([0.5, 0.2, 0.05])


@dataclass(frozen=True)
class Solution:
    inputs: Array  # (horizon, inputs)
    cost: float
    risk: float | None = None  # under limits: the largest chance of being outside at a step


@dataclass(frozen=True)
class Situation:
    """All that a strategy may look at to make one plan."""

    settings: Settings
    model: Model
    predictor: Predictor  # from the belief at which the plan begins
    horizon: int
    rng: np.random.Generator  # the only source of randomness, so that runs repeat and resume
    warm_start: Array | None = None  # the unused rest of the last plan
    feedback: Feedback | None = None  # the linear feedback that pre-stabilises the plans
    step: int = 0  # how many inputs this strategy has been asked for before the plan begins
    length: int = 1  # how many of the plan's inputs are applied, at most
    corrected_from: int | None = None  # see `ChanceConstraint`
    solver_states: tuple[Any, ...] = ()  # of earlier plans, to start from: see `Plan`
    answer_by: float | None = None  # by `time.perf_counter`, if the plant waits for this plan
    is_surprised: bool = False  # whether the last readings were not as the model said
    allowed: Box | None = None  # the outputs that the model has earned, if not all
    hides_past: bool = False  # from a user's strategy, which cannot know what lags were found

    @property
    def problem(self) -> Problem:
        return self.model.problem

    @property
    def state(self) -> Array:
        """The model's state; filtered, if the sensors are noisy."""
        return self.predictor.state[: self.problem.output_dim if self.hides_past else None].copy()

    @property
    def previous_input(self) -> Array | None:
        return self.predictor.previous_input

    @property
    def whole(self) -> "Situation":
        return replace(self, hides_past=False)

    @property
    def straying(self) -> Term | None:
        """A penalty on mean outputs beyond those `allowed`."""
        if self.allowed is None:
            return None
        constraint = ChanceConstraint(self.model.dynamics, self.allowed, self.settings.safety)
        return partial(constraint.penalty, np.zeros(1))

    def solve(self, cost: Cost, evaluations: int | None = None) -> Solution:
        """Run the MPC on `cost`: points (batch, horizon, states + inputs) -> costs (batch,).

        The MPC screens sampled plans, refines the best by autograd, and returns the best safe one.
        """
        if self.hides_past and not isinstance(cost, Analytic):
            present = self.problem.regressors.newest.tolist()
            return self.whole.solve(lambda points: cost(points[..., present]), evaluations)
        with np.errstate(all="ignore"):
            return _Search(self, cost).run(evaluations or _EVALUATIONS)


class _Search:
    def __init__(self, situation: Situation, cost: Cost, held: Array | None = None) -> None:
        self._situation, self._cost, self._predictor = situation, cost, situation.predictor
        self._dynamics = situation.predictor.dynamics
        self._problem = self._dynamics.problem
        self._space = (
            PlanSpace(situation.predictor, situation.horizon, held)
            if situation.feedback is None
            else PrestabilisedSpace(
                situation.predictor, situation.horizon, situation.feedback, held
            )
        )
        self._constraint = None
        if self._problem.limits is not None:
            limits, safety = self._problem.limits, situation.settings.safety
            self._constraint = ChanceConstraint(
                self._dynamics, limits, safety, situation.corrected_from
            )
        self._terms: list[Term] = [] if situation.straying is None else [situation.straying]
        if isinstance(cost, Analytic):
            self._terms.append(lambda trajectory: cost.function(trajectory[:, :-1]))
        posterior = self._dynamics.posterior
        if (stops := posterior.extrapolation.proven_stops) is not None:
            self._terms.append(partial(stop_penalty, stops, posterior.features.scale))

    def run(self, evaluations: int) -> Solution:
        candidates, warm = self._candidates()
        with torch.no_grad():
            plans, margins = torch.from_numpy(candidates), self._margins(candidates)
            screened = self._objective(self._space.rolled_out, plans, margins)
        ranking = np.argsort(np.nan_to_num(screened.numpy(), nan=np.inf), kind="stable")
        # The best continuation of the last plan always gets a start: it was refined before.
        first = ranking[ranking < warm][:1]
        starts = np.r_[first, ranking[~np.isin(ranking, first)]][: self._situation.settings.starts]
        refined, costs = self._refine(candidates[starts], evaluations)
        if not np.isfinite(costs).any():
            raise LocalTorchError(
                f"no plan from x = {self._predictor.state.tolist()} has a finite cost: "
                "the prior model returns NaN or overflows there"
            )
        if self._constraint is None and not self._problem.levels:
            return Solution(self._space.inputs(refined)[costs.argmin()], float(costs.min()))
        if self._constraint is not None:
            # The margins moved with the plans, so refine once more against the new ones.
            refined = np.concatenate([self._refine(refined, evaluations // 2)[0], refined])
        inputs = self._space.inputs(np.concatenate([refined, candidates]))
        if self._problem.levels:
            inputs = self._on_levels(inputs, evaluations // 2)
        else:
            # Where a young model finds only staying safe, a small part of a bold plan may be too.
            safest, bold = self._best(inputs).inputs, inputs[: len(refined)]
            parts = safest + np.multiply.outer(_PARTS, bold - safest)
            inputs = np.r_[safest[None], bold, parts.reshape(-1, *safest.shape)]
        return self._best(inputs)

    def _candidates(self) -> tuple[Array, int]:
        """Sampled plans, and how many of them, at the front, continue the last plan."""
        situation, rest, warm = self._situation, None, 0
        count = max(_SAMPLES, 2 * situation.settings.starts)
        if situation.warm_start is not None and len(situation.warm_start):
            warm, rest = count // 4, situation.warm_start[: situation.horizon]
        return self._space.sampled(count, situation.rng, rest, warm), warm

    def _on_levels(self, relaxed: Array, evaluations: int) -> Array:
        """Round the plans, switch single steps of the best, and refit its continuous inputs."""
        problem, admissible = self._problem, self._predictor.admissible
        levels, is_stepped = problem.levels, problem.levels.gaps > 0
        ends = [
            np.where(is_stepped, end, relaxed[0])
            for end in (problem.inputs.low, problem.inputs.high)
        ]
        rounded = admissible(np.r_[levels.following(relaxed), relaxed, ends])
        best = self._best(rounded).inputs
        for _ in range(_SWITCHES):
            around = admissible(levels.neighbours(best))
            before, best = best, self._best(np.r_[best[None], around]).inputs
            if np.array_equal(best, before):
                break
        plans = best[None]
        if (problem.settable & ~is_stepped).any():
            rest = _Search(self._situation, self._cost, held=best)
            refined = rest._refine(rest._space.encode(plans), evaluations)[0]
            plans = np.r_[plans, admissible(rest._space.inputs(refined))]
        return plans

    def _check(self, constraint: ChanceConstraint, plans: Array) -> ConstraintCheck:
        gains = None
        if (feedback := self._situation.feedback) is not None:
            gains = feedback.gains(self._dynamics)
        return constraint.check(self._predictor.predict(plans, gains))

    def _margins(self, coordinates: Array) -> Array | None:
        if self._constraint is None:
            return None
        return self._check(self._constraint, self._space.inputs(coordinates)).margins

    def _objective(self, roll_out: _RollOut, plans: Tensor, margins: Array | None) -> Tensor:
        terms, cost = list(self._terms), self._cost
        if self._constraint is not None and margins is not None:
            terms.append(partial(self._constraint.penalty, margins))
        trajectory, costs = roll_out(plans, terms)
        return costs if isinstance(cost, Analytic) else cost(trajectory[:, :-1]) + costs

    def _refine(self, starts: Array, evaluations: int) -> tuple[Array, Array]:
        margins = self._margins(starts)

        def objective(coordinates: Tensor, moving: list[int]) -> Tensor:
            own = None if margins is None else margins[moving]
            return self._objective(self._space.rolled_out, coordinates, own)

        return descend(objective, starts, evaluations)

    def _best(self, plans: Array) -> Solution:
        """The cheapest safe plan, or else the least risky."""
        with torch.no_grad():
            as_given = Rollout(self._dynamics, self._predictor.state)
            costs = self._objective(as_given, torch.from_numpy(plans), None).numpy()
        if (constraint := self._constraint) is None:
            best = np.nan_to_num(costs, nan=np.inf).argmin()
            return Solution(plans[best], float(costs[best]))
        check = self._check(constraint, plans)
        best = np.lexsort((costs, check.shortfall))[0]
        return Solution(plans[best], float(costs[best]), float(check.risk[best]))
