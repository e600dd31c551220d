"""The transitions that a model learns from."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from local_torch.checks import Array
from local_torch.estimation.health import Health

_LASTING, UNNOTICED = 3, 10  # steps
LATEST = 1000  # transitions, which are enough for a sensor's habits and for a linear model
_LONG_REST = 8  # copies of a row. Fewer are a coarse sensor's ordinary readings.


@dataclass(frozen=True)
class Data:
    """A stretch is a run of transitions each of which begins where the one before ended."""

    points: Array  # (rows, the model's state + inputs)
    next_states: Array  # (rows, outputs)
    targets: Array  # (rows, outputs): what the prior model, as the user gave it, leaves unexplained
    steps: Array  # each row's number among all the transitions
    depths: Array  # how many transitions of its stretch came before it
    usable: Array  # whether it is learnt from: not without all its regressors, nor if skipped
    loaded: Array  # whether a load acted that the model does not know
    skipped: Array  # whether a controller took it, and it was not to be learnt
    health: Array  # (rows, outputs): the `Health` of the next readings, as judged in the loop
    # (rows, 2, outputs), where outputs are intermittent: whether the reading and the next one were
    # NaN. The last one before stands in for each.
    blank: Array | None = None
    # (rows, 1 + lags, outputs), once guesses stand in for the missing readings: their variances,
    # and 0 for a true reading; from the next one back.
    imputed: Array | None = None

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: Any) -> "Data":
        return Data(*(None if c is None else c[rows] for c in vars(self).values()))  # type: ignore[arg-type]

    @property
    def is_read(self) -> Array:
        """(rows, outputs): whether the next reading is no guess."""
        return np.ones(self.health.shape, bool) if self.imputed is None else self.imputed[:, 0] == 0

    @property
    def repeats(self) -> Array:
        """(rows, outputs): whether the next reading is exactly the last, and no guess."""
        return (self.next_states == self.points[:, : self.health.shape[1]]) & self.is_read

    def begins_standstill(self, row: int) -> bool:
        """Whether it is the first to repeat a reading against the model."""
        is_still = self.health[row] == Health.STILL
        return bool(is_still.any() and (is_still & ~self[row - 1 : row].repeats).any())

    @property
    def used(self) -> "Data":
        return self if self.usable.all() else self[self.usable]

    @property
    def surprising(self) -> Array:
        """Whether the load was not as the estimator held it. That may be a change of the plant."""
        return self.loaded & ~self.skipped & (self.health.max(1) > Health.UNJUDGED)

    @property
    def copies(self) -> Array:
        """Whether a row is an exact copy of the one before, in a long run of such."""
        rows = np.c_[self.points, self.next_states]
        is_copy = np.r_[False, (rows[1:] == rows[:-1]).all(1)][: len(self)]
        run = np.cumsum(~is_copy)
        return is_copy & (np.bincount(run)[run] > _LONG_REST)

    def before_loads(self, or_pending: bool = False) -> Array:
        """The last few before a lasting load was noticed, or one that may yet prove lasting."""
        onsets = np.zeros(len(self), dtype=bool)
        edges = np.flatnonzero(np.diff(self.loaded, prepend=False, append=False))
        for first, end in edges.reshape(-1, 2):
            if end - first >= _LASTING or (or_pending and end == len(self)):
                onsets[first - min(self.depths[first], UNNOTICED) : first] = True
        return onsets & self.usable

    def proves_load(self, first: int) -> Array:
        """From the row `first` on: whether a load turns out lasting there, with a learnt onset."""
        proves = np.zeros(len(self) - first, dtype=bool)
        is_judged = self.skipped | self.surprising
        for began in 1 + np.flatnonzero(self.loaded[1:] & is_judged[1:] & ~self.loaded[:-1]):
            row = began + _LASTING - 1
            if first <= row < len(self) and self.loaded[began : row + 1].all():
                proves[row - first] = self.usable[max(began - UNNOTICED, 0) : began].any()
        return proves

    @property
    def linked(self) -> Array:
        """`depths`, counting only as far back as the rows that are here go without a hole."""
        rows = np.arange(len(self))
        begins = (np.diff(self.steps, prepend=-2) != 1) | (self.depths == 0)
        return rows - np.maximum.accumulate(rows * begins)
