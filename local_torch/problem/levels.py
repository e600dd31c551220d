"""Inputs that take only some values, such as on and off."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from local_torch.checks import Array, as_array, whole
from local_torch.errors import LocalTorchError

MAX_LEVELS = 1024
_ROUNDING = 1 + 1e-9  # levels a tenth apart are one step of a tenth apart


class Levels(Mapping[int, tuple[float, ...]]):
    """The sorted values by input. Its methods take inputs of shape (..., inputs)."""

    def __init__(self, given: Any, low: Array, high: Array) -> None:
        if not isinstance(given, Mapping | None):
            raise LocalTorchError(f"levels must look like {{0: [0, 0.5, 1]}}, got {given!r:.80}")
        values = {}
        for key, listed in (given or {}).items():
            is_from_json = isinstance(key, str) and key.isdecimal()
            index = whole("an index in levels", int(key) if is_from_json else key, 0, len(low) - 1)
            name = f"the levels of input {index}"
            if (array := as_array(name, listed)).ndim != 1:
                raise LocalTorchError(f"{name} must be a flat list, got {listed!r:.80}")
            values[index] = np.unique(array)
            whole(f"the number of {name}", len(values[index]), 2, MAX_LEVELS)
            if array.min() < low[index] or array.max() > high[index]:
                raise LocalTorchError(
                    f"{name} must lie within its limits, [{low[index]:g}, {high[index]:g}]"
                )
        self._values = dict(sorted(values.items()))
        self.gaps = np.zeros(len(low))  # per input, the widest between two neighbours
        for index, levels in self._values.items():
            self.gaps[index] = np.diff(levels).max()

    def __getitem__(self, index: int) -> tuple[float, ...]:
        return tuple(self._values[index].tolist())

    def __iter__(self) -> Iterator[int]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return repr(dict(self))

    def check(self, low: Array, high: Array, change: Array | None) -> None:
        """Raise unless the region holds a level, and `change` per step spans every gap."""
        for index, levels in self._values.items():
            if not ((low[index] <= levels) & (levels <= high[index])).any():
                raise LocalTorchError(f"the region holds none of the levels of input {index}")
            if change is not None and self.gaps[index] > _ROUNDING * change[index]:
                raise LocalTorchError(
                    f"input {index} has levels {self.gaps[index]:g} apart, so its "
                    f"max_input_change of {change[index]:g} would never let it switch"
                )

    def nearest(self, inputs: Array, previous: Array | None = None, change: Any = None) -> Array:
        """Round to the nearest level within `change` of `previous`.

        If no level is within `change`, the level nearest to `previous` is taken.
        """
        inputs = np.array(inputs)
        for index, levels in self._values.items():
            distance = np.abs(inputs[..., index, None] - levels)
            if previous is not None and change is not None:
                moves = np.abs(previous[..., index, None] - levels)
                most = np.maximum(_ROUNDING * change[index], moves.min(-1, keepdims=True))
                distance = np.where(moves <= most, distance, np.inf)
            inputs[..., index] = levels[distance.argmin(-1)]
        return inputs

    def shared_out(self, inputs: Array, low: Array, high: Array) -> Array:
        """Inputs that are uniform in a box become uniform on the levels in that box."""
        inputs = np.array(inputs)
        for index, levels in self._values.items():
            inside = levels[(low[index] <= levels) & (levels <= high[index])]
            edges = np.linspace(low[index], high[index], len(inside) + 1)[1:-1]
            inputs[..., index] = inside[np.searchsorted(edges, inputs[..., index])]
        return inputs

    def following(self, plans: Array) -> Array:
        """Sum-up rounding of plans, (..., steps, inputs).

        `rounded[t] = nearest(plans[t] + sum(plans[:t] - rounded[:t]))`
        """
        rounded, owed = np.array(plans), 0.0
        for step in range(plans.shape[-2] if self else 0):
            rounded[..., step, :] = self.nearest(wanted := plans[..., step, :] + owed)
            owed = wanted - rounded[..., step, :]
        return rounded

    def neighbours(self, plan: Array) -> Array:
        """Every plan that differs from this one, (steps, inputs), by one level at one step."""
        plans = []
        for index, levels in self._values.items():
            places = np.abs(plan[:, index, None] - levels).argmin(1)
            for step, place in enumerate(places):
                for other in {max(place - 1, 0), min(place + 1, len(levels) - 1)} - {place}:
                    plans.append(plan.copy())
                    plans[-1][step, index] = levels[other]
        return np.array(plans)
