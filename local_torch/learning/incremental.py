"""Adds the transitions since the last fit to its posterior, without training.

One that lies far off is held back, with those that share its reading, until a fit has judged it.
"""

from dataclasses import dataclass, replace

import numpy as np

from local_torch.checks import Array
from local_torch.dynamics.dynamics import Dynamics
from local_torch.dynamics.prior import Prior
from local_torch.estimation.health import Health
from local_torch.learning.data import Data
from local_torch.learning.fit import ENDS_BADLY, Fit
from local_torch.learning.fitter import Fitter
from local_torch.learning.missing.filling import Filling
from local_torch.learning.readings import Readings
from local_torch.learning.screening.hold_back import (
    FAR_OFF,
    begins_standstill,
    is_far_off,
    is_spoilt,
)
from local_torch.posterior.extrapolation import Extrapolation, Stops, UnexcitedDirections
from local_torch.posterior.posterior import Posterior


@dataclass(frozen=True)
class IncrementalPosterior:
    fitter: Fitter
    fit: Fit
    prior: Prior
    posterior: Posterior
    innovations: Array  # (states, transitions since the fit); 0 for one that was not looked at
    slopes: Array | None  # under sensor noise, those of every transition
    used: Array  # per transition since the first
    holding: Array  # per transition since the fit: how many more share a doubtful reading
    hold: int  # the same, for the last transition
    filling: Filling
    data: Data  # with the guesses for missing readings

    @staticmethod
    def at_fit(fitter: Fitter, fit: Fit, data: Data) -> "IncrementalPosterior":
        prior, data = fitter.prior(fit.prior_values), fitter.seen_by(fit, data)
        seen, lags, hold = fit.trusted(data), fitter.problem.lags, 0
        posterior = fitter.posterior(fit, prior, seen)
        if fitter.settings.robust and (cautious := fitter.cautious(fit, prior, seen)):
            posterior = replace(posterior, cautious=replace(cautious, spread=posterior.spread))
        if fit.causes is not None:
            stops = None if fit.stops is None else Stops(fit.stops)
            unexcited = UnexcitedDirections.of(posterior.features, seen.used.points)
            posterior = replace(posterior, extrapolation=Extrapolation(stops, unexcited))
            bad = np.flatnonzero(np.isin(fit.causes, ENDS_BADLY))
            hold = max(bad[-1] + 1 + lags - fit.count, 0) if len(bad) else 0
        innovations, holding = np.empty((len(posterior.noise), 0)), np.empty(0, dtype=int)
        filling = Filling(_dynamics(fit, prior, posterior), fit.holds, fit.imputed, fit.count)
        since = innovations, fit.slopes, seen.usable, holding, hold, filling, data
        return IncrementalPosterior(fitter, fit, prior, posterior, *since)

    @property
    def dynamics(self) -> Dynamics:
        return _dynamics(self.fit, self.prior, self.posterior)

    @np.errstate(invalid="ignore")  # an absurd reading gives NaN, which counts as far off
    def extended(self, data: Data) -> "IncrementalPosterior":
        """To all of `data`, which begins with what is known."""
        readings = Readings(self.fitter.problem, data)
        filling = self.filling.extended(readings)
        completed = self.fitter.completed(readings, filling.imputed, self.fit.holds)
        return replace(self, filling=filling, data=completed)._extended(completed)

    def _extended(self, data: Data) -> "IncrementalPosterior":
        state = self._with_all(data) or self
        while (row := len(state.used)) < len(data):
            if row > self.fit.count and state.used[-1] and begins_standstill(data, row):
                state = state._without_last(data)
            state = state._past_skipped(data) if data.skipped[row] else state._with_next(data)
        return state

    def _past_skipped(self, data: Data) -> "IncrementalPosterior":
        """A whole run of them at once, since a controller may skip thousands."""
        count = int(np.argmin(np.r_[data.skipped[len(self.used) :], False]))
        slopes = self.slopes
        if slopes is not None:
            slopes = np.concatenate([slopes, np.zeros((count, *slopes.shape[1:]))])
        innovations = np.zeros((len(self.posterior.noise), count))
        state = self._advanced(self.posterior, innovations, np.zeros(count, bool), slopes, 0)
        return replace(state, hold=max(self.hold - count, 0))

    def _without_last(self, data: Data) -> "IncrementalPosterior":
        used = np.r_[self.used[:-1], False]
        # All else stays, so that it makes no difference whether the row was ever in.
        again = self.at_fit(self.fitter, self.fit, data)
        kept = replace(data[: len(used)], usable=used, health=0 * data.health[: len(used)])
        return replace(self, posterior=again._extended(kept).posterior, used=used)

    def _with_all(self, data: Data) -> "IncrementalPosterior | None":
        """The same as row by row, and quicker; None if a row may have to be held back."""
        new, posterior = data[len(self.used) :], self.posterior
        if not len(new) or posterior.extrapolation or self.hold or self.slopes is not None:
            return None
        if new.skipped.any() or new.imputed is not None:
            return None
        if (data.health[max(len(self.used) - self.fitter.problem.lags, 0) :] >= Health.STILL).any():
            return None
        innovations = np.zeros((len(posterior.noise), len(new)))
        if len(used := new.used):
            residuals = self.fitter.residuals(self.prior, used)
            posterior = posterior.extended(used.points, residuals)
            innovations[:, new.usable] = posterior.factor.innovations
        if self.fit.causes is not None and not (np.abs(innovations) <= FAR_OFF).all():
            return None
        return self._advanced(posterior, innovations, new.usable, self.slopes, 0)

    def _with_next(self, data: Data) -> "IncrementalPosterior":
        row, lags = len(self.used), self.fitter.problem.lags
        one, posterior, slopes = data[row : row + 1], self.posterior, self.slopes
        innovations, band = np.zeros((len(posterior.noise), 1)), None
        if slopes is not None:
            # Each transition's noise has the slopes of the model just before it.
            slope = self.fitter.slopes(self.prior, posterior, one.points)
            slopes = np.r_[slopes, slope]
        skipped = np.zeros(1, dtype=bool)
        is_guess = one.imputed is not None and one.imputed.any()
        if is_spoilt(data, row, lags) or (is_guess and slopes is None):
            return self._advanced(posterior, innovations, skipped, slopes, 0)
        if self.hold and one.depths[0]:
            is_frozen = (one.next_states == one.points[:, : len(innovations)]).any()
            hold = lags if is_frozen else self.hold - 1
            return self._advanced(posterior, innovations, skipped, slopes, hold)
        stops = posterior.extrapolation.proven_stops
        if not one.usable[0] or (stops is not None and stops.touched_by(one.next_states)[0]):
            return self._advanced(posterior, innovations, skipped, slopes, 0)
        if slopes is not None:
            rows = slice(max(row - lags, 0), row + 1)
            recent = replace(data[rows], usable=np.r_[self.used[rows], True])
            band = self.fit.band(recent.used, slopes[rows][recent.usable])
        residuals = self.fitter.residuals(self.prior, one)
        longer = posterior.extended(one.points, residuals, None if band is None else band[:, -1:])
        innovations = longer.factor.innovations
        if is_far_off(self.fit, posterior, one, residuals, innovations[:, 0]):
            return self._advanced(posterior, innovations, skipped, slopes, lags)
        if (one.health >= Health.STILL).any():
            return self._advanced(posterior, innovations, skipped, slopes, 0)
        stops, unexcited = longer.extrapolation.stops, longer.extrapolation.unexcited
        if unexcited is not None:
            unexcited = UnexcitedDirections.of(
                longer.features, data.points[: row + 1][np.r_[self.used, True]]
            )
        stops = stops and stops.after(one.next_states[0])
        longer = replace(longer, extrapolation=Extrapolation(stops, unexcited))
        return self._advanced(longer, innovations, ~skipped, slopes, 0)

    def _advanced(
        self,
        posterior: Posterior,
        innovations: Array,
        used: Array,
        slopes: Array | None,
        hold: int,
    ) -> "IncrementalPosterior":
        return replace(
            self,
            posterior=posterior,
            innovations=np.c_[self.innovations, innovations],
            slopes=slopes,
            used=np.r_[self.used, used],
            holding=np.r_[self.holding, np.full(len(used), hold)],
            hold=hold,
        )


def _dynamics(fit: Fit, prior: Prior, posterior: Posterior) -> Dynamics:
    std = np.zeros(len(posterior.noise)) if fit.sensor is None else np.sqrt(fit.sensor)
    return Dynamics(prior, posterior, std, fit.point_scale)
