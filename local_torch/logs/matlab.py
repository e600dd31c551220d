"""MATLAB files of any version as tables, with the structures that Simulink saves."""

import io
import struct
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.io import loadmat
from scipy.io.matlab import MatlabOpaque

from local_torch.checks import Array, listing, one_of
from local_torch.errors import LocalTorchError
from local_torch.loading import import_extra
from local_torch.logs.columns import Column, Query, Rows, Table, only_one
from local_torch.logs.grid import Signal, on_common_rows
from local_torch.logs.values import as_numbers


def is_matlab(raw: bytes) -> bool:
    if raw.startswith(b"MATLAB"):
        return raw[126:128] in (b"IM", b"MI")
    # Version 4 has no mark. It begins with a matrix's type, sizes, complex flag and name.
    for order, machine in [("<", 0), (">", 1)] * (len(raw) > 20):
        kind, _, _, is_complex, length = struct.unpack(f"{order}5I", raw[:20])
        if kind // 100 == 10 * machine and is_complex < 2 and 1 < length <= 65:
            return raw[19 + length : 20 + length] == b"\0"
    return False


@dataclass(frozen=True)
class Scope:
    """Simulink's signals, each with its own times. `time` comes after them by position."""

    signals: list[Signal]
    is_timed: bool

    def having(self, query: Query) -> "Scope":
        self._chosen(query)
        return self

    def rows(self, query: Query) -> Rows:
        rows = on_common_rows(self._chosen(query), query.outputs, "sample")
        if self.is_timed:
            return rows
        return replace(rows, values=rows.values[:, :-1], names=rows.names[:-1], is_timed=False)

    def _chosen(self, query: Query) -> list[Signal]:
        names = [signal.name for signal in self.signals] + ["time"] * self.is_timed
        positions = Table(names, pd.DataFrame(columns=range(len(names)))).positions(query)
        chosen, time = positions[: len(query.columns)], positions[len(query.columns) :]
        if len(self.signals) in chosen or time not in ([], [len(self.signals)]):
            raise LocalTorchError("the signals' time is the column 'time', and serves only as that")
        return [self.signals[position] for position in chosen]


def matlab_table(raw: bytes, path: Path, variable: Column | None, query: Query) -> Table | Scope:
    """Vectors of one length form a table, by their names; a matrix is one, by position."""
    content = _loaded(raw, path)
    values = dict(_nested({name: value for name, value in content.items() if name[:2] != "__"}))
    if variable is not None:
        chosen = one_of("variable", str(variable), values)
        inside = f"{chosen}.", f"{chosen}["
        values = {n: v for n, v in values.items() if n == chosen or n.startswith(inside)}
    structures = {n: signals for n, v in values.items() if (signals := _signals(n, v))}
    in_structures = tuple(f"{name}." for name in structures)
    arrays = {n: v for n, v in values.items() if _is_numeric(v) and not n.startswith(in_structures)}
    has_objects = any(isinstance(value, MatlabOpaque) for value in values.values())
    try:
        if not (found := _tables(arrays, query) | _scopes(structures)):
            raise LocalTorchError(f"give the variables by name: {listing(list(arrays or values))}")
        return only_one({n: partial(each.having, query) for n, each in found.items()}, "variable")
    except LocalTorchError as error:
        hint = "; objects such as timeseries cannot be read, so save a Structure With Time"
        raise LocalTorchError(f"{error}{hint * has_objects}") from None


def _loaded(raw: bytes, path: Path) -> dict[str, Any]:
    is_hdf5 = raw[124:128] in (b"\0\2IM", b"\2\0MI")  # version 7.3
    reader = is_hdf5 and import_extra("pymatreader", "matlab")
    try:
        with warnings.catch_warnings(action="ignore"):
            return (
                reader.read_mat(path) if reader else loadmat(io.BytesIO(raw), simplify_cells=True)
            )
    except Exception as error:
        raise LocalTorchError(
            f"the MATLAB file is damaged ({error}); save it again, with -v7"
        ) from None


def _nested(value: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    """Every variable, field and element, by its path."""
    if path:
        yield path, value
    if isinstance(value, dict):
        for name, field in value.items():
            yield from _nested(field, f"{path}.{name}".lstrip("."))
    elif isinstance(value, list) or getattr(value, "dtype", None) == "O":
        for index, element in enumerate(value if isinstance(value, list) else value.flat):
            yield from _nested(element, f"{path}[{index}]")


def _is_numeric(value: Any) -> bool:
    is_real = isinstance(value, np.ndarray) and value.dtype.kind in "biuf"
    return is_real and value.ndim < 3 and value.size > 1


def _tables(arrays: dict[str, Array], query: Query) -> dict[str, Any]:
    groups: dict[tuple[str, int], dict[str, Array]] = {}
    is_by_position = all(str(column).isdecimal() for column in query.wanted)
    for path, array in arrays.items():
        parent, _, name = path.rpartition(".")
        columns = {name: array}
        if array.ndim == 2:
            array = array.T if len(array) > array.shape[1] else array
            columns = {f"{name}[{index}]": column for index, column in enumerate(array)}
        if not is_by_position:  # variables of one length and struct may belong together
            groups.setdefault((parent or "vectors", array.shape[-1]), {}).update(columns)
        elif array.ndim == 2:
            groups[path, 0] = columns
    parents = [parent for parent, _ in groups]
    return {
        parent if parents.count(parent) == 1 else f"{parent} of {length}": _table_of(columns)
        for (parent, length), columns in groups.items()
    }


def _table_of(columns: dict[str, Array]) -> Table:
    cells = pd.DataFrame({i: np.array(c.tolist()) for i, c in enumerate(columns.values())})
    return Table(list(columns), cells.set_axis(cells.index + 1))


def _scopes(structures: dict[str, list[Signal]]) -> dict[str, Scope]:
    """All structures together, unless their signals' names repeat."""
    together = [signal for signals in structures.values() for signal in signals]
    if len({signal.name for signal in together}) == len(together) > 0:
        structures = {", ".join(structures): together}
    return {
        path: Scope(signals, all(signal.times is not signal.lines for signal in signals))
        for path, signals in structures.items()
    }


def _signals(path: str, structure: Any) -> list[Signal]:
    """Those of a Simulink structure. They go by their labels, or else by the structure's name."""
    if not isinstance(structure, dict):
        return []
    entries = structure.get("signals")
    # Version 7.3 gives a struct array as a list per field.
    if isinstance(entries, dict) and isinstance(entries.get("values"), list):
        labels = entries.get("label") or [""] * len(entries["values"])
        entries = [
            {"values": v, "label": n} for v, n in zip(entries["values"], labels, strict=False)
        ]
    time, columns = structure.get("time", ()), dict[str, list[Array]]()
    for entry in entries if isinstance(entries, list) else [entries]:
        if isinstance(entry, dict) and _is_numeric(values := entry.get("values", ())):
            label = entry["label"] if isinstance(entry.get("label"), str) else ""
            matrix = np.atleast_2d(values)
            length = np.size(time) if _is_numeric(time) else max(matrix.shape)
            if length in matrix.shape:
                found = matrix.T if len(matrix) == length else matrix
                columns.setdefault(label.strip("<> ") or path.rpartition(".")[2], []).extend(found)
    signals = []
    for label, group in columns.items():
        for index, column in enumerate(group):
            lines, full = 1 + np.arange(len(column)), label + f"[{index}]" * (len(group) > 1)
            numbers = as_numbers(pd.Series(column.astype(float), lines), full, ".")
            times = np.ravel(time).astype(float) if _is_numeric(time) else lines
            signals.append(Signal(full, times, numbers, lines))
    return signals
