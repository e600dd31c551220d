"""One worker thread that makes the next plan while the plant executes the current one."""

from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace

from local_torch.planning.course import Course
from local_torch.planning.planner import Planner, Request


class Background:
    def __init__(self, planner: Planner) -> None:
        self._planner = planner
        self._pool: ThreadPoolExecutor | None = None
        self._job: Future[Course] | None = None

    def start(self, request: Request) -> None:
        if self._pool is None:
            self._pool = ThreadPoolExecutor(1, thread_name_prefix="local_torch")
        self._job = self._pool.submit(self._planner.plan, request)

    def collect(self) -> Course | None:
        """Wait for the plan that was started, if any. Its failure is raised here, once."""
        job, self._job = self._job, None
        if job is None:
            return None
        late = not job.done()
        course = job.result()
        return replace(course, record=replace(course.record, late=late))

    def close(self) -> None:
        pool, self._pool = self._pool, None
        if pool is not None:
            pool.shutdown()
            # A finished plan stays collectable; a failure must not go unseen.
            if self._job is not None and self._job.exception() is not None:
                self.collect()
