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
from local_torch.learning.fitter import Fitter
from local_torch.learning.readings import Readings
from local_torch.learning.screening import signatures
from local_torch.learning.screening.leave_one_out import NEGLIGIBLE
from local_torch.learning.sensor_noise import SensorNoise
from local_torch.posterior.posterior import Posterior

_ROUNDS_AFRESH, _ROUNDS_WARM = range(3, 13), range(1, 4)  # from the fewest to the most
_STEP = 0.7  # of the way to the smoothed values
_SETTLED = 0.5  # a change of the guesses, in their deviations
_FEWEST_WARM = 16  # readings of an output, below which the last fit is no guide
_SPIKE, _SPIKE_BESIDE_OTHERS, _PROOF = 2.5, 4.0, 6.0  # deviations
_MOST_SPIKES = 0.1  # a share of the readings
_CHUNK = 2048

# From the last fit and the data to a fit with the new count, scale and support.
Resized = Callable[[Fit, Data], Fit]


class Imputation:
    def __init__(self, fitter: Fitter, noise: SensorNoise, readings: Readings, holds: Array | None):
        self._fitter, self._noise, self._readings, self._holds = fitter, noise, readings, holds
        self._problem, self._missing = fitter.problem, readings.is_missing(holds)
        self.data, self.is_needed = readings.judged(holds), bool(self._missing.any())

    def guessed(self, last: Fit) -> Array | None:
        """A table for a `Fit` that could not be trained: by interpolation."""
        return self._interpolated(last, self._missing) if self.is_needed else None

    def completed(self, imputed: Array | None) -> Data:
        return self._fitter.completed(self._readings, imputed, self._holds)

    def _interpolated(self, last: Fit, missing: Array) -> Array:
        unknown = missing * np.square(last.point_scale[: missing.shape[1]])
        return np.stack([self._readings.interpolated(missing), unknown], axis=1)

    def fitted(
        self, last: Fit, usable: Array, efforts: list[Effort], resized: Resized, is_robust: bool
    ) -> Fit:
        """To the rows that are `usable`. If `is_robust`, a spike beside a gap counts as missing."""
        readings, missing = self._readings, self._missing.copy()
        borders_gap = np.zeros_like(missing)
        np.logical_or.at(borders_gap, readings.slots, missing[readings.slots].any(1, keepdims=True))
        suspects = borders_gap & ~missing & is_robust
        missing |= suspects & self._absurd()
        fit, scores = self._rounds(last, missing, usable, efforts, resized)
        # A model that has learnt a spike hardly misses it, so one that has not is the judge.
        while (spikes := self._spikes(scores, suspects & ~missing)).any():
            wary, scores = self._rounds(last, missing | spikes, usable, efforts, resized)
            if not (proven := spikes & (self._misses(wary) > _PROOF)).any():
                break
            fit, missing, suspects = wary, missing | proven, suspects & (proven | ~spikes)
            if (spikes & ~proven).any():
                fit, scores = self._rounds(last, missing, usable, efforts, resized)
            if ((missing & suspects).sum(0) > _MOST_SPIKES * suspects.sum(0) + 1).any():
                break
        return fit

    def _misses(self, fit: Fit) -> Array:
        """Of the guesses against the readings as told, in deviations."""
        assert fit.imputed is not None and fit.sensor is not None
        misses = self._problem.difference(self._readings.values, fit.imputed[:, 0])
        return np.abs(misses) / np.sqrt(fit.imputed[:, 1] + fit.sensor + 1e-300)

    def _absurd(self) -> Array:
        values, problem = self._readings.values, self._problem
        widths = 2 * problem.region.half_width[: problem.output_dim]
        widths[list(problem.angles)] = np.inf
        before, after = signatures.absurd_entries(values[:-1].T, values[1:].T, widths)
        return np.r_[before.T[:1], after.T]

    @staticmethod
    def _spikes(scores: Array, among: Array) -> Array:
        """A spike inflates the noise, so it is set against the other readings' scores."""
        found = np.zeros_like(among)
        for output in np.flatnonzero(among.sum(0) >= _FEWEST_WARM):
            own = np.where(among[:, output], scores[:, output], 0)
            usual = 1.48 * np.median(own[among[:, output]])
            least = max(_SPIKE, _SPIKE_BESIDE_OTHERS * usual, own.max() / 2)
            # The readings beside a spike miss as well.
            rows = np.flatnonzero(among[:, output])
            beside = np.maximum(np.r_[0, own[rows[:-1]]], np.r_[own[rows[1:]], 0])
            found[rows, output] = own[rows] > np.maximum(least, beside)
        return found

    def _rounds(
        self, last: Fit, missing: Array, usable: Array, efforts: list[Effort], resized: Resized
    ) -> tuple[Fit, Array]:
        """Also each reading's leave-one-out score, in deviations."""
        fitter, imputed = self._fitter, self._interpolated(last, missing)
        straight = imputed[:, 0].copy()

        def completed() -> Data:
            return replace(self.completed(imputed), usable=usable)

        def smooth(fit: Fit, posterior: Posterior, data: Data, step: float) -> tuple[float, Array]:
            changes, variances, scores = self._smoothed(fit, posterior, data, imputed, straight)
            imputed[:, 0] += step * changes * missing
            imputed[:, 1] = variances * missing
            return float(np.sqrt(np.mean((changes**2 / variances)[missing]))), scores

        is_warm = last.imputed is not None and max(efforts) == Effort.WARM
        guide, warm = None, [Effort.WARM] * len(efforts)
        if is_warm and last.imputed is not None and (~missing).sum(0).min() >= _FEWEST_WARM:
            seen = slice(len(last.imputed))
            is_kept = missing[seen] & (last.imputed[:, 1] > 0)
            imputed[seen, 0] = np.where(is_kept, last.imputed[:, 0], straight[seen])
            fit, data = last, completed()
            guide = fitter.posterior(
                last, fitter.prior(last.prior_values), last.trusted(data[: last.count])
            )
            smooth(last, guide, data, 1)
        else:
            initial = fitter.initial_fit()
            fit = replace(last, parameters=initial.parameters, sensor=None, support=None, count=0)
        rounds, data = _ROUNDS_AFRESH if guide is None else _ROUNDS_WARM, completed()
        for count in range(1, rounds.stop):
            fit = self._noise.guided(resized(fit, data), data, guide)
            is_thorough = count == rounds.start
            fit = fitter.trained(
                self._with_sensors(fit, data), data, efforts if is_thorough else warm
            )
            guide = fitter.posterior(fit, fitter.prior(fit.prior_values), data)
            change, scores = smooth(fit, guide, data, _STEP)
            data = completed()
            if count >= rounds.start and change < _SETTLED:
                break
        fit = replace(fit, imputed=imputed, holds=self._holds)
        return self._noise.guided(fit, data, guide), scores

    def _with_sensors(self, fit: Fit, data: Data) -> Fit:
        """Exact sensors cannot be told from noisy ones here, so their noise is always trained."""
        if fit.sensor is not None:
            return fit
        guess = np.mean(data.used.targets**2, axis=0) / 10
        guess = np.maximum(guess, np.square(1e-9 * fit.point_scale[: len(guess)]))
        return replace(fit, sensor=np.clip(guess, *self._fitter.sensor_limits(data)))

    def _smoothed(
        self, fit: Fit, posterior: Posterior, data: Data, imputed: Array, straight: Array
    ) -> tuple[Array, Array, Array]:
        """Per reading: its smoothed change, the variance of that, and its score."""
        fitter, used, is_read = self._fitter, data.used, imputed[:, 1] == 0
        prior, floor = fitter.prior(fit.prior_values), np.square(NEGLIGIBLE * fit.target_scale)
        parts = [
            (
                posterior.mean(points),
                fitter.slopes(prior, posterior, points),
                posterior.variance(points) + posterior.noise_at(points).T + floor,
            )
            for points in np.array_split(used.points, 1 + len(used) // _CHUNK)
        ]
        means, slopes, noise = map(np.concatenate, zip(*parts, strict=True))
        sensor = np.maximum(
            0 if fit.sensor is None else fit.sensor, 1e-3 * (posterior.noise + floor)
        )
        changes, variances = smoothed(
            self._readings.slots[data.usable],
            effects_of(slopes),
            finite(fitter.residuals(prior, used) - means),
            1 / noise,
            self._problem.difference(straight, imputed[:, 0]) * ~is_read,
            1 / np.where(is_read, sensor, np.square(fit.point_scale[: len(sensor)])),
        )
        return (
            changes,
            variances,
            np.abs(changes) / np.sqrt(np.maximum(sensor - variances, 1e-6 * sensor)),
        )
