"""The readings of a run's transitions, each once and in order, and which of them are missing."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from local_torch.checks import Array
from local_torch.estimation.health import Health
from local_torch.estimation.holds import Hold, ages, hold_of, stale_readings
from local_torch.learning.data import Data
from local_torch.problem import Problem


@dataclass(frozen=True)
class Readings:
    """`data` are all transitions from the first on, as told. Tables are (readings, outputs)."""

    problem: Problem
    data: Data

    @cached_property
    def ends(self) -> Array:
        """(rows,): the number of the reading that each transition ends in."""
        return np.arange(len(self.data)) + np.cumsum(self.data.depths == 0)

    @cached_property
    def slots(self) -> Array:
        """(rows, 1 + lags): that number, and those of the regressors' readings, newest first."""
        back = np.minimum(np.arange(1 + self.problem.lags), self.data.depths[:, None] + 1)
        return self.ends[:, None] - back

    @cached_property
    def begins(self) -> Array:
        """(readings,): whether it is the first of its stretch."""
        return self._table(np.ones(len(self.data), bool), np.zeros(len(self.data), bool))

    @cached_property
    def values(self) -> Array:
        """With the last reading in place of a blank."""
        return self._table(self.data.points[:, : self.problem.output_dim], self.data.next_states)

    @cached_property
    def is_blank(self) -> Array:
        if self.data.blank is None:
            return np.zeros(self.values.shape, dtype=bool)
        return self._table(self.data.blank[:, 0], self.data.blank[:, 1])

    def _table(self, before: Array, after: Array) -> Array:
        starts = np.flatnonzero(self.data.depths == 0)
        return np.insert(after, starts, before[starts], axis=0)

    def holds(self) -> Array | None:
        """A `Hold` per output, as a table for a `Fit`; None if no value is held."""
        inputs = self.data.points[:, self.problem.regressors.size :]
        moves = np.count_nonzero(np.diff(inputs, axis=0, prepend=inputs[:1]), axis=1) > 0
        found = [
            hold_of(values, self.begins, is_blank, self._table(moves & False, moves))
            for values, is_blank in zip(self.values.T, self.is_blank.T, strict=True)
        ]
        table = np.array([(hold.period, hold.is_locked) for hold in found])
        return table if (table[:, 0] > 1).any() else None

    def is_stale(self, holds: Array | None) -> Array:
        if holds is None:
            return np.zeros(self.values.shape, dtype=bool)
        return stale_readings(self.values, self.begins, as_holds(holds, len(holds)))

    def is_missing(self, holds: Array | None) -> Array:
        return self.is_blank | self.is_stale(holds)

    def interpolated(self, is_missing: Array) -> Array:
        """Linearly within each stretch, and level beyond its first and its last reading."""
        count, outputs = self.values.shape
        steps, stretch = np.arange(count)[:, None], np.cumsum(self.begins)
        before = steps - ages(~is_missing)
        after = steps + ages(~is_missing[::-1])[::-1]
        has_before, has_after = (
            (stretch[side] == stretch[:, None]) & ~is_missing[side, range(outputs)]
            for side in (before, after)
        )
        first, last = (self.values[side, range(outputs)] for side in (before, after))
        share = has_after * (steps - before) / np.maximum(after - before, 1)
        between = first + share * self.problem.difference(last, first)
        return np.where(has_after & ~has_before, last, between)

    def judged(self, holds: Array | None) -> Data:
        """The data without the doubts that a held value raised before it was recognised."""
        if holds is None:
            return self.data
        health, is_stale = self.data.health.copy(), self.is_stale(holds)[self.ends]
        is_suspect = (health >= Health.STILL) & (health <= Health.FAILED)
        began = np.arange(len(health))[:, None] - ages(~is_suspect | ~is_stale)
        is_unfounded = is_suspect & is_stale & ~np.take_along_axis(is_suspect, began, axis=0)
        is_unfounded[1:] |= is_unfounded[:-1] & (health[1:] == Health.RECOVERED)
        health[is_unfounded] = Health.OK
        return replace(self.data, health=health)


def as_holds(table: Array | None, outputs: int) -> list[Hold]:
    if table is None:
        return [Hold()] * outputs
    return [Hold(int(period), bool(is_locked)) for period, is_locked in table]
