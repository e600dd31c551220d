"""The NARX regressors: which readings and inputs the model's state holds, and where.

The state lists the readings, newest first, and then the earlier inputs, newest first. A point is
a state followed by the present input. With one lag and no delay, the state is the reading.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from local_torch.checks import Array


def wrap(angle: Any) -> Any:
    """Angles (an array or a tensor) brought into [-pi, pi)."""
    return (angle + np.pi) % (2 * np.pi) - np.pi


class Regressors:
    """A row is a reading followed by the input applied from then on, as the region has them.

    Attributes:
        delays: (outputs, inputs), how many steps late each input acts on each output.
        span: how many earlier rows the regressors reach back over.
        size, width: of a state, and of a point.
        quantity, age: per column of a point, its column in a row and how many steps back it is.
        newest: the columns of a point that hold its own row.
        acting: those that hold the present reading and the latest inputs that act.
        is_seen: (outputs, width), the columns that each output depends on.
        shifted, shifts: those that make up the next state behind its reading; a list, and an array.
    """

    def __init__(self, outputs: int, lags: int, delays: Any, angles: Sequence[int]):
        self.delays = delays = np.broadcast_to(delays, (outputs, np.shape(delays)[-1]))
        self.outputs, self.lags, self.span = outputs, lags, lags - 1 + int(delays.max())
        self._delays = dict(enumerate(delays.min(0).tolist(), start=outputs))
        columns = [(output, age) for age in range(lags) for output in range(outputs)]
        columns += [
            (quantity, age)
            for age in [*range(1, self.span + 1), 0]
            for quantity, delay in enumerate(delays.max(0), start=outputs)
            if age < lags + delay
        ]
        self._place = place = {column: index for index, column in enumerate(columns)}
        self.width, self.size = len(columns), len(columns) - delays.shape[1]
        self.quantity, self.age = np.transpose(columns)
        self.newest = np.flatnonzero(self.age == 0)
        self.acting = np.array([*range(outputs), *(place[item] for item in self._delays.items())])
        self.shifted = [place[quantity, age - 1] for quantity, age in columns[outputs : self.size]]
        self.shifts = np.array(self.shifted, dtype=np.int64)
        since = self.age - np.c_[np.zeros((outputs, outputs), int), delays][:, self.quantity]
        self.is_seen = (since >= 0) & (since < lags)
        self.angles = [index for index, column in enumerate(columns) if column[0] in angles]

    @property
    def readings(self) -> int:
        """How many columns, at the front of a state, hold readings."""
        return self.lags * self.outputs

    @property
    def earlier_inputs(self) -> list[int]:
        """The columns of the inputs that act, besides those that are `acting`."""
        ages = range(1, self.span + 1)
        places = (self._place.get((q, d + age)) for age in ages for q, d in self._delays.items())
        return [place for place in places if place is not None and self.is_seen[:, place].any()]

    def points(self, rows: Array, depths: Array) -> Array:
        """The regressors, (len(depths), width), of the last `len(depths)` rows.

        Each of these rows has `depths` rows of its stretch before it. Where the regressors reach
        further back, the stretch's first row stands in.
        """
        own = np.arange(len(rows) - len(depths), len(rows))
        return rows[own[:, None] - np.minimum(self.age, depths[:, None]), self.quantity]

    def state_after(self, past: Array, reading: Array) -> Array:
        """The state at `reading`, unfiltered. `past` holds at least `span` rows without a break."""
        rows = np.r_[past, np.r_[reading, np.zeros(self.width - self.size)][None]]
        return self.points(rows, np.array([len(past)]))[0, : self.size]

    def at_rest(self, rows: Any) -> Any:
        """The points of a plant that has stayed at these rows, (..., outputs + inputs)."""
        return rows[..., self.quantity.tolist()]

    def following(self, points: Array, readings: Array) -> Array:
        """The next states, given their readings."""
        if not self.span:
            return readings
        return np.concatenate([readings, points[..., self.shifted]], axis=-1)

    def following_slopes(self, slopes: Array) -> Array:
        """The next states' Jacobians, given those of their readings, (..., outputs, width)."""
        if not self.span:
            return slopes
        shift = np.eye(self.width)[self.shifted]
        return np.concatenate([slopes, np.tile(shift, (*slopes.shape[:-2], 1, 1))], axis=-2)

    def padded(self, per_output: Array) -> Array:
        """(..., outputs) -> (..., size), with zeros for the earlier readings and inputs."""
        rest = np.zeros((*per_output.shape[:-1], self.size - self.outputs))
        return np.concatenate([per_output, rest], axis=-1)

    def difference(self, a: Array, b: Array) -> Array:
        """`a - b` for states or for points, with angles the short way round."""
        difference = a - b
        for index in self.angles:
            difference[..., index] = wrap(difference[..., index])
        return difference
