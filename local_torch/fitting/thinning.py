"""Makes one step of several rows.

The inputs are averaged over the step. A reading is that of a parabola through the rows around it
(Savitzky and Golay). No row serves two readings, so their noise stays white.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import correlate1d
from scipy.signal import savgol_coeffs

from local_torch.checks import Array
from local_torch.diagnostics.free_run import rmse
from local_torch.diagnostics.sampling import noise_variance
from local_torch.errors import LocalTorchError
from local_torch.estimation.holds import ages
from local_torch.logs.log import Log


@dataclass(frozen=True)
class Thinning:
    every: int
    reaches: tuple[int, ...]  # per output: the rows to either side that enter a reading
    angles: Sequence[int]
    own_input: bool = False  # which is a shift by one row, and so comes before rows become steps

    @staticmethod
    def for_log(log: Log, every: int, angles: Sequence[int]) -> "Thinning":
        """With the reaches at which the rows around a reading predict it best."""
        most, plain = (every - 1) // 2, Thinning(every, (0,) * log.x.shape[1], angles)
        tried = sorted({most // share for share in (1, 2, 4, 8)} - {0, 1})
        if not tried:
            return plain
        grids = [(plain._rows(stretch), grid) for stretch, grid in plain._grids(log)]
        misses = ([_left_out(rows, reach)[grid] for rows, grid in grids] for reach in tried)
        errors = np.nan_to_num([rmse(np.concatenate(parts)) ** 2 for parts in misses], nan=np.inf)
        longest = max((rows for rows, _ in grids), key=len)
        # A reading that is left out misses by its own noise too. Taken as it is, it errs by that.
        is_better = errors.min(0) < 2 * noise_variance(longest, np.arange(len(longest)))
        reaches = np.where(is_better, np.take(tried, errors.argmin(0)), 0)
        return replace(plain, reaches=tuple(reaches.tolist()))

    @property
    def noise_shares(self) -> Array:
        """Per output, the deviation of a reading's noise over that of a row's."""
        return np.array([savgol_coeffs(2 * r + 1, 2)[r] ** 0.5 if r else 1.0 for r in self.reaches])

    def of(self, log: Log) -> Log:
        parts = []
        for stretch, grid in self._grids(log.with_next_inputs() if self.own_input else log):
            readings = self._smoothed(self._rows(stretch))[grid]
            inputs = stretch.u[grid[0] : grid[-1]].reshape(len(grid) - 1, self.every, -1).mean(1)
            continues = np.arange(len(inputs)) > 0
            parts.append((readings[:-1], inputs, readings[1:], continues, stretch.rows[grid[:-1]]))
        x, u, x_next, continues, rows = map(np.concatenate, zip(*parts, strict=True))
        period = log.period and log.period * self.every
        return Log(x, u, x_next, log.names, period, log.breaks, continues, rows, every=self.every)

    def _grids(self, log: Log) -> list[tuple[Log, Array]]:
        found = [(s, self._grid(s)) for s in log.stretches() if len(s.x) >= self.every]
        if not found:
            raise LocalTorchError(
                f"a step of {self.every} rows is longer than any stretch of the log without a break"
            )
        return found

    def _grid(self, stretch: Log) -> Array:
        """The rows at which steps begin: where readings come, and then where inputs change."""
        count, every = len(stretch.x), self.every
        phases, spread = np.arange(count) % every, stretch.u.std(0)
        changes = np.diff(stretch.u, axis=0, prepend=stretch.u[:1]) / np.where(spread, spread, 1)
        merit = np.bincount(phases, np.square(changes).sum(1))
        is_read = ~np.isnan(self._rows(stretch))[:-1]
        share = np.bincount(phases, is_read.mean(1)) / np.bincount(phases)
        # Where no phase stands out, the first row begins a step.
        merit[0] = max(merit[0], 2 * merit.mean())
        phase = np.lexsort([-merit, -share.round(1)])
        return np.arange(phase[phase <= count - every][0], count + 1, every)

    def _rows(self, stretch: Log) -> Array:
        """Its readings, with angles unwrapped, and gaps that are shorter than a step bridged."""
        rows, steps = stretch.readings, np.arange(len(stretch.x) + 1)
        for output, column in enumerate(rows.T):
            if not (is_read := ~np.isnan(column)).any():
                continue
            values = np.unwrap(column[is_read]) if output in self.angles else column[is_read]
            gaps = ages(is_read) + ages(is_read[::-1])[::-1]
            bridged = np.interp(steps, steps[is_read], values, np.nan, np.nan)
            column[:] = np.where(gaps < self.every, bridged, np.nan)
        return rows

    def _smoothed(self, rows: Array) -> Array:
        smoothed = rows.copy()
        for output, reach in enumerate(self.reaches):
            if reach:
                column = _filtered(rows[:, output], savgol_coeffs(2 * reach + 1, 2))
                smoothed[:, output] = np.where(np.isnan(column), rows[:, output], column)
        return smoothed


def _filtered(rows: Array, weights: Array) -> Array:
    return correlate1d(rows, weights, axis=0, mode="constant", cval=np.nan)


def _left_out(rows: Array, reach: int) -> Array:
    """By how much each row misses the parabola through the others."""
    weights = savgol_coeffs(2 * reach + 1, 2)
    return (rows - _filtered(rows, weights)) / (1 - weights[reach])
