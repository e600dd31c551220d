"""A plant's signals, as the user names them in the config."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from local_torch.checks import as_array, as_vector, one_of
from local_torch.errors import LocalTorchError

_OF_ROLE = {
    "output": ("region", "limits", "angle"),
    "input": ("region", "limits", "safe_input", "levels", "readback"),
    "disturbance": ("region", "limits"),
}


@dataclass(frozen=True, eq=False)
class Signal:
    """`value = offset + scale * raw`, where the device holds the raw value `at` some place."""

    name: str
    role: str
    at: Any
    scale: float = 1.0
    offset: float = 0.0
    options: dict[str, Any] = field(default_factory=dict)  # those of its role and its protocol

    @staticmethod
    def of(name: str, role: str, given: Any, own_keys: tuple[str, ...]) -> "Signal":
        """From its keys, or from its place alone."""
        values = dict(given) if isinstance(given, dict) else {"at": given}
        for key in values:
            one_of(
                f"key of {name}", key, ["at", "scale", "offset", *_OF_ROLE.get(role, ()), *own_keys]
            )
        values = {key: value for key, value in values.items() if value is not None}
        scale = as_vector(f"the scale of {name}", values.pop("scale", 1), 1).item()
        offset = as_vector(f"the offset of {name}", values.pop("offset", 0), 1).item()
        if not scale:
            raise LocalTorchError(f"the scale of {name} must not be 0")
        return Signal(name, role, values.pop("at", None), scale, offset, values)

    def span(self, key: str) -> tuple[float, float] | None:
        """Its `region` or `limits`, if given."""
        if key not in self.options:
            return None
        ends = as_array(f"the {key} of {self.name}", self.options[key], finite=False)
        if ends.shape != (2,) or ends[0] > ends[1]:
            raise LocalTorchError(
                f"the {key} of {self.name} must be [low, high], got {ends.tolist()}"
            )
        return ends[0], ends[1]

    def to_raw(self, value: float) -> float:
        return (value - self.offset) / self.scale

    def counts_within(self, low: float, high: float) -> tuple[int, int]:
        """The first and the last whole raw value in that range."""
        first, last = sorted(round(self.to_raw(end), 6) for end in (low, high))
        return math.ceil(first), math.floor(last)

    def from_raw(self, raw: float) -> float:
        return self.offset + self.scale * raw if abs(raw) < 1e99 else np.nan


def signals_of(role: str, given: Any, own_keys: tuple[str, ...]) -> list[Signal]:
    if not isinstance(given, dict | None) or not (given or role == "disturbance"):
        raise LocalTorchError(
            f"system.{role}s must name each {role}, as in {{level: {{at: ...}}}}, got {given!r:.80}"
        )
    return [Signal.of(str(name), role, keys, own_keys) for name, keys in (given or {}).items()]
