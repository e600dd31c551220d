"""A log from whatever holds one: a file, a DataFrame or an array."""

import os
from dataclasses import replace
from typing import Any

import pandas as pd

from local_torch.errors import LocalTorchError
from local_torch.logs.columns import Query
from local_torch.logs.frames import table_of
from local_torch.logs.log import Log
from local_torch.logs.reader import read_log, transitions, wide_or_long


def as_log(source: Any, outputs: Any, inputs: Any, time: Any) -> Log:
    """Columns go by name or by position from 0. A NaN among the inputs makes a break."""
    if isinstance(source, Log):
        return source
    if isinstance(source, str | os.PathLike):
        return read_log(source, outputs, inputs, time)
    frame = _as_frame(source)
    query, table = Query.of(outputs, inputs, time), table_of(frame)
    # A number that is one of the frame's labels means that label, and no position.
    columns = [str(c) if c in frame.columns else c for c in query.columns]
    query = replace(query, columns=columns, time=str(time) if time in frame.columns else time)
    return transitions(wide_or_long(lambda _: table, query).rows(query), query.outputs)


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
