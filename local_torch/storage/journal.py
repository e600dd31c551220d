"""steps.csv: one line per transition, on disk before the next input is applied.

Loading reads the columns up to the health, whose names and places stay. The rest are for people.
"""

import csv
import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np

from local_torch.checks import Array
from local_torch.errors import LocalTorchError
from local_torch.problem.problem import Problem, point_columns
from local_torch.storage.files import once_released, sync, table_text, write_atomically, writing
from local_torch.storage.formats import upgraded_journal

# Who chose an input: see docs/api.md.
UNASKED = ("told", "log")
_STAND_INS = ("fallback", "feedback", "waiting")
SOURCES = ("asked", "dither", *_STAND_INS, "doubted", "blind", "safe", *UNASKED)
# What the estimator made of a reading, in the order of `Health` from -1 on.
_HEALTH = ("", "ok", "jump", "spike", "still", "stop", "stuck", "failed", "recovered")
_AIMS = ("setpoint", "zone_low", "zone_high")


def _header(outputs: int, inputs: int) -> list[str]:
    following, health = ([f"{name}_x{i}" for i in range(outputs)] for name in ["next", "health"])
    columns = point_columns(outputs, inputs)
    return ["step", "source", *columns, *following, "load", "skipped", *health, "time", "ended_at"]


def _distinct(names: list[str]) -> list[str]:
    """Each on one line, and numbered if a spreadsheet would take it for an earlier one."""
    found: dict[str, str] = {}
    for name in names:
        text = plain = re.sub(r"[\s\0]+", " ", name).strip() or "unnamed"
        count = 1
        while (key := text.lstrip("'").casefold()) in found:
            text = f"{plain}_{(count := count + 1)}"
        found[key] = text
    return list(found.values())


@dataclass(frozen=True)
class Entries:
    sources: list[str]
    points: Array  # (rows, outputs + inputs)
    next_states: Array  # (rows, outputs)
    loaded: Array  # (rows,): see `Data`
    skipped: Array
    health: Array  # (rows, outputs)

    @staticmethod
    def plain(source: str, points: Array, next_states: Array) -> "Entries":
        """To be learnt, and with readings that nothing has judged."""
        never, health = np.zeros(len(points), dtype=bool), np.full(next_states.shape, -1, np.int8)
        return Entries([source] * len(points), points, next_states, never, never, health)

    def __getitem__(self, rows: slice) -> "Entries":
        return Entries(*(column[rows] for column in vars(self).values()))


def _lines(path: Path, header: list[str]) -> list[str]:
    """A last line without its end was cut short by a crash, and does not count."""
    try:
        lines = path.read_text(encoding="utf-8-sig").split("\n")[:-1]
    except (OSError, UnicodeError) as error:
        raise LocalTorchError(f"cannot read {path}: {error}") from None
    lines = upgraded_journal(list(filter(str.strip, lines)), header)
    if lines and lines[0].split(",")[: len(header)] != header:
        raise LocalTorchError(f"{path} does not begin with the header {','.join(header)}")
    return lines


def read_journal(
    path: Path, outputs: int, inputs: int, intermittent: Sequence[int] = ()
) -> Entries:
    lines, width = _lines(path, _header(outputs, inputs)), 2 * outputs + inputs
    columns = len(next(csv.reader(lines[:1]), []))
    sources, rows, codes = [], [], []
    may_be_blank = np.isin(np.r_[:outputs, [-1] * inputs, :outputs], intermittent)
    for step, line in enumerate(lines[1:]):
        try:
            number, source, *cells = line.split(",")
            load, skipped, *health = cells[width : width + 2 + outputs]
            rows.append(np.array(cells[:width], dtype=float))
            flags = map(("0", "1").index, [load, skipped])
            codes.append([*flags, *(_HEALTH.index(word) - 1 for word in health)])
            is_whole = int(number) == step and source in SOURCES and 2 + len(cells) == columns
            if not (
                is_whole and (np.isfinite(rows[-1]) | (np.isnan(rows[-1]) & may_be_blank)).all()
            ):
                raise ValueError
        except ValueError:
            raise LocalTorchError(f"{path} is damaged at step {step}: {line!r:.80}") from None
        sources.append(source)
    values = np.reshape(rows, (len(rows), width))
    marks = np.reshape(codes, (len(rows), 2 + outputs)).astype(np.int8)
    points, following = np.split(values, [-outputs], axis=1)
    return Entries(sources, points, following, marks[:, 0] > 0, marks[:, 1] > 0, marks[:, 2:])


class Journal:
    """`zones` are those of the entries, (rows, 2, outputs), with NaN where there is none."""

    def __init__(
        self, path: Path, problem: Problem, period: float | None, entries: Entries, zones: Array
    ) -> None:
        """Starts the file afresh with `entries`. The times of day that it has, it keeps."""
        header, labels = _header(problem.output_dim, problem.input_dim), problem.labels
        usual = point_columns(problem.output_dim, problem.input_dim)
        self._named = [index for index, name in enumerate(labels) if name != usual[index]]
        self._path, self._period, self._count = path, period, 0
        ends = [""] * len(entries.sources)
        for step, line in enumerate(
            _lines(path, header)[1 : 1 + len(ends)] if path.exists() else []
        ):
            ends[step] = line.split(",")[header.index("ended_at")]
        header += [labels[index] for index in self._named]
        header += [f"{aim}_{name}" for name in labels[: problem.output_dim] for aim in _AIMS]
        write_atomically(path, table_text([_distinct(header)]) + self._text(entries, zones, ends))
        self._count, self._size = len(entries.sources), path.stat().st_size

    def _text(self, entries: Entries, zones: Array, ends: list[str]) -> str:
        rows = []
        for row, source in enumerate(entries.sources):
            step, point = self._count + row, entries.points[row].tolist()
            cells = [step, source, *point, *entries.next_states[row].tolist()]
            cells += [int(entries.loaded[row]), int(entries.skipped[row])]
            cells += [_HEALTH[code + 1] for code in entries.health[row].tolist()]
            cells += [self._period and round(step * self._period, 9), ends[row]]
            cells += [point[index] for index in self._named]
            for sides in zones[row].T.tolist():
                # An open side is empty, since a spreadsheet takes -inf for a formula.
                low, high = (side if math.isfinite(side) else None for side in sides)
                cells += [low, None, None] if low == high else [None, low, high]
            rows.append(cells)
        return table_text(rows)

    def append(self, entries: Entries, zones: Array, has_just_ended: bool) -> None:
        now = datetime.now().astimezone().isoformat(" ", "milliseconds") if has_just_ended else ""
        content = self._text(entries, zones, [now] * len(zones)).encode()
        file = once_released(self._path, lambda: self._path.open("r+b", buffering=0))
        with writing(self._path), file:
            if file.seek(0, os.SEEK_END) != self._size:
                raise LocalTorchError(f"something else has written to {self._path}; load it again")
            try:
                if file.write(content) != len(content):
                    raise OSError("there is no room for the whole line")
                sync(file.fileno())
            except OSError:
                file.truncate(self._size)
                raise
        self._count += len(entries.sources)
        self._size += len(content)
