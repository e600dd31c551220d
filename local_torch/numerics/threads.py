"""Runs our arithmetic on one thread, and leaves the caller's settings as they were.

The matrices are too small to gain from more, sweeps want the cores for themselves, and a
fixed count makes a seed give the same result everywhere.
"""

import functools
import gc
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller finds it)
import torch
from threadpoolctl import ThreadpoolController

_LONGEST_PAUSE = 0.02  # seconds


class _Shared:
    """A setting of the whole process: the first user makes it, and the last one undoes it."""

    def __init__(self, make: Callable[[], Callable[[], None]]) -> None:
        self._make, self._lock, self._users = make, threading.RLock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._undo = self._make()
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo()


@functools.cache
def _blas_libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _limit_blas() -> Callable[[], None]:
    """The controller's own `limit` takes a tenth of a tracking step."""
    before = [(library, n) for library in _blas_libraries() if (n := library.num_threads) != 1]
    for library, _ in before:
        library.set_num_threads(1)

    def undo() -> None:
        for library, threads in before:
            library.set_num_threads(threads)

    return undo


def _freeze_heap() -> Callable[[], None]:
    """Collecting garbage among the objects of torch's import stops every thread for 0.2 s."""
    was_frozen = gc.get_freeze_count() > 0  # Python cannot thaw only a part
    gc.freeze()
    return (lambda: None) if was_frozen else gc.unfreeze


blas_limit, frozen_heap = _Shared(_limit_blas), _Shared(_freeze_heap)


def held_by(owner: object, setting: _Shared) -> Callable[[], Any]:
    """Until the result is called, or the owner is gone."""
    setting.__enter__()
    return weakref.finalize(owner, setting.__exit__)


@contextmanager
def single_thread() -> Iterator[None]:
    with blas_limit:
        if (before := torch.get_num_threads()) == 1:
            yield
            return
        torch.set_num_threads(1)
        try:
            yield
        finally:
            torch.set_num_threads(before)


@contextmanager
def with_gradients() -> Iterator[None]:
    """Fitting and planning need autograd even where the caller has switched it off."""
    if torch.is_grad_enabled() and not torch.is_inference_mode_enabled():
        yield
        return
    with torch.inference_mode(False), torch.enable_grad():
        yield


class _RightOfWay:
    """While one thread has it, the others pause before a job and between a search's evaluations.

    Each call into BLAS or to the disk lets go of the interpreter lock, and a busy worker may keep
    that for milliseconds. A step under a deadline makes a dozen such calls.
    """

    def __init__(self) -> None:
        self._is_free, self._holder = threading.Event(), 0
        self._is_free.set()

    def __enter__(self) -> None:
        self._holder = threading.get_ident()
        self._is_free.clear()

    def __exit__(self, *_: object) -> None:
        self._is_free.set()

    @contextmanager
    def waived(self) -> Iterator[None]:
        """While its holder waits for the others."""
        is_held = not self._is_free.is_set() and self._holder == threading.get_ident()
        if is_held:
            self.__exit__()
        try:
            yield
        finally:
            if is_held:
                self.__enter__()

    def give(self) -> None:
        if not self._is_free.is_set() and self._holder != threading.get_ident():
            self._is_free.wait(_LONGEST_PAUSE)


right_of_way = _RightOfWay()
