"""The quadratic program of one Gauss-Newton step, and the order in which its bounds give way."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import nnls

from local_torch.checks import Array
from local_torch.numerics.quadratic import solve_qp, solve_soft_qp
from local_torch.problem.bounds import beyond

_ACTIVE = 1e-5  # a row's distance from its bound


@dataclass(frozen=True)
class Rows:
    """`low <= matrix z <= high`; where they must give way, for `penalties * excess**2`."""

    matrix: Array
    low: Array
    high: Array
    penalties: Array
    places: Array  # of the rows among those of all steps and quantities

    @staticmethod
    def of(moved: Array, ends: Array, scale: Array, penalties: Array | float) -> "Rows":
        """For the values `moved [z, 1]`, (steps, quantities, variables + 1), counted in `scale`."""
        low, high = ((ends - moved[..., -1]) / scale).reshape(2, -1)
        matrix = (moved[..., :-1] / scale[:, None]).reshape(len(low), -1)
        penalties = (np.zeros(moved.shape[:2]) + penalties).ravel()
        rows = Rows(matrix, low, high, penalties, np.arange(len(low)))
        return rows.where(np.isfinite(low) | np.isfinite(high))

    def where(self, is_kept: Array) -> "Rows":
        return self if is_kept.all() else Rows(*(part[is_kept] for part in vars(self).values()))

    def excess(self, chosen: Array) -> Array:
        return beyond(chosen @ self.matrix.T, (self.low, self.high))


@dataclass(frozen=True)
class Programme:
    """Minimises `[z, 1]' gram [z, 1]` and the `zone`'s excess;  `low <= [z, moves z] <= high`.

    The rows of the `inputs` and the `corridor` are kept where that is possible, the inputs' first.
    """

    gram: Array
    low: Array
    high: Array
    moves: Array
    inputs: Rows | None
    corridor: Rows | None
    zone: Rows | None
    least_reach: float  # of the variables on a row of the corridor, for that row to be heeded

    def solved(self) -> Array | None:
        """Most plans keep well within the zone and the corridor, so it is tried without those."""
        hard, soft = [self.inputs], list[Rows | None]()
        if (chosen := self._under(hard, soft)) is None and self.inputs is not None:
            chosen = self._under(hard := [], soft := [self.inputs])
        if chosen is None or not (
            _is_outside(self.zone, chosen) or _is_outside(self.corridor, chosen)
        ):
            return chosen
        if self.zone is not None:
            chosen = self._under(hard, soft := [*soft, self.zone])
        if chosen is None or self.corridor is None or not _is_outside(self.corridor, chosen):
            return chosen
        # A reading that the inputs hardly reach, as within a dead time, is no reason for violence.
        reached = self.corridor.where(np.abs(self.corridor.matrix).sum(1) > self.least_reach)
        within = self._under([*hard, reached], soft)
        return self._under(hard, [*soft, reached]) if within is None else within

    def costs(self, chosen: Array) -> Array:
        """(batch, variables) -> (batch,), up to a constant, with all rows as penalties."""
        costs = np.vecdot(chosen @ self.gram[:-1, :-1] + 2 * self.gram[-1, :-1], chosen)
        for rows in filter(None, [self.inputs, self.corridor, self.zone]):
            costs += np.square(rows.excess(chosen)) @ rows.penalties
        return costs

    def multipliers(self, chosen: Array) -> list[Array]:
        """Lagrange's, of the rows of the `inputs` and of the `corridor`; negative at a low end."""
        gradient = 2 * self.gram[:-1] @ np.append(chosen, 1)
        if self.zone is not None:
            gradient += 2 * (self.zone.penalties * self.zone.excess(chosen)) @ self.zone.matrix
        given = [*filter(None, [self.inputs, self.corridor])]
        matrix = np.concatenate([np.eye(len(chosen)), self.moves, *(rows.matrix for rows in given)])
        low = np.concatenate([self.low, *(rows.low for rows in given)]) - matrix @ chosen
        high = np.concatenate([self.high, *(rows.high for rows in given)]) - matrix @ chosen
        sides = np.concatenate([high < _ACTIVE, low > -_ACTIVE])
        found = np.zeros(len(sides))
        if sides.any():
            found[sides] = nnls(np.r_[matrix, -matrix][sides].T, -gradient)[0]
        signed = np.subtract(*np.split(found, 2))[len(self.low) :]
        return np.split(signed, [0 if self.inputs is None else len(self.inputs.low)])

    def holding(self, places: Array, values: Array, tolerance: float) -> "Programme":
        low, high = self.low.copy(), self.high.copy()
        low[places], high[places] = values - tolerance, values + tolerance
        return replace(self, low=low, high=high)

    def _under(self, hard: Sequence[Rows | None], soft: Sequence[Rows | None]) -> Array | None:
        if not (given := [*filter(None, [*hard, *soft])]):
            return solve_qp(self.gram, self.low, self.high, self.moves)
        low = np.concatenate([self.low, *(rows.low for rows in given)])
        high = np.concatenate([self.high, *(rows.high for rows in given)])
        matrix = np.concatenate([self.moves, *(rows.matrix for rows in given)])
        if not soft:
            return solve_qp(self.gram, low, high, matrix)
        penalties = np.concatenate([rows.penalties for rows in filter(None, soft)])
        return solve_soft_qp(self.gram, low, high, matrix, penalties)


def _is_outside(rows: Rows | None, chosen: Array) -> bool:
    return rows is not None and bool(rows.excess(chosen).any())
