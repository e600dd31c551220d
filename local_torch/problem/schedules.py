"""Schedules: a row per step, of which the last lasts."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from local_torch.checks import Array, one_of, whole
from local_torch.errors import LocalTorchError


def from_step(schedule: Array, first: int, steps: int) -> Array:
    """`steps` rows from row `first` on."""
    return schedule.take(np.arange(first, first + steps), axis=0, mode="clip")


def after(schedule: Array, steps: int) -> Array:
    """What is left of it."""
    return schedule[min(steps, len(schedule) - 1) :]


def side_by_side(columns: Sequence[Array]) -> Array:
    """Numbers and schedules of any lengths as one, (steps, len(columns))."""
    steps = max((column.size for column in columns), default=1)
    return np.reshape([from_step(column.ravel(), 0, steps) for column in columns], (-1, steps)).T


def changes_within(schedule: Array, first: int, steps: int) -> bool:
    coming = schedule[first : first + steps]
    return len(coming) > 1 and bool(
        ((coming != coming[0]) & ~np.isnan(np.fmax(coming, coming[0]))).any()
    )


def by_place(what: str, given: Mapping[Any, Any], names: Sequence[str]) -> dict[int, Any]:
    """`{name or index: value}` by index. JSON has an index as text."""
    found = {}
    for key, value in given.items():
        if isinstance(key, str) and (key in names or not key.isdecimal()):
            index = names.index(one_of(f"name in {what}", key, names))
        else:
            index = int(key) if isinstance(key, str) else key
            index = whole(f"an index in {what}", index, 0, len(names) - 1)
        if index in found:
            raise LocalTorchError(f"{what} names {names[index]} twice")
        found[index] = value
    return found
