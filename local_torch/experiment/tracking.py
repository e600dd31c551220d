"""How well the setpoint that an explorer was last given is held."""

from dataclasses import dataclass

import numpy as np

from local_torch.checks import Array
from local_torch.control.forecast import from_step
from local_torch.explorer import Explorer
from local_torch.learning.screening.sensor_faults import false_readings
from local_torch.storage.journal import UNASKED
from local_torch.strategies.track import Track


@dataclass(frozen=True)
class Tracked:
    names: list[str]
    steps: Array
    reference: Array  # (steps, outputs): for the reading at each, NaN where it is free
    misses: Array

    def final_errors(self) -> dict[str, float]:
        """The RMS over the last quarter."""
        last = self.misses[3 * len(self.misses) // 4 :].T
        return {
            name: float(np.sqrt(np.nanmean(misses**2)))
            for name, misses in zip(self.names, last, strict=False)
            if not np.isnan(misses).all()
        }


def tracking_of(explorer: Explorer) -> Tracked | None:
    if not isinstance(explorer.strategy, Track):
        return None
    problem, steps = explorer.problem, np.flatnonzero(~np.isin(explorer.sources, UNASKED))
    steps = steps[steps >= explorer._progress.switched_at]
    reference = from_step(explorer.strategy.for_problem(problem)[0], 0, len(steps))
    misses = problem.difference(explorer.transitions[0][steps], reference)
    is_false = np.roll(false_readings(explorer._progress.history.data), 1, axis=0)
    misses[is_false[steps] & (steps > 0)[:, None]] = np.nan
    return Tracked(problem.labels, steps, reference, misses)
