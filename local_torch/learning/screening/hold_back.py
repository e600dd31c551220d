"""Between fits, a doubtful transition is held back until the next fit has screened it."""

import numpy as np

from local_torch.checks import Array
from local_torch.estimation.health import Health
from local_torch.estimation.thresholds import ABSURD, FEWEST_SCREENED
from local_torch.learning.data import Data
from local_torch.learning.fit import Fit
from local_torch.learning.screening.leave_one_out import NEGLIGIBLE
from local_torch.posterior.posterior import Posterior

FAR_OFF = 8.0  # deviations


def is_spoilt(data: Data, row: int, lags: int) -> bool:
    """Whether it holds a reading of a sensor that is stuck or has failed."""
    return bool((data.health[max(row + 1 - lags, 0) : row + 1] >= Health.STUCK).any())


def begins_standstill(data: Data, row: int) -> bool:
    """Whether it is the first to repeat a reading against the model. That may be clipped, too."""
    has_arrived = data.next_states[row - 1] != data.points[row - 1, : data.health.shape[1]]
    return bool((has_arrived & (data.health[row] == Health.STILL)).any())


def is_far_off(
    fit: Fit, posterior: Posterior, one: Data, residuals: Array, innovations: Array
) -> bool:
    """For one transition, by its `innovations`, (outputs,), in deviations."""
    if fit.causes is None or (np.abs(innovations) <= FAR_OFF).all():
        return False
    miss = np.abs(residuals - posterior.mean(one.points))[0]
    least = FAR_OFF * NEGLIGIBLE * fit.target_scale
    if posterior.extrapolation:
        extrapolation = posterior.extrapolation_variance(one.points, one.next_states)[0]
        least = np.maximum(least, FAR_OFF * np.sqrt(extrapolation))
    if fit.count < FEWEST_SCREENED:
        least = ABSURD * fit.point_scale[: len(miss)]
    return bool((~(np.abs(innovations) <= FAR_OFF) & ~(miss <= least)).any())
