"""Inputs that take only some values, such as on and off."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from local_torch.checks import Array, as_array, whole
from local_torch.errors import LocalTorchError

MAX_LEVELS, MAX_HOLD = 1024, 50
_ROUNDING = 1 + 1e-9  # levels a tenth apart are one step of a tenth apart


def _by_input(name: str, given: Any, example: str, inputs: int) -> dict[int, Any]:
    if not isinstance(given, Mapping | None):
        raise LocalTorchError(f"{name} must look like {example}, got {given!r:.80}")
    found = {}
    for key, value in (given or {}).items():
        index = int(key) if isinstance(key, str) and key.isdecimal() else key  # as JSON has it
        found[whole(f"an index in {name}", index, 0, inputs - 1)] = value
    return found


class Levels(Mapping[int, tuple[float, ...]]):
    """The sorted values by input. Its methods take inputs of shape (..., inputs)."""

    def __init__(self, given: Any, low: Array, high: Array, min_hold: Any = None) -> None:
        values = {}
        for index, listed in _by_input("levels", given, "{0: [0, 0.5, 1]}", len(low)).items():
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
        self.holds = np.ones(len(low), dtype=int)  # per input, the fewest steps at a level
        for index, steps in _by_input("min_hold", min_hold, "{0: 6}", len(low)).items():
            if index not in values:
                raise LocalTorchError(f"min_hold is for inputs with levels, and {index} has none")
            self.holds[index] = whole(f"the min_hold of input {index}", steps, 1, MAX_HOLD)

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

    def locked_after(self, inputs: Array) -> Array:
        """For how many more steps each input must stay as it is, after these, (steps, inputs)."""
        latest = self.nearest(inputs[::-1][: self.holds.max()])
        return np.maximum(self.holds - np.cumprod(latest == latest[:1], axis=0).sum(0), 0)

    def following(
        self, plans: Array, nearest: Callable[[Array, int], Array] | None = None
    ) -> Array:
        """Sum-up rounding of plans, (..., steps, inputs), with every level kept for its `holds`.

        `rounded[t] = nearest(plans[t] + sum(plans[:t] - rounded[:t]) / holds)`

        A `nearest` that is given also gets the step.
        """
        rounded, owed, locked = np.array(plans), np.zeros(1), 0 * self.holds
        for step in range(plans.shape[-2] if self else 0):
            last = rounded[..., step - 1, :]
            wanted = plans[..., step, :] + owed / self.holds
            now = np.where(
                locked > 0, last, nearest(wanted, step) if nearest else self.nearest(wanted)
            )
            locked = np.where((now != last) | (step == 0), self.holds, locked) - 1
            rounded[..., step, :], owed = now, plans[..., step, :] + owed - now
        return rounded
