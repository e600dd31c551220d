"""How far the tracking MPC looks, and at which steps its inputs are free."""

import math

import numpy as np

from local_torch.checks import Array
from local_torch.control.mpc import Situation
from local_torch.problem import Problem
from local_torch.problem.schedules import changes_within
from local_torch.settings import MAX_HORIZON

_SHORTEST, _LONGEST, _TIME_CONSTANTS = 25, 60, 3
_MOST_GROWTH, _SHORTEST_UNSTABLE = 1e3, 10  # beyond this growth, the QP would be ill-conditioned
_REACTION, _REACTION_GROWTH = 4, 3.0  # steps for a correction to show, unless the plant is quicker
_VARIABLES, _FEWEST_KNOTS = 30, 12


def horizon_for(problem: Problem, slopes: Array, has_preview: bool = False) -> tuple[int, int]:
    """From the poles at the target: the horizon, and the steps until feedback checks an error.

    The horizon is three time constants of the slowest mode, plus the dead time and `min_hold`.
    Where a change is known to come, more of them count, and so does the time to ramp an input.
    """
    regressors = problem.regressors
    poles = np.linalg.eigvals(regressors.following_slopes(slopes)[:, : regressors.size])
    rates = np.log(np.maximum(np.abs(poles), 1e-9))
    steps = _TIME_CONSTANTS / max(np.abs(rates).min(), 1e-9)
    if has_preview and problem.max_input_change is not None:
        ramps = 2 * problem.inputs.half_width / problem.max_input_change
        steps = max(steps, ramps[problem.settable].max())
    steps = np.clip(steps, _SHORTEST, MAX_HORIZON if has_preview else _LONGEST)
    growth = max(rates.max(), 1e-9)
    steps = min(steps, max(math.log(_MOST_GROWTH) / growth, _SHORTEST_UNSTABLE))
    reaction = min(_REACTION, math.ceil(math.log(_REACTION_GROWTH) / growth))
    held = int(problem.levels.holds.max()) - 1
    return math.ceil(steps) + max(problem.delays) + held, reaction + regressors.span + held


def has_preview(situation: Situation, *schedules: Array) -> bool:
    """Whether a controller's schedules, the problem's or the forecast show a change to come."""
    predictor = situation.predictor
    coming = [(schedule, situation.step) for schedule in schedules]
    coming.append((situation.problem.bounds.schedule, predictor.elapsed))
    coming += [] if predictor.forecast is None else [(predictor.forecast, 0)]
    return any(changes_within(*entry, MAX_HORIZON) for entry in coming)


def knots_for(horizon: int, most: int) -> Array:
    """The steps at which the inputs are free, from the first to the last."""
    places = np.arange(count := min(horizon, most))
    return places + np.round((horizon - count) * (places / max(count - 1, 1)) ** 3).astype(int)


def blocking_for(horizon: int, inputs: int, is_switched: bool) -> tuple[Array, Array]:
    """Move blocking. Inputs are free at the knots, which thin out, and linear between them.

    Returns the basis, (horizon, knots), and the steps from each knot to the next.
    """
    count = horizon if is_switched else min(horizon, max(_VARIABLES // inputs, _FEWEST_KNOTS))
    knots = knots_for(horizon, count)
    basis = np.transpose([np.interp(np.arange(horizon), knots, row) for row in np.eye(count)])
    return basis, np.diff(knots)
