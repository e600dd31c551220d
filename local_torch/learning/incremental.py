"""Adds the transitions since the last fit to its posterior, without training.

One that lies far off is held back, with those that share its reading, until a fit has judged it.
The result does not depend on how many transitions come at a time.
"""

from dataclasses import dataclass, replace

import numpy as np

from local_torch.checks import Array
from local_torch.dynamics.dynamics import Dynamics
from local_torch.estimation.health import Health
from local_torch.learning.data import Data
from local_torch.learning.fit import ENDS_BADLY, Fit
from local_torch.learning.fitter import Fitter
from local_torch.learning.screening.signatures import spoilt_by
from local_torch.posterior.extrapolation import Extrapolation, Stops, UnexcitedDirections
from local_torch.posterior.posterior import Posterior
from local_torch.thresholds import ABSURD, FAR_OFF, FEWEST_SCREENED, NEGLIGIBLE


@dataclass(frozen=True)
class IncrementalPosterior:
    fitter: Fitter
    fit: Fit
    fitted: Dynamics  # as the fit left them
    posterior: Posterior
    data: Data  # with the guesses for missing readings
    used: Array  # per transition since the first
    slopes: Array | None  # under sensor noise, those of every transition
    innovations: Array  # (outputs, transitions since the fit); 0 for one that was not looked at
    # From the last transition of the fit on: how many more share a doubtful reading.
    holding: Array

    @staticmethod
    def at_fit(fitter: Fitter, fit: Fit, data: Data) -> "IncrementalPosterior":
        prior, data = fitter.prior(fit.prior_values), fitter.seen_by(fit, data)
        seen, outputs = fit.trusted(data), fitter.problem.output_dim
        posterior = fitter.posterior(fit, prior, seen)
        if fitter.settings.robust and (cautious := fitter.cautious(fit, prior, seen)):
            posterior = replace(posterior, cautious=replace(cautious, spread=posterior.spread))
        if fit.causes is not None:
            stops = None if fit.stops is None else Stops(fit.stops)
            unexcited = UnexcitedDirections.of(posterior.features, seen.used.points)
            posterior = replace(posterior, extrapolation=Extrapolation(stops, unexcited))
        bad = np.flatnonzero(np.isin(fit.causes_up_to(fit.count), ENDS_BADLY))
        hold = np.max(bad + 1 + fitter.problem.lags - fit.count, initial=0, keepdims=True)
        std = np.zeros(outputs) if fit.sensor is None else np.sqrt(fit.sensor)
        fitted = Dynamics(prior, posterior, std, fit.point_scale)
        since = data, seen.usable, fit.slopes, np.empty((outputs, 0)), hold
        return IncrementalPosterior(fitter, fit, fitted, posterior, *since)

    @property
    def dynamics(self) -> Dynamics:
        return replace(self.fitted, posterior=self.posterior)

    @np.errstate(invalid="ignore")  # an absurd reading gives NaN, which counts as far off
    def extended(self, data: Data) -> "IncrementalPosterior":
        """To all of `data`, which begins with what is known."""
        data = self.fitter.completed(self.fit, data)
        first = max(len(self.used) - self.fitter.problem.lags, 0)
        is_free = np.pad(self._are_learnable(data[first:]), (first, 0))
        slopes = self.slopes
        if slopes is not None:
            slopes = np.pad(slopes, [(0, len(data) - len(slopes)), (0, 0), (0, 0)])
        state = replace(self, data=data, slopes=slopes)
        while (first := len(state.used)) < len(data):
            if first > self.fit.count and state.used[-1] and data.begins_standstill(first):
                state = state._without_last()
            # Once the estimator has named the sensor, the model is no longer in question.
            is_named = data.health[first].max() >= Health.STUCK
            if (hold := state.holding[-1]) and data.depths[first] and not is_named:
                is_frozen = data[first : first + 1].repeats.any() and not data.skipped[first]
                state = state._past(self.fitter.problem.lags if is_frozen else hold - 1)
            else:
                state = state._with_next(is_free[first:])
        return state

    def _are_learnable(self, data: Data) -> Array:
        is_stuck = data.health.max(1) >= Health.STUCK
        is_free = data.usable & ~spoilt_by(is_stuck, data, self.fitter.problem.lags - 1)
        if (stops := self.fitted.posterior.extrapolation.proven_stops) is not None:
            is_free &= ~stops.touched_by(data.next_states)
        if data.imputed is not None and self.slopes is None:  # nothing could carry their variance
            is_free &= ~data.imputed.any((1, 2))
        return is_free

    def _with_next(self, is_free: Array) -> "IncrementalPosterior":
        """Through the rows of `is_free`, or up to the first doubtful one, which goes alone."""
        first = len(self.used)
        # Each transition's noise has the slopes of the model just before it, and each may be the
        # one that excites the last direction for good.
        if is_free.any() and (self.slopes is not None or self.posterior.extrapolation.unexcited):
            is_free = is_free[: is_free.argmax() + 1]
        if is_free.any() and self.slopes is not None:
            row, model = first + len(is_free) - 1, (self.fitted.prior, self.posterior)
            self.slopes[row] = self.fitter.slopes(*model, self.data.points[[row]])[0]
        rows = self.data[first : first + len(is_free)]
        longer, innovations = self.posterior, np.zeros((len(self.innovations), len(rows)))
        if is_free.any():
            longer = self._given(self.posterior, np.r_[self.used, is_free], first)
            innovations[:, is_free] = longer.factor.innovations
        is_far = ~(np.abs(innovations) <= FAR_OFF) & (self.fit.causes is not None)
        is_still = (rows.health >= Health.STILL).any(1)
        is_doubtful = is_far.any(0) | (is_still & (is_free | np.r_[False, is_free[:-1]]))
        if len(rows) > 1 and is_doubtful.any():
            return self._with_next(is_free[: max(is_doubtful.argmax(), 1)])
        if is_far.any() and (is_far[:, 0] & self._matters(rows)).any():
            return self._past(self.fitter.problem.lags, innovations)
        if is_doubtful.any() and is_still.any():
            return self._past(0, innovations)
        return replace(
            self,
            posterior=longer,
            used=np.r_[self.used, is_free],
            innovations=np.c_[self.innovations, innovations],
            holding=np.pad(self.holding, (0, len(rows))),
        )

    def _past(self, hold: int, innovations: Array | None = None) -> "IncrementalPosterior":
        """Without the next row."""
        column = np.zeros(len(self.innovations)) if innovations is None else innovations
        return replace(
            self,
            used=np.r_[self.used, False],
            innovations=np.c_[self.innovations, column],
            holding=np.r_[self.holding, hold],
        )

    def _without_last(self) -> "IncrementalPosterior":
        """The reading at which a standstill begins may be clipped already."""
        used, posterior = np.r_[self.used[:-1], False], self.fitted.posterior
        if used[self.fit.count :].any():
            posterior = self._given(posterior, used, self.fit.count)
        return replace(self, posterior=posterior, used=used)

    def _given(self, posterior: Posterior, used: Array, first: int) -> Posterior:
        """With the `used` rows from `first` on."""
        steps, band = np.flatnonzero(used), None
        new = self.data[steps[steps >= first]]
        if self.slopes is not None:
            recent = steps[steps >= first - self.fitter.problem.lags]
            band = self.fit.band(self.data[recent], self.slopes[recent])
        residuals = self.fitter.residuals(self.fitted.prior, new)
        band = None if band is None else band[:, -len(new) :]
        stops, unexcited = posterior.extrapolation.stops, None
        for reading in new.next_states:
            stops = stops and stops.after(reading)
        if posterior.extrapolation.unexcited is not None:
            unexcited = UnexcitedDirections.of(posterior.features, self.data.points[steps])
        longer = posterior.extended(new.points, residuals, band)
        return replace(longer, extrapolation=Extrapolation(stops, unexcited))

    def _matters(self, one: Data) -> Array:
        """(outputs,): whether this row's miss is more than the model must expect of itself."""
        fit, posterior = self.fit, self.posterior
        miss = self.fitter.residuals(self.fitted.prior, one) - posterior.mean(one.points)
        least = FAR_OFF * NEGLIGIBLE * fit.target_scale
        if posterior.extrapolation:
            extrapolation = posterior.extrapolation_variance(one.points, one.next_states)[0]
            least = np.maximum(least, FAR_OFF * np.sqrt(extrapolation))
        if fit.count < FEWEST_SCREENED:
            least = ABSURD * fit.point_scale[: len(least)]
        return ~(np.abs(miss[0]) <= least)
