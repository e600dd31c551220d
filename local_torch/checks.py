"""Checks on values from users. Free of torch, so that config errors answer at once."""

import difflib
import json
import math
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from local_torch.errors import LocalTorchError

Array = NDArray[Any]

# Sums of squares of anything larger lose all precision or overflow.
LARGEST_MAGNITUDE = 1e100


def as_array(name: str, value: Any, *, finite: bool = True, blanks: bool = False) -> Array:
    """A float64 copy of a list, array or tensor. With `blanks`, it may hold NaN."""
    if hasattr(value, "detach"):
        value = value.detach().cpu()
        value = value.numpy() if value.is_complex() else value.double().numpy()
    try:
        if value is None or np.iscomplexobj(value):
            raise TypeError
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError, RuntimeError):
        raise LocalTorchError(f"{name} must hold real numbers, got {value!r:.80}") from None
    if np.abs(array).max(initial=0) <= LARGEST_MAGNITUDE:
        return array
    if not blanks and np.isnan(array).any():
        raise LocalTorchError(f"{name} contains NaN")
    if finite and (np.abs(array) > LARGEST_MAGNITUDE).any():
        raise LocalTorchError(f"{name} contains an infinite or absurdly large value")
    return array


def as_vector(name: str, value: Any, size: int, blanks: bool = False) -> Array:
    vector = np.atleast_1d(as_array(name, value, blanks=blanks))
    if vector.shape != (size,):
        raise LocalTorchError(f"{name} must have shape ({size},), got {vector.shape}")
    return vector


def as_rows(name: str, value: Any, width: int, blanks: bool = False) -> Array:
    rows = as_array(name, value, blanks=blanks)
    if rows.ndim == 1 and width == 1:
        rows = rows[:, None]
    if rows.ndim != 2 or rows.shape[1] != width:
        raise LocalTorchError(f"{name} must have shape (rows, {width}), got {rows.shape}")
    return rows


def finite(values: Array) -> Array:
    """With zeros for what is NaN or infinite."""
    return np.where(np.isfinite(values), values, 0)


def plain(value: Any) -> Any:
    """With arrays, tensors and tuples as lists. Raises TypeError for what JSON cannot hold."""
    return json.loads(json.dumps(value, default=_as_list))


def _as_list(value: Any) -> Any:
    if not hasattr(value, "tolist"):
        raise TypeError(f"{type(value).__name__} is not a plain value")
    return value.tolist()


def per_dimension(name: str, value: Any, size: int) -> Array:
    """One number for all dimensions, or one for each."""
    values = as_array(name, value, finite=False)
    if values.shape not in [(), (size,)]:
        raise LocalTorchError(f"{name} must be one number or {size}, got shape {values.shape}")
    return np.broadcast_to(values, (size,)).copy()


def whole(name: str, value: Any, low: int, high: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        span = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
        raise LocalTorchError(f"{name} must be a whole number {span}, got {value!r}")
    return int(value)


def between(name: str, value: Any, low: float, high: float = math.inf) -> float:
    """A number strictly between the two ends."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        span = f"above {low:g}" + ("" if high == math.inf else f" and below {high:g}")
        raise LocalTorchError(f"{name} must be a number {span}, got {value!r}")
    return float(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise LocalTorchError(f"{name} must be true or false, got {value!r}")
    return bool(value)


def one_of(name: str, value: Any, choices: Iterable[str]) -> str:
    options = sorted(set(choices))
    if not isinstance(value, str) or value not in options:
        close = difflib.get_close_matches(str(value), options, n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise LocalTorchError(f"unknown {name} {value!r}; choose from {listing(options)}.{hint}")
    return value


def listing(names: list[str], most: int = 40) -> str:
    """For a message, which must not fill the screen."""
    shown = [name if len(name) <= 60 else f"{name[:57]}..." for name in names[:most]]
    while len(", ".join(shown)) > 600:
        shown.pop()
    return ", ".join(shown) + f" and {len(names) - len(shown)} more" * (len(shown) < len(names))
