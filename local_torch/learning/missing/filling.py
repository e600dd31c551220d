"""Between fits, a missing reading is filled in by the Kalman filter on the last fit's model."""

from dataclasses import dataclass, replace

import numpy as np

from local_torch.checks import Array
from local_torch.dynamics.dynamics import Dynamics
from local_torch.estimation import kalman
from local_torch.learning.readings import Readings


@dataclass(frozen=True)
class Filling:
    dynamics: Dynamics
    holds: Array | None
    imputed: Array | None  # see `Fit`; None until a reading is missing
    count: int  # of the transitions that it has been through
    estimate: kalman.Estimate | None = None  # after these, if the filter has followed them

    def extended(self, readings: Readings) -> "Filling":
        data, regressors = readings.data, readings.problem.regressors
        may_miss = self.holds is not None or (data.blank is not None and data.blank.any())
        if not may_miss or len(data) == self.count:
            return replace(self, count=len(data))
        missing, estimate = readings.is_missing(self.holds), self.estimate
        told = np.where(missing, np.nan, readings.values)
        unknown = missing * np.square(self.dynamics.scale[: regressors.outputs])
        imputed = np.stack([readings.values, unknown], axis=1)
        if self.imputed is not None:
            imputed[: len(self.imputed)] = self.imputed
        for row in range(self.count, len(data)):
            end, depth = readings.ends[row], data.depths[row]
            is_followed = estimate is not None and depth > 0
            if data.skipped[row] or not (is_followed or missing[end].any()):
                estimate = None
                continue
            if estimate is None or not is_followed:
                back = min(depth, kalman.MEMORY + regressors.span)
                inputs = data.points[row - back : row, regressors.size :]
                past = np.c_[told[end - 1 - back : end - 1], inputs]
                estimate = kalman.filtered(self.dynamics, past, told[end - 1])
            estimate = kalman.predict(self.dynamics, estimate, data.points[row, regressors.size :])
            estimate = kalman.update(self.dynamics, estimate, told[end], ~missing[end])
            variances = np.minimum(estimate.covariance.diagonal()[: told.shape[1]], unknown[end])
            imputed[end] = estimate.reading, np.maximum(variances, 1e-20 * unknown[end])
        return replace(self, imputed=imputed, count=len(data), estimate=estimate)
