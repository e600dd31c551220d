"""Step lengths for Gauss-Newton iterations that have no time for a line search."""

import numpy as np

from local_torch.checks import Array

ITERATIONS = 12
_LONGEST_STEP = 2.0  # that is trusted, in variables of order one


class Damping:
    """Halves the share of a step that is taken whenever the iteration turns back."""

    def __init__(self) -> None:
        self._last, self._share = np.zeros(1), 1.0

    def share_of(self, step: Array) -> float:
        has_turned, self._last = (step * self._last).sum() < 0, step
        self._share = self._share / 2 if has_turned else min(1.5 * self._share, 1.0)
        return self._share / max(self._share * np.abs(step).max() / _LONGEST_STEP, 1)
