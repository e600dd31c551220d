"""Fits the GPs where readings are missing.

A missing reading is a guess with a large variance in the banded noise. The guess only says where
the model is linearised. So training the GPs and smoothing the guesses take turns, which for one
output is the Gauss-Newton method.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from local_torch.checks import Array, finite
from local_torch.estimation.smoother import smoothed
from local_torch.gp.sensors import effects_of
from local_torch.gp.training import Effort
from local_torch.learning.data import Data
from local_torch.learning.fit import Fit
from local_torch.learning.fitter import Fitter, moments
from local_torch.learning.readings import Readings
from local_torch.learning.refits import FIRST_RESTART
from local_torch.learning.sensor_noise import SensorNoise
from local_torch.posterior.posterior import Posterior
from local_torch.thresholds import NEGLIGIBLE

_ROUNDS_AFRESH, _ROUNDS_WARM = range(3, 13), range(1, 4)  # from the fewest to the most
_STEP = 0.7  # of the way to the smoothed values
_SETTLED = 0.5  # a change of the guesses, in their deviations


class Imputation:
    """`data` are completed by the last readings. The rows `aside` may end in false ones."""

    def __init__(self, fitter: Fitter, data: Data, aside: Array) -> None:
        self._fitter, self._noise, self._data = fitter, SensorNoise(fitter), data
        self._readings = readings = Readings(fitter.problem, data)
        self._is_false = np.zeros(readings.values.shape, dtype=bool)
        self._is_false[readings.ends[aside]] = True

    def fitted(
        self, last: Fit, fit: Fit, efforts: list[Effort], resized: Callable[[Fit, Data], Fit]
    ) -> Fit:
        """`fit` is `last` with the new holds. `resized` renews count, scale and support."""
        fitter, readings = self._fitter, self._readings
        missing = readings.is_missing(fit.holds)
        straight = np.where(
            missing, readings.interpolated(missing | self._is_false), readings.values
        )
        imputed = last.guesses(straight, missing)
        fit = replace(fit, imputed=imputed)  # which `smooth` changes in place

        def smooth(model: Fit, posterior: Posterior, step: float) -> float:
            data = fitter.completed(fit, self._data)
            changes, variances = self._smoothed(model, posterior, data, imputed, straight)
            imputed[:, 0] += step * changes * missing
            imputed[:, 1] = variances * missing
            return float(np.sqrt(np.mean((changes**2 / variances)[missing])))

        guide, warm = None, [Effort.WARM] * len(efforts)
        is_warm = max(efforts) == Effort.WARM and (~missing).sum(0).min() >= FIRST_RESTART
        if is_warm and last.imputed is not None:
            seen = slice(len(last.imputed))
            is_kept = missing[seen] & (last.imputed[:, 1] > 0)
            imputed[seen, 0] = np.where(is_kept, last.imputed[:, 0], straight[seen])
            before = last.trusted(fitter.completed(fit, self._data)[: last.count])
            guide = fitter.posterior(last, fitter.prior(last.prior_values), before)
            smooth(last, guide, 1)
        else:
            initial = fitter.initial_fit().parameters
            fit = replace(fit, parameters=initial, sensor=None, support=None, count=0)
        rounds = _ROUNDS_AFRESH if guide is None else _ROUNDS_WARM
        for count in range(1, rounds.stop):
            data = fitter.completed(fit, self._data)
            fit = self._with_sensors(self._noise.guided(resized(fit, data), data, guide), data)
            fit = fitter.trained(fit, data, efforts if count == rounds.start else warm)
            guide = fitter.posterior(fit, fitter.prior(fit.prior_values), data)
            if smooth(fit, guide, _STEP) < _SETTLED and count >= rounds.start:
                break
        return self._noise.guided(fit, fitter.completed(fit, self._data), guide)

    def _with_sensors(self, fit: Fit, data: Data) -> Fit:
        """Exact sensors cannot be told from noisy ones here, so their noise is always trained."""
        if fit.sensor is not None:
            return fit
        guess = np.mean(data.used.targets**2, axis=0) / 10
        guess = np.maximum(guess, np.square(1e-9 * fit.point_scale[: len(guess)]))
        return replace(fit, sensor=np.clip(guess, *self._fitter.sensor_limits(data)))

    def _smoothed(
        self, fit: Fit, posterior: Posterior, data: Data, imputed: Array, straight: Array
    ) -> tuple[Array, Array]:
        """Per reading: its smoothed change, and the variance of that."""
        fitter, used, is_read = self._fitter, data.used, imputed[:, 1] == 0
        prior, floor = fitter.prior(fit.prior_values), np.square(NEGLIGIBLE * fit.target_scale)
        means, variances = moments(posterior, used.points)
        sensor = np.maximum(
            0 if fit.sensor is None else fit.sensor, 1e-3 * (posterior.noise + floor)
        )
        return smoothed(
            self._readings.slots[data.usable],
            effects_of(fitter.slopes(prior, posterior, used.points)),
            finite(fitter.residuals(prior, used) - means),
            1 / (variances + floor),
            fitter.problem.difference(straight, imputed[:, 0]) * ~is_read,
            1 / np.where(is_read, sensor, np.square(fit.point_scale[: len(sensor)])),
        )
