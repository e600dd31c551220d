"""The right to record to a folder. One process has it at a time, and loses it when it dies."""

import os
import threading
import weakref
from pathlib import Path

from filelock import FileLock, Timeout

from local_torch.errors import LocalTorchError

_HELD: "weakref.WeakValueDictionary[tuple[int, Path], Claim]" = weakref.WeakValueDictionary()


class Claim:
    """It lasts until nothing refers to it. Explorers in one thread share it, and take turns."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.writer = folder, threading.current_thread()
        self._lock = FileLock(folder / ".recording", thread_local=False)
        self._lock.acquire(timeout=0)

    @staticmethod
    def of(folder: Path) -> "Claim | None":
        """None if another process has it, or another thread that is still running."""
        key = os.getpid(), folder.resolve()
        if (claim := _HELD.get(key)) is not None:
            is_ours = claim.writer is threading.current_thread() or not claim.writer.is_alive()
            return claim if is_ours else None
        try:
            _HELD[key] = claim = Claim(key[1])
        except Timeout:
            return None
        return claim

    @staticmethod
    def insisting(folder: Path) -> "Claim":
        if (claim := Claim.of(folder)) is None:
            raise LocalTorchError(f"something else is recording to {folder}")
        return claim
