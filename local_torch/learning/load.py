"""The model that a controller uses if an unmeasured load has wandered while the data were taken.

    y' = f(z) + g(z) + d(t) + w        cov(d(s), d(t)) = variance exp(-|s - t| / LOAD_LASTS)

A fit without d takes it for curvature or for noise. That serves an explorer, whose margins must
hold the load anyway. A controller estimates d itself, and would move against the false curvature.
"""

from dataclasses import dataclass, replace

import numpy as np

from local_torch.checks import Array
from local_torch.dynamics.dynamics import Dynamics
from local_torch.estimation.disturbance import LOAD_LASTS
from local_torch.gp.training import FIT_ERRORS, Effort
from local_torch.learning.data import Data
from local_torch.learning.fit import Fit
from local_torch.learning.fitter import Fitter
from local_torch.learning.wandering import beside, evidence, rough
from local_torch.posterior.caution import cautious_prior
from local_torch.posterior.posterior import Posterior
from local_torch.thresholds import CLEARLY, NEGLIGIBLE, PROOF

_ROUNDS = 3


@dataclass(frozen=True)
class WanderingLoad:
    fitter: Fitter
    fit: Fit  # with the hyperparameters that were trained beside the load
    variance: Array  # (outputs,): of d, and 0 where there is none

    @staticmethod
    def of(fitter: Fitter, fit: Fit, data: Data) -> "WanderingLoad | None":
        """In the data of `fit`. The GPs and the load's variance are trained in turns, afresh.

        A slow output is itself a function of time, so a curve may explain a load as well as the
        load does. A load that is proven beside the new GPs counts unless `fit` is clearly better.
        """
        data = fit.trusted(fitter.seen_by(fit, data))
        rows = fit.kept(data)
        if not fitter.settings.robust or fitter.physics is not None or len(rows) < 2 * LOAD_LASTS:
            return None
        kernel, outputs = rough(rows.steps), range(len(fit.parameters))
        plain = _exact(fitter, fit, rows)
        trial = replace(fit, parameters=fitter.initial_fit().parameters)
        if fit.sensor is None and fitter.known_sensor is None:
            # The two correlate neighbouring steps in opposite ways, and so hide each other.
            slopes = fitter.slopes(fitter.prior(None), plain, data.points)
            trial = replace(trial, sensor=plain.noise / 3, slopes=slopes)
        variance = np.maximum([evidence(plain.factor, i, kernel)[1] for i in outputs], plain.noise)
        for _ in range(_ROUNDS):
            try:
                trial = fitter.trained(trial, data, [Effort.WARM for _ in outputs], variance)
            except FIT_ERRORS:
                return None
            factor = _exact(fitter, trial, rows).factor
            nats, variance = np.transpose([evidence(factor, i, kernel) for i in outputs])
            has_load = nats - [evidence(factor, i, 0 * kernel)[0] for i in outputs] > PROOF
            has_load &= variance > (NEGLIGIBLE * fit.target_scale) ** 2
            if not has_load.any():
                return None
        loaded = beside(factor, np.multiply.outer(variance, kernel))
        has_load &= loaded.evidence > plain.factor.evidence - CLEARLY
        found = WanderingLoad(fitter, _mixed(has_load, trial, fit), variance * has_load)
        return found if has_load.any() else None

    def dynamics(self, plain: Dynamics, data: Data) -> Dynamics:
        """In place of `plain`, on the rows of the fit and those of `data` that came after it."""
        fitter = self.fitter
        fit = replace(self.fit, slopes=fitter.slopes(plain.prior, plain.posterior, data.points))
        rows = data[np.r_[fit.kept(data[: fit.count]).steps, data[fit.count :].used.steps]]
        kernels, band = np.multiply.outer(self.variance, rough(rows.steps)), fit.band(rows)

        def given_rows(prior: Posterior) -> Posterior:
            posterior = prior.conditioned_on(rows.points, rows.targets, None, band)
            return replace(posterior, factor=beside(posterior.factor, kernels))

        prior, is_known = fitter.before_data(fit), fitter.settings.noise_std is not None
        posterior = replace(
            given_rows(prior),
            cautious=given_rows(cautious_prior(prior, rows.points, band, is_known)),
            typical_band=fit.typical_band(rows),
            extrapolation=plain.posterior.extrapolation,
            load=self.variance,
        )
        std = plain.sensor_std if fit.sensor is None else np.sqrt(fit.sensor)
        return replace(plain, posterior=posterior, sensor_std=std)


def _exact(fitter: Fitter, fit: Fit, rows: Data) -> Posterior:
    return fitter.conditioned(fit, fitter.prior(None), rows, None)


def _mixed(is_new: Array, new: Fit, old: Fit) -> Fit:
    """Per output."""
    sensor = new.sensor
    if sensor is not None:
        sensor = np.where(is_new, sensor, 0 if old.sensor is None else old.sensor)
    parameters = np.where(is_new[:, None], new.parameters, old.parameters)
    scale = np.where(is_new, new.target_scale, old.target_scale)
    return replace(old, parameters=parameters, target_scale=scale, sensor=sensor)
