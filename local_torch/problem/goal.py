"""What a controller is asked for, in a row per step since it began."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from local_torch.checks import Array, finite


@dataclass(frozen=True, eq=False)
class Goal:
    """The last row of each schedule lasts."""

    zone: Array  # (steps, 2, outputs): low and high; equal for a setpoint, and NaN for neither
    weights: Array  # (outputs,)
    move_weights: Array  # (inputs,)
    targets: Array  # (steps, inputs): NaN where there is none
    prices: Array  # (steps, inputs)

    @cached_property
    def reference(self) -> Array:
        """(steps, outputs): the setpoints, and NaN for the rest."""
        return np.where(self.zone[:, 0] == self.zone[:, 1], self.zone[:, 0], np.nan)

    @cached_property
    def has_zones(self) -> bool:
        return bool((self.zone[:, 0] < self.zone[:, 1]).any())

    @cached_property
    def has_targets(self) -> bool:
        return not np.isnan(self.targets).all()

    @cached_property
    def has_economy(self) -> bool:
        """Whether it says what to do with inputs to spare."""
        return self.has_targets or bool(self.prices.any())


def on_turn_of(readings: Array, zone: Array, angles: Sequence[int]) -> Array:
    """The zone, (..., 2, outputs), with an angle's band moved by whole turns to the readings."""
    zone = zone.copy()
    for index in angles:
        low, high = zone[..., 0, index], zone[..., 1, index]
        with np.errstate(invalid="ignore"):
            turns = finite(np.round((readings[..., index] - (low + high) / 2) / (2 * np.pi)))
        zone[..., index] += (2 * np.pi * turns * (low < high))[..., None]
    return zone


def nearest_in(zone: Array, readings: Array, angles: Sequence[int]) -> Array:
    """The point of a zone, (..., 2, outputs), next to the readings; NaN where there is no zone."""
    zone = on_turn_of(readings, zone, angles) if angles else zone
    low, high = zone[..., 0, :], zone[..., 1, :]
    return np.where(low == high, low, np.minimum(np.maximum(readings, low), high))
