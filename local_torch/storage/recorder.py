"""Keeps an explorer's folder up to date: every transition at once, a checkpoint now and then."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from local_torch.checks import Array
from local_torch.errors import FileHeldError, LocalTorchError
from local_torch.storage.checkpoint import write_checkpoint
from local_torch.storage.claim import Claim
from local_torch.storage.files import CHECKPOINT, JOURNAL
from local_torch.storage.journal import Entries, Journal

# Steps after the last checkpoint are replayed on loading, so this bounds that work.
_SECONDS_BETWEEN_CHECKPOINTS = 5.0
_MOST_SHARE = 0.01  # of the time, for checkpoints, which grow with the run


def refuse_existing(folder: Path) -> None:
    if (folder / CHECKPOINT).exists() or (folder / JOURNAL).exists():
        raise LocalTorchError(
            f"{folder} already holds an explorer's data, which is never overwritten; "
            "continue it with Explorer.load, or choose another folder"
        )


class Recorder:
    def __init__(self, claim: Claim, state: dict[str, Any], *content: Any) -> None:
        """`content` is what a `Journal` begins with."""
        self.folder = claim.folder
        self._claim: Claim | None = claim
        self._writer: threading.Thread | None = None
        self._pause = 0.0
        self.checkpoint(state)
        self._journal = Journal(self.folder / JOURNAL, *content)

    def append(self, entries: Entries, zones: Array, has_just_ended: bool) -> None:
        self._hold()
        self._journal.append(entries, zones, has_just_ended)

    def release(self) -> None:
        """Another process may record here from now on. Writing again takes the folder back."""
        self.settle()
        self._claim = None

    def _hold(self) -> None:
        self._claim = self._claim or Claim.insisting(self.folder)
        self._claim.writer = threading.current_thread()

    @property
    def is_due(self) -> bool:
        is_busy = self._writer is not None and self._writer.is_alive()
        age = time.monotonic() - self._last_checkpoint
        return age > max(_SECONDS_BETWEEN_CHECKPOINTS, self._pause) and not is_busy

    def checkpoint(self, state: dict[str, Any]) -> None:
        self.settle()
        self._hold()
        self._last_checkpoint = time.monotonic()
        write_checkpoint(self.folder / CHECKPOINT, state)

    def checkpoint_in_passing(self, state: Callable[[], dict[str, Any]], waiting: bool) -> None:
        """One that only shortens the replay, so it may come late, or not at all."""

        def write() -> None:
            began = time.thread_time()
            with suppress(FileHeldError):
                write_checkpoint(self.folder / CHECKPOINT, state())
            self._pause = (time.thread_time() - began) / _MOST_SHARE

        self._last_checkpoint = time.monotonic()
        if waiting:
            write()
        else:
            self._writer = threading.Thread(target=write, name="local_torch_checkpoint")
            self._writer.start()

    def settle(self) -> None:
        if self._writer is not None:
            self._writer.join()
