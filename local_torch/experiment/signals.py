"""Signals that end a process unwind it instead, so that the plant is closed."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK")
STOPS = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]
# Signals come in bursts: from a terminal and its shell, or from a user and the sweep. Only one
# that comes this many seconds after the first gives up on a `close()` that hangs.
_GRACE = 30.0


class Signalled(KeyboardInterrupt):
    def __init__(self, number: int) -> None:
        super().__init__()
        self.number = number


class _Handler:
    def __init__(self) -> None:
        self.received: int | None = None
        self.is_deferring = False
        self._received_at = 0.0

    def __call__(self, number: int, _frame: Any) -> None:
        if self.received is None:
            self.received, self._received_at = number, time.monotonic()
            if not self.is_deferring:
                raise Signalled(number)
        elif time.monotonic() - self._received_at > _GRACE:
            raise Signalled(number)


def _installed() -> _Handler | None:
    if threading.current_thread() is not threading.main_thread():
        return None
    handlers = (signal.getsignal(number) for number in STOPS)
    return next((handler for handler in handlers if isinstance(handler, _Handler)), None)


@contextmanager
def unwinding(then_die: bool) -> Iterator[None]:
    """Leaves alone what the program handles or ignores, as under nohup.

    With `then_die`, a signal that would have ended the process does so afterwards.
    """
    if threading.current_thread() is not threading.main_thread() or _installed() is not None:
        yield
        return
    handler, usual = _Handler(), (signal.SIG_DFL, signal.default_int_handler)
    before = {n: signal.signal(n, handler) for n in STOPS if signal.getsignal(n) in usual}
    try:
        yield
    finally:
        for number, previous in before.items():
            if signal.getsignal(number) is handler:
                signal.signal(number, previous)
        if then_die and before.get(handler.received) is signal.SIG_DFL and handler.received:
            signal.raise_signal(handler.received)


def raise_if_signalled() -> None:
    """A plant's own code may have swallowed the exception."""
    if (handler := _installed()) is not None and handler.received is not None:
        raise Signalled(handler.received)


@contextmanager
def uninterrupted() -> Iterator[None]:
    if (handler := _installed()) is None:
        yield
        return
    was_signalled, handler.is_deferring = handler.received is not None, True
    try:
        yield
    finally:
        handler.is_deferring = False
    if not was_signalled:
        raise_if_signalled()
