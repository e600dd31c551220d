"""Which inputs can be given out: limits, rates, levels, holds and constraints on inputs alone."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from local_torch.checks import Array
from local_torch.problem.bounds import Bounds, beyond
from local_torch.problem.levels import Levels
from local_torch.problem.projection import Projection
from local_torch.problem.regions import Box


@dataclass(frozen=True, eq=False)
class Actuators:
    """Its methods take inputs of shape (..., inputs)."""

    box: Box
    change: Array | None  # the largest per step
    levels: Levels
    settable: Array
    bounds: Bounds | None
    units: Array  # see `Projection`

    @cached_property
    def projection(self) -> Projection:
        assert self.bounds is not None
        return Projection(self.bounds, self.levels, self.units)

    @cached_property
    def has_holds(self) -> bool:
        return bool((self.levels.holds > 1).any())

    @cached_property
    def _has_disturbances(self) -> bool:
        return not self.settable.all()

    def admissible(self, wanted: Array, previous: Array | None) -> Array:
        """The nearest input within the limits and the rate limits, and on the levels."""
        inputs = self.clipped(wanted, previous)
        return self.levels.nearest(inputs, previous, self.change) if self.levels else inputs

    def clipped(self, wanted: Array, previous: Array | None) -> Array:
        """To the input limits and the rate limits. Disturbances stay as they are."""
        inputs = wanted
        if previous is not None and self.change is not None:
            change = self.change
            inputs = np.clip(inputs, previous - change, previous + change)
            rounded_over = np.abs(inputs - previous) > change
            inputs = np.where(rounded_over, np.nextafter(inputs, previous), inputs)
        inputs = np.minimum(np.maximum(inputs, self.box.low), self.box.high)
        return np.where(self.settable, inputs, wanted) if self._has_disturbances else inputs

    def admissible_step(
        self, wanted: Array, previous: Array | None, locked: Array | None, step: int | None = None
    ) -> tuple[Array, Array | None]:
        """`admissible` under `min_hold` and the constraints on inputs, and the next `locked`.

        `wanted` holds the true disturbances. Without a `step`, schedules count at their loosest.
        For `locked`, see `Levels.locked_after`.
        """
        if not self.has_holds:
            return self.constrained(self.admissible(wanted, previous), wanted, step, previous), None
        if previous is None:
            inputs = self.constrained(self.admissible(wanted, None), wanted, step)
            return inputs, self.levels.holds - 1
        locked = 0 * self.levels.holds if locked is None else locked
        inputs = self.admissible(np.where(locked > 0, previous, wanted), previous)
        inputs = self.constrained(inputs, wanted, step, previous, locked > 0)
        has_switched = inputs != self.levels.nearest(previous)
        return inputs, np.where(has_switched, self.levels.holds - 1, np.maximum(locked - 1, 0))

    def constrained(
        self,
        inputs: Array,
        wanted: Array,
        steps: Array | int | None,
        previous: Array | None = None,
        is_locked: Array | bool = False,
    ) -> Array:
        """Inputs that are `admissible`, moved to keep the constraints; levels go nearest `wanted`.

        Where they conflict, rates and holds give way to the constraints.
        """
        if (bounds := self.bounds) is None:
            return inputs
        shape, outputs = inputs.shape, bounds.outputs

        def as_rows(values: Array) -> Array:
            rows = np.zeros((*shape[:-1], len(self.units)))
            rows[..., outputs:] = values
            return rows.reshape(-1, len(self.units))

        rows, ends = as_rows(inputs), bounds.loosest.schedule[0, :, None]
        if steps is not None and len(bounds.schedule) > 1:
            ends = bounds.ends_at(np.broadcast_to(steps, shape[:-1]).ravel())
        if not beyond(bounds.at(rows), ends).any():
            return inputs
        projection, sides = self.projection, [self.box.low, self.box.high]
        for last, is_held in [(previous, is_locked), (None, False)][previous is None :]:
            is_free = self.settable & ~np.asarray(is_held)
            box = [as_rows(np.where(is_free, self.clipped(side, last), inputs)) for side in sides]
            rows = projection.nearest(rows, np.array(box), ends, as_rows(wanted))
            if last is None or not projection.violation(rows, ends).any():
                break
        return rows[:, outputs:].reshape(shape)

    def admissible_plans(
        self, plans: Array, previous: Array | None, locked: Array | None = None, first: int = 0
    ) -> Array:
        """`admissible_step` by step, for (..., steps, inputs) from the step `first` on."""
        steps = first + np.arange(plans.shape[-2])
        within = self.constrained(self.admissible(plans, None), plans, steps)
        if not self.has_holds and self._keeps_rate(within, previous):
            return within
        plans = np.array(plans)
        for place, step in enumerate(steps.tolist()):
            previous, locked = self.admissible_step(plans[..., place, :], previous, locked, step)
            plans[..., place, :] = previous
        return plans

    def _keeps_rate(self, plans: Array, previous: Array | None) -> bool:
        if self.change is None:
            return True
        first = plans[..., :1, :]
        moves = np.diff(plans, axis=-2, prepend=first if previous is None else 0 * first + previous)
        return bool((np.abs(moves) <= self.change)[..., self.settable].all())
