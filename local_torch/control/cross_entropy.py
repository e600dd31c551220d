"""A global search for a plan by the cross-entropy method, for costs with many local optima."""

from collections.abc import Callable

import numpy as np
from scipy.signal import lfilter

from local_torch.checks import Array
from local_torch.control.forecast import from_step
from local_torch.control.inputs import sampled_inputs
from local_torch.control.mpc import Situation
from local_torch.control.safety.chance import ChanceConstraint

_SAMPLES, _ELITES = 100, 10
_FIRST_ROUNDS, _ROUNDS = 8, 4  # without a warm start, and with one
_SPREAD, _MEMORY = 0.5, 0.1  # at first, in half widths of the inputs; and what a round keeps of it
_SMOOTHNESS = 0.6  # the correlation of the noise from step to step


def searched(situation: Situation, cost: Callable[[Array, Array], Array]) -> tuple[Array, float]:
    """The best plan found, (horizon, inputs), and by how much the costs of plans differ.

    `cost` maps the readings, (batch, horizon, outputs), and the plans to (batch,). Each round
    draws plans around the mean of the last round's best, with their spread, and keeps those too.
    A plan that keeps the limits, with the margins of the best one so far, beats any that does not.
    """
    problem, predictor, rng = situation.problem, situation.predictor, situation.rng
    shape = (_SAMPLES, situation.horizon, problem.input_dim)

    def around(mean: Array, spread: Array) -> Array:
        noise = lfilter([1], [1, -_SMOOTHNESS], rng.standard_normal(shape), axis=1)
        return np.r_[mean[None], mean + spread * noise * np.sqrt(1 - _SMOOTHNESS**2)]

    spread = np.tile(_SPREAD * problem.inputs.half_width, (situation.horizon, 1))
    plans, rounds = sampled_inputs(problem, _SAMPLES, situation.horizon, rng), _FIRST_ROUNDS
    if (rest := situation.warm_start) is not None and len(rest):
        near = around(from_step(rest, 0, situation.horizon), spread)
        plans, rounds = np.r_[near[: _SAMPLES // 2], plans[: _SAMPLES // 2]], _ROUNDS
    finite = np.empty(0)
    for _ in range(rounds):
        plans = predictor.admissible(plans)
        states = predictor.dynamics.mean_paths(predictor.state, plans)
        costs = cost(states[:, 1:, : problem.output_dim], plans)
        elites = plans[np.lexsort((costs, _shortfall(situation, states, plans[0])))[:_ELITES]]
        finite = finite if len(finite) else costs[np.isfinite(costs)]
        spread = _MEMORY * spread + (1 - _MEMORY) * elites.std(0)
        plans = np.r_[elites[: _ELITES // 3], around(elites.mean(0), spread)]
    return elites[0], float(np.median(finite) - finite.min() if len(finite) else 0) or 1.0


def _shortfall(situation: Situation, states: Array, plan: Array) -> Array:
    """(batch,): by how much the paths miss the chance constraint, with the margins of one plan."""
    problem, predictor = situation.problem, situation.predictor
    if problem.limits is None:
        return np.zeros(len(states))
    parts = predictor.dynamics, problem.limits, situation.settings.safety, situation.corrected_from
    constraint = ChanceConstraint(*parts)
    gains = None if situation.feedback is None else situation.feedback.gains(predictor.dynamics)
    margins = constraint.check(predictor.along(states[:1], plan[None], gains)).margins
    readings = states[:, 1:, : problem.output_dim]
    return constraint.of_readings(readings, np.zeros_like(margins), margins).shortfall
