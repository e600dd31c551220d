"""What is written, and in which order, so that the device keeps the constraints on inputs."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from local_torch.checks import Array, finite
from local_torch.problem import Problem
from local_torch.problem.bounds import Bounds
from local_torch.problem.projection import Projection

_ABOVE = 1e6  # where no order keeps both ends, what passing `high` counts against `low`


@dataclass(frozen=True, eq=False)
class Writing:
    """Its methods take all the inputs, and the `ends` of the bounds, (2, quantities)."""

    problem: Problem
    bounds: Bounds
    # For an input's index and a value: the nearest that its signal can hold, and its neighbours.
    near: Callable[[int, float], list[float]]

    def lasting_ends(self, step: int | None) -> Array:
        """For an input that stays. A disturbance does not, so its bounds are those of the step."""
        weights = self.bounds.weights[:, self.problem.output_dim :]
        tightest = self.bounds.tightest(0, len(self.bounds.schedule))
        return np.where(weights[:, ~self.problem.settable].any(1), self.ends_at(step), tightest)

    def ends_at(self, step: int | None) -> Array:
        return self.bounds.loosest.ends_at(0) if step is None else self.bounds.ends_at(step)

    def violation(self, inputs: Array, ends: Array) -> Array:
        """(..., quantities)"""
        return self._projection.violation(self._rows(inputs), ends)

    def rounded(self, wanted: Array, is_free: Array, ends: Array) -> Array:
        """The nearest that the signals can hold within the bounds, or else that break them least.

        In a corner between bounds no neighbour may do, so the second try keeps a count away.
        """
        limits, outputs = self.problem.inputs, self.problem.output_dim
        box = self._rows(np.where(is_free, [limits.low, limits.high], wanted))[:, None]
        aims, tried = ends, np.empty((0, len(wanted)))
        for _ in range(2):
            row = self._projection.nearest(self._rows(wanted)[None], box, aims[:, None])[0]
            options = [self._options(*pair, is_free) for pair in enumerate(row[outputs:])]
            if not self.violation(nearest := np.array([o[0] for o in options]), ends).any():
                return nearest
            tried = np.r_[tried, list(itertools.product(*options))]
            if not (missing := self.violation(tried, ends).sum(1)).all():
                break
            room = np.abs(self.bounds.slopes(row)[:, outputs:]) @ [np.ptp(o) / 2 for o in options]
            aims = ends + np.outer([1, -1], np.fmin(room, (ends[1] - ends[0]) / 2))
        distances = np.square((tried - wanted) / self.problem.units[outputs:]).sum(1)
        return tried[np.lexsort((finite(distances), missing))[0]]

    def order(self, before: Array, after: Array, chosen: list[int], ends: Array) -> list[int]:
        """The one that breaks the bounds least between two writes. NaN may be at either limit."""
        subsets = np.arange(2 ** len(chosen))
        is_written = np.zeros((len(subsets), len(after)), dtype=bool)
        is_written[:, chosen] = subsets[:, None] >> np.arange(len(chosen)) & 1
        limits = np.array([self.problem.inputs.low, self.problem.inputs.high])[:, None]
        between = np.where(is_written, after, np.where(np.isnan(before), limits, before))
        only_high = np.array([np.full(len(self.bounds), -np.inf), ends[1]])
        costs = self.violation(between, ends) + _ABOVE * self.violation(between, only_high)
        best: list[tuple[float, list[int]]] = [(0, [])]  # per subset, by dynamic programming
        for subset, cost in enumerate(costs.sum(-1).max(0).tolist()[1:], 1):
            ways = [(best[subset ^ 1 << k], i) for k, i in enumerate(chosen) if subset >> k & 1]
            best.append(min((total + cost, [*first, last]) for (total, first), last in ways))
        return best[-1][1]

    def _options(self, index: int, value: float, is_free: Array) -> list[float]:
        if not is_free[index]:
            return [value]
        nearest, *others = self.near(index, value)
        is_used = self.bounds.weights[:, self.problem.output_dim + index].any()
        if index in self.problem.levels or not is_used:
            return [nearest]
        low, high = self.problem.inputs.low[index], self.problem.inputs.high[index]
        return [nearest, *(other for other in others if low <= other <= high)]

    def _rows(self, inputs: Array) -> Array:
        return np.concatenate([np.zeros((*inputs.shape[:-1], self.bounds.outputs)), inputs], -1)

    @cached_property
    def _projection(self) -> Projection:
        return Projection(self.bounds, self.problem.levels, self.problem.units)
