"""What of the goal cannot be had. The model may be wrong, so the plant must bear it out."""

import numpy as np

from local_torch.checks import Array, listing
from local_torch.control.mpc import Situation
from local_torch.dynamics.operating_point import OperatingPoint
from local_torch.estimation.health import Health
from local_torch.problem.bounds import beyond
from local_torch.problem.goal import Goal, nearest_in
from local_torch.problem.schedules import after, changes_within, from_step
from local_torch.thresholds import APART, NOTICEABLE, UNUSUAL

# It is stuck if the last of so many stretches of so many steps is no nearer than any before it.
_STRETCHES, _STEPS, _NEARER = 4, 10, 0.97


def latest_misses(situation: Situation, goal: Goal, earlier: Array | None) -> Array:
    """The distances from the goal since it came to rest, a row per plan.

    A row has the outputs, and then the inputs if any has a target.
    """
    problem, previous = situation.problem, situation.previous_input
    miss = problem.difference(situation.state[: problem.output_dim], _aim(situation, goal))
    if goal.has_targets:
        target = from_step(goal.targets, situation.step, 1)[0]
        miss = np.r_[miss, 0 * target if previous is None else previous - target]
    misses = np.fmax(np.abs(miss), 0)[None]
    if any(changes_within(rows, situation.step, 1 + _STEPS) for rows in (goal.zone, goal.targets)):
        return misses[:0]
    return (
        misses if earlier is None else np.concatenate([earlier[1 - _STRETCHES * _STEPS :], misses])
    )


def given_up(
    situation: Situation, goal: Goal, misses: Array, steady: Array, planned: Array, last: str | None
) -> str | None:
    """Given the steady-state target, the plan's inputs, and what the plan before has said."""
    outputs = situation.problem.output_dim
    if (why := _why_not_held(situation, goal, misses[:, :outputs], steady, last)) is not None:
        return why
    if not goal.has_targets or len(misses) < _STRETCHES * _STEPS:
        return None
    # Levels take turns around a target, and a load moves an input off its own for a while.
    scale = situation.predictor.dynamics.scale[outputs : misses.shape[1]]
    target = from_step(goal.targets, situation.step, 1)[0]
    coming = np.abs(planned[len(planned) // 2 :].mean(0) - target)
    distances = misses[:, outputs:].reshape(_STRETCHES, _STEPS, -1).mean(1)
    is_off = np.minimum(distances.min(0), coming) > APART * scale
    if not (is_off := is_off & (coming > _NEARER * distances.min(0))).any():
        return None
    names = np.array(situation.problem.labels[outputs:])[is_off].tolist()
    return f"the input target of {listing(names)} is given up, for the outputs or a constraint"


def _aim(situation: Situation, goal: Goal) -> Array:
    """(outputs,): the setpoint, or the edge of a zone that the plant is outside; otherwise NaN."""
    zone, problem = after(goal.zone, situation.step)[0], situation.problem
    if not goal.has_zones:
        return zone[0]
    aim = nearest_in(zone, reading := situation.state[: problem.output_dim], problem.angles)
    return np.where((zone[0] < zone[1]) & (aim == reading), np.nan, aim)


def _why_not_held(
    situation: Situation, goal: Goal, misses: Array, steady: Array, last: str | None
) -> str | None:
    problem, dynamics, setpoint = (
        situation.problem,
        situation.predictor.dynamics,
        _aim(situation, goal),
    )
    cannot = f"the {'zone' if goal.has_zones else 'setpoint'} cannot be held"
    if problem.is_limited:
        values = problem.near_limits(setpoint)
        ends = problem.bounds.ends_at(situation.predictor.elapsed)[:, : len(setpoint)]
        if (outside := np.abs(beyond(values, ends)) > 0).any():
            return f"{cannot}: that of {problem.labels[outside.argmax()]} lies outside the limits"
    scale = dynamics.scale[: problem.output_dim]
    noise = UNUSUAL * np.hypot(dynamics.noise_std, dynamics.sensor_std)
    if (
        len(misses) < _STEPS
        or not (is_off := misses[-_STEPS:].min(0) > noise + NOTICEABLE * scale).any()
    ):
        return None
    if situation.step % _STEPS and last is not None and last.startswith(cannot):
        return last
    if (situation.model.data.health[-_STRETCHES * _STEPS :] >= Health.STOP).any():
        return None  # the readings may not be true
    is_set = ~np.isnan(setpoint)
    if (
        is_short := np.abs(problem.difference(steady[: len(scale)], setpoint)) > NOTICEABLE * scale
    ).any():
        if (is_off & is_short).any() and (binding := _binding(situation, steady)):
            names = np.array(problem.labels[: len(scale)])[is_off & is_short].tolist()
            return f"{cannot}: that of {listing(names)} is given up for the bounds on {binding}"
        guess = np.r_[np.where(is_set, setpoint, steady[: len(scale)]), steady[len(scale) :]]
        found = OperatingPoint.near(dynamics, guess, np.r_[~is_set, problem.settable])
        if found.is_refuted.any():
            return f"{cannot}: under the model, {found.complaint}"
    if len(misses) < _STRETCHES * _STEPS:
        return None
    # The model may know too little to refute a setpoint that the plant never comes near.
    distances = misses.reshape(_STRETCHES, _STEPS, -1).mean(1)
    shares = np.maximum(distances - noise, 0) / scale
    overall, output = np.linalg.norm(shares, axis=1), shares[-1].argmax()
    if overall.min() < APART or overall[-1] < _NEARER * overall[:-1].min():
        return None
    return (
        f"{cannot}: {problem.labels[output]} stays {distances[-1, output]:.3g} "
        "away from it, and comes no nearer"
    )


def _binding(situation: Situation, steady: Array) -> str:
    """The constraints at whose bounds the steady-state target lies, but for their margins."""
    bounds = situation.problem.bounds[situation.problem.output_dim :]
    room = np.abs(bounds.ends_at(situation.predictor.elapsed) - bounds.at(steady)).min(0)
    near = np.where(bounds.has_outputs, APART, NOTICEABLE) * bounds.scale(
        situation.predictor.dynamics.scale
    )
    return " and ".join(bounds.labels[room < near])
