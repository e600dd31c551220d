"""A log from whatever holds one: a file, a DataFrame or an array."""

import os
from typing import Any

import numpy as np
import pandas as pd

from local_torch.checks import LARGEST_MAGNITUDE, Array, one_of, whole
from local_torch.errors import LocalTorchError
from local_torch.logs.columns import Query, Rows
from local_torch.logs.frames import table_of
from local_torch.logs.log import Log
from local_torch.logs.reader import listed, read_log, transitions
from local_torch.logs.tags import LongTable


def as_log(source: Any, outputs: Any, inputs: Any, time: Any) -> Log:
    """Columns go by name or by position from 0. A NaN among the inputs makes a break."""
    if isinstance(source, Log):
        return source
    if isinstance(source, str | os.PathLike):
        return read_log(source, outputs, inputs, time, intermittent=True)
    frame, outputs = _as_frame(source), listed("outputs", outputs)
    query = Query([*outputs, *listed("inputs", inputs)], len(outputs), time)
    try:
        positions = [_position(frame, column) for column in query.wanted]
    except LocalTorchError:
        if (long := LongTable.of(table_of(frame), query)) is None:
            raise
        return transitions(long.rows(query), len(outputs), intermittent=True)
    names = [str(frame.columns[position]) for position in positions]
    for name in {name for name in names if names.count(name) > 1}:
        raise LocalTorchError(f"the column {name!r} is used twice")
    rows = np.column_stack([_numbers(frame.iloc[:, position]) for position in positions])
    table = Rows(rows, names, np.arange(len(rows)), time is not None, "row")
    return transitions(table, len(outputs), intermittent=True)


def _as_frame(source: Any) -> pd.DataFrame:
    try:
        frame = pd.DataFrame(source.detach().numpy() if hasattr(source, "detach") else source)
    except (ValueError, TypeError):
        frame = pd.DataFrame()
    if min(frame.shape) < 2:
        raise LocalTorchError(
            "a log must be a path, or a DataFrame or array with a row per step and a column per "
            f"quantity, got {source!r:.80}"
        )
    return frame


def _position(frame: pd.DataFrame, column: Any) -> int:
    labels = [str(label) for label in frame.columns]
    if labels.count(str(column)) > 1:
        raise LocalTorchError(f"the table has several columns named {column!r}")
    if isinstance(column, str) or str(column) in labels:
        return labels.index(one_of("column", str(column), labels))
    return whole("a column's position", column, 0, len(labels) - 1)


def _numbers(column: pd.Series) -> Array:
    if column.dtype.kind in "mM":
        column = (column - column.min()).dt.total_seconds()
    try:
        if column.dtype.kind == "c":
            raise TypeError
        values = column.to_numpy(dtype=float, na_value=np.nan)
    except (ValueError, TypeError):
        raise LocalTorchError(f"the column {column.name!r} must hold real numbers") from None
    for row in np.flatnonzero(np.abs(values) > LARGEST_MAGNITUDE):
        raise LocalTorchError(f"row {row}: {column.name!r} is infinite or absurdly large")
    return values
