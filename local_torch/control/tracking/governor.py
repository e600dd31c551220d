"""A reference governor, for a model that the plant has not borne out of late.

At rest, a gain that has changed shows as a load, or not at all. So `Track` aims only so far that
`_GAIN_MARGIN` times the move would keep the limits, unless the plant has lately made moves of
about that size as the model said.
"""

import numpy as np

from local_torch.checks import Array
from local_torch.control.mpc import Situation
from local_torch.estimation.health import Health
from local_torch.estimation.thresholds import GATE

_GAIN_MARGIN = 3.0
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
    travel = _GAIN_MARGIN * np.maximum(np.ptp(moves, axis=0) - noise, 0)
    travel[list(problem.angles)] = np.inf
    now = situation.state[: problem.output_dim]
    gaps = np.array([now - problem.limits.low, problem.limits.high - now])
    # What looks like a spike may be the last move, at a larger gain.
    below, above = np.maximum(0 if situation.has_spiked else gaps / _GAIN_MARGIN, [travel] * 2)
    return now - below, now + above
