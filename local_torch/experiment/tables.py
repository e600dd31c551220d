"""Schedules that a config takes from tables, as `{path: FILE, column: NAME}`."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from local_torch.checks import as_array, between, one_of
from local_torch.errors import LocalTorchError
from local_torch.problem.schedules import side_by_side

SCHEDULED = ("setpoint", "input_target", "price", "schedules", "limits", "constraints")
READER_KEYS = ("separator", "decimal", "encoding", "sheet")
_KEYS = ("path", "column", "columns", "time", "period", *READER_KEYS)


@dataclass
class Tables:
    """Each is read once. A run stores the `rows`, and so goes on with those that it began with."""

    rows: dict[str, Any] = field(default_factory=dict)  # by the key and the file
    as_given: dict[str, Any] = field(default_factory=dict)  # the sections that name a table

    def filled(self, name: str, section: dict[str, Any], period: float | None) -> dict[str, Any]:
        """A section of the config, with rows in place of its tables."""
        keys = [key for key in SCHEDULED if _has_table(section.get(key))]
        if keys:
            self.as_given[name] = section
        return section | {key: self._filled(f"{name}.{key}", section[key], period) for key in keys}

    def _filled(self, key: str, value: Any, period: float | None) -> Any:
        if not _has_table(value):
            return value
        if _is_table(value):
            return self._rows(key, value, period)
        if isinstance(value, dict):
            return {name: self._filled(f"{key}.{name}", v, period) for name, v in value.items()}
        entries = [self._filled(f"{key}.{place}", v, period) for place, v in enumerate(value)]
        if not any(map(_is_table, value)):
            return entries
        if key.endswith("constraints"):
            raise LocalTorchError("a table may stand for a constraint's low or high, not for all")
        # An entry per output or input, of which some are schedules.
        columns = [
            as_array(key, np.nan if entry is None else entry, finite=False, blanks=True)
            for entry in entries
        ]
        if any(column.ndim and column.shape[1:] != (1,) for column in columns):
            raise LocalTorchError(f"each entry of {key} must be a number, or a table's one column")
        return side_by_side(columns).tolist()

    def _rows(self, key: str, table: dict[str, Any], period: float | None) -> Any:
        source = f"{key} in {os.fspath(table['path'])}"
        if source not in self.rows:
            try:
                self.rows[source] = _read(table, period)
            except LocalTorchError as error:
                raise LocalTorchError(f"{source}: {error}") from None
        return self.rows[source]


def _is_table(value: Any) -> bool:
    return isinstance(value, dict) and isinstance(value.get("path"), str | os.PathLike)


def _has_table(value: Any) -> bool:
    if isinstance(value, dict):
        return _is_table(value) or _has_table(list(value.values()))
    return isinstance(value, list | tuple) and any(map(_has_table, value))


def _read(table: dict[str, Any], period: float | None) -> list[list[float]]:
    """Always as rows, and never two, which could pass for a value per output or for a zone."""
    from local_torch.logs.schedules import read_schedule  # pandas is slow to import

    options = {one_of("key of a table", k, _KEYS): v for k, v in table.items() if v is not None}
    if ("column" in options) == ("columns" in options):
        raise LocalTorchError("a table needs either `column` or `columns`")
    columns = options.pop("column" if "column" in options else "columns")
    columns = list(columns) if isinstance(columns, list | tuple) else [columns]
    if not columns or not all(type(c) in (str, int) for c in [*columns, options.get("time", 0)]):
        raise LocalTorchError("a table's columns and its `time` go by name, or by position from 0")
    if "period" in options:
        period = between("a table's period", options.pop("period"), 0)
    rows = read_schedule(Path(options.pop("path")), columns, period, **options).tolist()
    return rows + [[*rows[-1]]] * (len(rows) == 2)
