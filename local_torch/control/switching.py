"""Inputs with levels: a local search over switching sequences."""

from collections.abc import Callable

import numpy as np

from local_torch.checks import Array
from local_torch.control.prediction import Predictor

_ROUNDS = 8
_INSISTING = 0.4  # of a change, added to what is wanted, so that it wins over an input that stays


def best_switching(
    predictor: Predictor, starts: Array, best_of: Callable[[Array], int], is_thorough: bool
) -> Array:
    """The best plan, (steps, inputs), that single changes lead to from the best of `starts`.

    `best_of` gives the index of the first of the best plans. If `is_thorough`, which suits a cost
    that is cheap, a change may have any length.
    """
    levels = predictor.dynamics.problem.levels
    plans = predictor.admissible(np.r_[predictor.on_levels(starts), starts])
    best = plans[best_of(plans)]
    for _ in range(_ROUNDS):
        changed = [_changed(predictor, best, index, is_thorough) for index in levels]
        best = (plans := np.concatenate([best[None], *changed]))[chosen := best_of(plans)]
        if not chosen:
            break
    return best


def _changed(predictor: Predictor, plan: Array, index: int, is_thorough: bool) -> Array:
    """The admissible plans in which one input gets a pulse, or all its later switches move."""
    problem, steps = predictor.dynamics.problem, np.arange(len(plan))
    levels, hold = np.array(problem.levels[index]), problem.levels.holds[index]
    places = np.abs(plan[:, index, None] - levels).argmin(1)
    since, lengths, moved = steps - steps[:, None], np.union1d(1, hold), []
    if is_thorough:
        lengths = np.unique(np.r_[lengths, 2, hold + 2 ** np.arange(4), len(plan)])
        moved = [places[np.clip(steps + way * (since >= 0), 0, steps[-1])] for way in (-1, 1)]
    pulses = ((since >= 0) & (since < lengths[:, None, None])).reshape(-1, len(plan))
    tried = np.concatenate([places + pulses, places - pulses, *moved]).clip(0, len(levels) - 1)
    values = levels[tried[(tried != places).any(1)]]

    previous, locked = predictor.previous_input, predictor.locked
    before = values[:, :1] if previous is None else problem.levels.nearest(previous)[index]
    moves = np.diff(values, prepend=before + 0 * values[:, :1])
    is_allowed = np.ones(len(values), dtype=bool)
    if problem.max_input_change is not None:
        is_allowed &= np.abs(moves).max(1) <= problem.max_input_change[index] * (1 + 1e-9)
    if hold > 1:
        waiting = hold if previous is None else 0 if locked is None else locked[index]
        counts = np.cumsum(np.pad(moves != 0, [(0, 0), (hold, 0)]), axis=1)
        is_allowed &= (counts[:, hold:] - counts[:, :-hold]).max(1) <= 1
        is_allowed &= ~moves[:, :waiting].any(1)
    used, chosen = np.unique(values[is_allowed], return_inverse=True)
    rows = np.tile(plan, (len(used), 1, 1))
    rows[..., index] = used[:, None]
    if problem.input_bounds is None:
        return rows[chosen, steps]
    # Another input may have to make room.
    insisting, actuators = rows + _INSISTING * (rows - plan), problem.actuators
    rows = actuators.constrained(rows, insisting, predictor.elapsed + steps)
    is_bound = actuators.change is not None or actuators.has_holds
    return predictor.admissible(rows[chosen, steps]) if is_bound else rows[chosen, steps]
