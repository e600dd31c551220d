"""A thread that works while the plant moves."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from local_torch.numerics.threads import blas_limit, held_by, right_of_way

T = TypeVar("T")


class Worker:
    """Does its jobs in order. The thread begins with the first; without one, `submit` waits."""

    def __init__(self, has_thread: bool = True) -> None:
        self._has_thread = has_thread
        self._pool: ThreadPoolExecutor | None = None

    def submit(self, function: Callable[..., T], *arguments: Any) -> Future[T]:
        if not self._has_thread:
            done = Future[T]()
            done.set_result(function(*arguments))
            return done
        if self._pool is None:
            self._pool = ThreadPoolExecutor(1, thread_name_prefix="local_torch")
            # On the worker's behalf: threadpoolctl obeys only the first thread that used it.
            self._release_blas = held_by(self, blas_limit)

        def job() -> T:
            right_of_way.give()
            return function(*arguments)

        return self._pool.submit(job)

    def close(self) -> None:
        pool, self._pool = self._pool, None
        if pool is not None:
            pool.shutdown()
            self._release_blas()
