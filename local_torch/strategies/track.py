"""Holds a setpoint, or follows a reference, with the model that it goes on learning."""

from dataclasses import replace
from functools import partial

import numpy as np

from local_torch.checks import Array
from local_torch.control.forecast import from_step
from local_torch.control.mpc import Situation
from local_torch.control.regulation import Regulation, stands_still
from local_torch.estimation.health import Health
from local_torch.numerics.analytic import analytic
from local_torch.problem import Problem
from local_torch.strategies.base import Plan, Strategy
from local_torch.strategies.options import TrackOptions

_POLISHING = 4  # evaluations, for a plan that begins as the LQR's
_REACTION = 4  # steps, for a correction to reach the outputs
# A setpoint is not being held if it stays this far off, in half widths of the region, and the last
# of so many stretches of so many steps is no nearer than any before it.
_FAR, _STRETCHES, _STEPS, _NEARER = 0.1, 4, 10, 0.97


class Track(TrackOptions, Strategy):
    """Minimises the squared distance from the setpoint, in half widths of the region.

    Args:
        setpoint: a value per output, with None for one that is free; or a row of them per step,
            of which the last lasts; or `{output: value or values}`, by name or index.
        outputs: the names or indices of those that `setpoint` and `weights` list; by default all.
        weights: how much each counts, against the others.
    """

    default_horizon = 25
    default_inputs_per_plan = 1
    allows_for_loads = True

    def _check_against(self, problem: Problem) -> None:
        self.for_problem(problem)

    def plan(self, situation: Situation) -> Plan:
        reference, weights = self.for_problem(situation.problem)
        coming = from_step(reference, situation.step, situation.horizon)
        regulation = Regulation.of(situation.predictor, coming, weights)
        cost = partial(analytic, regulation.cost)
        # Open loop, no plan that stays at an unstable setpoint would keep a limit for long.
        open_loop = situation.length + situation.problem.regressors.span + _REACTION
        situation = replace(situation, corrected_from=open_loop)
        if regulation.is_near(situation.state):
            prestabilised = replace(situation, feedback=regulation.feedback)
            is_plain = situation.problem.limits is None and regulation.is_steady
            solution = prestabilised.solve(cost, _POLISHING if is_plain else None)
        else:
            solution = situation.solve(cost)
        warning = _why_not_held(situation, regulation, reference)
        return Plan(solution.inputs, risk=solution.risk, warning=warning)


def _why_not_held(situation: Situation, regulation: Regulation, reference: Array) -> str | None:
    problem = situation.problem
    if (outside := problem.outside_limits(regulation.reference[0]) > 0).any():
        name = problem.labels[outside.argmax()]
        return f"the setpoint cannot be held: that of {name} lies outside the limits"
    if not regulation.is_steady:
        return None
    if regulation.operating_point.is_refuted.any():
        complaint = regulation.operating_point.complaint(problem)
        return f"the setpoint cannot be held: under the model, {complaint}"
    return _why_stuck(situation, reference)


def _why_stuck(situation: Situation, reference: Array) -> str | None:
    """The model may know too little to refute a setpoint that the plant never comes near."""
    problem, model, count = situation.problem, situation.model, _STRETCHES * _STEPS
    if min(situation.step, len(model)) < count or model.data.depths[-1] < count - 1:
        return None
    if (model.data.health[-count:] >= Health.STOP).any():
        return None  # the readings may not be true
    if not stands_still(wanted := from_step(reference, situation.step - count, count)):
        return None
    misses = np.nan_to_num(problem.difference(model.data.next_states[-count:], wanted))
    distances = np.abs(misses).reshape(_STRETCHES, _STEPS, -1).mean(1)
    noise = 3 * np.hypot(model.noise_std, model.sensor_std)
    shares = np.maximum(distances - noise, 0) / model.fit.point_scale[: problem.output_dim]
    overall, output = np.linalg.norm(shares, axis=1), shares[-1].argmax()
    if overall.min() < _FAR or overall[-1] < _NEARER * overall[:-1].min():
        return None
    return (
        f"the setpoint cannot be held: {problem.labels[output]} stays {distances[-1, output]:.3g} "
        "away from it, and comes no nearer"
    )
