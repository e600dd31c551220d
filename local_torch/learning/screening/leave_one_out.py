"""The leave-one-out test: how well a fit predicts each transition without having seen it."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from local_torch.checks import Array
from local_torch.estimation.thresholds import GATE, NEGLIGIBLE
from local_torch.learning.data import Data
from local_torch.learning.fit import Fit
from local_torch.learning.fitter import Fitter, moments
from local_torch.posterior.extrapolation import Extrapolation, UnexcitedDirections

_MEDIAN_SCORE = ndtri(0.75)  # of Gaussian misses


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

    def sequel(self, row: int, odd: Array) -> str:
        """What the next row says of the reading that this one ends in, on the outputs `odd`.

        "returns" if the plant went on as if from the prediction, "follows" if from the reading.
        """
        data, problem = self.data, self._fitter.problem
        if row + 1 == len(data) or not data.depths[row + 1]:
            return "unknown"
        raw = data.points[row + 1]
        mended = raw.copy()
        mended[: problem.output_dim] -= self.misses[row] * odd
        points = np.array([raw, mended])
        with np.errstate(all="ignore"):
            means, variance = self._moments(points)
            predicted, variances = self._prior(points) + means, self._guessed[[row + 1]]
            variances[0, 1] += self.std[row] ** 2 * odd
            std = np.sqrt(variance[1] + self._carried(points[1:], variances)[0] + self.noise**2)
            off = (np.abs(problem.difference(data.next_states[row + 1], predicted)) / std).max(1)
        if off[1] < 4 and off[0] > off[1] + 4:
            return "returns"
        return "follows" if off[1] > off[0] + 2 else "unknown"
