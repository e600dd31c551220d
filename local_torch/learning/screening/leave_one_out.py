"""The leave-one-out test: how well a fit predicts each transition without having seen it."""

from dataclasses import replace

import numpy as np

from local_torch.checks import Array
from local_torch.learning.data import Data
from local_torch.learning.fit import Fit
from local_torch.learning.fitter import Fitter
from local_torch.posterior.extrapolation import Extrapolation, UnexcitedDirections

# Of an output's usual change. A smaller miss is no fault, however exact the rest.
NEGLIGIBLE = 2e-3
_CHUNK = 2048


class LeaveOneOut:
    """Rows that the GPs were trained on are left out one at a time, in closed form.

    Other rows get the ordinary prediction. The sensors' noise counts as white here, which errs on
    the side of trust.

    Attributes:
        misses, std: (rows, outputs): measured less predicted, and its expected deviation.
        scores: (rows, outputs): `|misses| / std`.
        noise: (outputs,): the deviation of a reading from the true next state's mean.
    """

    def __init__(self, fitter: Fitter, fit: Fit, data: Data) -> None:
        self._fitter, self.fit, self._data = fitter, fit, data
        self._prior, kept = fitter.prior(fit.prior_values), fit.kept(data)
        kept = kept[-fitter.settings.max_points :]
        before = fitter.before_data(fit)
        self.features = before.features
        band = fit.typical_band(data[: fit.count].used)
        self._shared = np.zeros_like(before.noise) if band is None else band[:, 0]
        before = replace(before, noise=before.noise + self._shared)
        residuals = fitter.residuals(self._prior, data)
        self._posterior = before.conditioned_on(kept.points, residuals[kept.steps], None)
        self._extrapolation = Extrapolation(
            unexcited=UnexcitedDirections.of(before.features, data.used.points)
        )
        self.noise = np.hypot(np.sqrt(before.noise), NEGLIGIBLE * fit.target_scale)

        self.misses, variance = np.empty((2, *residuals.shape))
        others = np.setdiff1d(data.steps, kept.steps)
        for rows in np.array_split(others, 1 + len(others) // _CHUNK) if len(others) else []:
            self.misses[rows] = residuals[rows] - self._posterior.mean(data.points[rows])
            variance[rows] = self._variance(data.points[rows])
        self.misses[kept.steps], variance[kept.steps] = np.array(self._posterior.leave_one_out()).mT
        if fit.sensor is not None:
            for rows in np.array_split(data.steps, 1 + len(data) // _CHUNK):
                shared = self._carried(data.points[rows], np.tile(fit.sensor, fitter.problem.lags))
                variance[rows] += np.maximum(shared + fit.sensor - self._shared, 0)
        self.std = np.hypot(np.sqrt(variance), NEGLIGIBLE * fit.target_scale)
        self.scores = np.abs(self.misses) / self.std

    def _variance(self, points: Array) -> Array:
        posterior = self._posterior
        variance = posterior.variance(points) + posterior.noise_at(points).T
        return self._extrapolation.variance(posterior.features(points), 0 * variance) + variance

    def _carried(self, points: Array, variances: Array) -> Array:
        """`slopes**2 @ variances`: what noise in the first regressors adds to the next readings."""
        slopes = self._fitter.slopes(self._prior, self._posterior, points)
        return np.matvec(slopes[..., : variances.shape[-1]] ** 2, variances)

    @property
    def log_densities(self) -> Array:
        """(rows,): the log predictive density of each row, but for a constant."""
        return -(self.scores**2 / 2 + np.log(self.std)).sum(1)

    def sequel(self, row: int, odd: Array) -> str:
        """What the next row says of the reading that this one ends in, on the outputs `odd`.

        "returns" if the plant went on as if from the prediction, "follows" if from the reading.
        """
        data, problem = self._data, self._fitter.problem
        if row + 1 == len(data) or not data.depths[row + 1]:
            return "unknown"
        raw = data.points[row + 1]
        mended = raw.copy()
        mended[: problem.output_dim] -= self.misses[row] * odd
        points = np.array([raw, mended])
        with np.errstate(all="ignore"):
            predicted = self._prior(points) + self._posterior.mean(points)
            carried = self._carried(points[1:], self.std[row] ** 2 * odd)[0]
            std = np.sqrt(self._variance(points[1:])[0] + carried + self.noise**2)
            off = (np.abs(problem.difference(data.next_states[row + 1], predicted)) / std).max(1)
        if off[1] < 4 and off[0] > off[1] + 4:
            return "returns"
        return "follows" if off[1] > off[0] + 2 else "unknown"
