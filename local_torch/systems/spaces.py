"""Between Gymnasium's spaces and flat vectors."""

from typing import Any

import numpy as np
from gymnasium import spaces

from local_torch.checks import Array, whole
from local_torch.errors import LocalTorchError
from local_torch.problem.levels import MAX_LEVELS
from local_torch.problem.regions import Box


class Actions:
    """A discrete action is an input with levels. Tuples and Dicts list their parts in order."""

    def __init__(self, space: Any) -> None:
        self._space = space
        low, high, is_discrete = _ranges(space)
        if not np.isfinite([low, high]).all():
            raise LocalTorchError(f"the actions {space} are unbounded; wrap it in RescaleAction")
        for index in np.flatnonzero(is_discrete * (high - low >= MAX_LEVELS)):
            raise LocalTorchError(
                f"action {index} of {space} takes {high[index] - low[index] + 1:.0f} values, and "
                f"{MAX_LEVELS} is the most; use an ActionWrapper with fewer, or with a float Box"
            )
        self.box = Box(low, high)
        self.levels = {
            int(index): np.arange(low[index], high[index] + 1)
            for index in np.flatnonzero(is_discrete * (low < high))
        }

    def of(self, u: Array) -> Any:
        return _built(self._space, u.tolist())

    def applied(self, u: Array) -> Array:
        """Rounded as the action's type does it."""
        return _values(self.of(u), self._space)


def _parts(space: Any) -> list[tuple[Any, Any]]:
    """Those of a Dict or a Tuple, each with its key."""
    if isinstance(space, spaces.Dict):
        return list(space.items())
    return list(enumerate(space)) if isinstance(space, spaces.Tuple) else []


def _ranges(space: Any) -> Array:
    """(3, values): the lowest, the highest, and whether it is a whole number."""
    if parts := _parts(space):
        return np.hstack([_ranges(part) for _, part in parts])
    low: Any
    high: Any
    if isinstance(space, spaces.Box):
        low, high = space.low, space.high
    elif isinstance(space, spaces.Discrete):
        low, high = space.start, space.start + space.n - 1
    elif isinstance(space, spaces.MultiDiscrete):
        low, high = space.start, space.start + space.nvec - 1
    elif isinstance(space, spaces.MultiBinary):
        low, high = np.zeros(space.shape), np.ones(space.shape)
    else:
        raise LocalTorchError(f"the space {space} has no fixed number of values")
    is_discrete = np.full(np.size(low), np.dtype(space.dtype).kind != "f")
    return np.array([np.ravel(low), np.ravel(high), is_discrete], dtype=np.float64)


def _built(space: Any, values: list[float]) -> Any:
    """Takes what it needs from the front of `values`."""
    if isinstance(space, spaces.Dict):
        return {key: _built(part, values) for key, part in space.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(_built(part, values) for part in space)
    taken = np.reshape([values.pop(0) for _ in range(int(np.prod(space.shape)))], space.shape)
    if isinstance(space, spaces.Discrete):
        return round(float(taken))
    return (taken if space.dtype.kind == "f" else taken.round()).astype(space.dtype)


def _values(sample: Any, space: Any) -> Array:
    """A copy: some environments hand out the array that they go on to change."""
    if parts := _parts(space):
        return np.concatenate([_values(sample[key], part) for key, part in parts])
    return np.array(sample, dtype=np.float64).ravel()


class Observations:
    """`chosen` lists places in the flattened observation; a pair of them is a cosine and a sine."""

    def __init__(self, space: Any, chosen: Any) -> None:
        self._space = space
        low, high, _ = _ranges(space)
        if chosen is None:
            chosen = range(len(low))
        if not isinstance(chosen, list | tuple | range | np.ndarray) or not len(chosen):
            raise LocalTorchError(
                f"observations must be a list such as [[0, 1], 2], got {chosen!r}"
            )
        places = [
            [
                whole("an index in observations", i, 0, len(low) - 1)
                for i in np.ravel(entry).tolist()
            ]
            for entry in chosen
        ]
        if any(len(entry) not in (1, 2) for entry in places):
            raise LocalTorchError("an entry of observations is an index, or [cosine, sine]")
        self.angles = [index for index, entry in enumerate(places) if len(entry) == 2]
        self._first, self._last = ([entry[end] for entry in places] for end in (0, -1))
        self.low, self.high = low[self._first], high[self._first]
        self.low[self.angles], self.high[self.angles] = -np.pi, np.pi

    def of(self, observation: Any) -> Array:
        values = _values(observation, self._space)
        state = values[self._first]
        state[self.angles] = np.arctan2(values[self._last], state)[self.angles]
        return state
