"""One worker thread that makes the next plan while the plant executes the current one."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import Any, TypeVar

from local_torch.explorer.planning.active import ActivePlan
from local_torch.explorer.planning.planner import Planner
from local_torch.explorer.planning.request import Request
from local_torch.numerics.threads import blas_limit, held_by, right_of_way

T = TypeVar("T")


class Worker:
    """Does its jobs in order. The thread begins with the first."""

    def __init__(self) -> None:
        self._pool: ThreadPoolExecutor | None = None

    def submit(self, function: Callable[..., T], *arguments: Any) -> Future[T]:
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


class Background:
    def __init__(self, planner: Planner) -> None:
        self._planner, self._worker = planner, Worker()
        self._job: Future[ActivePlan] | None = None
        self._request: Request | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A copy has no thread yet. It makes the plan that was under way when that is needed."""
        return vars(Background(self._planner)) | {"_request": self._request}

    def start(self, request: Request) -> None:
        self._request = request
        self._job = self._worker.submit(self._planner.plan, request)

    def collect(self) -> ActivePlan | None:
        """Wait for the plan that was started, if any. Its failure is raised here, once."""
        job, request, self._job, self._request = self._job, self._request, None, None
        if job is None:
            return None if request is None else self._planner.plan(request)
        late = not job.done()
        active = job.result()
        return replace(active, record=replace(active.record, late=late))

    def close(self) -> None:
        self._worker.close()
        # A finished plan stays collectable; a failure must not go unseen.
        if self._job is not None and self._job.exception() is not None:
            self.collect()
