"""A refit that sets aside the transitions which would bend the model: their variance is infinite.

Bad rows hide each other in a model that has learnt them. So whatever is suspect is left out, and
judged by one test, its miss under a model of the rest. What bears the signature of a fault stays
out. Anything else may be a true surprise, and stays out only if a model that does learn it explains
the data far worse. Where nothing stays out, the fit is the very one that `robust=False` makes.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from local_torch.checks import Array
from local_torch.gp.training import FIT_ERRORS
from local_torch.learning.data import Data
from local_torch.learning.fit import AT_STOPS, Cause, Fit
from local_torch.learning.fitter import Fitter
from local_torch.learning.screening import signatures
from local_torch.learning.screening.causes import Attribution, attribute
from local_torch.learning.screening.leave_one_out import LeaveOneOut
from local_torch.learning.screening.plane import Plane
from local_torch.learning.screening.sensor_faults import sensor_faults
from local_torch.posterior.extrapolation import Stops
from local_torch.thresholds import FEWEST_SCREENED, GATE, STRAY_SHARE

_ROUNDS = 3
# Nats for a fault without a signature. At `PROOF`, true rows of real records pass for faults.
_COST = 16.0
_PREDICTABLE = 0.4  # the share of a miss that is left once the other suspects are learnt
_HARM = 0.25  # nats per row near the region


class Screening:
    """`train` fits the usable rows of data; it is told whether it must search thoroughly."""

    def __init__(
        self, fitter: Fitter, last: Fit, data: Data, train: Callable[[Data, bool], Fit]
    ) -> None:
        self._fitter, self._problem, self._last, self._data = fitter, fitter.problem, last, data
        self._train, self._fits, self._tests = train, dict[bytes, Fit](), dict[bytes, LeaveOneOut]()
        self._before = last.causes_up_to(len(data))
        faults = sensor_faults(data, self._problem.lags)
        # The causes that need no model.
        self._known = np.where(faults > 0, faults, signatures.absurd(self._problem, data))

    def fit(self, innovations: Array | None, searching: bool) -> Fit:
        """With `searching`, it also looks for faults that have inflated the noise."""
        data, known = self._data, self._known > 0
        found = Attribution(self._known, np.zeros(len(data), dtype=bool), [])
        if (data.usable & ~known).sum() > FEWEST_SCREENED:
            stills = signatures.standstills(self._problem, data)
            new = (data.steps >= self._last.count) | (self._before == Cause.STOP)
            if self._fitter.settings.learn_stops and self._last.stops is not None:
                new |= Stops(self._last.stops).touched_by(data.next_states)
            marked = known | signatures.at_extremes(self._problem, data, data.usable & ~known, new)
            for still in stills:
                marked |= self._spoilt(still.rows)
            if (data.usable & ~marked).sum() < FEWEST_SCREENED:
                marked, stills = known, []
            suspects = self._suspects(marked, innovations, searching)
            if (suspects & ~known).any():
                test = self._test(suspects)
                found = attribute(self._problem, test, self._known, stills)
                if found.unproven.any() and self._may_be_true(found, test):
                    found.causes[found.unproven] = Cause.NONE
                    found.stops = [stop for stop in found.stops if Stops.is_proven(stop)]
            found.causes[self._learnt_by_heart(found.causes > 0)] = Cause.STEP
        # What a memory has let go of keeps its name.
        causes = np.where(
            data.usable, found.causes, np.maximum(self._before * ~data.loaded, self._known)
        )
        if self._fitter.settings.learn_stops:
            causes[np.isin(causes, AT_STOPS)] = Cause.NONE
        stops = np.array(found.stops) if found.stops else None
        return replace(self._fit(causes > 0), causes=causes, stops=stops)

    def _suspects(self, marked: Array, innovations: Array | None, searching: bool) -> Array:
        """Those `marked` by a signature, and the rows that miss by far."""
        data, last, suspects = self._data, self._last, marked
        if innovations is not None and last.count >= FEWEST_SCREENED:
            surprising = np.r_[np.zeros(last.count), np.abs(innovations).max(0)] > GATE
            doubted = self._spoilt(surprising | (self._before == Cause.READING)) | (
                self._before > 0
            )
            if (doubted & ~marked).any():
                # The last hyperparameters clear most surprises, without the cost of training.
                test = LeaveOneOut(self._fitter, last, self._without(marked | doubted))
                suspects = self._widened(marked, doubted & self._spoilt(test.is_odd))
        tried = np.zeros_like(marked)
        for _ in range(_ROUNDS):
            test = self._test(suspects)
            worst = test.scores.max(1)
            if searching:
                worst = np.where(tried, worst, test.robust_scores.max(1))
            worst = np.where(data.usable & ~suspects, worst, 0)
            new = worst > max(GATE, np.quantile(worst[data.usable], 1 - STRAY_SHARE))
            if np.array_equal(widened := self._widened(suspects, self._spoilt(new)), suspects):
                break
            # The innocent among the earlier ones go back, since the judge needs them.
            cleared = suspects & ~marked & ~self._spoilt(test.is_odd)
            suspects, tried = widened & ~cleared, tried | widened
        return suspects & data.usable

    def _widened(self, suspects: Array, more: Array) -> Array:
        """With `more`, unless too few rows would be left to judge them."""
        free = self._data.usable & ~suspects
        is_bearable = (free & ~more).sum() >= max(FEWEST_SCREENED, free.sum() / 2)
        return suspects | more if is_bearable else suspects

    def _may_be_true(self, found: Attribution, test: LeaveOneOut) -> bool:
        """Whether the unproven rows are better learnt than set aside."""
        usable = self._data.usable
        odd = usable & found.unproven & (found.causes != Cause.SPOILT) & test.is_odd
        is_stray = 0 < odd.sum() <= STRAY_SHARE * usable.sum()
        if not is_stray or usable.sum() < 2 * FEWEST_SCREENED:
            return True
        if not np.isin(self._before[odd], (Cause.NONE, Cause.PENDING)).any():
            return False  # they have had their trial, and nothing new speaks for them
        proven = (found.causes > 0) & ~found.unproven
        try:
            credulous = self._test(proven)
        except FIT_ERRORS:
            return False
        test = self._test(found.causes > 0)
        rows, outputs = np.flatnonzero(odd), test.scores[odd].argmax(1)
        left = np.abs(credulous.misses[rows, outputs] / test.misses[rows, outputs])
        if len(rows) > 1 and np.median(left) < _PREDICTABLE:
            return True
        as_faults = test.log_densities(np.hypot(test.misses, test.std)) - _COST * odd
        wary = np.where(found.unproven, as_faults, test.log_densities())
        return bool((credulous.log_densities() - wary)[usable & ~proven].sum() > 0)

    def _learnt_by_heart(self, aside: Array) -> Array:
        """Rows outside the region that may well be true, but spoil the model inside it.

        A soft end stop does that. It has no signature, and a GP learns it, but a plane cannot.
        """
        odd, used = np.zeros_like(aside), self._without(aside).used
        if not used.is_read.all() or (plane := Plane.of(self._problem, used)) is None:
            return odd
        odd[plane.off] = True
        if (self._before[odd] == Cause.STEP).all():
            return odd  # they have had their trial
        with suppress(*FIT_ERRORS):
            # A trial costs a fit, and can only help a GP that is less sure than the plane.
            if plane.shows_a_stop and plane.beats(self._test(aside).std):
                gain = self._test(aside | odd).log_densities() - self._test(aside).log_densities()
                return odd & (gain[plane.near].mean() > _HARM)
        return odd & False

    def _spoilt(self, ending: Array) -> Array:
        return signatures.spoilt_by(ending, self._data, self._problem.lags)

    def _without(self, rows: Array) -> Data:
        return replace(self._data, usable=self._data.usable & ~rows)

    def _fit(self, without: Array) -> Fit:
        data = self._without(without)
        if (key := data.usable.tobytes()) not in self._fits:
            # The last hyperparameters are a poor start if they have learnt what is now left out.
            seen = slice(self._last.count)
            is_bent = (without & self._data.usable & (self._before == 0))[seen].any()
            self._fits[key] = self._train(data, bool(is_bent))
        return self._fits[key]

    def _test(self, without: Array) -> LeaveOneOut:
        data = self._without(without)
        if (key := data.usable.tobytes()) not in self._tests:
            self._tests[key] = LeaveOneOut(self._fitter, self._fit(without), data)
        return self._tests[key]
