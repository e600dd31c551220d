"""Keeps the limits for inputs that were chosen without regard to them."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from local_torch.checks import Array
from local_torch.control.mpc import Situation
from local_torch.control.ocp import Solution
from local_torch.learning.learnt import Learnt
from local_torch.problem.bounds import beyond
from local_torch.problem.regions import Box
from local_torch.problem.schedules import from_step

_RECOVERY = 10  # steps after the inputs have shown, in which the limits must be kept too
_LATER = 1e-3  # the weight of those steps, which only stand in for a late plan
_SHORTEST = 3  # steps, to which a signal is cut
_BEYOND_THE_DATA = 0.5  # in ranges of the inputs so far, to either side


def nearest_safe(situation: Situation, wanted: Array) -> tuple[Solution, int]:
    """The plan that begins as near to `wanted`, (steps, inputs), as the limits allow.

    With the number of its steps to apply. Margins grow in open loop, so a long signal is cut first.
    """
    problem, predictor = situation.problem, situation.predictor
    if predictor.cautious_steps:
        predictor = replace(predictor, cautious_steps=len(wanted) + problem.regressors.span)
    steps = np.arange(len(wanted) + problem.regressors.span + _RECOVERY)
    held = from_step(wanted, 0, len(steps))
    wider = replace(situation, predictor=predictor, horizon=len(held), warm_start=wanted)
    task = wider.control_problem
    assert task.chance is not None
    check = task.chance.check(prediction := predictor.predict(held[None]))
    corridor = task.corridor(None) if situation.seen is not None else None
    strays = (
        corridor is not None
        and beyond(task.bounds.along(prediction.means, prediction.inputs), corridor).any()
    )
    if not (check.shortfall[0] or strays):
        return Solution(held, 0.0, float(check.risk[0])), len(wanted)
    if (half := len(wanted) // 2) >= _SHORTEST:
        return nearest_safe(situation, wanted[:half])
    reach = np.where(problem.adjustable, problem.inputs.half_width, np.inf)
    shares = np.where(steps < len(wanted), 1, _LATER) / len(wanted)
    target, weights = torch.tensor(held), torch.tensor(np.outer(shares, reach**-2.0))

    def distance(points: Tensor) -> Tensor:
        return ((points[..., problem.regressors.size :] - target).square() * weights).sum((1, 2))

    return wider.solve(distance), len(wanted)


def trust_region(learnt: Learnt, reading: Array, previous: Array | None) -> tuple[Array, Box]:
    """`ControlProblem.seen` as of the last fit, and the inputs that a plan may reach.

    These lie somewhat beyond those that have acted.
    """
    problem, seen = learnt.problem, learnt.data[: max(learnt.fit.count, 1)]
    bounds = problem.output_bounds
    used = learnt.trusted[: len(seen)].used
    now = np.r_[reading, problem.middle_input if previous is None else previous]
    values = bounds.at(
        np.r_[np.c_[used.next_states, used.points[:, problem.regressors.size :]], now[None]]
    )
    acted = seen.points[: max(len(seen) - problem.regressors.span, 1), problem.regressors.size :]
    room = _BEYOND_THE_DATA * np.maximum(np.ptp(acted, axis=0), problem.inputs.half_width / 50)
    room = np.where(problem.settable & (problem.levels.gaps == 0), room, np.inf)
    ends = [acted.min(0) - room, acted.max(0) + room, *([] if previous is None else [previous])]
    inputs = np.clip(ends, problem.inputs.low, problem.inputs.high)
    return np.array([values.min(0), values.max(0)]), Box(inputs.min(0), inputs.max(0))
