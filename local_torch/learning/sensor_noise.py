"""Decides whether the sensors are noisy, and if so fits the GPs under their banded noise.

That noise depends on the model's slopes, and the model on the noise, so the two are found in
turns. Under `sensor_std="auto"` the sensors count as exact until the data show otherwise, and a
run with exact sensors is the same as one under `sensor_std=0`.
"""

from dataclasses import replace

import numpy as np

from local_torch.checks import Array
from local_torch.gp.sensors import unit_bands
from local_torch.gp.training import Effort
from local_torch.learning.data import Data
from local_torch.learning.fit import Fit
from local_torch.learning.fitter import Fitter
from local_torch.posterior.posterior import Posterior
from local_torch.thresholds import FEWEST_ROWS

_ALWAYS_TRIED = 32  # rows, from which every fit looks for shared noise that may be hidden
_SHARE, _SUSPICION = 0.7, 2.5  # a gain, in nats, from which a trial is worth its time
_PROOF = 5.0  # nats that the shared noise must explain, and go on explaining
_ROUNDS, _SETTLED = 5, 1.0  # at most; and the gain, in nats, below which a round is the last
_KEPT_SPEED = 0.8  # per step
_STRETCHES = 5

_Outcome = tuple[Fit, float]  # with the log likelihood of the data that it was trained on


class SensorNoise:
    def __init__(self, fitter: Fitter) -> None:
        self._fitter, self._known = fitter, fitter.known_sensor

    def trained(self, last: Fit, fit: Fit, data: Data, efforts: list[Effort], at_once: bool) -> Fit:
        """`fit` has the new count, scale and support, and all else as `last` has it."""
        if last.sensor is not None and not at_once and last.count:
            noisy, evidence = self._retrained(last, fit, data, efforts)
            if not self._is_in_doubt(noisy, evidence, data):
                return noisy
        white = replace(fit, sensor=None, slopes=None, stretches=None)
        white = self._fitter.trained(white, data, efforts)
        if self._known is not None and not self._known.any():
            return white
        is_certain = self._is_certain(data)
        plain = replace(white, stretches=self._stretches(fit, data))
        kept = plain.kept(data)
        if not is_certain and (kept.linked > 0).sum() < FEWEST_ROWS:
            return white
        guide = self._exact(plain, kept)
        # Several lags hide shared noise from `_looks_shared`, and so does a GP that traces the
        # noise, as it must if the process noise is given.
        may_hide = (
            self._fitter.problem.regressors.lags > 1 or self._fitter.settings.noise_std is not None
        )
        is_often = len(kept) >= _ALWAYS_TRIED
        is_due = at_once or (may_hide and (is_often or max(efforts) > Effort.WARM))
        if not (is_certain or is_due or self._looks_shared(plain, kept, guide)):
            return white
        noisy, evidence = self._trial(plain, data, guide, is_due)
        if is_certain:
            return noisy
        rival = max(self._unshared(noisy, kept), _evidence(guide))
        return noisy if evidence - rival > _PROOF else white

    def continued(self, last: Fit, fit: Fit, data: Data) -> Fit:
        """`fit`, with the slopes that the model of `last` has on all of `data`."""
        prior = self._fitter.prior(last.prior_values)
        return self.guided(fit, data, self._fitter.posterior(last, prior, data))

    def _retrained(self, last: Fit, fit: Fit, data: Data, efforts: list[Effort]) -> _Outcome:
        """With several lags, wrong slopes and the fit under their noise keep each other wrong."""
        tried = [self._rounds(self.continued(last, fit, data), data, efforts, 1)]
        if self._fitter.problem.regressors.lags > 1:
            fresh = _coasting(self._afresh(tried[0][0], data))
            tried.append(self._rounds(fresh, data, [Effort.WARM] * len(efforts), _ROUNDS))
        return max(tried, key=lambda outcome: outcome[1])

    def _afresh(self, fit: Fit, data: Data) -> Fit:
        """With the first hyperparameters, and the slopes of the prior model."""
        parameters = self._fitter.initial_fit().parameters
        return self.guided(replace(fit, parameters=parameters), data, None)

    def _is_certain(self, data: Data) -> bool:
        return self._known is not None or bool(self._fitter.sensor_limits(data)[0].any())

    def _is_in_doubt(self, noisy: Fit, evidence: float, data: Data) -> bool:
        """The evidence for true sensor noise grows with the data, and evidence by chance fades."""
        kept = noisy.kept(data)
        if data.imputed is not None or (kept.linked > 0).sum() < FEWEST_ROWS:
            return False
        return evidence - self._unshared(noisy, kept) < _PROOF and not self._is_certain(data)

    def _unshared(self, noisy: Fit, kept: Data) -> float:
        """The log likelihood if each transition had as much noise, but shared none of it."""
        return _evidence(self._exact(noisy, replace(kept, depths=0 * kept.depths)))

    def _trial(self, white: Fit, data: Data, guide: Posterior, afresh: bool) -> _Outcome:
        warm, (least, most) = [Effort.WARM] * len(guide.noise), self._fitter.sensor_limits(data)
        sensor = np.clip(guide.noise / 3, least, most)
        starts = [self.guided(replace(white, sensor=sensor), data, guide)]
        if afresh:
            sensor = np.clip(white.target_scale**2 / 10, least, most)
            starts.append(self._afresh(replace(white, sensor=sensor), data))
            if self._fitter.problem.regressors.lags > 1:
                starts.append(_coasting(starts[-1]))
        tried = [self._rounds(start, data, warm, 1) for start in starts]
        fit, evidence = max(tried, key=lambda outcome: outcome[1])
        if evidence < _evidence(guide) + _SETTLED and not least.any():
            return fit, evidence
        return self._rounds(fit, data, warm, _ROUNDS - 1 if afresh else 1, evidence)

    def _rounds(
        self, fit: Fit, data: Data, efforts: list[Effort], most: int, evidence: float = -np.inf
    ) -> _Outcome:
        for _ in range(most):
            fit = self._fitter.trained(fit, data, efforts)
            fit = self.continued(fit, fit, data)
            before, evidence = evidence, _evidence(self._exact(fit, fit.kept(data)))
            if evidence < before + _SETTLED:
                break
        return fit, evidence

    def guided(self, fit: Fit, data: Data, guide: Posterior | None) -> Fit:
        """`fit` with the slopes of the prior model plus `guide`, or of the prior model alone."""
        slopes = self._fitter.slopes(self._fitter.prior(fit.prior_values), guide, data.points)
        return replace(fit, slopes=slopes, stretches=self._stretches(fit, data))

    def _exact(self, fit: Fit, kept: Data) -> Posterior:
        return self._fitter.conditioned(fit, self._fitter.prior(fit.prior_values), kept, None)

    def _looks_shared(self, fit: Fit, kept: Data, white: Posterior) -> bool:
        """Whether the data become likelier if, untrained, the sensors take over the white noise."""
        slopes = self._fitter.slopes(self._fitter.prior(fit.prior_values), white, kept.points)
        own = np.einsum("ddtj->dtj", unit_bands(slopes, kept.linked))
        band = own * (_SHARE * white.noise / own[..., 0].mean(1))[:, None, None]
        targets = self._fitter.residuals(self._fitter.prior(fit.prior_values), kept)
        rest = replace(white, noise=(1 - _SHARE) * white.noise)
        shared = rest.conditioned_on(kept.points, targets, None, band)
        return bool(
            np.maximum(shared.factor.evidence - white.factor.evidence, 0).sum() > _SUSPICION
        )

    def _stretches(self, fit: Fit, data: Data) -> Array | None:
        """Scattered points share no readings, so take the runs that hold most of the support."""
        if fit.support is None:
            return None
        rows = np.flatnonzero(data.usable)
        run_of = np.arange(len(rows)) // (len(fit.support) // _STRETCHES)
        held = np.bincount(run_of, np.isin(rows, fit.support))
        return rows[np.isin(run_of, np.argsort(-held, kind="stable")[:_STRETCHES])]


def _coasting(fit: Fit) -> Fit:
    """With the slopes of outputs that keep most of their speed.

    Where the steps are smaller than the noise, no other start finds that they do.
    """
    assert fit.slopes is not None
    outputs, readings = fit.slopes.shape[1:]
    speeds = np.eye(outputs, readings) - np.eye(outputs, readings, outputs)
    return replace(fit, slopes=fit.slopes + _KEPT_SPEED * speeds)


def _evidence(posterior: Posterior) -> float:
    return float(posterior.factor.evidence.sum())
