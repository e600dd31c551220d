"""The leave-one-out test: how well a fit predicts each transition without having seen it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from local_torch.checks import Array
from local_torch.learning.data import Data
from local_torch.learning.fit import Fit
from local_torch.learning.fitter import Fitter, moments
from local_torch.posterior.extrapolation import Extrapolation, UnexcitedDirections
from local_torch.thresholds import GATE, NEGLIGIBLE

_MEDIAN_SCORE = ndtri(0.75)  # of Gaussian misses
_LONGEST_BURST = 3  # bad readings in a row


@dataclass(frozen=True)
class Sequel:
    false_readings: int  # after so many, the plant is where it would be without them; or 0
    is_followed: bool  # it went on from the reading instead


class LeaveOneOut:
    """Rows that the GPs were trained on are left out one at a time, in closed form.

    Other rows get the ordinary prediction. Each reading of a row adds its own variance, which is
    the sensor's or a guess's. That noise counts as white here, which errs on the side of trust.

    Attributes:
        data: completed by the fit's guesses.
        misses, std: (rows, outputs): measured less predicted, and its expected deviation.
        scores: (rows, outputs): `|misses| / std`, and 0 for a guess.
        is_odd: (rows,): whether any score is beyond the gate.
        noise: (outputs,): the deviation of a reading from the true next state's mean.
    """

    def __init__(self, fitter: Fitter, fit: Fit, data: Data) -> None:
        self._fitter, self.fit, self.data = fitter, fit, (data := fitter.completed(fit, data))
        self._prior, before = fitter.prior(fit.prior_values), fitter.before_data(fit)
        kept = fit.kept(data)[-fitter.settings.max_points :]
        band = fit.typical_band(data[: fit.count].used)
        shared = 0.0 if band is None else band[:, 0]
        before = replace(before, noise=before.noise + shared)
        residuals = fitter.residuals(self._prior, data)
        self._posterior = before.conditioned_on(kept.points, residuals[kept.steps], None)
        self._extrapolation = Extrapolation(
            unexcited=UnexcitedDirections.of(before.features, data.used.points)
        )
        self.remoteness = before.features.remoteness(data.points)
        self.noise = np.hypot(np.sqrt(before.noise), NEGLIGIBLE * fit.target_scale)

        self.misses, variance = np.empty((2, *residuals.shape))
        if len(others := np.setdiff1d(data.steps, kept.steps)):
            means, variance[others] = self._moments(data.points[others])
            self.misses[others] = residuals[others] - means
        self.misses[kept.steps], variance[kept.steps] = np.array(self._posterior.leave_one_out()).mT
        self._guessed = np.zeros((len(data), 1 + fitter.problem.lags, len(self.noise)))
        if data.imputed is not None:
            self._guessed = data.imputed
        if fit.sensor is not None:
            variance += np.maximum(
                self._carried(data.points, self._guessed + fit.sensor) - shared, 0
            )
        self.std = np.hypot(np.sqrt(variance), NEGLIGIBLE * fit.target_scale)
        self.scores = np.abs(self.misses) / self.std * data.is_read
        self.is_odd = self.scores.max(1) > GATE

    def _moments(self, points: Array) -> tuple[Array, Array]:
        (means, variance), features = moments(self._posterior, points), self._posterior.features
        unknown = self._extrapolation.variance(features(points), 0 * variance)
        return means, variance + unknown

    def _carried(self, points: Array, variances: Array) -> Array:
        """What the readings' variances, (rows, 1 + lags, outputs), add to those of the misses."""
        slopes = self._fitter.slopes(self._prior, self._posterior, points)
        return variances[:, 0] + np.matvec(slopes**2, variances[:, 1:].reshape(len(points), -1))

    @property
    def robust_scores(self) -> Array:
        """Against the median of the learnt rows' scores, since faults inflate the learnt noise."""
        counted = np.ma.masked_where(~(self.data.usable[:, None] & self.data.is_read), self.scores)
        usual = np.ma.median(counted, axis=0).filled(1) / _MEDIAN_SCORE
        return self.scores / np.clip(usual, 0.02, 1)

    def log_densities(self, std: Array | None = None) -> Array:
        """(rows,): of each row's true readings, but for a constant; by default under `self.std`."""
        std = self.std if std is None else std
        return -(((self.misses / std) ** 2 / 2 + np.log(std)) * self.data.is_read).sum(1)

    def sequel(self, row: int, odd: Array) -> Sequel:
        """What the next rows say of the reading that this one ends in, on the outputs `odd`.

        Predictions stand in for odd readings, until a reading bears them out or the burst is long.
        """
        data, problem = self.data, self._fitter.problem
        # Of the readings in the regressors, from the newest on: (lags, outputs).
        errors, doubts = np.zeros((2, problem.lags, problem.output_dim))
        miss, std, is_followed = self.misses[row], self.std[row], False
        for later in range(row + 1, min(row + 1 + _LONGEST_BURST, len(data))):
            if not data.depths[later]:
                break
            errors, doubts = np.r_[[miss * odd], errors[:-1]], np.r_[[std**2 * odd], doubts[:-1]]
            points, variances = data.points[[later, later]], self._guessed[[later]]
            points[1, : errors.size] -= errors.ravel()
            variances[0, 1:] += doubts
            with np.errstate(all="ignore"):
                means, variance = self._moments(points)
                misses = problem.difference(data.next_states[later], self._prior(points) + means)
                std = np.sqrt(variance[1] + self._carried(points[1:], variances)[0] + self.noise**2)
                as_read, as_predicted = (np.abs(misses) / std).max(1)
            if as_predicted < 4 and as_read > as_predicted + 4:
                return Sequel(later - row, False)
            is_followed |= later == row + 1 and as_predicted > as_read + 2
            if not min(as_read, as_predicted) > GATE:
                break
            miss, odd = misses[1], np.abs(misses[1]) > GATE * std
        return Sequel(0, bool(is_followed))
