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
from local_torch.learning.imputation import Imputation
from local_torch.learning.readings import Readings
from local_torch.learning.refits import Refits
from local_torch.learning.screening.screening import Screening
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

    def refit(
        self, last: Fit, data: Data, innovations: Array | None = None, warns: bool = True
    ) -> Fit:
        """`innovations` are those of the transitions since `last`, if they came one by one."""
        fit, since = self._refit(last, data, innovations, warns), last.count
        while fit.causes is not None:
            if (change := change_in(self.fitter, fit, data, since, self._anew)) is None:
                break
            fresh = self.fitter.initial_fit() if change.adopted is None else change.old
            fresh = replace(fresh, failures=fit.failures, causes=None, support=None)
            fresh = replace(fresh, change=change.step, adopted=change.adopted)
            named, fit, since = fit.causes[: change.step], self._refit(fresh, data, None, warns), 0
            if fit.causes is not None:
                fit.causes[: change.step] = named
        return fit

    def _anew(self, fit: Fit, data: Data) -> Fit:
        fresh = replace(fit, support=None, parameters=self.fitter.initial_fit().parameters)
        return self._fitted(fresh, data, [Effort.RESTART] * len(fit.parameters), at_once=True)

    def _refit(self, last: Fit, data: Data, innovations: Array | None, warns: bool) -> Fit:
        count, states = len(data), self.problem.output_dim
        first = max(self.refits.first(count, at_once=innovations is None), last.change)
        onsets = data.before_loads() & ~last.adopting(replace(data, usable=data.steps < 0)).usable
        data = replace(last, first=first).adopting(replace(data, usable=data.usable & ~onsets))
        ages = max(last.count - last.change, 0), count - last.change
        efforts = self.refits.efforts(*ages, innovations, states)

        holds = Readings(self.problem, data).holds() if self.settings.robust else None
        fresh = replace(last, imputed=None, holds=holds, first=first)
        data = self.fitter.completed(fresh, data)

        def train(trusted: Data, thoroughly: bool) -> Fit:
            chosen = [Effort.THOROUGH] * states if thoroughly else efforts
            if trusted.imputed is not None and trusted.imputed.any() and trusted.usable.any():
                imputation = Imputation(self.fitter, trusted, data.usable & ~trusted.usable)
                return imputation.fitted(last, fresh, chosen, self._resized)
            if _needs_no_training(last, trusted):
                return self._unchanged(last, fresh, trusted)
            return self._fitted(fresh, trusted, chosen, at_once=innovations is None)

        try:
            if not self.settings.robust:
                return train(data, False)
            screening = Screening(self.fitter, last, data, train)
            fit = screening.fit(innovations, searching=min(efforts) > Effort.WARM)
            return replace(
                fit, causes=np.where(onsets, np.int8(Cause.LOAD), fit.causes_up_to(count))
            )
        except FIT_ERRORS as error:
            if warns:
                cause = f"the fit on {count} points failed ({error})"
                warnings.warn(
                    f"{cause}; keeping the last good hyperparameters", FitWarning, stacklevel=2
                )
        causes = None if last.causes is None else last.causes_up_to(count)
        failed = replace(fresh, failures=last.failures + 1, causes=causes, imputed=last.imputed)
        return self._unchanged(last, failed, failed.trusted(self.fitter.completed(failed, data)))

    def _resized(self, last: Fit, data: Data) -> Fit:
        scale, support = feature_scale(self.problem, data.used.points), self._support(last, data)
        return replace(last, count=len(data), point_scale=scale, support=support)

    def _fitted(self, last: Fit, data: Data, efforts: list[Effort], at_once: bool) -> Fit:
        """A fit to the usable rows of `data`."""
        used, budget = data.used, self.settings.max_points
        if not len(used):
            return self._unchanged(last, last, data)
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
        fit = replace(fit, count=len(data), support=self._support(last, data), stretches=None)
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
