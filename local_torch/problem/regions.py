"""Sets of points: a box, or examples."""

import hashlib
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from local_torch.checks import Array, as_array
from local_torch.errors import LocalTorchError
from local_torch.problem.regressors import wrap

_ANCHORS = 2048  # the examples from which distances are taken


class Box:
    """Lower and upper bounds, one pair per dimension. A side may have zero width.

    One number stands for all dimensions. Limits and zones may have a row of bounds per step.
    """

    def __init__(self, low: Any, high: Any) -> None:
        low = as_array("the box's low", low, finite=False)
        high = as_array("the box's high", high, finite=False)
        less, more = sorted([low.shape, high.shape], key=len)
        if len(more) > 2 or more[len(more) - len(less) :] != less or 0 in more:
            raise LocalTorchError(
                "a box needs two flat lists of the same length, "
                f"got shapes {low.shape} and {high.shape}"
            )
        self.low, self.high = (np.array(side, ndmin=1) for side in np.broadcast_arrays(low, high))
        for *step, side in np.argwhere(self.low > self.high):
            raise LocalTorchError(
                f"the box is inverted in dimension {side}{f' of row {step[0]}' if step else ''}: "
                f"low {self.low[*step, side]:g} is above high {self.high[*step, side]:g}"
            )
        self.low.flags.writeable = self.high.flags.writeable = False

    @classmethod
    def of(cls, name: str, value: Any) -> "Box":
        """From a Box or its dictionary, which for `Points` gives the box around them."""
        if isinstance(value, Box):
            return value
        if not isinstance(value, dict) or set(value) - {"examples"} != {"low", "high"}:
            raise LocalTorchError(f"{name} must look like {{low: [...], high: [...]}}")
        try:
            return cls(value["low"], value["high"])
        except LocalTorchError as error:
            raise LocalTorchError(f"{name}: {error}") from None

    def __len__(self) -> int:
        return self.low.shape[-1]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Box) and self.to_dict() == other.to_dict()

    def __repr__(self) -> str:
        return f"Box({self.low.tolist()}, {self.high.tolist()})"

    @property
    def centre(self) -> Array:
        return (self.low + self.high) / 2

    @property
    def half_width(self) -> Array:
        return (self.high - self.low) / 2

    @cached_property
    def hull(self) -> "Box":
        """Around all the rows of a schedule."""
        return self if self.low.ndim < 2 else Box(self.low.min(0), self.high.max(0))

    def at(self, fractions: Array) -> Array:
        """Points of the unit cube mapped into the box."""
        return np.clip(self.low + fractions * (self.high - self.low), self.low, self.high)

    def columns(self, chosen: Sequence[int]) -> "Box":
        return Box(self.low[..., chosen], self.high[..., chosen])

    def clipped(self, low: Array, high: Array) -> "Box":
        return Box(np.maximum(self.low, low), np.minimum(self.high, high))

    def to_dict(self) -> dict[str, Any]:
        return {"low": self.low.tolist(), "high": self.high.tolist()}


class Points(Box):
    """A region given by examples: a row of outputs and inputs each. Frequent places count more.

    `low`, `high`, `centre` and `half_width` are those of the box around them.
    """

    def __init__(self, rows: Any) -> None:
        self.rows = as_array("the region's points", rows)
        if self.rows.ndim != 2 or not self.rows.size:
            raise LocalTorchError(
                "the region's points must have shape (rows, states + inputs), "
                f"got {self.rows.shape}"
            )
        self.rows.flags.writeable = False
        super().__init__(self.rows.min(0), self.rows.max(0))

    def __repr__(self) -> str:
        return f"Points({len(self.rows)} rows in {super().__repr__()})"

    def at(self, fractions: Array) -> Array:
        """Examples, picked by the first fraction alone. Even fractions give evenly spread rows."""
        count = len(self.rows)
        return self.rows[self._order[np.minimum(fractions[..., 0] * count, count - 1).astype(int)]]

    def columns(self, chosen: Sequence[int]) -> "Points":
        return Points(self.rows[:, chosen])

    def clipped(self, low: Array, high: Array) -> "Points":
        return Points(np.clip(self.rows, low, high))

    def on_one_turn(self, angles: Sequence[int]) -> "Points":
        """With each angle's seam in its widest gap, so that the bounding box is tight."""
        rows = self.rows.copy()
        for index in angles:
            ordered = np.sort(wrap(rows[:, index]))
            gaps = np.diff(ordered, append=ordered[0] + 2 * np.pi)
            if np.ptp(rows[:, index]) > 2 * np.pi - gaps.max() + 1e-9:
                middle = ordered[gaps.argmax()] + gaps.max() / 2 + np.pi
                rows[:, index] = wrap(middle) + wrap(rows[:, index] - middle)
        return Points(rows)

    def nearest(self, points: Array, columns: tuple[int, ...]) -> tuple[Array, float]:
        """The example nearest to each point in these columns, and the examples' own spacing there.

        Distances are in half widths of the box.
        """
        if columns not in self._trees:
            tree = _tree(self._anchors[:, columns] / self._unit[list(columns)])
            gaps = tree.query(tree.data, k=2)[0][:, 1] if tree.n > 1 else np.zeros(1)
            self._trees[columns] = tree, float(np.quantile(gaps, 0.9))
        tree, spacing = self._trees[columns]
        scaled = np.nan_to_num(points[..., columns] / self._unit[list(columns)]).clip(-1e100, 1e100)
        return self._anchors[tree.query(scaled)[1]], spacing

    def to_dict(self) -> dict[str, Any]:
        """The box, and a hash that tells these examples from others."""
        mark = hashlib.sha256(self.rows.tobytes()).hexdigest()[:16]
        return super().to_dict() | {"examples": f"{len(self.rows)} rows, {mark}"}

    @cached_property
    def _unit(self) -> Array:
        return np.where(self.half_width > 0, self.half_width, 1)

    @cached_property
    def _order(self) -> Array:
        return _tree(self.rows / self._unit).indices

    @cached_property
    def _anchors(self) -> Array:
        """One example per cell of a grid, so that a seldom visited place is kept as well."""
        rows, cells = np.unique(self.rows, axis=0), 256.0
        while len(rows) > _ANCHORS:
            grid = np.floor(cells * (rows - self.low) / (2.001 * self._unit))
            rows, cells = rows[np.unique(grid, axis=0, return_index=True)[1]], cells / 1.4
        return rows

    @cached_property
    def _trees(self) -> dict[tuple[int, ...], tuple[Any, float]]:
        return {}


def _tree(points: Array) -> Any:
    from scipy.spatial import KDTree  # slow to import, and a config check needs none

    return KDTree(points, leafsize=8)
