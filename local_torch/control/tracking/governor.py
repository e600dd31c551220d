"""A reference governor, for a model that the plant has not borne out of late.

At rest, a gain that has changed shows as a load, or not at all. So `Track` aims only so far that
`GAIN_MARGIN` times the move would keep the limits, unless the plant has lately made moves of
about that size as the model said. While the plant surprises the model, it aims at no new ground.
"""

import numpy as np

from local_torch.checks import Array
from local_torch.control.mpc import Situation
from local_torch.estimation.health import Health
from local_torch.estimation.thresholds import GAIN_MARGIN, GATE
from local_torch.learning.changes import RECENT

_PROOF_LASTS = 200  # steps


def reach(situation: Situation) -> tuple[Array, Array] | None:
    """The lowest and the highest outputs to aim at for now."""
    problem, data = situation.problem, situation.model.data
    if problem.limits is None or (len(data) < _PROOF_LASTS and not data.loaded.any()):
        return None
    data = data[-_PROOF_LASTS:]
    missed = np.flatnonzero(data.loaded | np.isin(data.health, [Health.JUMP, Health.SPIKE]).any(1))
    dynamics, moves = situation.model.dynamics, data.next_states[missed.max(initial=0) :]
    noise = 2 * GATE * np.hypot(dynamics.noise_std, dynamics.sensor_std)
    travel = GAIN_MARGIN * np.maximum(np.ptp(moves, axis=0) - noise, 0)
    travel[list(problem.angles)] = np.inf
    now = situation.state[: problem.output_dim]
    room = np.array([now - problem.limits.low, problem.limits.high - now]) / GAIN_MARGIN
    if situation.is_surprised:
        lately = data.next_states[-RECENT:]
        room = np.minimum(room, [now - lately.min(0), lately.max(0) - now])
    below, above = np.maximum(room, travel)
    return now - below, now + above
