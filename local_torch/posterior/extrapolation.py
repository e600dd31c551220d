"""Extrapolation variance, which the GPs miss: beyond a stop, and in unexcited directions.

The formulas serve arrays, tensors and CasADi alike.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from local_torch.checks import Array
from local_torch.gp.features import Features
from local_torch.numerics.arrays import Values, like
from local_torch.thresholds import FEWEST_ROWS

STILL = 0.99  # see `UnexcitedDirections.shares`
# States often move together for a while, however well the inputs are chosen.
_FEWEST_IF_STATES_ARE_TIED = 80
LEAST_EXCITATION = 0.04  # the data reach no further than this, in half widths of the region


@dataclass(frozen=True)
class Stops:
    """Levels that an output does not pass. The GPs learn the plant as if there were none."""

    # A row per stop: output, side (1 above, -1 below), level, tolerance, proof, and effects.
    table: Array

    @staticmethod
    def row(
        output: int, side: int, level: float, tolerance: float, proven: bool, effects: Array
    ) -> Array:
        """`effects` are the errors of all the outputs per unit that the mean goes beyond."""
        return np.r_[output, side, level, tolerance, proven, effects]

    @staticmethod
    def is_proven(rows: Array) -> Any:
        return rows[..., 4] > 0

    @property
    def normals(self) -> Array:
        """(outputs, stops): `readings @ normals - offsets` is the distance beyond each stop."""
        return np.eye(self.table.shape[1] - 5)[:, self.table[:, 0].astype(int)] * self.table[:, 1]

    @property
    def offsets(self) -> Array:
        return self.table[:, 1] * self.table[:, 2]

    @property
    def effects(self) -> Array:
        return self.table[:, 5:]

    @property
    def bounds(self) -> Array:
        """(2, outputs): the lowest and the highest readings, infinite where there is no stop."""
        bounds = np.full((2, len(self.normals)), np.inf) * [[-1], [1]]
        for output, side, level in self.table[:, :3]:
            bounds[int(side > 0), int(output)] = level
        return bounds

    def beyond(self, readings: Array) -> Array:
        return readings @ self.normals - self.offsets

    def after(self, reading: Array) -> "Stops":
        """A stop that a trusted reading has passed is no longer proven."""
        table = self.table.copy()
        table[self.beyond(reading) > table[:, 3], 4] = 0
        return Stops(table)

    def touched_by(self, readings: Array) -> Any:
        return (np.abs(self.beyond(readings)) <= self.table[:, 3]).any(-1)


@dataclass(frozen=True)
class UnexcitedDirections:
    """Directions of the features in which the data hardly vary.

    Along each, an output may change by its half width per half width.
    """

    centre: Array  # (features,)
    directions: Array  # (features, directions)
    sizes: Array  # (outputs,)

    @staticmethod
    def of(features: Features, points: Array) -> "UnexcitedDirections | None":
        problem = features.problem
        outputs, present = problem.output_dim, len(problem.region)
        if len(points) < max(FEWEST_ROWS, 2 * features.size):
            return None
        values = features(points)
        centre, columns = values.mean(0), np.eye(features.size)
        offsets = values - centre
        axes = columns[:, :present] @ np.linalg.eigh(np.cov(offsets[:, :present].T))[1]
        directions = axes[:, np.abs(offsets @ axes).max(0) < LEAST_EXCITATION]
        if problem.regressors.span and not directions.size:
            # A controller may also act on the readings' steps.
            steps = present + len(problem.angles) + np.arange(problem.regressors.readings - outputs)
            readings, inputs = columns[:, np.r_[:outputs, steps]], columns[:, outputs:present]
            axes = inputs - readings @ np.linalg.lstsq(offsets @ readings, offsets @ inputs)[0]
            directions = axes[:, np.abs(offsets @ axes).max(0) < LEAST_EXCITATION]
        unexcited = UnexcitedDirections(centre, directions, features.scale[:outputs])
        shares = unexcited.shares[:present]
        are_only_states_tied = shares.max() <= STILL and shares[outputs:].max() < 0.1
        is_early = are_only_states_tied and len(points) < _FEWEST_IF_STATES_ARE_TIED
        return unexcited if directions.size and not is_early else None

    @property
    def shares(self) -> Array:
        """Per feature, from 0 to 1: the share of its axis that lies in these directions."""
        return np.square(np.linalg.qr(self.directions)[0]).sum(1)


@dataclass(frozen=True)
class Extrapolation:
    stops: Stops | None = None
    unexcited: UnexcitedDirections | None = None

    @property
    def proven_stops(self) -> Stops | None:
        """The stops that plans avoid. A single hit may be a true bend; only a return can tell."""
        if self.stops is None or not (is_proven := Stops.is_proven(self.stops.table)).any():
            return None
        return Stops(self.stops.table[is_proven])

    def halted(self, means: Values) -> Values:
        """The mean next readings, cut to the proven stops."""
        stops = self.proven_stops
        return means if stops is None else means.clip(*like(means, stops.bounds))

    def __bool__(self) -> bool:
        return self.stops is not None or self.unexcited is not None

    def _causes(self, features: Any, means: Any) -> Iterator[tuple[Any, Array]]:
        """Amounts, (..., causes), and each output's error per amount, (causes, outputs)."""
        if (stops := self.stops) is not None:
            beyond = means @ like(means, stops.normals) - like(means, stops.offsets[None])
            yield beyond * (beyond > 0), stops.effects
        if (unexcited := self.unexcited) is not None:
            offsets, directions = (
                features - like(means, unexcited.centre[None]),
                unexcited.directions,
            )
            yield (
                offsets @ like(means, directions),
                np.tile(unexcited.sizes, (directions.shape[1], 1)),
            )

    def variance(self, features: Any, means: Any) -> Any:
        """(rows, features) and the means before `halted`, (rows, outputs) -> (rows, outputs).

        variance_d = sum_s (effects[s, d] max(beyond_s, 0))**2
                     + sizes_d**2 |(features - centre) @ directions|**2
        """
        causes = self._causes(features, means)
        return sum(amounts**2 @ like(means, effects**2) for amounts, effects in causes)

    def covariance(self, features: Values, means: Values) -> Any:
        """`variance` for sets, (batch, size, ...) -> (batch, outputs, size, size).

        The effect of a stop or an unexcited direction is unknown, but the same at every visit.
        """
        causes = self._causes(features, means)
        loadings = [
            amounts[:, None] * like(means, effects.T[:, None]) for amounts, effects in causes
        ]
        return sum(part @ part.mT for part in loadings)
