"""How each sensor has behaved so far. A fault is a departure from that."""

from dataclasses import dataclass, field

import numpy as np

from local_torch.checks import Array
from local_torch.estimation.holds import Hold
from local_torch.problem.regressors import wrap
from local_torch.thresholds import ABSURD, FEWEST_SCREENED


@dataclass(frozen=True)
class Habits:
    moves: int  # transitions in which the reading changed
    largest_step: float
    resolution: float  # the smallest gap between two readings; a quantum is no larger
    is_quantised: bool  # whether readings come back to exactly the same values
    longest_standstill: int  # exact repeats in a row, after which it moved on
    lowest: float
    highest: float
    span: tuple[float, float]  # of the trusted readings and the region
    is_angle: bool
    hold: Hold = field(default_factory=Hold)
    longest_silence: float = np.inf  # steps without a reading, beyond which it has failed

    @staticmethod
    def of(
        before: Array, after: Array, trusted: Array, centre: float, scale: float, is_angle: bool
    ) -> "Habits":
        """From the readings before and after each transition without a known fault, (rows,).

        `trusted` marks those that are learnt. `centre` and `scale` are the region's.
        """
        steps = np.abs(wrap(after - before) if is_angle else after - before)
        values, counts = np.unique(after[steps > 0], return_counts=True)
        gaps = np.diff(values)
        seen = np.r_[before[trusted], after[trusted]]
        seen = centre + wrap(seen - centre) if is_angle else seen
        lowest, highest = seen.min(initial=np.inf), seen.max(initial=-np.inf)
        # Standing at an end stop is no habit of the sensor, and nor is what it does right now.
        stands = (steps == 0) & (lowest < after) & (after < highest)
        stands |= np.cumsum(steps) == 0  # friction or a dead time held it at the start
        edges = np.flatnonzero(np.diff(stands, prepend=False))
        ended = edges[: len(edges) // 2 * 2].reshape(-1, 2)
        is_young = trusted.sum() < FEWEST_SCREENED
        return Habits(
            moves=int((steps > 0).sum()),
            largest_step=ABSURD * scale if is_young else float(steps[trusted].max()),
            resolution=float(gaps[gaps > 1e-9 * scale].min(initial=np.inf)),
            is_quantised=bool((counts > 1).sum() > 1),
            longest_standstill=int(np.diff(ended).max(initial=0)),
            lowest=float(lowest),
            highest=float(highest),
            span=(min(lowest, centre - scale), max(highest, centre + scale)),
            is_angle=is_angle,
        )

    @property
    def quantum(self) -> float:
        return self.resolution if self.is_quantised else 0.0

    def strangeness(self, reading: float) -> float:
        """How far outside `span` it lies, in the width of that."""
        low, high = self.span
        if self.is_angle:
            reading = (low + high) / 2 + wrap(reading - (low + high) / 2)
        return max(low - reading, reading - high) / (high - low)

    def outward(self, reading: float) -> int:
        """1 at or above the highest reading, -1 at or below the lowest, or else 0."""
        return int(reading >= self.highest) - int(reading <= self.lowest)
