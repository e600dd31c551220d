"""The stretches of a run under a controller, and what each of their steps was asked for."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from local_torch.checks import Array
from local_torch.explorer.progress import Progress
from local_torch.problem import Problem
from local_torch.problem.schedules import from_step
from local_torch.storage.journal import UNASKED
from local_torch.strategies.options import MinimizeOptions, TrackOptions


def goal_of(strategy: Any) -> dict[str, Any]:
    """As plain values: the options of `Track`, the price of `Minimize`, or else nothing."""
    if isinstance(strategy, TrackOptions):
        return {key.name: getattr(strategy, key.name) for key in fields(TrackOptions)}
    is_priced = isinstance(strategy, MinimizeOptions) and strategy.price is not None
    return {"price": strategy.price} if is_priced else {}


def zone_of(goal: dict[str, Any], problem: Problem) -> Array:
    """`Goal.zone`. The rest of an earlier goal need not fit the problem as it is now."""
    if "setpoint" not in goal:
        return np.full((1, 2, problem.output_dim), np.nan)
    options = TrackOptions(goal["setpoint"], goal.get("outputs"), goal.get("weights"))
    return options.for_problem(problem).zone


@dataclass(frozen=True)
class Stretch:
    goal: dict[str, Any]
    steps: Array  # those that were asked for, each with a row of the goal's schedules

    def zone(self, problem: Problem) -> Array:
        """(steps, 2, outputs): for the reading with which each begins."""
        return from_step(zone_of(self.goal, problem), 0, len(self.steps))


def stretches_of(progress: Progress, strategy: Any) -> list[Stretch]:
    sources = progress.history.sources
    present = {"first": progress.switched_at, "end": len(sources), "options": goal_of(strategy)}
    asked, stretches = np.flatnonzero(~np.isin(sources, UNASKED)), []
    for one in [*progress.tracked, present]:
        steps = asked[slice(*np.searchsorted(asked, [one["first"], one["end"]]))]
        if one["options"] and len(steps):
            stretches.append(Stretch(one["options"], steps))
    return stretches


def zones_of(progress: Progress, strategy: Any) -> Array:
    """(transitions, 2, outputs), with NaN outside the stretches."""
    problem = progress.model.problem
    zones = np.full((len(progress.history), 2, problem.output_dim), np.nan)
    for stretch in stretches_of(progress, strategy):
        zones[stretch.steps] = stretch.zone(problem)
    return zones
