"""The transitions that a sensor's fault has spoilt, from the health that the estimator recorded."""

import numpy as np

from local_torch.checks import Array
from local_torch.estimation.health import Health
from local_torch.learning.data import Data
from local_torch.learning.fit import Cause
from local_torch.learning.screening.signatures import spoilt_by


def false_readings(data: Data) -> Array:
    """(rows, outputs): whether a row ends in one.

    A fault is only proven some steps after it began. So the whole of a doubtful stretch counts if
    the sensor failed in it or recovered after it, or if it is stuck and the stretch goes on. So
    does any other doubtful reading of the very value at which the sensor then stood.
    """
    found = np.zeros(data.health.shape, dtype=bool)
    for output in np.flatnonzero((data.health >= Health.STUCK).any(0)):
        health = data.health[:, output]
        is_still = data.next_states[:, output] == data.points[:, output]
        doubtful = is_still | ((health > Health.OK) & (health < Health.RECOVERED))
        for first, end in np.flatnonzero(np.diff(doubtful, prepend=0, append=0)).reshape(-1, 2):
            is_open, spikes = end == len(data), np.flatnonzero(health[first:end] == Health.SPIKE)
            if len(spikes) and (health[first : first + spikes[0]] < Health.STOP).all():
                first += spikes[0]  # until then the plant was at rest
            found[first:end, output] = Health.FAILED in health[first:end] or (
                Health.STUCK in health[first:end] if is_open else health[end] == Health.RECOVERED
            )
        clipped_at = data.next_states[found[:, output] & is_still, output]
        found[:, output] |= doubtful & np.isin(data.next_states[:, output], clipped_at)
    return found


def sensor_faults(data: Data, lags: int) -> Array:
    """A `Cause` per row."""
    false = false_readings(data)
    lasts = false & (np.roll(false, 1, axis=0) | np.roll(false, -1, axis=0))
    frozen, spike = np.max(lasts, axis=1), np.max(false & ~lasts, axis=1)
    began_badly = spoilt_by((data.health == Health.RECOVERED).any(1), data, lags - 1)
    causes = {
        Cause.FROZEN: frozen,
        Cause.READING: spike,
        Cause.THAWING: spoilt_by(frozen, data, lags),
        Cause.SPOILT: spoilt_by(spike, data, lags) | began_badly,
        Cause.PENDING: _pending(data),
    }
    return np.select(list(causes.values()), list(causes)).astype(np.int8)


def _pending(data: Data) -> Array:
    """The last rows, while their doubt is open. Once learnt, a fault is what the model expects."""
    readings = data.next_states
    is_open = np.logical_and.accumulate((readings == readings[-1:])[::-1])[::-1]
    is_doubtful = (is_open & np.isin(data.health, (Health.STILL, Health.SPIKE))).any(0)
    is_doubtful = is_doubtful & (data.health[-1:] != Health.STOP)
    return np.max(is_open & is_doubtful, axis=1)
