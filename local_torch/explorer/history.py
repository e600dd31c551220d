"""Every transition that an explorer was told, in order."""

import numpy as np

from local_torch.checks import Array
from local_torch.model.learning.data import Data
from local_torch.problem import Problem
from local_torch.storage.journal import Entries


class History:
    """Rows are only ever added, so the views that it hands out stay true, in any thread."""

    def __init__(self, problem: Problem) -> None:
        self._width, self._states = len(problem.region), problem.state_dim
        self._rows = np.empty((256, self._width + 2 * self._states))
        self.sources: list[str] = []

    def __len__(self) -> int:
        return len(self.sources)

    def append(self, entries: Entries, targets: Array) -> None:
        start, end = len(self), len(self) + len(targets)
        if end > len(self._rows):
            self._rows = np.concatenate([self._rows, np.empty((end, self._rows.shape[1]))])
        self._rows[start:end] = np.hstack([entries.points, entries.next_states, targets])
        self.sources += entries.sources

    @property
    def points(self) -> Array:
        return self._rows[: len(self), : self._width]

    @property
    def next_states(self) -> Array:
        return self._rows[: len(self), self._width : -self._states]

    @property
    def targets(self) -> Array:
        """What the prior model leaves unexplained."""
        return self._rows[: len(self), -self._states :]

    @property
    def data(self) -> Data:
        return Data(self.points, self.next_states, self.targets)

    def entries(self) -> Entries:
        return Entries(self.sources, self.points, self.next_states)
