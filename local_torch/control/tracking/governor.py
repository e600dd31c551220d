"""A reference governor, for a model that the plant has not borne out of late.

At rest, a gain that has changed shows as a load, or not at all. So `Track` aims only so far that
`GAIN_MARGIN` times the move would keep the limits, unless the plant has lately made moves of
about that size as the model said. While the plant surprises the model, it aims at no new ground.
"""

import numpy as np

from local_torch.checks import Array
from local_torch.control.mpc import Situation
from local_torch.estimation.health import Health
from local_torch.learning.changes import RECENT
from local_torch.thresholds import GAIN_MARGIN, GATE

_PROOF_LASTS = 200  # steps


def reach(situation: Situation) -> Array | None:
    """(2, quantities): the lowest and the highest values of the `output_bounds` to aim at."""
    problem, data = situation.problem, situation.model.data
    bounds, predictor = problem.output_bounds, situation.predictor
    if not problem.is_limited or (len(data) < _PROOF_LASTS and not data.loaded.any()):
        return None
    last = slice(-_PROOF_LASTS, None)
    is_wild = (data.health[last] == Health.JUMP) | (data.health[last] == Health.SPIKE)
    missed = np.flatnonzero(data.loaded[last] | is_wild.any(1))
    rows = np.concatenate([data.next_states[last], data.points[last, problem.regressors.size :]], 1)
    rows = np.concatenate([rows, rows[-1:]])
    rows[-1, : bounds.outputs] = predictor.state[: bounds.outputs]
    values = bounds.at(rows)
    values, now = values[:-1], values[-1]
    dynamics, weights = predictor.dynamics, np.abs(bounds.weights[:, : bounds.outputs])
    noise = 2 * GATE * weights @ np.hypot(dynamics.noise_std, dynamics.sensor_std)
    proven = values[missed[-1] if len(missed) else 0 :]
    travel = GAIN_MARGIN * np.maximum(proven.max(0) - proven.min(0) - noise, 0)
    for index in problem.angles:
        travel[index] = np.inf
    low, high = bounds.ends_at(predictor.elapsed)
    room = np.array([now - low, high - now]) / GAIN_MARGIN
    if situation.is_surprised:
        lately = values[-RECENT:]
        room = np.minimum(room, [now - lately.min(0), lately.max(0) - now])
    return now + np.maximum(room, travel) * [[-1], [1]]
