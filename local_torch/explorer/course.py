"""The plan under way, and the record that it leaves."""

from dataclasses import dataclass

import numpy as np

from local_torch.checks import Array
from local_torch.model.model import Model


@dataclass(frozen=True)
class PlanRecord:
    """What one plan aimed at and achieved. See docs/api.md."""

    step: int
    reason: str
    target: list[float] | None = None
    information: float | None = None
    obtained: float | None = None
    bound: float | None = None
    risk: float | None = None
    safe: bool = True
    late: bool = False
    fit_seconds: float = 0.0
    target_seconds: float = 0.0
    mpc_seconds: float = 0.0
    doubted: bool = False


@dataclass(frozen=True)
class Course:
    record: PlanRecord
    model: Model
    state: Array  # the reading at which it began
    inputs: Array  # (horizon, inputs)
    length: int  # how many of them are applied
    expected: Array | None = None  # (length + 1, states)
    tolerance: Array | None = None  # how far from that a reading may be

    def expects(self, state: Array, applied: int) -> bool:
        """Whether `state`, after `applied` inputs, is close enough to the prediction."""
        if self.expected is None or self.tolerance is None:
            return True
        deviation = self.model.problem.difference(state, self.expected[applied])
        return bool((np.abs(deviation) <= self.tolerance[applied]).all())
