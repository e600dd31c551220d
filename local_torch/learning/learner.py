"""One refit: which rows count, which points are kept, and which noise model they get."""

import warnings
from dataclasses import replace

import numpy as np

from local_torch.checks import Array
from local_torch.dynamics.region_points import reference_points
from local_torch.errors import FitWarning
from local_torch.gp.features import feature_scale
from local_torch.gp.training import FIT_ERRORS, Effort
from local_torch.learning.changes import RECENT, change_in
from local_torch.learning.data import Data
from local_torch.learning.fit import Cause, Fit
from local_torch.learning.fitter import Fitter
from local_torch.learning.missing.imputation import Imputation
from local_torch.learning.readings import Readings
from local_torch.learning.refits import Refits
from local_torch.learning.screening.screening import Screening
from local_torch.learning.screening.sensor_faults import sensor_faults
from local_torch.learning.sensor_noise import SensorNoise
from local_torch.posterior.selection import select_support
from local_torch.problem import Problem
from local_torch.settings import Settings

_CALM = 1 / 3  # of the size of the steps that the last hyperparameters were trained on


class Learner:
    def __init__(self, problem: Problem, settings: Settings) -> None:
        settings.check_against(problem)
        self.problem, self.settings = problem, settings
        self.fitter, self.refits = Fitter(problem, settings), Refits(settings)
        self.reference = reference_points(problem, settings)
        self._sensor_noise = SensorNoise(self.fitter)

    def refit(self, last: Fit, data: Data, innovations: Array | None = None) -> Fit:
        """`innovations` are those of the transitions since `last`, if they came one by one."""
        fit, since = self._refit(last, data, innovations), last.count
        while fit.causes is not None:
            if (change := change_in(self.fitter, fit, data, since, self._anew)) is None:
                break
            fresh = self.fitter.initial_fit() if change.adopted is None else change.old
            fresh = replace(fresh, failures=fit.failures, causes=None, support=None)
            fresh = replace(fresh, change=change.step, adopted=change.adopted)
            named, fit, since = fit.causes[: change.step], self._refit(fresh, data, None), 0
            if fit.causes is not None:
                fit.causes[: change.step] = named
        return fit

    def _anew(self, fit: Fit, data: Data) -> Fit:
        fresh = replace(fit, support=None, parameters=self.fitter.initial_fit().parameters)
        return self._fitted(fresh, data, [Effort.RESTART] * len(fit.parameters), at_once=True)

    def _refit(self, last: Fit, data: Data, innovations: Array | None) -> Fit:
        count, states = len(data), self.problem.output_dim
        first = max(self.refits.first(count, at_once=innovations is None), last.change)
        onsets = data.before_loads() & ~last.adopting(replace(data, usable=data.steps < 0)).usable
        data = replace(last, first=first).adopting(replace(data, usable=data.usable & ~onsets))
        ages = max(last.count - last.change, 0), count - last.change
        efforts = self.refits.efforts(*ages, innovations, states)

        readings, screens = Readings(self.problem, data), self.settings.robust
        holds = readings.holds() if screens else None
        imputation = Imputation(self.fitter, self._sensor_noise, readings, holds)
        try:
            if imputation.is_needed and data.usable.any():
                fit = self._imputed(last, imputation, efforts, innovations, screens)
            else:
                fresh = replace(last, imputed=imputation.guessed(last), holds=holds)

                def train(trusted: Data, thoroughly: bool) -> Fit:
                    if _needs_no_training(last, trusted):
                        support = self._support(last, trusted)
                        return self._unchanged(last, replace(fresh, support=support), trusted)
                    chosen = [Effort.THOROUGH] * states if thoroughly else efforts
                    return self._fitted(fresh, trusted, chosen, at_once=innovations is None)

                if screens:
                    screening = Screening(self.fitter, last, data, train)
                    fit = screening.fit(innovations, min(efforts) > Effort.WARM)
                else:
                    fit = train(data, False)
            if fit.causes is not None:
                fit.causes[onsets] = Cause.LOAD
            return replace(fit, first=first)
        except FIT_ERRORS as error:
            warnings.warn(
                f"the fit on {count} points failed ({error}); keeping the last good "
                "hyperparameters",
                FitWarning,
                stacklevel=2,
            )
        causes = None if last.causes is None else np.pad(last.causes, (0, count - last.count))
        failed = replace(last, failures=last.failures + 1, causes=causes, first=first)
        failed = replace(failed, imputed=imputation.guessed(last), holds=holds)
        data = failed.trusted(self.fitter.completed(readings, failed.imputed, holds))
        support = self._support(last, data)
        return self._unchanged(last, replace(failed, support=support), data)

    def _imputed(
        self,
        last: Fit,
        imputation: Imputation,
        efforts: list[Effort],
        innovations: Array | None,
        screens: bool,
    ) -> Fit:
        """The missing readings are guessed first, and the data are then screened as any others."""
        told, known = imputation.data, np.zeros(len(imputation.data), dtype=bool)
        if screens:
            known = sensor_faults(told, self.problem.lags) > 0
            known[: last.count] |= False if last.causes is None else last.causes > 0
        usable = told.usable & ~known if (told.usable & ~known).any() else told.usable
        for may_repeat in [innovations is None, False]:
            fit = imputation.fitted(last, usable, efforts, self._resized, screens)
            if not screens:
                break

            def train(trusted: Data, _: bool, fit: Fit = fit, usable: Array = usable) -> Fit:
                if np.array_equal(trusted.usable, usable):
                    return fit
                return self._fitted(fit, trusted, [Effort.WARM] * len(efforts), at_once=False)

            data = imputation.completed(fit.imputed)
            fit = Screening(self.fitter, last, data, train).fit(innovations, searching=False)
            trusted = fit.trusted(told).usable
            # The guesses were made by a model that had learnt what is now set aside.
            if not (may_repeat and trusted.any() and (usable & ~trusted).any()):
                break
            usable = trusted
        return fit

    def _resized(self, last: Fit, data: Data) -> Fit:
        scale, support = feature_scale(self.problem, data.used.points), self._support(last, data)
        return replace(last, count=len(data), point_scale=scale, support=support)

    def _fitted(self, last: Fit, data: Data, efforts: list[Effort], at_once: bool) -> Fit:
        """A fit to the usable rows of `data`."""
        used, budget = data.used, self.settings.max_points
        if not len(used):
            return self._unchanged(last, replace(last, support=None, stretches=None), data)
        if len(used) > budget and last.count < budget // 2:
            # The choice of points needs lengthscales, so get rough ones first.
            spaced = used[np.linspace(0, len(used) - 1, budget // 2).astype(int)]
            spaced = replace(spaced, steps=np.arange(len(spaced)), depths=0 * spaced.depths)
            rough = self.refits.efforts(last.count, len(spaced), None, self.problem.output_dim)
            last = replace(self._fitted(last, spaced, rough, True), count=0)
        fit = self._resized(last, data)
        return self._sensor_noise.trained(last, fit, data, efforts, at_once)

    def _unchanged(self, last: Fit, fit: Fit, data: Data) -> Fit:
        """`fit` for all of `data`, with the hyperparameters of `last`."""
        fit = replace(fit, count=len(data))
        return fit if fit.sensor is None else self._sensor_noise.continued(last, fit, data)

    def _support(self, last: Fit, data: Data) -> Array | None:
        """The points to keep, if not all."""
        rows, budget = np.flatnonzero(data.usable), self.settings.max_points
        if len(rows) <= budget:
            return None
        seen = int(np.searchsorted(rows, last.count))
        kept = np.arange(seen)
        if last.support is not None:
            kept = np.flatnonzero(np.isin(rows, last.support))
        if len(kept) + len(rows) - seen < budget:  # some were forgotten or set aside
            kept, seen = kept[:0], 0
        return rows[
            select_support(self.fitter.before_data(last), data.points[rows], kept, seen, budget)
        ]


def _needs_no_training(last: Fit, data: Data) -> bool:
    """Under a controller, the usable rows may be no news, or too calm to set hyperparameters."""
    used = data.used
    is_adopted = last.adopted is not None and len(used) > 0
    if is_adopted and (used.targets.std(0) < _CALM * last.target_scale).any():
        return True
    seen = last.trusted(data[: last.count]).used.steps
    return (
        bool(data[-RECENT:].surprising.any())
        and last.count > 0
        and np.array_equal(seen, used.steps)
    )
