"""Keeps an explorer's folder up to date: every transition at once, a checkpoint now and then."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from local_torch.errors import LocalTorchError
from local_torch.storage.checkpoint import write_checkpoint
from local_torch.storage.files import CHECKPOINT, JOURNAL
from local_torch.storage.journal import Entries, Journal

# Steps after the last checkpoint are replayed on loading, so this bounds that work.
_SECONDS_BETWEEN_CHECKPOINTS = 5.0


def refuse_existing(folder: Path) -> None:
    if (folder / CHECKPOINT).exists() or (folder / JOURNAL).exists():
        raise LocalTorchError(
            f"{folder} already holds an explorer's data, which is never overwritten; "
            "continue it with Explorer.load, or choose another folder"
        )


class Recorder:
    def __init__(self, folder: Path, state: dict[str, Any], entries: Entries) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder = folder.resolve()
        self.checkpoint(state)
        self.journal = Journal(self.folder / JOURNAL, entries)

    def checkpoint(self, state: dict[str, Any]) -> None:
        self._last_checkpoint = time.monotonic()
        write_checkpoint(self.folder / CHECKPOINT, state)

    def checkpoint_if_due(self, state: Callable[[], dict[str, Any]]) -> None:
        if time.monotonic() - self._last_checkpoint > _SECONDS_BETWEEN_CHECKPOINTS:
            self.checkpoint(state())
