"""The lags and the delays that a plant needs, as linear ARMAX models tell them.

After Hannan and Rissanen: a long ARX model gives the innovations, and each candidate is then a
least-squares fit to the readings, the inputs and the innovations of its own window. Without the
innovations, sensor noise would pass for a need of ever more lags.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from local_torch.checks import Array

_ROWS_PER_TERM = 3
_LONGEST_ARX = 15
_RIDGE, _EXACT = 1e-11, 1e-8  # shares of a column's variance


@dataclass(frozen=True)
class Order:
    lags: int
    delays: tuple[int, ...]
    variances: Array  # (outputs,): of the innovations
    criterion: float  # Schwarz's, in nats; the less the better


class Orders:
    """All candidates are scored on the same rows, through one Gram matrix.

    Args:
        readings, changes: (rows, outputs), each transition's first reading and its change.
        inputs: (rows, inputs).
        depths: (rows,), how many rows of its stretch come just before each.
        reach: the most that lags plus delay may be. Short data allow less.
    """

    def __init__(
        self,
        readings: Array,
        changes: Array,
        inputs: Array,
        depths: Array,
        reach: int,
        angles: Sequence[int] = (),
    ) -> None:
        self._outputs, self._inputs = outputs, width = readings.shape[1], inputs.shape[1]
        terms = len(readings) // _ROWS_PER_TERM
        self.reach = max(min(reach, int(np.median(depths)) // 2 + 1, terms // (2 * width)), 1)
        order = max(min(_LONGEST_ARX, self.reach, terms // (2 * outputs)), 1)
        rows = np.flatnonzero(depths >= self.reach - 1)
        self.rows, earlier = len(rows), rows[:, None] - np.arange(self.reach)

        # The powers take up a curvature, which would also pass for a need of lags.
        level, is_angle = _standard(readings), np.isin(range(outputs), angles)
        bends = np.where(is_angle, [np.sin(readings), np.cos(readings)], [level**2, level**3])
        always = np.hstack([level, *bends])[rows]
        past, acting = changes[earlier[:, 1:]], inputs[earlier]
        self._unit = changes[rows].var(0)
        wanted, innovations = _standard(changes[rows]), np.zeros_like(changes)
        long = _standard(_side_by_side(always, past[:, : order - 1], acting))
        innovations[rows] = wanted - long @ np.linalg.lstsq(long, wanted, rcond=1e-7)[0]
        before = np.r_[0 * innovations[:1], innovations[:-1]] * (depths > 0)[:, None]

        parts = always, past, before[earlier], acting, wanted
        table = _standard(_side_by_side(*parts))
        self._gram = table.T @ table / len(table) + _RIDGE * np.eye(table.shape[1])
        self._firsts = np.cumsum([0, *(part[0].size for part in parts)])

    def of(self, lags: int, delays: tuple[int, ...]) -> Order:
        first, outputs = self._firsts, self._outputs
        ages = np.add.outer(np.arange(lags), delays)
        columns = np.r_[
            : first[1] + (lags - 1) * outputs,
            first[2] : first[2] + lags * outputs,
            first[3] + (ages * self._inputs + np.arange(self._inputs)).ravel(),
        ]
        factor = np.linalg.cholesky(self._gram[np.ix_(columns, columns)])
        explained = solve_triangular(factor, self._gram[columns, first[4] :], lower=True)
        left = np.maximum(self._gram.diagonal()[first[4] :] - np.square(explained).sum(0), _EXACT)
        criterion = self.rows * np.log(left).sum() + outputs * len(columns) * np.log(self.rows)
        spare = max(self.rows - len(columns), 1)
        return Order(lags, delays, left * self._unit * self.rows / spare, criterion / 2)

    def best_with(self, lags: int) -> Order:
        """One input after the other. A later delay must pay as a further term would."""
        order, price = self.of(lags, (0,) * self._inputs), self._outputs * np.log(self.rows)
        for index in [*range(self._inputs), *range(self._inputs - 1)]:
            before, after = order.delays[:index], order.delays[index + 1 :]
            tried = [self.of(lags, (*before, d, *after)) for d in range(self.reach - lags + 1)]
            least = min(candidate.criterion for candidate in tried)
            order = next(c for c in tried if c.criterion <= least + price)
        return order

    def best_for_each(self, lags: Iterable[int]) -> list[Order]:
        """Of those that the data can tell."""
        terms = 2 * self._outputs + self._inputs
        most = min(self.reach, max(self.rows // (2 * terms), 1))
        return [self.best_with(count) for count in lags if count <= most]


def _side_by_side(*parts: Array) -> Array:
    return np.hstack([part.reshape(len(part), -1) for part in parts])


def _standard(columns: Array) -> Array:
    centred, spread = columns - columns.mean(0), columns.std(0)
    return centred / np.where(spread > 1e-12 * np.abs(columns).max(0), spread, np.inf)
