"""Holds a setpoint, or follows a reference, with the model that it goes on learning."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from local_torch.checks import Array
from local_torch.control.mpc import Situation
from local_torch.control.policies import SetpointFeedback
from local_torch.control.tracking.alarms import given_up, latest_misses
from local_torch.control.tracking.controller import TrackingStep
from local_torch.control.tracking.governor import reach
from local_torch.control.tracking.refuted import NEAR_THE_DATA, UNRELIABLE, SlowPi, doubts_about
from local_torch.problem import Problem
from local_torch.problem.goal import Goal, nearest_in
from local_torch.problem.projection import Projection
from local_torch.problem.schedules import from_step
from local_torch.strategies.base import Plan, Strategy
from local_torch.strategies.options import TrackOptions

_CLEARANCE = 0.1  # of a PI's aim from a limit, in half widths of the region


class Track(TrackOptions, Strategy):
    """Minimises the squared distance from the setpoint and the squared moves of the inputs.

    Both are measured in half widths of the region.

    Args:
        setpoint: a value per output, with None for one that is free; or a row of them per step,
            of which the last lasts; or `{output: value or values}`, by name or index. A `Box` in
            place of values is a zone, within which the outputs may lie anywhere.
        outputs: the names or indices of those that `setpoint` and `weights` list; by default all.
        weights: how much each counts, against the others.
        move_weight: how much a move counts, for all inputs or for each. More is calmer and slower.
        input_target, price: `{input: value or values}`, by name or index. As far as the outputs
            leave a choice, inputs go to their targets, and the sum of price times input is least.
        learn: whether steps at which the model is unsure are learnt.
    """

    default_horizon = 25
    default_inputs_per_plan = 1
    allows_for_loads = True
    is_real_time = True

    def _check_against(self, problem: Problem) -> None:
        self.for_problem(problem)

    @np.errstate(all="ignore")
    def plan(self, situation: Situation) -> Plan:
        goal = _goal(_Identity(self), situation.problem)
        learnt, states = situation.model.learnt, situation.solver_states
        earlier = states[0] if states else doubts_about(learnt, situation.answer_by is not None)
        complaint, is_rough = earlier.get("complaint"), earlier.get("is_rough", False)
        if (pi := earlier.get("pi")) is not None:
            complaint = complaint and complaint + ", without targets or prices" * goal.has_economy
            return replace(_by_pi(SlowPi(**pi), situation, goal), warning=complaint)
        step = self._step(situation, reach(situation))
        best, carried, is_provisional = step.solved()
        misses = latest_misses(situation, goal, earlier.get("misses"))
        warning = given_up(
            situation, goal, misses, step.target.steady, best.inputs, earlier.get("warning")
        )
        inputs, stand_in = best.inputs, None
        if is_rough and not situation.problem.levels:
            inputs = inputs.clip(*learnt.near_inputs(situation.previous_input))
            if (inputs[0] != best.inputs[0])[situation.problem.adjustable].any():
                complaint = complaint or f"{UNRELIABLE}; {NEAR_THE_DATA}"
        state = carried | {"misses": misses, "warning": warning}
        if situation.settings.deadline is not None and situation.answer_by is None:
            whole = self._step(situation)  # feedback may stand in for long, so it aims all the way
            stand_in = whole.feedback() if whole.is_near else None
        return Plan(
            inputs,
            risk=best.risk,
            warning=complaint or warning,
            solver_state=state | {"is_rough": is_rough},
            is_provisional=is_provisional,
            stand_in=stand_in,
        )

    @np.errstate(all="ignore")
    def stand_in(self, situation: Situation) -> SetpointFeedback:
        return self._step(situation).feedback()

    def _step(self, situation: Situation, aims: Array | None = None) -> TrackingStep:
        return TrackingStep(situation, _goal(_Identity(self), situation.problem), aims)


def _by_pi(pi: SlowPi, situation: Situation, goal: Goal) -> Plan:
    problem, previous = situation.problem, situation.previous_input
    reading, zone = (
        situation.state[: problem.output_dim],
        from_step(goal.zone, situation.step + 1, 1)[0],
    )
    aim = nearest_in(zone, reading, ())
    scale = situation.model.dynamics.scale[: len(problem.region)]
    if problem.is_limited:
        bounds = problem.output_bounds
        low, high = bounds.ends_at(situation.predictor.elapsed + 1)
        margins = np.fmin(_CLEARANCE * bounds.scale(scale), (high - low) / 2)
        row = np.r_[
            np.where(np.isnan(aim), reading, aim),
            problem.middle_input if previous is None else previous,
        ]
        box = np.where(np.r_[aim == aim, [False] * problem.input_dim], [[-np.inf], [np.inf]], row)
        ends = np.array([low + margins, high - margins])
        row = Projection(bounds, problem.levels, scale).nearest(
            row[None], box[:, None], ends[:, None]
        )
        aim = np.where(np.isnan(aim), np.nan, row[0, : len(aim)])
    aim[(zone[0] < zone[1]) & (aim == reading)] = np.nan
    if previous is None or pi.last is None:  # the last input may be an explorer's boldest
        recent = situation.model.data.points[-int(pi.reset) - 1 :]
        previous = recent[:, problem.regressors.size :].mean(0)
    move, pi = pi.step(reading, aim, scale)
    return Plan((previous + move)[None], solver_state={"pi": vars(pi)})


class _Identity:
    """A key for a `Track`, whose lists cannot be hashed."""

    def __init__(self, track: Track) -> None:
        self.track = track

    def __hash__(self) -> int:
        return id(self.track)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.track is self.track


@lru_cache(maxsize=16)
def _goal(key: _Identity, problem: Problem) -> Goal:
    """A long reference would take longer to convert than a step takes to plan."""
    return key.track.for_problem(problem)
