"""Signals that hold whole numbers: what fits into them, and readings that have wrapped round."""

import warnings

import numpy as np

from local_torch.checks import Array
from local_torch.errors import LocalTorchError, RiskWarning
from local_torch.systems.connections.signals import Signal

_FEWEST = 8  # counts, for a signal to pass for a continuous one
# Jumps, in ranges of the type. Beyond the first, the way round the type's end is the shorter one.
# A fast signal may still cross its region in a step, so a jump into that takes the second.
_WRAP, _WRAP_INTO_REGION = 0.5, 0.75


def check_input(
    signal: Signal, holds: tuple[float, float], limits: Array, has_levels: bool
) -> tuple[int, int]:
    """Returns the raw values that lie within its limits."""
    first, last = signal.counts_within(*limits)
    if first < holds[0] or last > holds[1]:
        raise LocalTorchError(
            f"the limits of {signal.name} need the raw values {first} to {last}, "
            f"and its type holds {holds[0]} to {holds[1]}"
        )
    if last - first < (0 if has_levels else _FEWEST):
        raise LocalTorchError(
            f"{signal.name} holds only the whole numbers {first} to {last}; give its "
            "levels, or its scale"
        )
    return first, last


def check_reading(
    signal: Signal, holds: tuple[float, float], needs: dict[str, list[float]]
) -> None:
    """A full scale is often given as one count more than its type holds."""
    for key, values in needs.items():
        ordered = sorted(filter(np.isfinite, values))
        for value in ordered[:1] + ordered[-1:]:
            if not holds[0] - 1 <= round(signal.to_raw(value)) <= holds[1] + 1:
                low, high = sorted(map(signal.from_raw, holds))
                raise LocalTorchError(
                    f"the type and the scale of {signal.name} hold {low:.3g} to {high:.3g}, so a "
                    f"reading could not show the {value:g} of its {key}"
                )


class Unwrapped:
    """Lets the readings pass that have not run over one end of the type, and in at the other."""

    def __init__(self, signal: Signal, holds: tuple[float, float], region: list[float]) -> None:
        self._low, self._high = region
        self._name, self._is_wrapped, counts = signal.name, False, holds[1] - holds[0]
        self._range = abs(signal.scale) * counts if counts > _FEWEST else np.inf
        # A plant may well start at the zero of an unsigned type, however far off that is.
        self._last = sum(region) / 2 if holds[0] < 0 else np.nan

    def believed(self, value: float) -> float:
        if np.isnan(value):
            return value
        was_wrapped, jump = self._is_wrapped, abs(value - self._last) / self._range
        is_plausible = self._low <= value <= self._high and not was_wrapped
        self._is_wrapped = jump > (_WRAP_INTO_REGION if is_plausible else _WRAP)
        if not self._is_wrapped:
            self._last = value
        elif not was_wrapped:
            warnings.warn(
                f"{self._name} has wrapped round the range of its type, to {value:.3g}, and counts "
                "as missing until it is back",
                RiskWarning,
                stacklevel=2,
            )
        return np.nan if self._is_wrapped else value
