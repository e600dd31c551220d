"""LocAL: find the most informative point of the region, then steer to it."""

import time
from functools import partial
from typing import Any

import numpy as np
import torch

from local_torch.acquisition.bound import information_loss_bound
from local_torch.acquisition.mutual_information import MutualInformation
from local_torch.acquisition.target import best_of, best_point
from local_torch.checks import Array
from local_torch.control.mpc import Situation
from local_torch.control.target_cost import target_cost, target_weights
from local_torch.gp.features import NEAR
from local_torch.learning.fit import Cause
from local_torch.model.model import Model
from local_torch.problem import Problem
from local_torch.problem.regions import Box
from local_torch.problem.regressors import wrap
from local_torch.registry import Named, is_built_in
from local_torch.settings import Settings
from local_torch.strategies.base import Plan, Strategy

_EXAMPLES = 128  # the candidates for the target, under lags or in a region of points
_UNDER_LIMITS = 5  # inputs per plan, since the margins grow with every step in open loop
_FEWEST_WASTED, _WASTED_SHARE = 3, 0.25  # fewer of the steps outside may have been pushes


class Local(Strategy):
    """The method of Capone et al. (L4DC 2020).

    The settings `acquisition`, `weights` and `tracking` choose the target and the cost.
    """

    default_horizon = 14
    default_inputs_per_plan = 7

    def _inputs_per_plan(self, problem: Problem) -> int:
        return self.default_inputs_per_plan if problem.limits is None else _UNDER_LIMITS

    def plan(self, situation: Situation) -> Plan:
        started = time.perf_counter()
        problem, model, settings = situation.problem, situation.model, situation.settings
        acquisition = _acquisition(model, settings)
        if problem.is_known_by_examples:
            examples = model.learnt.region_points(
                _EXAMPLES, seed=int(situation.rng.integers(2, 2**31))
            )
            target, information = best_of(acquisition, examples)
        else:
            region = _within_reach(situation)
            target, information = best_point(acquisition, region, settings.starts, situation.rng)
            if problem.levels:
                target, information = best_of(acquisition, problem.on_levels(target[None], region))
            if not problem.allows(target):
                rng = situation.rng
                allowed = problem.allowed_points(
                    region, lambda n: rng.random((n, len(region))), _EXAMPLES
                )
                target, information = best_of(acquisition, allowed)
        target_seconds = time.perf_counter() - started
        weights = target_weights(settings.weights, acquisition, model.dynamics, target)
        if problem.disturbances:
            is_steered = np.r_[[True] * problem.output_dim, problem.settable][
                problem.regressors.quantity
            ]
            weights = weights * np.outer(is_steered, is_steered)
        is_wasted, limited = _wastes_outside(model), _limited_angles(model)
        cost = target_cost(model.dynamics, target, weights, settings.tracking, is_wasted, limited)
        solution = situation.solve(cost)
        return Plan(solution.inputs, target, information, solution.risk, target_seconds)

    def review(
        self, model: Model, settings: Settings, target: Array, visited: Array
    ) -> tuple[float | None, float | None]:
        acquisition = _acquisition(model, settings)
        with torch.no_grad():
            values = acquisition(torch.tensor(visited).unsqueeze(1))
        bound = None
        if isinstance(acquisition, MutualInformation):
            bound = information_loss_bound(model, target, visited[int(values.argmax())])
        return float(values.max()), bound


def _within_reach(situation: Situation) -> Box:
    """The region, with each disturbance narrowed to the range of its forecast."""
    problem, region = situation.problem, situation.problem.reachable_region
    if situation.predictor.outlook is None:
        return region
    coming, low, high = (
        situation.predictor.outlook.forecast[: situation.horizon],
        region.low.copy(),
        region.high.copy(),
    )
    columns = [problem.output_dim + index for index in problem.disturbances]
    low[columns], high[columns] = coming.min(0), coming.max(0)
    return Box(low, high)


def _wastes_outside(model: Model) -> bool:
    """Whether the fit has set aside many true steps outside the region, as at a saturation."""
    fit = model.learnt.fit
    if fit.causes is None:
        return False
    is_far = model.posterior.features.remoteness(model.data.points[fit.first : fit.count]) > NEAR
    is_aside = np.isin(fit.causes[fit.first :], (Cause.STOP, Cause.STEP))
    return bool((is_far & is_aside).sum() >= max(_FEWEST_WASTED, _WASTED_SHARE * is_far.sum()))


def _limited_angles(model: Model) -> list[int]:
    """Those that may have an end stop on the short way between two points of the region.

    That way can leave a region of over half a turn. The angle began inside, and never went round.
    """
    region, data, limited = model.problem.region, model.data, []
    for angle in model.problem.angles:
        if len(data) and np.pi / 2 < (reach := region.half_width[angle]) < np.pi:
            ends = np.array([data.points[:, angle], data.next_states[:, angle]])
            before, after = wrap(ends - region.centre[angle])
            if abs(before[0]) <= reach and not (np.abs(after - before) > np.pi).any():
                limited.append(angle)
    return limited


def _acquisition(model: Model, settings: Settings) -> Any:
    """The user's own gets outputs and inputs alone: it cannot know what lags were found."""
    chosen, acting = settings.acquisition, model.problem.regressors.acting.tolist()
    is_named = isinstance(chosen, Named)
    build = partial(chosen.build, "acquisition") if is_named else chosen
    is_ours = chosen is MutualInformation or (is_named and is_built_in("acquisition", chosen.name))
    if is_ours or not model.problem.hides_past:
        return build(model, model.reference)
    acquisition = build(model, model.reference[:, acting])
    return lambda points: acquisition(points[..., acting])
