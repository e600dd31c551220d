"""The integrators in a backup controller's memory, and how they follow the input that acted.

The controller sees every reading, whoever chooses the input. Its integrators then take up whatever
that input differs from its own (Hanus's conditioning). So it never winds up against a plan, and it
takes over without a bump. An offset from it lasts, as a load on its integrators would.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from local_torch.checks import Array
from local_torch.problem import Problem

_LEAK = 5e-3  # per step, of what still counts as an integrator
_OBEYED = 1e-3  # of an input's range: a read-back may round


@dataclass(frozen=True)
class LinearController:
    """`memory' = a memory + b y` and `u = c memory + d y`, near some memory and reading."""

    a: Array
    b: Array
    c: Array
    d: Array

    @staticmethod
    def of(matrix: Array, size: int) -> "LinearController":
        """From `[[a, b], [c, d]]`, for a memory of this size."""
        return LinearController(
            *np.hsplit(matrix[:size], [size]), *np.hsplit(matrix[size:], [size])
        )

    @cached_property
    def _integrating(self) -> Array:
        """The projection on the modes at 1."""
        left, sizes, right = np.linalg.svd(self.a - np.eye(len(self.a)))
        left, right = left[:, sizes < _LEAK].T, right[sizes < _LEAK].T
        return right @ np.linalg.pinv(left @ right) @ left

    @cached_property
    def conditioning(self) -> Array:
        """(memory, inputs): the change of the integrators that changes the input by one."""
        directions, sizes, _ = np.linalg.svd(self._integrating @ self.b, full_matrices=False)
        directions = directions[:, sizes > 1e-7 * np.abs(self.b).max(initial=0)]
        return directions @ np.linalg.pinv(self.c @ directions, 1e-6)

    def conditioned(
        self, problem: Problem, memory: Array, following: Array, wanted: Array, applied: Array
    ) -> Array:
        """The next memory. While the controller is obeyed, it only stops integrating at a limit."""
        if not len(self.a):
            return following
        box = problem.inputs
        excess = np.clip(wanted, box.low, box.high) - wanted
        growth = (following - memory) @ (self.c @ self._integrating).T
        unwound = np.clip(-growth, np.minimum(excess, 0), np.maximum(excess, 0))
        error = np.abs(applied - problem.actuators.admissible(wanted, None))
        is_obeyed = error <= 2 * _OBEYED * box.half_width
        return following + np.where(is_obeyed, unwound, applied - wanted) @ self.conditioning.T
