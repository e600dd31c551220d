"""steps.csv: one line per transition, on disk before the next input is applied."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from local_torch.checks import Array
from local_torch.errors import LocalTorchError
from local_torch.problem.problem import point_columns
from local_torch.storage.files import once_released, sync, table_text, write_atomically

# Who chose an input: see docs/api.md.
UNASKED = ("told", "log")
_ASKED = ("asked", "dither", "fallback", "feedback")
LOADED = "+load"  # after a source: the step was taken under a load, and is not learnt
SOURCES = (*_ASKED, *(source + LOADED for source in _ASKED), *UNASKED)


def _header(states: int, inputs: int) -> list[str]:
    following = [f"next_x{index}" for index in range(states)]
    return ["step", "source", *point_columns(states, inputs), *following]


@dataclass(frozen=True)
class Entries:
    sources: list[str]
    points: Array  # (rows, states + inputs)
    next_states: Array  # (rows, states)

    def text(self, first_step: int) -> str:
        values = np.hstack([self.points, self.next_states]).tolist()
        rows = enumerate(zip(self.sources, values, strict=True), start=first_step)
        return table_text([step, source, *numbers] for step, (source, numbers) in rows)


def read_journal(path: Path, states: int, inputs: int) -> Entries:
    """A last line without its end was cut short by a crash, and does not count."""
    try:
        lines = path.read_text(encoding="utf-8-sig").split("\n")[:-1]
    except (OSError, UnicodeError) as error:
        raise LocalTorchError(f"cannot read {path}: {error}") from None
    header = _header(states, inputs)
    if lines and lines[0].split(",") != header:
        raise LocalTorchError(f"{path} does not begin with the header {','.join(header)}")
    sources, rows = [], []
    for step, line in enumerate(filter(str.strip, lines[1:])):
        try:
            number, source, *cells = line.split(",")
            rows.append(np.array(cells, dtype=float).reshape(len(header) - 2))
            if int(number) != step or source not in SOURCES or not np.isfinite(rows[-1]).all():
                raise ValueError
        except ValueError:
            raise LocalTorchError(f"{path} is damaged at step {step}: {line!r:.80}") from None
        sources.append(source)
    values = np.reshape(rows, (len(rows), len(header) - 2))
    return Entries(sources, values[:, :-states], values[:, -states:])


class Journal:
    def __init__(self, path: Path, entries: Entries) -> None:
        """Starts the file afresh with `entries`."""
        states = entries.next_states.shape[1]
        header = _header(states, entries.points.shape[1] - states)
        write_atomically(path, table_text([header]) + entries.text(0))
        self._path, self._count, self._size = path, len(entries.sources), path.stat().st_size

    def append(self, entries: Entries) -> None:
        content = entries.text(self._count).encode()
        with once_released(self._path, lambda: self._path.open("r+b", buffering=0)) as file:
            if file.seek(0, os.SEEK_END) != self._size:
                raise LocalTorchError(f"something else has written to {self._path}; load it again")
            try:
                if file.write(content) != len(content):
                    raise OSError(f"no room to write to {self._path}")
                sync(file.fileno())
            except OSError:
                file.truncate(self._size)
                raise
        self._count += len(entries.sources)
        self._size += len(content)
