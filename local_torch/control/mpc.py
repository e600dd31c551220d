"""A multi-start, warm-started MPC on the learnt mean model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from local_torch.checks import Array
from local_torch.control.feedback import Feedback
from local_torch.control.inputs import PlanSpace, PrestabilisedSpace
from local_torch.control.ocp import ControlProblem, Solution
from local_torch.control.prediction import Predictor
from local_torch.control.rollout import Rollout, Term
from local_torch.control.safety.chance import ConstraintCheck
from local_torch.control.switching import best_switching
from local_torch.errors import LocalTorchError
from local_torch.model.model import Model
from local_torch.numerics.analytic import Analytic, Differentiated
from local_torch.numerics.descent import descend
from local_torch.problem import Problem
from local_torch.problem.bounds import Bounds
from local_torch.settings import Settings

# Visited points (batch, horizon, states + inputs) to costs (batch,). Costs should be of order
# one, such as logarithms, since a penalty on leaving the corridor is added to them.
Cost = Callable[[Tensor], Tensor]
_RollOut = Callable[[Tensor, list[Term]], tuple[Tensor, Tensor]]

_SAMPLES = 32
_EVALUATIONS = 20
_PENALTY = 200.0  # on a squared excess over the corridor, in half widths of the region
_PARTS = np.array([0.5, 0.2, 0.05])


@dataclass(frozen=True)
class Randomness:
    """Seeding takes a fiftieth of a tracking step, and most of those draw nothing."""

    seed: Any

    @cached_property
    def generator(self) -> np.random.Generator:
        return np.random.default_rng(self.seed)


@dataclass(frozen=True)
class Situation:
    """All that a strategy may look at to make one plan."""

    settings: Settings
    model: Model
    predictor: Predictor  # from the belief at which the plan begins
    horizon: int
    randomness: Randomness
    warm_start: Array | None = None  # the unused rest of the last plan
    feedback: Feedback | None = None  # the linear feedback that pre-stabilises the plans
    step: int = 0  # how many inputs this strategy has been asked for before the plan begins
    length: int = 1  # how many of the plan's inputs are applied, at most
    solver_states: tuple[Any, ...] = ()  # of earlier plans, to start from: see `Plan`
    answer_by: float | None = None  # by `time.perf_counter`, if the plant waits for this plan
    is_surprised: bool = False  # whether the last readings were not as the model said
    seen: Array | None = None  # see `ControlProblem`
    hides_past: bool = False  # from a user's strategy, which cannot know what lags were found

    @property
    def problem(self) -> Problem:
        return self.model.problem

    @property
    def rng(self) -> np.random.Generator:
        """The only source of randomness, so that runs repeat and resume."""
        return self.randomness.generator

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

    def solve(self, cost: Cost, evaluations: int | None = None) -> Solution:
        """Run the MPC on `cost`: points (batch, horizon, states + inputs) -> costs (batch,).

        The MPC screens sampled plans, refines the best by autograd, and returns the best safe one.
        """
        if self.hides_past and not isinstance(cost, Analytic):
            present = self.problem.regressors.newest.tolist()
            return self.whole.solve(lambda points: cost(points[..., present]), evaluations)
        parts = self.rng, self.settings.starts, self.warm_start, evaluations
        return searched(self.control_problem, cost, *parts)

    @property
    def control_problem(self) -> ControlProblem:
        parts = self.horizon, self.settings.safety, None, self.feedback, self.seen
        return ControlProblem(self.predictor, *parts)


@np.errstate(all="ignore")
def searched(
    task: ControlProblem,
    cost: Cost,
    rng: np.random.Generator,
    starts: int,
    warm_start: Array | None = None,
    evaluations: int | None = None,
) -> Solution:
    """Screens sampled plans, refines the best `starts` by autograd, and returns the best safe one.

    The corridor is a penalty, whose margins are held fixed while the inputs move.
    """
    search, problem = _Search(task, cost), task.predictor.dynamics.problem
    count, evaluations = max(_SAMPLES, 2 * starts), evaluations or _EVALUATIONS
    rest = None if warm_start is None or not len(warm_start) else warm_start[: task.horizon]
    warm = 0 if rest is None else count // 4
    candidates = search.space.sampled(count, rng, rest, warm)
    ranking = np.argsort(search.screened(candidates), kind="stable")
    # The best continuation of the last plan always gets a start: it was refined before.
    first = ranking[ranking < warm][:1]
    chosen = np.r_[first, ranking[~np.isin(ranking, first)]][:starts]
    refined, costs = search.refined(candidates[chosen], evaluations)
    if not np.isfinite(costs).any():
        raise LocalTorchError(
            f"no plan from x = {task.predictor.state.tolist()} has a finite cost: "
            "the prior model returns NaN or overflows there"
        )
    if task.chance is None and not problem.levels and not problem.constraints:
        return Solution(search.space.inputs(refined)[costs.argmin()], float(costs.min()))
    if task.chance is not None:
        # The margins moved with the plans, so refine once more against the new ones.
        refined = np.concatenate([search.refined(refined, evaluations // 2)[0], refined])
    inputs = search.space.inputs(np.concatenate([refined, candidates]))
    if problem.levels:
        return search.best(search.on_levels(inputs, evaluations // 2))[1]
    if problem.input_bounds is not None:
        inputs = task.predictor.admissible(inputs)
    # Where a young model finds only staying safe, a small part of a bold plan may be too.
    safest, bold = search.best(inputs)[1].inputs, inputs[: len(refined)]
    parts = safest + np.multiply.outer(_PARTS, bold - safest)
    return search.best(np.r_[safest[None], bold, parts.reshape(-1, *safest.shape)])[1]


class _Search:
    def __init__(self, task: ControlProblem, cost: Cost, held: Array | None = None) -> None:
        self._cost = cost
        self._task, self._predictor, self._dynamics = task, task.predictor, task.predictor.dynamics
        self.space = PlanSpace(task.predictor, task.horizon, held)
        if task.feedback is not None:
            self.space = PrestabilisedSpace(task.predictor, task.horizon, task.feedback, held)

    @torch.no_grad()
    def screened(self, coordinates: Array) -> Array:
        plans, corridor = torch.from_numpy(coordinates), self._corridor(coordinates)
        costs = self._objective(self.space.rolled_out, plans, corridor).numpy()
        return np.nan_to_num(costs, nan=np.inf)

    def refined(self, starts: Array, evaluations: int) -> tuple[Array, Array]:
        corridor = self._corridor(starts)

        def objective(coordinates: Tensor, moving: list[int]) -> Tensor:
            own = corridor if corridor is None or corridor.ndim < 4 else corridor[:, moving]
            return self._objective(self.space.rolled_out, coordinates, own)

        return descend(objective, starts, evaluations)

    def on_levels(self, relaxed: Array, evaluations: int) -> Array:
        """Switching sequences first, and then the other inputs again."""
        problem = self._dynamics.problem
        is_switched = problem.levels.gaps > 0
        ends = np.where(is_switched, [[problem.inputs.low], [problem.inputs.high]], relaxed[0])
        best = best_switching(
            self._predictor, np.r_[relaxed, ends], lambda plans: self.best(plans)[0], False
        )[None]
        if not (problem.settable & ~is_switched).any():
            return best
        rest = _Search(self._task, self._cost, held=best[0])
        refined = rest.refined(rest.space.encode(best), evaluations)[0]
        return np.r_[best, self._predictor.admissible(rest.space.inputs(refined))]

    @torch.no_grad()
    def best(self, plans: Array) -> tuple[int, Solution]:
        """The cheapest safe plan, or else the least risky, and its index."""
        as_given = Rollout(self._dynamics, self._predictor.state)
        costs = self._objective(
            as_given, torch.from_numpy(plans), self._task.corridor(None)
        ).numpy()
        if (check := self._check(plans)) is None:
            best = int(np.nan_to_num(costs, nan=np.inf).argmin())
            return best, Solution(plans[best], float(costs[best]))
        best = int(np.lexsort((costs, check.shortfall))[0])
        figures = (float(values[best]) for values in (costs, check.risk, check.shortfall))
        return best, Solution(plans[best], *figures)

    def _check(self, plans: Array) -> ConstraintCheck | None:
        if (chance := self._task.chance) is None:
            return None
        feedback = self._task.feedback
        gains = None if feedback is None else feedback.gains(self._dynamics)
        return chance.check(self._predictor.predict(plans, gains))

    def _corridor(self, coordinates: Array) -> Array | None:
        check = None if self._task.chance is None else self._check(self.space.inputs(coordinates))
        return self._task.corridor(None if check is None else check.margins)

    def _objective(self, roll_out: _RollOut, plans: Tensor, corridor: Array | None) -> Tensor:
        cost = self._cost
        terms: list[Term] = []
        if corridor is not None:
            terms.append(partial(self._penalty, self._task.bounds, corridor))
        if (bounds := self._dynamics.problem.input_bounds) is not None:
            ends = bounds.ends_along(self._predictor.elapsed, self._task.horizon)
            terms.append(partial(self._penalty, bounds, ends))
        if isinstance(cost, Analytic):
            return roll_out(plans, [*terms, lambda points: cost.function(points[:, :-1])])[1]
        trajectory, penalties = roll_out(plans, terms)
        return cost(trajectory[:, :-1]) + penalties

    def _penalty(self, bounds: Bounds, corridor: Array, trajectory: Array) -> Differentiated:
        excess, outputs = self._task.excess(corridor, trajectory, bounds), bounds.outputs
        inputs = np.s_[:, :-1, self._dynamics.problem.regressors.size :]

        def gradient() -> Array:
            pulls = (2 * _PENALTY * excess / bounds.scale(self._dynamics.scale))[..., None]
            slopes, found = (
                pulls * bounds.slopes_along(trajectory, trajectory[inputs]),
                np.zeros_like(trajectory),
            )
            found[inputs] = slopes[..., outputs:].sum(2)
            found[:, 1:, :outputs] = slopes[:, :, ~bounds.is_early, :outputs].sum(2)
            found[:, :-1, :outputs] += slopes[:, :, bounds.is_early, :outputs].sum(2)
            return found

        return _PENALTY * np.square(excess).sum((1, 2)), gradient
