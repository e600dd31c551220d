"""The nearest rows of outputs and inputs that keep some bounds."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from local_torch.checks import Array, finite
from local_torch.numerics.quadratic import solve_soft_qp
from local_torch.problem.bounds import Bounds, beyond
from local_torch.problem.levels import Levels

# In units of a quantity's scale: how far inside a row is put, and what counts as rounding.
_INSIDE, _ROUNDING = 1e-10, 1e-13
_SWEEPS, _STIFFNESS, _RESTARTS = 12, 1e8, 8
_COMBINATIONS = 256  # of levels, that are tried


@dataclass(frozen=True, eq=False)
class Projection:
    """Its methods take rows, (batch, outputs + inputs), the `box` of each, (2, batch, the same),
    and the `ends` of the bounds for each, (2, batch, quantities).
    """

    bounds: Bounds
    levels: Levels
    units: Array  # (outputs + inputs,): in which distances count

    @np.errstate(all="ignore")
    def nearest(self, rows: Array, box: Array, ends: Array, wanted: Array | None = None) -> Array:
        """Rows that break a bound are moved; if nothing in the box keeps all, to break them least.

        Among the levels, those nearest to `wanted` are taken.
        """
        box = np.broadcast_to(box, (2, *rows.shape))
        ends = np.broadcast_to(ends, (2, len(rows), len(self.bounds)))
        is_off = beyond(self.bounds.at(rows), ends).any(1) & np.isfinite(rows).all(1)
        if not is_off.any():
            return rows
        moved, wanted = rows.copy(), rows if wanted is None else wanted
        moved[is_off] = self._moved(rows[is_off], box[:, is_off], ends[:, is_off], wanted[is_off])
        return moved

    def violation(self, rows: Array, ends: Array) -> Array:
        """(..., quantities), in their scales, without rounding errors; infinite for NaN."""
        values = self.bounds.at(rows)
        excess = np.abs(beyond(values, ends)) - _ROUNDING * (self._scale + np.abs(values))
        return np.fmin(np.maximum(excess / self._scale, 0), np.inf)

    @cached_property
    def _scale(self) -> Array:
        return self.bounds.scale(self.units)

    @cached_property
    def _switched(self) -> list[int]:
        columns = (self.bounds.outputs + index for index in self.levels)
        return [column for column in columns if self.bounds.weights[:, column].any()]

    def _moved(self, rows: Array, box: Array, ends: Array, wanted: Array) -> Array:
        tried = self._combinations(rows, box, ends) if self._switched else rows[:, None]
        is_fixed = np.isin(range(len(self.units)), self._switched)
        box, ends = np.where(is_fixed, tried, box[:, :, None]), ends[:, :, None]
        tried = self._swept(tried, box, ends)
        missing = self.violation(tried, ends).sum(-1)
        can_move = ((box[0] < box[1]) & self.bounds.weights.any(0)).any(-1)
        for row, place in np.argwhere(missing.all(1, keepdims=True) & can_move):
            parts = tried[row, place], box[:, row, place], ends[:, row, 0]
            tried[row, place], missing[row, place] = self._solved(*parts)
        distances = np.square((tried - wanted[:, None]) / self.units).sum(-1)
        return tried[np.arange(len(rows)), np.lexsort((distances, missing))[:, 0]]

    def _combinations(self, rows: Array, box: Array, ends: Array) -> Array:
        """(batch, combinations, width): the levels around the rows that need none."""
        relaxed, options = self._swept(rows, box, ends), []
        count = max(int(_COMBINATIONS ** (1 / len(self._switched))), 2)
        for column in self._switched:
            levels = np.array(self.levels[column - self.bounds.outputs])
            is_out = np.abs(beyond(levels, box[..., [column]])) > _INSIDE * self.units[column]
            order = np.lexsort((np.abs(levels - relaxed[:, [column]]), is_out))[:, :count]
            options.append(
                np.where(np.take_along_axis(is_out, order, 1), rows[:, [column]], levels[order])
            )
        places = np.array(list(itertools.product(*(range(o.shape[1]) for o in options))))
        tried = np.repeat(rows[:, None], len(places), axis=1)
        for column, option, chosen in zip(self._switched, options, places.T, strict=True):
            tried[..., column] = option[:, chosen]
        return tried

    def _aims(self, ends: Array) -> Array:
        room = np.fmin(_INSIDE * self._scale, (ends[1] - ends[0]) / 2)
        return np.array([ends[0] + room, ends[1] - room])

    def _swept(self, rows: Array, box: Array, ends: Array) -> Array:
        """Newton steps onto each bound in turn, for all rows at once. One sum needs no more."""
        aims = self._aims(ends)
        for index in itertools.islice(itertools.cycle(range(len(self.bounds))), _SWEEPS):
            values = self.bounds.at(rows)
            if not (is_off := beyond(values, ends) != 0).any():
                break
            excess = (beyond(values, aims) * is_off)[..., [index]]
            slopes = self.bounds.slopes(rows)[..., index, :] * self.units
            slopes = slopes * np.where(excess * slopes > 0, rows > box[0], rows < box[1])
            step = finite(excess * slopes / np.square(slopes).sum(-1, keepdims=True))
            rows = (rows - step * self.units).clip(*box)
        return rows

    def _solved(self, row: Array, box: Array, ends: Array) -> tuple[Array, float]:
        """With its violation. A function may have local minima, so other starts follow."""
        starts = [row]
        if self.bounds.is_function.any():
            low, high = np.where(np.isfinite(box), box, row + np.outer([-1, 1], self.units))
            starts += list(np.random.default_rng(0).uniform(low, high, (_RESTARTS, len(row))))
        best = row, self.violation(row, ends).sum()
        for start in starts:
            found = self._sequential(start, box, ends)
            best = min(best, (found, self.violation(found, ends).sum()), key=lambda pair: pair[1])
            if not best[1]:
                break
        return best

    def _sequential(self, row: Array, box: Array, ends: Array) -> Array:
        """Quadratic programs for the shortest step onto all the linearised bounds."""
        aims, penalties = self._aims(ends), np.full(len(self.bounds), _STIFFNESS)
        for _ in range(_SWEEPS):
            is_free = box[0] < box[1]
            units = self.units[is_free]
            slopes = self.bounds.slopes(row)[:, is_free] * units / self._scale[:, None]
            room = np.c_[
                (box - row)[:, is_free] / units, (aims - self.bounds.at(row)) / self._scale
            ]
            size = np.clip(np.abs(beyond(np.zeros(1), room)).max(), _INSIDE, 1)
            room, units = room / size, units * size  # the solver's tolerance is absolute
            step = solve_soft_qp(np.eye(len(units) + 1), room[0], room[1], slopes, penalties)
            if step is None or not step.any():
                break
            row = row.copy()
            row[is_free] = (row[is_free] + step * units).clip(*box[:, is_free])
            if not self.violation(row, ends).any():
                break
        return row
