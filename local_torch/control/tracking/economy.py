"""What is done with inputs to spare: a second plan, which must serve the outputs as the first does.

    minimise     _TARGET sum (u_t - targets_t)**2 + _PRICE sum prices_t u_t + the cost of the moves
    subject to   the first plan's readings, for an output with a setpoint
                 the zone, widened to the first plan's readings, for an output with a zone

The inputs count in half widths of the region, and the prices in their mean over the horizon.
"""

import numpy as np

from local_torch.checks import Array
from local_torch.control.costs import Objective, Prices, Zone, input_units, squares_with_moves
from local_torch.control.mpc import Situation
from local_torch.problem.goal import Goal
from local_torch.problem.schedules import from_step

_TARGET, _PRICE = 0.01, 0.1  # against a move weight, which is 0.1 by default
_STIFF = 1e3  # the weight of a departure from those readings


def economy(
    situation: Situation, goal: Goal, zone: Array, paths: Array, move_weights: Array
) -> Objective:
    """`zone`, (horizon, 2, outputs), and `paths`, (plans, horizon, outputs), follow each input.

    The paths are the first plan's and any last second one's. The zone is widened only where both
    leave it: the first plan gives a little for smaller moves, and would give again at each step.
    """
    predictor, (horizon, outputs), readings = situation.predictor, paths.shape[1:], paths[0]
    problem, units = situation.problem, input_units(predictor.dynamics)
    stiff = _STIFF / predictor.dynamics.scale[:outputs] ** 2
    low, high = zone.swapaxes(0, 1)
    aims = np.c_[
        np.where(low == high, readings, np.nan), from_step(goal.targets, situation.step, horizon)
    ]
    weights = np.r_[stiff, _TARGET * problem.adjustable / units**2]
    prices = from_step(goal.prices, situation.step, horizon)
    prices = _PRICE * prices / (np.abs(prices * units).max(1).mean() or 1.0)
    terms = [
        squares_with_moves(predictor, aims, weights, move_weights),
        Prices(np.pad(prices, [(0, 0), (outputs, problem.input_dim)])),
    ]
    if not goal.has_zones:
        return Objective(problem.regressors, terms)
    widened = [np.minimum(low, paths.max(0)), np.maximum(high, paths.min(0))]
    ends = np.where(low < high, widened, [[[-np.inf]], [[np.inf]]])
    return Objective(problem.regressors, terms, Zone(ends, stiff))
