"""Holds a setpoint, or follows a reference, with the model that it goes on learning."""

from functools import lru_cache

import numpy as np

from local_torch.checks import Array
from local_torch.control.mpc import Situation
from local_torch.control.policies import SetpointFeedback
from local_torch.control.tracking.alarms import latest_misses, why_not_held
from local_torch.control.tracking.controller import Carried, TrackingStep
from local_torch.problem import Problem
from local_torch.strategies.base import Plan, Strategy
from local_torch.strategies.options import TrackOptions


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
        step = self._step(situation)
        best, carried, is_provisional = step.solved()
        earlier = situation.solver_states[0] if situation.solver_states else {}
        reference = _goal(_Identity(self), situation.problem)[0]
        misses = latest_misses(situation, reference, earlier.get("misses"))
        warning = why_not_held(situation, reference, misses, carried.steady, earlier.get("warning"))
        stand_in = None
        if situation.settings.deadline is not None and situation.answer_by is None and step.is_near:
            stand_in = step.feedback()
        return Plan(
            best.inputs,
            risk=best.risk,
            warning=warning,
            solver_state={"carried": vars(carried), "misses": misses, "warning": warning},
            is_provisional=is_provisional,
            stand_in=stand_in,
        )

    @np.errstate(all="ignore")
    def stand_in(self, situation: Situation) -> SetpointFeedback:
        return self._step(situation).feedback()

    def _step(self, situation: Situation) -> TrackingStep:
        carried = [Carried(**state["carried"]) for state in situation.solver_states]
        return TrackingStep(situation, carried, *_goal(_Identity(self), situation.problem))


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
