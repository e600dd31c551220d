"""Runs our arithmetic on one thread, and leaves the caller's settings as they were.

The matrices are too small to gain from more, sweeps want the cores for themselves, and a
fixed count makes a seed give the same result everywhere.
"""

import functools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller finds it)
import torch
from threadpoolctl import ThreadpoolController


class _BlasLimit:
    """BLAS threads are set for the whole process: the last user restores them."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._users = 0
        self._before: list[tuple[Any, int]] = []

    @functools.cached_property
    def _libraries(self) -> list[Any]:
        return ThreadpoolController().select(user_api="blas").lib_controllers

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                # The controller's own `limit` takes a tenth of a tracking step.
                self._before = [(library, library.num_threads) for library in self._libraries]
                for library in self._libraries:
                    library.set_num_threads(1)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                for library, threads in self._before:
                    library.set_num_threads(threads)


blas_limit = _BlasLimit()


@contextmanager
def single_thread() -> Iterator[None]:
    with blas_limit:
        before = torch.get_num_threads()
        torch.set_num_threads(1)
        try:
            yield
        finally:
            torch.set_num_threads(before)


@contextmanager
def with_gradients() -> Iterator[None]:
    """Fitting and planning need autograd even where the caller has switched it off."""
    with torch.inference_mode(False), torch.enable_grad():
        yield
