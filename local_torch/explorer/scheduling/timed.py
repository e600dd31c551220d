"""The schedule under a deadline: a worker fits and plans, and `ask` waits only so long for it.

A plan is begun just early enough to be ready when it is due, for the state that the plant will
have by then. Until one is ready and fits, the fallback stands in, or feedback around the last.
"""

import math
import time
from collections import deque
from concurrent.futures import Future, wait
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from local_torch.control.policies import OpenLoop
from local_torch.explorer.planning.active import ActivePlan, PlanRecord
from local_torch.explorer.planning.planner import Planner
from local_torch.explorer.planning.request import Request
from local_torch.explorer.progress import Progress
from local_torch.explorer.scheduling.background import Worker
from local_torch.explorer.scheduling.schedule import Schedule
from local_torch.model.model import Model
from local_torch.settings import MAX_HORIZON, Settings

# Of the deadline, this is kept for getting the interpreter lock back and for answering.
_RESERVE = 0.008
_CAUTION = 1.2  # on the time that recent plans took
_FIRST_GUESS = 0.1  # seconds per plan


@dataclass(frozen=True)
class _Moment:
    """The last `ask`. The worker reads the newest one after its fit, which may take long."""

    request: Request
    answer_by: float
    seconds_per_step: float


class TimedSchedule(Schedule):
    def __init__(self, planner: Planner, settings: Settings, progress: Progress) -> None:
        super().__init__(planner, settings, progress)
        deadline = settings.deadline or 0.0
        self._patience = max(deadline - _RESERVE, deadline / 5)
        self._worker = Worker()
        self._aside = Worker()  # fits for the estimator alone, which no plan must wait for
        self._job: Future[ActivePlan] | None = None
        self._fitting: Future[None] | None = None
        self._reviews: dict[int, Future[PlanRecord]] = {}
        self._model = progress.model  # the worker's latest
        self._asks: deque[tuple[int, float]] = deque(maxlen=9)
        self._plan_seconds = deque([_FIRST_GUESS], maxlen=3)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy has no thread, and no plan under way."""
        self._take_reviews(waiting=True)
        return TimedSchedule, (self._planner, self._settings, self.progress)

    def model_to_start_with(self) -> Model:
        self._keep_model(self._model)
        return self.progress.model

    def _planned(self, request: Request) -> ActivePlan:
        began, current = time.perf_counter(), self.progress.active
        self._take_reviews(waiting=False)
        self._keep_model(self._model)
        reason = self._reason_to_plan(request)
        request = replace(request, model=self.progress.model, reason=reason or "scheduled")
        if not self._planner.uses_model or (current is not None and not current.length):
            self.progress.known = request.model  # or it would age for as long as plans are late
            request = replace(request, known=request.model)
        if reason is None and current is not None:
            self._publish(request, current, began)
            self._prepare(current.record.step + current.length - len(request.data))
            return current
        if self._planner.is_instant(request):
            return self._adopt(self._planner.plan(request), request)
        stand_in = self._stand_in(request, current)
        self._publish(request, stand_in, began)
        active, stand_in = self._awaited(request, stand_in, began)
        if active is None:
            return stand_in if stand_in is current else self._adopt(stand_in, request)
        self._publish(request, active := self._adopt(active, request), began)
        self._prepare(active.record.step + active.length - len(request.data))
        return active

    def _see_again(self, request: Request) -> None:
        self._adopt(self._planner.stand_in(replace(request, reason="start"), holds=True), request)
        self._job = None

    @property
    def records(self) -> list[PlanRecord]:
        self._take_reviews(waiting=True)
        return super().records

    def end_plan(self) -> None:
        progress, active = self.progress, self.progress.active
        if active is not None:
            if active.record.target is not None:
                visited = progress.history.data.points[active.record.step :]
                review = self._worker.submit(self._planner.review, active, visited)
                self._reviews[len(progress.records)] = review
            progress.records = [*progress.records, active.record]
        progress.active = None

    def interrupt(self) -> None:
        self._job = None
        self.end_plan()

    def switch(self, planner: Planner) -> None:
        """The last plan stands in until the first new one is ready."""
        last, step = self.progress.active, len(self.progress.history)
        self.interrupt()
        self._planner = planner
        self.progress.active = last and last.continued(step, "start")

    def close(self) -> None:
        self._worker.close()
        self._aside.close()
        self._take_reviews(waiting=True)
        job, self._job = self._job, None
        if job is not None:
            job.result()  # a failure must not go unseen

    def _plan_ahead(self) -> None:
        """That waits for the next `ask`: see `_prepare`."""

    def _stand_in(self, request: Request, current: ActivePlan | None) -> ActivePlan:
        step = len(request.data)
        if current is not None and not current.length:
            is_used_up = step - current.record.step >= len(current.inputs)
            if not (is_used_up and isinstance(current.policy, OpenLoop)):
                return current
        continued = current and current.continued(step, request.reason)
        return continued or self._planner.stand_in(request, holds=False)

    def _awaited(
        self, request: Request, stand_in: ActivePlan, began: float
    ) -> tuple[ActivePlan | None, ActivePlan]:
        """The plan for this step, if one comes in time, and the best that can stand in."""
        step, reading = len(request.data), request.belief.estimate.reading
        while True:
            job = self._job = self._job or self._worker.submit(self._plan)
            left = began + self._patience - time.perf_counter()
            if not wait([job], timeout=max(left, 0)).done:
                return None, stand_in
            self._job = None
            active = job.result()
            self._keep_model(active.model)
            applied = step - active.record.step
            if applied < 0 and request.reason == "scheduled":
                self._job = job
                return None, stand_in
            if 0 <= applied < active.length and active.expects(reading, applied, request.forecast):
                return active, stand_in
            if 0 <= applied < len(active.inputs):
                stand_in = active.continued(step, request.reason) or stand_in
                self._publish(request, stand_in, began)
            if left <= 0:
                self._job = self._worker.submit(self._plan)
                return None, stand_in

    def _publish(self, request: Request, meanwhile: ActivePlan, began: float) -> None:
        step = len(request.data)
        if not self._asks or self._asks[-1][0] != step:
            self._asks.append((step, began))
        steps, times = np.diff(self._asks, axis=0).T
        pace = float(np.median(times / steps)) if len(steps) else math.inf
        self._newest = _Moment(replace(request, meanwhile=meanwhile), began + self._patience, pace)

    def _prepare(self, steps_left: int) -> None:
        is_fitting = self._fitting is not None and not self._fitting.done()
        if not self._planner.uses_model:
            if self._planner.needs_model and not is_fitting:
                self._fitting = self._aside.submit(self._fit)
        elif self._job is None:
            if 0 < steps_left <= self._steps_needed(self._newest):
                if len(self.progress.history) + steps_left >= self._planner.warmup:
                    self._job = self._worker.submit(self._plan)
            elif not is_fitting:
                self._fitting = self._worker.submit(self._fit)  # a plan would meet any failure too

    def _steps_needed(self, moment: _Moment) -> int:
        """After that moment's step, for a plan that is begun now."""
        ready = time.perf_counter() + _CAUTION * max(self._plan_seconds)
        steps = (ready - moment.answer_by) / moment.seconds_per_step
        return min(max(math.ceil(steps), 0), MAX_HORIZON)

    def _take_reviews(self, waiting: bool) -> None:
        for index, review in list(self._reviews.items()):
            if waiting or review.done():
                del self._reviews[index]
                self.progress.records[index] = review.result()

    # The rest runs in the worker.

    def _fit(self) -> None:
        request = self._newest.request
        latest: Model = max(self._model, request.model, key=len)
        self._model = self._planner.prepared(latest, request.data)

    def _plan(self) -> ActivePlan:
        if self._planner.uses_model:
            with suppress(Exception):  # the plan meets it again, and deals with it
                self._fit()
        moment, began = self._newest, time.perf_counter()
        request = replace(moment.request, model=max(self._model, moment.request.model, key=len))
        if (meanwhile := request.meanwhile) is not None and self._planner.uses_model:
            left = meanwhile.record.step + meanwhile.length - len(request.data)
            request = replace(request, lead=max(left, self._steps_needed(moment)))
        active = self._planner.plan(request)
        self._plan_seconds.append(time.perf_counter() - began - active.record.fit_seconds)
        return active
