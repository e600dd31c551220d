"""The transitions that a model learns from."""

from dataclasses import dataclass
from typing import Any

from local_torch.checks import Array


@dataclass(frozen=True)
class Data:
    points: Array  # (rows, states + inputs)
    next_states: Array  # (rows, states)
    targets: Array  # (rows, states): what the prior model, as the user gave it, leaves unexplained

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: Any) -> "Data":
        return Data(self.points[rows], self.next_states[rows], self.targets[rows])
