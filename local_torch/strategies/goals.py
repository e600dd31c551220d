"""Setpoints, zones, targets and prices: from the ways users write them to plain values and rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from local_torch.checks import Array, as_array, plain
from local_torch.errors import LocalTorchError
from local_torch.problem import Problem
from local_torch.problem.regions import Box
from local_torch.problem.schedules import by_place, side_by_side

_SIDES = ("low", "high")


def is_zone(value: Any) -> bool:
    return isinstance(value, Mapping) and bool(value) and set(value) <= set(_SIDES)


def plain_setpoint(setpoint: Any, outputs: Any) -> tuple[Any, Any]:
    """As lists, or as `{low: lists, high: lists}` if it has a zone; and the outputs it is for."""
    if isinstance(setpoint, Mapping) and not is_zone(setpoint):
        if outputs is not None:
            raise LocalTorchError("a setpoint that names its outputs needs no `outputs`")
        columns = [_sides(column) for column in setpoint.values()]
        columns = [column[..., 0] if column.shape[2:] == (1,) else column for column in columns]
        for given, column in zip(setpoint.values(), columns, strict=True):
            if column.shape == (2, 2) and not _has_zone(given):
                refuse_pair(column[0])
        lengths = {column.shape[1:] for column in columns} - {(), (1,)}
        if len(lengths) > 1 or not columns or max(column.ndim for column in columns) > 2:
            raise LocalTorchError("a setpoint must name outputs, with references of one length")
        if any(column.ndim > 1 for column in columns):
            columns = [column.reshape(2, -1) for column in columns]
        sides, outputs = np.stack(np.broadcast_arrays(*columns), axis=-1), list(setpoint)
        is_zoned = any(map(_has_zone, setpoint.values()))
    else:
        sides, is_zoned = _sides(setpoint), _has_zone(setpoint)
    if sides.ndim > 3 or not np.isfinite(sides).any():
        raise LocalTorchError("setpoint must hold a value per output, or a row of them per step")
    low, high = np.where(np.isnan(sides), None, sides).tolist()  # type: ignore[call-overload]
    return {"low": low, "high": high} if is_zoned else low, outputs


def refuse_pair(values: Array) -> None:
    first, second = (f"{value:g}" for value in values)
    raise LocalTorchError(
        f"the setpoint ({first}, {second}) may be a zone or a reference of two steps. Write a zone "
        f"as Box([{first}], [{second}]), or {{low: {first}, high: {second}}} in a config, and a "
        "reference with its last row twice"
    )


def _has_zone(value: Any) -> bool:
    is_listed = isinstance(value, list | tuple) and any(map(_has_zone, value))
    return is_listed or isinstance(value, Box) or is_zone(value)


def _sides(value: Any) -> Array:
    """(2, ...): low and high, with NaN for None."""
    if isinstance(value, Box):
        return np.array([value.low, value.high])
    if is_zone(value):
        given = [value.get("low"), value.get("high")]
        low, high = (_numbers("a zone", side, is_finite=False) for side in given)
        try:
            low, high = np.broadcast_arrays(low, high)
        except ValueError:
            raise LocalTorchError("a zone's low and high must have the same shape") from None
        sides = np.array([np.fmax(low, -np.inf), np.fmin(high, np.inf)])
        if (sides[0] > sides[1]).any():
            raise LocalTorchError("a zone's low must not be above its high")
        return np.where(np.isnan(low) & np.isnan(high), np.nan, sides)
    if not _has_zone(value):
        return np.array([_numbers("setpoint", value)] * 2)
    entries = [_sides(np.nan if entry is None else entry) for entry in value]
    entries = [entry[:, 0] if entry.shape == (2, 1) else entry for entry in entries]
    if len({entry.shape for entry in entries}) > 1:
        raise LocalTorchError("setpoint must hold a value or a zone per output, or rows of them")
    return np.stack(entries, axis=1)


def _numbers(name: str, value: Any, is_finite: bool = True) -> Array:
    """With NaN for None."""
    try:
        if value is None and is_finite:
            raise TypeError
        values = np.array(plain(value), dtype=float)
    except (TypeError, ValueError):
        raise LocalTorchError(f"{name} must hold numbers, got {value!r:.80}") from None
    return as_array(name, values, finite=is_finite, blanks=True)


def plain_schedules(name: str, given: Any) -> Any:
    """`{key: number or list}`, or else a list with a value per input, or a row of them per step."""
    if given is None:
        return None
    if not isinstance(given, Mapping):
        if (values := _numbers(name, given)).ndim > 2 or not values.size:
            raise LocalTorchError(f"{name} must look like {{input: a number or one per step}}")
        return np.where(np.isnan(values), None, values).tolist()  # type: ignore[call-overload]
    found = {}
    for key, value in given.items():
        values = _numbers(f"the {name} of {key}", value)
        if values.shape[1:] not in [(), (1,)] or not values.size:
            raise LocalTorchError(
                f"the {name} of {key} must be a number, or a list with one per step, "
                f"got shape {values.shape}"
            )
        values = values.ravel() if values.ndim else values
        found[str(key)] = np.where(np.isnan(values), None, values).tolist()  # type: ignore[call-overload]
    return found


def per_input(name: str, given: Any, problem: Problem) -> Array:
    """What `plain_schedules` has made, as (steps, inputs), with NaN where it says nothing."""
    names, settable = problem.labels[problem.output_dim :], np.flatnonzero(problem.settable)
    if given is None or isinstance(given, Mapping):
        columns = by_place(name, given or {}, names)
    else:
        values = np.array(given, dtype=float)
        is_schedule = len(settable) == 1 and values.ndim < 2
        if (
            is_schedule
            and len(names) == values.size > 1
            and np.isnan(values[~problem.settable]).all()
        ):
            is_schedule = False  # a value per input, with None for the disturbances
        rows = values.reshape(-1, 1) if is_schedule else np.atleast_2d(values)
        if rows.shape[1] not in (len(names), len(settable)):
            raise LocalTorchError(
                f"{name} must name its inputs, or have shape ({len(names)},) or "
                f"(steps, {len(names)}), got {values.shape}"
            )
        columns = dict(
            zip(range(len(names)) if rows.shape[1] == len(names) else settable, rows.T, strict=True)
        )
    rows = side_by_side([np.array(columns.get(i), dtype=float) for i in range(len(names))])
    for index in np.flatnonzero(~problem.settable & ~np.isnan(rows).all(0)):
        raise LocalTorchError(f"{names[index]} is a disturbance, so it cannot have a {name}")
    return rows


def prices_of(given: Any, problem: Problem) -> Array:
    """(steps, inputs), with zeros for an input that has none."""
    is_missing = np.isnan(rows := per_input("price", given, problem))
    for step, index in np.argwhere(is_missing & ~is_missing.all(0)):
        name = problem.labels[problem.output_dim + index]
        raise LocalTorchError(f"the price of {name} is missing at step {step}")
    return np.nan_to_num(rows)
