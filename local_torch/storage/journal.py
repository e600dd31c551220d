"""steps.csv: one line per transition, on disk before the next input is applied."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from local_torch.checks import Array
from local_torch.errors import LocalTorchError
from local_torch.problem.problem import point_columns
from local_torch.storage.files import once_released, sync, table_text, write_atomically, writing
from local_torch.storage.formats import upgraded_journal

# Who chose an input: see docs/api.md.
UNASKED = ("told", "log")
_STAND_INS = ("fallback", "feedback", "waiting")
SOURCES = ("asked", "dither", *_STAND_INS, "doubted", "blind", "safe", *UNASKED)
# What the estimator made of a reading, in the order of `Health` from -1 on.
_HEALTH = ("", "ok", "jump", "spike", "still", "stop", "stuck", "failed", "recovered")


def _header(outputs: int, inputs: int) -> list[str]:
    following, health = ([f"{name}_x{i}" for i in range(outputs)] for name in ["next", "health"])
    columns = point_columns(outputs, inputs)
    return ["step", "source", *columns, *following, "load", "skipped", *health]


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

    def text(self, first_step: int) -> str:
        values = np.hstack([self.points, self.next_states]).tolist()
        marks = np.column_stack([self.loaded, self.skipped]).astype(int).tolist()
        rows = zip(self.sources, values, marks, self.health, strict=True)
        return table_text(
            [step, source, *numbers, *flags, *(_HEALTH[code + 1] for code in health)]
            for step, (source, numbers, flags, health) in enumerate(rows, start=first_step)
        )


def read_journal(
    path: Path, outputs: int, inputs: int, intermittent: Sequence[int] = ()
) -> Entries:
    """A last line without its end was cut short by a crash, and does not count."""
    try:
        lines = path.read_text(encoding="utf-8-sig").split("\n")[:-1]
    except (OSError, UnicodeError) as error:
        raise LocalTorchError(f"cannot read {path}: {error}") from None
    header, width = _header(outputs, inputs), 2 * outputs + inputs
    lines = upgraded_journal(list(filter(str.strip, lines)), header)
    if lines and lines[0].split(",") != header:
        raise LocalTorchError(f"{path} does not begin with the header {','.join(header)}")
    sources, rows, codes = [], [], []
    may_be_blank = np.isin(np.r_[:outputs, [-1] * inputs, :outputs], intermittent)
    for step, line in enumerate(lines[1:]):
        try:
            number, source, *cells = line.split(",")
            load, skipped, *health = cells[width:]
            rows.append(np.array(cells[:width], dtype=float))
            flags = map(("0", "1").index, [load, skipped])
            codes.append([*flags, *(_HEALTH.index(word) - 1 for word in health)])
            is_whole = int(number) == step and source in SOURCES and len(health) == outputs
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
    def __init__(self, path: Path, entries: Entries) -> None:
        """Starts the file afresh with `entries`."""
        states = entries.next_states.shape[1]
        header = _header(states, entries.points.shape[1] - states)
        write_atomically(path, table_text([header]) + entries.text(0))
        self._path, self._count, self._size = path, len(entries.sources), path.stat().st_size

    def append(self, entries: Entries) -> None:
        content = entries.text(self._count).encode()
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
