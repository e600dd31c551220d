"""Limits and constraints in the one form that plans read: `low[t] <= q(y, u) <= high[t]`.

A quantity q is a weighted sum of a row of outputs and inputs, or a function of it. A limit is the
sum with a single weight.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from local_torch.checks import Array
from local_torch.problem.constraints import Constraint
from local_torch.problem.regions import Box
from local_torch.problem.schedules import from_step, side_by_side


@dataclass(frozen=True, eq=False)
class Bounds:
    """Steps count from the start of the problem's schedules."""

    labels: Array  # (quantities,)
    weights: Array  # (quantities, outputs + inputs); of a function, the usual size of its slopes
    functions: Array  # (quantities,): a `Function`, or None
    schedule: Array  # (steps, 2, quantities): low and high
    is_early: Array  # (quantities,): whether a step has it at its first reading, and not its last
    outputs: int
    turned: Callable[[Array], Array] | None  # `Problem.near_limits`, if there are angles

    @staticmethod
    def of(problem: Any) -> "Bounds":
        """A quantity for each output, limited or not, and then one for each constraint."""
        outputs, names = problem.output_dim, problem.labels
        limits = problem.limits or Box([-np.inf] * outputs, np.inf)
        labels, functions = names[:outputs], [None] * outputs
        weights = list(np.eye(outputs, len(names)))
        low, high = (list(np.atleast_2d(side).T) for side in (limits.low, limits.high))
        for constraint in problem.constraints:
            labels.append(constraint.label(names))
            functions.append(function := _function_of(constraint, problem))
            weights.append(
                constraint.weights(names)
                if function is None
                else function.usual_slopes(problem.reachable_region)
            )
            low.append(constraint.ends[:, 0])
            high.append(constraint.ends[:, 1])
        schedule = side_by_side([*low, *high]).reshape(-1, 2, len(labels))
        parts = np.array(labels), np.array(weights), np.array(functions, dtype=object), schedule
        turned = problem.near_limits if problem.angles else None
        return Bounds(*parts, np.zeros(len(labels), dtype=bool), outputs, turned)

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, chosen: Any) -> "Bounds":
        parts = self.labels[chosen], self.weights[chosen], self.functions[chosen]
        return Bounds(
            *parts, self.schedule[..., chosen], self.is_early[chosen], self.outputs, self.turned
        )

    @cached_property
    def has_outputs(self) -> Array:
        return np.any(self.weights[:, : self.outputs], axis=1)

    @cached_property
    def has_inputs(self) -> Array:
        return np.any(self.weights[:, self.outputs :], axis=1)

    @cached_property
    def is_function(self) -> Array:
        return np.array([function is not None for function in self.functions], dtype=bool)

    @cached_property
    def _functions(self) -> list[tuple[int, Any]]:
        return [entry for entry in enumerate(self.functions) if entry[1] is not None]

    @property
    def is_linear(self) -> bool:
        return not self._functions and self.turned is None

    @cached_property
    def has_early(self) -> bool:
        return bool(self.is_early.any())

    @cached_property
    def sides(self) -> Array:
        """How many of each quantity's two are ever finite."""
        return np.isfinite(self.schedule).any(0).sum(0)

    @cached_property
    def over_whole_steps(self) -> "Bounds":
        """While an input acts the outputs move, so what has both is kept at both ends of a step."""
        twice = np.flatnonzero(self.has_outputs & self.has_inputs)
        both = self[np.r_[: len(self), twice]]
        return replace(both, is_early=np.arange(len(both)) >= len(self))

    @cached_property
    def loosest(self) -> "Bounds":
        """Without a schedule: what is allowed at some time."""
        return self.within(np.array([self.schedule[:, 0].min(0), self.schedule[:, 1].max(0)]))

    def within(self, ends: Array) -> "Bounds":
        return replace(self, schedule=ends[None])

    def ramped(self, rates: Array) -> "Bounds":
        """With ends of sums that close in by at most these rates per step, and so begin earlier."""
        ramps = np.arange(len(self.schedule))[:, None, None] * rates
        outward = self.schedule * [[-1], [1]]
        ramped = np.minimum.accumulate((outward + ramps)[::-1])[::-1] - ramps
        is_earlier = ~self.is_function & (ramped < outward - 1e-9 * rates)
        return replace(self, schedule=np.where(is_earlier, ramped, outward) * [[-1], [1]])

    def scale(self, units: Array) -> Array:
        """(quantities,): the most by which one output or input moves each, by moving its unit."""
        sizes = (np.abs(self.weights) * units[: self.weights.shape[1]]).max(1)
        return np.where(sizes > 1e-50, sizes, 1.0)

    def at(self, rows: Array) -> Array:
        """(..., outputs + inputs) -> (..., quantities), and NaN for what needs a missing value."""
        rows = rows if self.turned is None else self.turned(rows)
        if np.isfinite(rows.sum()):
            values = rows @ self.weights.T
        else:
            is_known = np.isfinite(rows)
            values = np.where(is_known, rows, 0) @ self.weights.T
            values[~is_known @ (self.weights != 0).T] = np.nan
        for index, function in self._functions:
            values[..., index] = function.at(rows)
        return values

    def slopes(self, rows: Array) -> Array:
        """(..., quantities, outputs + inputs), with the batch only where it matters."""
        if not self._functions:
            return self.weights
        rows = rows if self.turned is None else self.turned(rows)
        slopes = np.tile(self.weights, (*rows.shape[:-1], 1, 1))
        for index, function in self._functions:
            slopes[..., index, :] = function.slopes(rows)
        return slopes

    def along(self, readings: Array, inputs: Array) -> Array:
        """(..., steps + 1, outputs or more), (..., steps, inputs) -> (..., steps, quantities)."""
        values = self.at(self._rows(readings[..., 1:, :], inputs))
        if self.has_early:
            values = np.where(
                self.is_early, self.at(self._rows(readings[..., :-1, :], inputs)), values
            )
        return values

    def slopes_along(self, readings: Array, inputs: Array) -> Array:
        """Of `along`, in each step's input and in the reading that the quantity has."""
        if not self._functions:
            return self.weights
        slopes = self.slopes(self._rows(readings[..., 1:, :], inputs))
        if self.has_early:
            early = self.slopes(self._rows(readings[..., :-1, :], inputs))
            slopes = np.where(self.is_early[:, None], early, slopes)
        return slopes

    def ends_at(self, steps: Array | int) -> Array:
        """(2, ..., quantities): low and high."""
        if isinstance(steps, int):
            return self.schedule[max(min(steps, len(self.schedule) - 1), 0)]
        return self.schedule.swapaxes(0, 1).take(steps, axis=1, mode="clip")

    def ends_along(self, first: int, steps: int) -> Array:
        """(2, steps or 1, quantities), for `along`. What has an input goes by that input's step."""
        if first >= len(self.schedule) - 1:
            return self.schedule[-1, :, None]
        ends = from_step(self.schedule, first, steps + 1).swapaxes(0, 1)
        return np.where(self.has_inputs, ends[:, :-1], ends[:, 1:])

    def tightest(self, first: int, steps: int) -> Array:
        """(2, quantities), over these steps."""
        low, high = self.ends_at(first + np.arange(steps))
        return np.array([low.max(0), high.min(0)])

    def _rows(self, readings: Array, inputs: Array) -> Array:
        return np.concatenate([readings[..., : self.outputs], inputs], axis=-1)


def beyond(values: Array, ends: Array | Sequence[Array]) -> Array:
    """How far they are above `high`, or less than `low`; zero between."""
    return values - np.minimum(np.maximum(values, ends[0]), ends[1])


def _function_of(constraint: Constraint, problem: Any) -> Any:
    if not constraint.is_function:
        return None
    from local_torch.problem.functions import Function  # other problems are checked without torch

    what = f"the constraint {constraint.label(problem.labels)}"
    function = Function(constraint.function, problem.output_dim, what)
    function.check(problem.reachable_region)
    return function
