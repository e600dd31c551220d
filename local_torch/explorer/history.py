"""Every transition that an explorer was told, in order, and the stretches that they form."""

import copy
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from local_torch.checks import Array
from local_torch.estimation.holds import carried_on
from local_torch.estimation.kalman import MEMORY
from local_torch.learning.data import Data
from local_torch.learning.learner import Learner
from local_torch.problem import Problem
from local_torch.storage.journal import UNASKED, Entries


class History:
    """Rows are only ever added, so the views that it hands out stay true, in any thread.

    A stretch ends at a reset, and at a gap: where `x` is not the `x_next` before it.
    """

    def __init__(self, problem: Problem, resets: Iterable[int] = ()) -> None:
        self._problem, self._regressors = problem, problem.regressors
        per_output = np.empty((0, problem.output_dim))
        counts, flags = np.empty(0, dtype=int), np.empty(0, dtype=bool)
        points = np.empty((0, self._regressors.width))
        health = per_output.astype(np.int8)
        blank = np.empty((0, 2, problem.output_dim), bool) if problem.intermittent else None
        self._room = Data(
            points, per_output, per_output, counts, counts, flags, flags, flags, health, blank
        )
        self.data = self._room
        self._asked = [0]  # before each step
        self.is_planned = False  # whether any step has followed a plan
        self.last_unasked: int | None = None  # the last step whose input someone else chose
        self.sources: list[str] = []
        self.resets = set(resets)  # the steps that follow one

    def __len__(self) -> int:
        return len(self.sources)

    def snapshot(self) -> "History":
        """To read in another thread."""
        frozen = copy.copy(self)
        frozen.sources, frozen.resets = self.sources.copy(), self.resets.copy()
        return frozen

    def _same(self, a: Array, b: Array) -> Any:
        return self._problem.same_readings(a, b).all(-1)

    def past(self, step: int, reading: Array, ignoring_reset: bool = False) -> Array:
        """The last rows of the stretch that `reading` continues at `step`: see `Regressors`."""
        data, rows = self.data, 0
        is_cut = step in self.resets and not ignoring_reset
        if step and not is_cut and self._same(reading, data.next_states[step - 1]):
            rows = min(data.depths[step - 1] + 1, MEMORY + self._regressors.span)
        return data.points[step - rows : step][:, self._regressors.newest]

    def as_told(self, first: int, end: int) -> tuple[Array, Array]:
        """The rows of these transitions and their next readings, with NaN for a blank."""
        data = self.data[first:end]
        rows, following = data.points[:, self._regressors.newest], data.next_states
        if data.blank is None:
            return rows, following
        rows[:, : following.shape[1]][data.blank[:, 0]] = np.nan
        return rows, np.where(data.blank[:, 1], np.nan, following)

    def _without_blanks(self, entries: Entries) -> tuple[Entries, Array | None]:
        """With the last reading in place of each blank, and `Data.blank`."""
        problem, outputs = self._problem, self._problem.output_dim
        if not problem.intermittent:
            return entries, None
        told = np.stack([entries.points[:, :outputs], entries.next_states], axis=1)
        last = self.data.next_states[-1] if len(self) else problem.region.centre[:outputs]
        values = carried_on(np.r_[last[None], told.reshape(-1, outputs)])[1:]
        points = np.c_[values[::2], entries.points[:, outputs:]]
        return replace(entries, points=points, next_states=values[1::2]), np.isnan(told)

    def as_data(self, entries: Entries, targets: Callable[[Array, Array, Array], Array]) -> Data:
        """What `entries` would add. `targets` is `Fitter.targets`."""
        entries, blank = self._without_blanks(entries)
        known, readings = len(self), entries.points[:, : self._problem.output_dim]
        steps = known + np.arange(len(readings))
        past = self.past(known, readings[0])
        continues = np.full(len(steps), len(past) > 0)
        if len(steps) > 1:
            continues[1:] = self._same(readings[1:], entries.next_states[:-1])
            continues &= ~np.isin(steps, list(self.resets))
        begun = known - 1 - self.data.depths[-1] if len(past) else known
        depths = steps - np.maximum.accumulate(np.where(continues, begun, steps))
        points = self._regressors.points(np.concatenate([past, entries.points]), depths)
        wanted = targets(points, entries.next_states, entries.health)
        usable = (depths >= self._regressors.span) & ~entries.loaded & ~entries.skipped
        columns = steps, depths, usable, entries.loaded, entries.skipped, entries.health
        return Data(points, entries.next_states, wanted, *columns, blank)

    def append(self, sources: list[str], new: Data) -> None:
        start, end = len(self), len(self) + len(new)
        columns = {name: c for name, c in vars(self._room).items() if c is not None}
        if end > len(self._room):
            columns = {name: np.resize(c, (2 * end, *c.shape[1:])) for name, c in columns.items()}
            self._room = replace(self._room, **columns)
        for name, column in columns.items():
            column[start:end] = getattr(new, name)
        self.is_planned |= "asked" in sources
        for step, source in enumerate(sources, start):
            self._asked.append(self._asked[-1] + (source not in UNASKED))
            self.last_unasked = step if source in UNASKED else self.last_unasked
        self.sources += sources
        self.data = self._room[:end]

    def asked_before(self, step: int) -> int:
        return self._asked[step]

    def under(self, learner: Learner) -> "History":
        """The same transitions, with the regressors of the learner's problem."""
        history, entries = History(learner.problem, self.resets), self.entries()
        if len(self):
            history.append(entries.sources, history.as_data(entries, learner.fitter.targets))
        return history

    def entries(self) -> Entries:
        data = self.data
        told = self.as_told(0, len(self))
        return Entries(self.sources, *told, data.loaded, data.skipped, data.health)
