"""Finds the step at which the plant has changed."""

from dataclasses import dataclass, replace

import numpy as np

from local_torch.checks import Array
from local_torch.gp.training import FIT_ERRORS, Effort
from local_torch.learning.data import Data
from local_torch.learning.fit import Fit
from local_torch.learning.fitter import Fitter
from local_torch.posterior.factors import ExactFactor
from local_torch.posterior.posterior import Posterior

_FEWEST_ROWS, _MOST_ROWS, _SETTLING = 40, 400, 10
_SPLITS = 24
_SUSPICION = 6.0  # deviations of a chi-square variable, from which a change is worth two fits
_OFF = 3.0  # deviations, by which the old plant must miss the new one in the median


@dataclass(frozen=True)
class Change:
    """Evidence that the plant changed at `step`."""

    output: int
    step: int


def change_in(fitter: Fitter, fit: Fit, data: Data, least_nats: float) -> Change | None:
    rows = data.used
    rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), _MOST_ROWS)).astype(int)]
    factor = _exact(fitter, fit, rows).factor
    change = _likeliest_change(rows, factor)
    is_proven = change and _nats_for(change, fitter, fit, data, rows, factor) > least_nats
    return change if is_proven else None


def _exact(fitter: Fitter, fit: Fit, rows: Data) -> Posterior:
    return fitter.conditioned(fit, fitter.prior(fit.prior_values), rows, None)


def _left(regressors: Array, residuals: Array) -> Array:
    rest = residuals - regressors @ np.linalg.lstsq(regressors, residuals, rcond=1e-7)[0]
    return np.square(rest).sum(0)


def _likeliest_change(rows: Data, factor: ExactFactor) -> Change | None:
    """The step from which on an added affine term would make the data likeliest.

    The residuals alone may show nothing, since a GP can learn both plants by heart.
    """
    basis = np.c_[np.ones(len(rows)), factor.support]
    width, last = basis.shape[1], len(rows) - _SETTLING

    def explained(split: int) -> Array:
        whitened = factor.whitener[:, split:, split:] @ basis[split:]
        pairs = zip(whitened, factor.weights[:, split:], strict=True)
        return np.array([values @ values - _left(columns, values) for columns, values in pairs])

    def best_of(splits: Array) -> int:
        return int(min(splits, key=lambda split: -explained(split).max()))

    first, gap = _FEWEST_ROWS // 2, len(rows) // _SPLITS + 1
    split = best_of(np.r_[first:last:gap, last])
    if explained(split).max() < width + _SUSPICION * np.sqrt(2 * width):
        return None
    split = best_of(np.arange(max(split - gap, first), min(split + gap, last) + 1))
    return Change(int(explained(split).argmax()), int(rows.steps[split]))


def _nats_for(
    change: Change, fitter: Fitter, fit: Fit, data: Data, rows: Data, whole: ExactFactor
) -> float:
    """By how much two models explain the rows better than one; 0 unless the two disagree."""
    fresh = replace(fit, support=None, stretches=None, parameters=fitter.initial_fit().parameters)
    efforts, output = [Effort.RESTART] * len(fit.parameters), change.output
    parts = [rows[rows.steps < change.step], rows[rows.steps >= change.step]]
    try:
        fits = [
            fitter.trained(fresh, replace(data, usable=np.isin(data.steps, part.steps)), efforts)
            for part in parts
        ]
    except FIT_ERRORS:
        return 0.0
    posteriors = [_exact(fitter, *pair) for pair in zip(fits, parts, strict=True)]
    gain = sum(posterior.factor.evidence for posterior in posteriors) - whole.evidence
    old, new = posteriors[0], parts[1]
    misses = fitter.residuals(fitter.prior(fits[0].prior_values), new) - old.mean(new.points)
    variance = old.variance(new.points) + old.noise_at(new.points).T
    if (band := fits[0].band(new)) is not None:
        variance = variance + band[..., 0].T
    off = np.median(np.abs(misses / np.sqrt(variance))[:, output])
    return float(gain[output]) if off > _OFF else 0.0
