"""The transitions of a log."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from local_torch.checks import Array
from local_torch.errors import LocalTorchError

_SAME_PERIOD = 0.05
_PER_TRANSITION = ("x", "u", "x_next", "continues", "rows", "u_next")


@dataclass(frozen=True)
class Log:
    """In order."""

    x: Array
    u: Array
    x_next: Array
    names: list[str]  # of the states, then the inputs
    period: float | None  # the median interval, in the time column's unit or in seconds
    breaks: list[str]  # why, wherever two rows in a row gave no transition
    continues: Array  # for each transition: whether it begins where the one before ended
    rows: Any = None  # the row of the table at which each begins, from 0
    u_next: Any = None  # the input in the row at which each ends; NaN where there is none
    every: int = 1  # rows per transition
    blanks: tuple[str, ...] = ()  # where readings are missing, in words
    is_resampled: bool = False  # whether the rows are those of a grid, and not the table's

    def __post_init__(self) -> None:
        if self.rows is None:
            object.__setattr__(self, "rows", np.cumsum(2 - np.asarray(self.continues)) - 2)
        if self.u_next is None:
            object.__setattr__(self, "u_next", np.full(np.shape(self.u), np.nan))

    def __getitem__(self, chosen: Any) -> "Log":
        """Some of the transitions. Leaving one out makes a break."""
        parts = {name: getattr(self, name)[chosen] for name in _PER_TRANSITION}
        parts["continues"] = (
            parts["continues"]
            & np.r_[False, np.diff(parts["rows"]) == self.every][: len(parts["rows"])]
        )
        return replace(self, **parts)

    def at_rows(self, rows: Array) -> "Log":
        return self[np.isin(self.rows, rows)]

    @property
    def depths(self) -> Array:
        """How many transitions each has before it, since the last break."""
        index = np.arange(len(self.x))
        return index - np.maximum.accumulate(np.where(self.continues, 0, index))

    @property
    def intermittent(self) -> list[int]:
        """The outputs that have blanks."""
        return np.flatnonzero(np.isnan(self.readings).any(0)).tolist()

    @property
    def readings(self) -> Array:
        """In a new array: the first of each stretch, and those that the transitions end in."""
        firsts = np.flatnonzero(~self.continues)
        return np.insert(self.x_next, firsts, self.x[firsts], axis=0)

    @property
    def begins(self) -> Array:
        """Per reading: whether it is the first of its stretch."""
        return np.insert(np.zeros(len(self.x), bool), np.flatnonzero(~self.continues), True)

    def with_readings(self, readings: Array) -> "Log":
        ends = np.flatnonzero(~self.begins)
        return replace(self, x=readings[ends - 1], x_next=readings[ends])

    def stretches(self) -> list["Log"]:
        parts = np.split(np.arange(len(self.x)), np.flatnonzero(~self.continues))
        return [self[rows] for rows in parts if len(rows)]

    def without_blanks(self) -> "Log":
        """With a break at each missing reading, for a problem whose outputs must all be read."""
        whole = self[~np.isnan(self.x + self.x_next).any(1)]
        if not len(whole.x):
            cause = next(iter(self.blanks), "readings are missing")
            raise LocalTorchError(f"the log has no two complete rows in a row ({cause})")
        return replace(whole, breaks=[*self.breaks, *self.blanks], blanks=())

    def with_next_inputs(self) -> "Log":
        """For a table in which a row's input is the one that led to that row's reading."""
        return replace(self, u=self.u_next)[~np.isnan(self.u_next).any(1)]


def are_same_periods(*periods: float) -> bool:
    return max(periods) <= (1 + _SAME_PERIOD) * min(periods)


def joined(logs: Sequence[Log], spaced_as: Sequence[Log] | None = None) -> Log:
    """Separate experiments as one log, with its rows counted on through those of `spaced_as`."""
    periods = [log.period for log in logs if log.period is not None]
    if periods and not are_same_periods(*periods):
        raise LocalTorchError(
            f"the logs must share one period, but have {min(periods):g} and {max(periods):g}"
        )
    if len({(log.x.shape[1], log.u.shape[1]) for log in logs}) > 1:
        raise LocalTorchError("the logs must have the same outputs and inputs")
    firsts = np.cumsum([0, *(log.rows[-1] + 2 for log in spaced_as or logs)])
    moved = [replace(log, rows=log.rows + first) for log, first in zip(logs, firsts, strict=False)]
    parts: dict[str, Any] = {
        name: np.concatenate([getattr(log, name) for log in moved]) for name in _PER_TRANSITION
    }
    breaks = [
        f"log {number}, {reason}" if len(logs) > 1 else reason
        for number, log in enumerate(logs, start=1)
        for reason in log.breaks
    ]
    return replace(logs[0], breaks=breaks, **parts)
