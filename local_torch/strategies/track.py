"""Holds a setpoint, or follows a reference, with the model that it goes on learning."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from local_torch.checks import Array
from local_torch.control.forecast import from_step
from local_torch.control.mpc import Situation
from local_torch.control.policies import SetpointFeedback
from local_torch.control.tracking.alarms import latest_misses, why_not_held
from local_torch.control.tracking.controller import TrackingStep
from local_torch.control.tracking.governor import reach
from local_torch.control.tracking.refuted import NEAR_THE_DATA, UNRELIABLE, SlowPi, doubts_about
from local_torch.problem import Problem
from local_torch.strategies.base import Plan, Strategy
from local_torch.strategies.options import TrackOptions

_CLEARANCE = 0.1  # of a PI's aim from a limit, in half widths of the region


class Track(TrackOptions, Strategy):
    """Minimises the squared distance from the setpoint and the squared moves of the inputs.

    Both are measured in half widths of the region.

    Args:
        setpoint: a value per output, with None for one that is free; or a row of them per step,
            of which the last lasts; or `{output: value or values}`, by name or index.
        outputs: the names or indices of those that `setpoint` and `weights` list; by default all.
        weights: how much each counts, against the others.
        move_weight: how much a move counts, for all inputs or for each. More is calmer and slower.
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
        reference = _goal(_Identity(self), situation.problem)[0]
        learnt, states = situation.model.learnt, situation.solver_states
        earlier = states[0] if states else doubts_about(learnt, situation.answer_by is not None)
        complaint, is_rough = earlier.get("complaint"), earlier.get("is_rough", False)
        if (pi := earlier.get("pi")) is not None:
            return replace(_by_pi(SlowPi(**pi), situation, reference), warning=complaint)
        step = self._step(situation, reach(situation))
        best, carried, is_provisional = step.solved()
        misses = latest_misses(situation, reference, earlier.get("misses"))
        warning = why_not_held(
            situation, reference, misses, step.target.steady, earlier.get("warning")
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

    def _step(self, situation: Situation, aims: tuple[Array, Array] | None = None) -> TrackingStep:
        return TrackingStep(situation, *_goal(_Identity(self), situation.problem), aims)


def _by_pi(pi: SlowPi, situation: Situation, reference: Array) -> Plan:
    problem, previous = situation.problem, situation.previous_input
    aim = from_step(reference, situation.step + 1, 1)[0]
    scale = situation.model.dynamics.scale[: len(problem.region)]
    if (limits := problem.limits) is not None:
        margins = np.fmin(_CLEARANCE * scale[: len(aim)], (limits.high - limits.low) / 2)
        aim = aim.clip(limits.low + margins, limits.high - margins)
    if previous is None or pi.last is None:  # the last input may be an explorer's boldest
        recent = situation.model.data.points[-int(pi.reset) - 1 :]
        previous = recent[:, problem.regressors.size :].mean(0)
    move, pi = pi.step(situation.state[: len(aim)], aim, scale)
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
def _goal(key: _Identity, problem: Problem) -> tuple[Array, Array, Array]:
    """A long reference would take longer to convert than a step takes to plan."""
    return *key.track.for_problem(problem), key.track.move_weights(problem)
