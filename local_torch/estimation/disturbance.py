"""The disturbance estimate for offset-free control: a constant d in `y' = F(x, u) + d`.

It is the mean of the last one-step errors, over the longest of a few spans that agrees with the
shorter ones. So it is quick after a step in the load, and calm at rest.
"""

from dataclasses import dataclass

import numpy as np

from local_torch.checks import Array
from local_torch.dynamics.dynamics import Dynamics

SPANS = (3, 6, 16)
_DEVIATIONS = 4.0
_KNOWN = 4.0  # the model knows a place where its variance is below so many times the noise's


@dataclass(frozen=True)
class Disturbance:
    offset: Array  # (outputs,)
    std: Array
    # Whether it contradicts the earlier data. A GP would learn such steps as a false input gain.
    is_load: bool


@np.errstate(all="ignore")
def estimate_disturbance(
    dynamics: Dynamics, points: Array, readings: Array, last: Disturbance | None
) -> Disturbance | None:
    """From the latest transitions: their points, (rows, width), and the readings that followed."""
    if len(points) < SPANS[0]:
        return last
    problem, process, sensor = dynamics.problem, dynamics.noise_std**2, dynamics.sensor_std**2
    misses = problem.difference(readings, dynamics.step(points)[:, : problem.output_dim])
    misses, single = np.nan_to_num(misses, posinf=0, neginf=0), np.sqrt(process + 2 * sensor)
    # A median first, so that a push is no load.
    offset, std = np.median(misses[-SPANS[0] :], axis=0), 0.7 * single
    agrees = np.ones(problem.output_dim, dtype=bool)
    low, high = offset - _DEVIATIONS * std, offset + _DEVIATIONS * std
    for span in sorted({min(span, len(misses)) for span in SPANS[1:]}):
        usual, reach = np.median(misses[-span:], axis=0), 1.5 * _DEVIATIONS * single
        mean = np.clip(misses[-span:], usual - reach, usual + reach).mean(0)
        agrees &= (low <= mean) & (mean <= high)
        # In a mean, the sensors' noise cancels but for the two ends and the plant's decay.
        spread = np.sqrt((process + 0.1 * sensor) / span + 2 * sensor / span**2)
        offset, std = np.where(agrees, mean, offset), np.where(agrees, spread, std)
        low = np.maximum(low, mean - _DEVIATIONS * spread)
        high = np.minimum(high, mean + _DEVIATIONS * spread)
    unsure = dynamics.variance(points[-SPANS[0] :]).mean(0)
    is_certain = np.abs(offset) > _DEVIATIONS * np.sqrt(std**2 + unsure)
    is_known = is_certain & (unsure < _KNOWN * single**2)
    was_load = last is not None and last.is_load
    return Disturbance(offset, std, bool(is_known.any() or (was_load and is_certain.any())))
