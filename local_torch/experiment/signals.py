"""Signals that end a process unwind it instead, so that the plant is closed."""

import os
import signal
import threading
import time
from collections.abc import Collection, Iterator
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
    def __init__(self, replaced: dict[Any, Any]) -> None:
        self.replaced = replaced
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


class _Fork(threading.local):
    """A forked child has no plant to close, so it gets the handlers back that ours replaced.

    Until then its signals are blocked: Python drops any that a new child has already caught.
    """

    _blocked: Collection[int] = ()

    def before(self) -> None:
        ours = {number for number in STOPS if isinstance(signal.getsignal(number), _Handler)}
        if ours:
            self._blocked = ours - signal.pthread_sigmask(signal.SIG_BLOCK, [])
            signal.pthread_sigmask(signal.SIG_BLOCK, self._blocked)

    def unblock(self) -> None:
        blocked, self._blocked = self._blocked, ()
        if blocked:
            signal.pthread_sigmask(signal.SIG_UNBLOCK, blocked)

    def in_child(self) -> None:
        for number in STOPS:
            if isinstance(handler := signal.getsignal(number), _Handler):
                signal.signal(number, handler.replaced[number])
        self.unblock()


if hasattr(os, "register_at_fork"):
    _fork = _Fork()
    os.register_at_fork(
        before=_fork.before, after_in_parent=_fork.unblock, after_in_child=_fork.in_child
    )


@contextmanager
def unwinding(then_die: bool) -> Iterator[None]:
    """Leaves alone what the program handles or ignores, as under nohup.

    With `then_die`, a signal that would have ended the process does so afterwards.
    """
    if threading.current_thread() is not threading.main_thread() or _installed() is not None:
        yield
        return
    usual = (signal.SIG_DFL, signal.default_int_handler)
    before = {n: present for n in STOPS if (present := signal.getsignal(n)) in usual}
    handler = _Handler(before)
    for number in before:
        signal.signal(number, handler)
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
