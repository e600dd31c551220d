"""The schedule under a deadline: one thread fits, another plans, and `ask` waits only so long.

A plan is begun just early enough to be ready when it is due, for the state that the plant will
have by then. Until one is ready and fits, the fallback stands in, or feedback around the last.

A real-time strategy plans in `ask` itself, with the latest model, for as long as that is quick
enough. The worker then only searches where a plan was provisional.
"""

import itertools
import math
import statistics
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, wait
from dataclasses import dataclass, replace
from typing import Any

from local_torch.checks import Array
from local_torch.control.policies import OpenLoop
from local_torch.control.safety.filter import Conditions
from local_torch.explorer.alerts import warn_of_lateness, warn_of_risk
from local_torch.explorer.planning.active import ActivePlan, PlanRecord
from local_torch.explorer.planning.planner import Planner
from local_torch.explorer.planning.request import Request
from local_torch.explorer.progress import Progress
from local_torch.explorer.scheduling.schedule import Schedule, later_of
from local_torch.explorer.scheduling.stand_in import StandInCheck
from local_torch.explorer.structure import Looks, looked
from local_torch.learning.learnt import Learnt
from local_torch.model.model import Model
from local_torch.numerics.threads import frozen_heap, held_by, right_of_way
from local_torch.numerics.worker import Worker
from local_torch.settings import MAX_HORIZON, Settings

# Of the deadline, this is kept for getting the interpreter lock back and for answering.
_RESERVE = 0.008
_CAUTION = 1.2  # on the time that recent plans took
_FIRST_GUESS = 0.1  # seconds per plan
_QUICK = 0.8  # of the deadline, what a plan in `ask` itself may take
_FIRST_TRIES, _LATER_TRIES = 3, 20  # such plans in a row that take longer, before the worker's turn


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
        self._budget, self._tries = _QUICK * deadline, self._first_tries()
        self._quick_seconds = 0.0  # of the last plan in `ask` itself
        self._late_since = 0  # the step after the last one that followed a plan
        self._worker, self._fitter, self._looker = Worker(), Worker(), Worker()
        self._looking: Future[tuple[Learnt, Looks]] | None = None
        self._job: Future[ActivePlan] | None = None
        self._fitting: Future[None] | None = None
        self._reviews: dict[int, Future[PlanRecord]] = {}
        self._stand_in_check = StandInCheck(settings.safety)
        self._model = progress.model  # the fitter's latest
        self._asks: deque[tuple[int, float]] = deque(maxlen=9)
        self._plan_seconds = deque([_FIRST_GUESS], maxlen=3)
        self._thaw: Callable[[], Any] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy has no thread, and no plan under way."""
        self._take_reviews(waiting=True)
        return TimedSchedule, (self._planner, self._settings, self.progress)

    def model_to_start_with(self) -> Model:
        self._keep_model(self._model)
        return self.progress.model

    def _learn_aside(self, request: Request) -> None:
        self._publish(request, None, time.perf_counter())
        self._begin_fit()
        self._keep_model(self._model)

    def _planned(self, request: Request) -> ActivePlan:
        began, current = time.perf_counter(), self.progress.active
        self._thaw = self._thaw or held_by(self, frozen_heap)
        if current is None:  # steps from a log are no lateness
            self._late_since = len(request.data)
        self._take_reviews(waiting=False)
        self._keep_model(self._model)
        reason = self._reason_to_plan(request)
        request = replace(request, model=self.progress.model, reason=reason or "scheduled")
        if not self._planner.uses_model or (current is not None and not current.length):
            self.progress.known = request.model  # or it would age for as long as plans are late
            request = replace(request, known=request.model)
        is_quick = self._planner.is_real_time and self._tries > 0
        if reason is not None and is_quick and self._planner.can_plan_with(request.model):
            return self._at_once(request, began)
        active = self._by_worker(request, reason, began)
        if active.length:
            self._late_since = len(request.data) + 1
        else:
            warn_of_lateness(active.record, len(request.data) - self._late_since, self.progress)
        return active

    def _checked(
        self, active: ActivePlan, wanted: Array, now: Conditions
    ) -> tuple[ActivePlan, Array]:
        """A plan from a model that lags far behind is no better than a stand-in."""
        planner, history = self._planner, self.progress.history
        is_warm_up = active.record.reason == "warmup"
        if is_warm_up and (active.length or not planner.can_plan_with(self.progress.known)):
            return active, wanted
        if now.belief.is_blind or not len(now.learnt):
            return active, wanted  # the filter checks a blind step anyway
        if active.length and not planner.is_far_behind(active.model, history.data):
            return active, wanted
        step, safety = len(history) - active.record.step, planner.safety
        inputs, is_safe = self._stand_in_check.input(safety, active.policy, step, wanted, now)
        if active.record.safe and not is_safe:
            active = replace(active, record=replace(active.record, safe=False))
            warn_of_risk(active.record)
            self.progress.active = active
        return active, inputs

    def _at_once(self, request: Request, began: float) -> ActivePlan:
        self._publish(request, request.meanwhile, began)
        if self._job is None and not self._planner.is_current(request.model, request.data):
            self._begin_fit()
        busy: list[Future[Any]] = [job for job in (self._job, self._fitting) if job is not None]
        left = began + min(self._patience, self._budget - self._quick_seconds) - time.perf_counter()
        if left > 0 and not all(job.done() for job in busy):
            with right_of_way.waived():
                wait(busy, timeout=left)
        self._keep_model(self._model)
        request = replace(request, model=self.progress.model)
        hurried = replace(request, answer_by=began + self._budget, proposal=self._proposal(request))
        started = time.thread_time()  # waiting for the interpreter lock is no reason to give up
        active = self._planner.plan(hurried)
        self._quick_seconds = time.thread_time() - started
        self._tries = _LATER_TRIES if self._quick_seconds < self._budget else self._tries - 1
        self._publish(request, active := self._adopt(active, request), began)
        if active.is_provisional and self._job is None:
            self._job = self._begin_plan()
        self._late_since = len(request.data) + 1
        return active

    def _proposal(self, request: Request) -> ActivePlan | None:
        """The worker's plan, once the plant has come to where that begins."""
        if (job := self._job) is None or not job.done():
            return None
        self._job = None
        if (proposal := job.result()).record.step > len(request.data):
            self._job = job
            return None
        return proposal

    def _first_tries(self) -> int:
        """The safety filter takes long with a backup controller, so there the worker begins."""
        return _FIRST_TRIES if self._planner.safety.backup is None else 0

    def _by_worker(self, request: Request, reason: str | None, began: float) -> ActivePlan:
        current = self.progress.active
        if reason is None and current is not None:
            self._publish(request, current, began)
            if self._planner.is_real_time and self._tries > 0:
                return current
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
        if max(self._plan_seconds) < self._budget:
            self._tries = _FIRST_TRIES
        if not (self._planner.is_real_time and self._tries > 0):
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
        """The last plan stands in until the first new one is ready, unless that is at once."""
        last, step = self.progress.active, len(self.progress.history)
        self.interrupt()
        self._planner, self._late_since = planner, step
        self._tries = self._first_tries()
        if not planner.is_real_time and (rest := last and last.continued(step, "start")):
            self.progress.active = replace(rest, solver_state=None)

    def restructure(self, planner: Planner, restructured: Callable[[Progress], Progress]) -> None:
        self.interrupt()
        super().restructure(planner, restructured)
        self._model, self._fitting, self._reviews = self.progress.model, None, {}

    def look(self, is_asked: bool) -> tuple[Learnt, Looks] | None:
        """In a thread of its own, for which `ask` does not wait."""
        progress = self.progress
        if self._looking is None and progress.due_look is not None:
            parts = later_of(progress.model, self._model).learnt, progress.history.snapshot()
            self._looking = self._looker.submit(looked, *parts, len(parts[1]), progress.looks)
        if (looking := self._looking) is None or (is_asked and not looking.done()):
            return None
        self._looking = None
        return looking.result()

    def resume(self, progress: Progress) -> None:
        super().resume(progress)
        self._late_since = len(progress.history)

    def close(self) -> None:
        self._worker.close()
        self._fitter.close()
        self._looker.close()
        if self._thaw is not None:
            self._thaw()
            self._thaw = None
        self._take_reviews(waiting=True)
        job, self._job = self._job, None
        if job is not None:
            job.result()  # a failure must not go unseen

    def _stand_in(self, request: Request, current: ActivePlan | None) -> ActivePlan:
        step = len(request.data)
        if current is not None and not current.length:
            is_used_up = step - current.record.step >= len(current.inputs)
            if not (is_used_up and isinstance(current.policy, OpenLoop)):
                return current
        continued = current and current.continued(step, request.reason)
        is_updated = any(past["end"] == step for past in self.progress.replaced[-1:])
        is_updated |= self.progress.looks.changed_at == step
        holds = is_updated and self._planner.can_plan_with(request.known)
        return continued or self._planner.stand_in(request, holds)

    def _awaited(
        self, request: Request, stand_in: ActivePlan, began: float
    ) -> tuple[ActivePlan | None, ActivePlan]:
        """The plan for this step, if one comes in time, and the best that can stand in."""
        step, reading = len(request.data), request.belief.estimate.reading
        while True:
            job = self._job = self._job or self._begin_plan()
            left = began + self._patience - time.perf_counter()
            with right_of_way.waived():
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
            if 0 <= applied < len(active.inputs) or (applied >= 0 and active.stand_in):
                stand_in = active.continued(step, request.reason) or stand_in
                self._publish(request, stand_in, began)
            if left <= 0:
                self._job = self._begin_plan()
                return None, stand_in

    def _publish(self, request: Request, meanwhile: ActivePlan | None, began: float) -> None:
        step = len(request.data)
        if not self._asks or self._asks[-1][0] != step:
            self._asks.append((step, began))
        paces = [(b[1] - a[1]) / (b[0] - a[0]) for a, b in itertools.pairwise(self._asks)]
        pace = statistics.median(paces) if paces else math.inf
        self._newest = _Moment(replace(request, meanwhile=meanwhile), began + self._patience, pace)

    def _prepare(self, steps_left: int) -> None:
        if not self._planner.uses_model:
            if self._planner.needs_model:
                self._begin_fit()
        elif self._job is None:
            if 0 < steps_left <= self._steps_needed(self._newest):
                begins = len(self.progress.history) + steps_left
                if begins >= max(self._planner.warmup, self._proven_at):
                    self._job = self._begin_plan()
                    return
            self._begin_fit()

    def _begin_plan(self) -> Future[ActivePlan]:
        if not self._planner.uses_model:
            return self._worker.submit(self._plan, None)
        if self._fitting is None or self._fitting.running() or self._fitting.done():
            self._fitting = self._fitter.submit(self._fit)
        return self._worker.submit(self._plan, self._fitting)

    def _begin_fit(self) -> None:
        if self._fitting is None or self._fitting.done():
            failed, self._fitting = self._fitting and self._fitting.exception(), None
            # Any other strategy's next plan fits too, and meets the failure itself.
            if failed and self._planner.is_real_time and self._planner.safety.backup is None:
                raise failed
            self._fitting = self._fitter.submit(self._fit)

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

    # The rest runs in the threads.

    def _fit(self) -> None:
        request = self._newest.request
        self._model = self._planner.prepared(later_of(request.model, self._model), request.data)

    def _await(self, fitting: Future[None]) -> None:
        """A fit that outlasts a whole plan must not keep the plant from exploring."""
        moment = self._newest
        seconds = self._planner.horizon * moment.seconds_per_step
        seconds = max(seconds, moment.answer_by - time.perf_counter())
        can_do_without = self._planner.can_plan_with(later_of(moment.request.model, self._model))
        wait([fitting], timeout=seconds if can_do_without and seconds < math.inf else None)

    def _plan(self, fitting: Future[None] | None) -> ActivePlan:
        if fitting is not None:
            self._await(fitting)
        moment, began = self._newest, time.perf_counter()
        model = later_of(moment.request.model, self._model)
        # After a failure the plan meets it again, and deals with it.
        has_failed = fitting is not None and fitting.done() and fitting.exception() is not None
        may_refit = has_failed or not self._planner.can_plan_with(model)
        request = replace(moment.request, model=model, may_refit=may_refit)
        if (meanwhile := request.meanwhile) is not None and self._planner.uses_model:
            left = meanwhile.record.step + meanwhile.length - len(request.data)
            request = replace(request, lead=max(left, self._steps_needed(moment)))
        active = self._planner.plan(request)
        self._plan_seconds.append(time.perf_counter() - began - active.record.fit_seconds)
        return active
