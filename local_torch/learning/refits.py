"""When the GPs are trained again, and how hard. It depends on the transitions alone."""

import math
from dataclasses import dataclass

import numpy as np

from local_torch.checks import Array
from local_torch.estimation.health import Health
from local_torch.gp.training import Effort
from local_torch.learning.changes import RECENT
from local_torch.learning.data import Data
from local_torch.learning.fit import Fit
from local_torch.settings import Settings
from local_torch.thresholds import PROOF

# Hyperparameters move with the share of the data that is new, so refits are spaced by ratio.
GROWTH = 1.2
_SMALLEST_GAP = 3
_LEAST_GROWTH = 1.03  # before surprising data bring a refit forward
# With fewer points the priors decide, and there is no poor optimum worth leaving.
FIRST_RESTART = 16
_NAMED = (Health.STUCK, Health.FAILED)
_ROOM = 0.1  # of `memory`


def next_due(count: int) -> int:
    """The number of transitions at which what was decided on `count` of them is decided anew."""
    return max(math.ceil(count * GROWTH), count + _SMALLEST_GAP)


@dataclass(frozen=True)
class Refits:
    settings: Settings

    def first(self, count: int, at_once: bool) -> int:
        """Where a fit's data begin. Online it forgets early, to leave room until the next."""
        memory = self.settings.memory
        if memory is None:
            return 0
        return max(count - memory + (0 if at_once else math.ceil(_ROOM * memory)), 0)

    def scheduled(self, fit: Fit, skipped: Array) -> int:
        """The number of transitions at which `fit` is replaced at the latest.

        Those that are `skipped` bring it no nearer, so holding a setpoint needs no fits.
        """
        kept = np.r_[0, np.cumsum(~skipped)]
        due = self._after(*kept[[fit.count, fit.first, fit.change]].tolist())
        return int(np.searchsorted(kept, due) + max(due - kept[-1] - 1, 0))

    def _after(self, last: int, first: int, change: int) -> int:
        if last == 0:
            return min(self.settings.warmup, _SMALLEST_GAP - 1)
        due = change + next_due(last - change)
        if self.settings.memory is not None:
            due = min(due, first + self.settings.memory + 1)
        full = first + self.settings.max_points
        return due if last > full else min(due, full + 1)

    def due(self, fit: Fit, innovations: Array, holding: Array, data: Data) -> int | None:
        """The same, if the transitions since, with these innovations (states, rows), reach it.

        A fit that is early waits for the rows that tell a bad reading from a true one.
        """
        last, health = fit.count, data.health
        counts = last + 1 + np.arange(innovations.shape[1])
        grown = min(fit.first + (last - fit.first) * _LEAST_GROWTH, last + RECENT)
        earliest = max(grown, last + _SMALLEST_GAP)
        early = _surprised(innovations).any(0) & (counts >= earliest) & (holding == 0)
        # The first false readings of a sensor may have been learnt before it was named.
        is_named = np.max(np.isin(health[last:], _NAMED), axis=1)
        early |= is_named & ~np.r_[np.isin(health[last - 1 : last], _NAMED).any(), is_named[:-1]]
        # So may the first clipped one, and a model that expects the clipping would hide it.
        early[:1] |= 0 < last < len(data) and data.begins_standstill(last)
        early |= data.proves_load(last)
        # A load that surprises the estimator may be a change, which shows in the steps after it.
        surprises = np.r_[0, np.cumsum(data.surprising)]
        is_fresh = surprises[counts] > surprises[np.maximum(counts - RECENT // 2, 0)]
        early |= is_fresh & (counts >= last + _SMALLEST_GAP)
        reached = counts[early | (counts >= self.scheduled(fit, data.skipped))]
        return int(reached[0]) if len(reached) else None

    def efforts(
        self, last: int, count: int, innovations: Array | None, states: int
    ) -> list[Effort]:
        """Per state. Without `innovations`, the data came all at once."""
        doubled = count.bit_length() > last.bit_length()
        if innovations is None:
            return [Effort.THOROUGH] * states
        if count < FIRST_RESTART:
            return [Effort.WARM] * states
        surprised = _surprised(innovations)[:, -1]
        usual = Effort(doubled or self.first(count, at_once=False) > 0)
        return [Effort.THOROUGH if flag else usual for flag in surprised]


def _surprised(innovations: Array) -> Array:
    """By each row, from a cumulative sum that good predictions cannot push below zero (CUSUM)."""
    sums = np.cumsum(innovations**2 / 2 - 1, axis=1)
    excess = sums - np.minimum(np.minimum.accumulate(sums, axis=1), 0)
    return np.logical_or.accumulate(excess > PROOF, axis=1)
