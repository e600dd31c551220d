"""Plans under a deadline: one thread fits, another plans, and `ask` waits only so long.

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

from local_torch.control.policies import OpenLoop
from local_torch.explorer.active import ActivePlan
from local_torch.explorer.context import Context
from local_torch.explorer.planner import Planner, is_current
from local_torch.model.model import Model
from local_torch.numerics.threads import frozen_heap, held_by, right_of_way
from local_torch.numerics.worker import Worker
from local_torch.settings import MAX_HORIZON

# Of the deadline, this is kept for getting the interpreter lock back and for answering.
_RESERVE = 0.008
_CAUTION = 1.2  # on the time that recent plans took
_FIRST_GUESS = 0.1  # seconds per plan
_QUICK = 0.8  # of the deadline, what a plan in `ask` itself may take
_FIRST_TRIES, _LATER_TRIES = 3, 20  # such plans in a row that take longer, before the worker's turn


def later_of(model: Model, other: Model) -> Model:
    """A thread may finish `other` after its structure was given up."""
    return other if other.problem is model.problem and len(other) > len(model) else model


@dataclass(frozen=True)
class _Moment:
    """The last `ask`. The worker reads the newest one after its fit, which may take long."""

    context: Context
    began: float
    seconds_per_step: float


class Deadline:
    def __init__(self, planner: Planner, model: Model) -> None:
        seconds = planner.settings.deadline or 0.0
        self.patience, self.budget = max(seconds - _RESERVE, seconds / 5), _QUICK * seconds
        self.model = model  # the fitter's latest
        self._worker, self._fitter = Worker(), Worker()
        self._planning: Future[ActivePlan] | None = None
        self._fitting: Future[None] | None = None
        self._asks: deque[tuple[int, float]] = deque(maxlen=9)  # each one's step and time
        self._plan_seconds = deque([_FIRST_GUESS], maxlen=3)
        self._quick_seconds = 0.0  # of the last plan in `ask` itself
        self._thaw: Callable[[], Any] | None = None
        self.switch(planner)

    def switch(self, planner: Planner) -> None:
        """The safety filter takes long with a backup controller, so there the worker begins."""
        self._planner = planner
        self._tries = _FIRST_TRIES if planner.safety.backup is None else 0

    def plan(self, context: Context) -> ActivePlan:
        """A new plan if one comes in time, or else what stands in for it."""
        self._note(context)
        if self._is_quick and len(context.model) >= self._planner.warmup:
            return self._at_once(context)
        if self._planner.is_instant(context):
            return self._planner.plan(context)
        self._execute(self._stand_in(context))
        if (active := self._awaited(context)).length:
            if max(self._plan_seconds) < self.budget:
                self._tries = _FIRST_TRIES
            self._prepare(active)
        return active

    def go_on(self, context: Context) -> ActivePlan:
        """The plan under way, while the next is prepared."""
        assert context.meanwhile is not None
        self._note(context)
        self._prepare(context.meanwhile)
        return context.meanwhile

    def begin_fit(self, context: Context) -> None:
        self._note(context)
        self._keep_fitting()

    def drop_plan(self) -> None:
        self._planning = None

    def close(self) -> None:
        self._worker.close()
        self._fitter.close()
        if self._thaw is not None:
            self._thaw()
        job, self._planning, self._thaw = self._planning, None, None
        if job is not None:
            job.result()  # a failure must not go unseen

    @property
    def _is_quick(self) -> bool:
        return self._planner.is_real_time and self._tries > 0

    def _note(self, context: Context) -> None:
        now, self._thaw = time.perf_counter(), self._thaw or held_by(self, frozen_heap)
        if not self._asks or self._asks[-1][0] != context.step:
            self._asks.append((context.step, now))
        paces = [(b[1] - a[1]) / (b[0] - a[0]) for a, b in itertools.pairwise(self._asks)]
        self._newest = _Moment(context, now, statistics.median(paces) if paces else math.inf)

    def _execute(self, active: ActivePlan) -> ActivePlan:
        """Lets the worker know what the plant follows from now on."""
        context = replace(self._newest.context, meanwhile=active)
        self._newest = replace(self._newest, context=context)
        return active

    def _wait(self, jobs: list[Future[Any]], seconds: float) -> bool:
        """Until so long after this `ask` began. Whether all are done."""
        with right_of_way.waived():
            left = self._newest.began + seconds - time.perf_counter()
            return not wait(jobs, timeout=max(left, 0)).not_done

    def _at_once(self, context: Context) -> ActivePlan:
        if self._planning is None and not is_current(context.model, context.data):
            self._keep_fitting()
        jobs: list[Future[Any] | None] = [self._planning, self._fitting]
        if busy := [job for job in jobs if job is not None and not job.done()]:
            self._wait(busy, min(self.patience, self.budget - self._quick_seconds))
        hurried = replace(
            context,
            model=later_of(context.model, self.model),
            answer_by=self._newest.began + self.budget,
            proposal=self._proposal(context.step),
        )
        started = time.thread_time()  # waiting for the interpreter lock is no reason to give up
        active = self._execute(self._planner.plan(hurried))
        self._quick_seconds = time.thread_time() - started
        self._tries = _LATER_TRIES if self._quick_seconds < self.budget else self._tries - 1
        if active.is_provisional:
            self._begin_plan()
        return active

    def _proposal(self, step: int) -> ActivePlan | None:
        """The worker's plan, once the plant has come to where that begins."""
        if (job := self._planning) is None or not job.done():
            return None
        self._planning = None
        if (proposal := job.result()).record.step > step:
            self._planning = job
            return None
        return proposal

    def _stand_in(self, context: Context) -> ActivePlan:
        if (current := context.meanwhile) is not None and not current.length:
            is_used_up = context.step - current.record.step >= len(current.inputs)
            if not (is_used_up and isinstance(current.policy, OpenLoop)):
                return current
        holds = context.is_updated and len(context.known) >= self._planner.warmup
        continued = current and current.continued(context.step, context.reason)
        return continued or self._planner.stand_in(context, holds)

    def _awaited(self, context: Context) -> ActivePlan:
        """The plan for this step if one comes in time, or else the best that can stand in."""
        step, reading = context.step, context.reading
        while self._wait([job := self._begin_plan()], self.patience):
            self._planning = None
            active = job.result()
            self.model = later_of(self.model, active.model)
            applied = step - active.record.step
            if applied < 0 and context.reason == "scheduled":
                self._planning = job
                break
            if 0 <= applied < active.length and active.expects(reading, applied, context.forecast):
                return self._execute(active)
            is_of_use = 0 <= applied < len(active.inputs) or (applied >= 0 and active.stand_in)
            if is_of_use and (rest := active.continued(step, context.reason)):
                self._execute(rest)
            if time.perf_counter() > self._newest.began + self.patience:
                self._begin_plan()
                break
        assert self._newest.context.meanwhile is not None
        return self._newest.context.meanwhile

    def _prepare(self, active: ActivePlan) -> None:
        """Begins the plan after `active` once it is time, and until then a fit."""
        planner, context = self._planner, self._newest.context
        if self._is_quick or not planner.needs_model:
            return
        if planner.uses_model and self._planning is not None:
            return
        ends = active.record.step + active.length
        is_time = 0 < ends - context.step <= self._steps_needed(self._newest)
        if planner.uses_model and is_time and ends >= max(planner.warmup, context.proven_at):
            self._begin_plan()
        else:
            self._keep_fitting()

    def _begin_plan(self) -> Future[ActivePlan]:
        """Unless one is in the making."""
        if self._planning is None:
            fitting = self._fitting if self._planner.uses_model else None
            if self._planner.uses_model and (not fitting or fitting.running() or fitting.done()):
                fitting = self._fitting = self._fitter.submit(self._fit)
            self._planning = self._worker.submit(self._plan, fitting)
        return self._planning

    def _keep_fitting(self) -> None:
        if self._fitting is None or self._fitting.done():
            failed, self._fitting = self._fitting and self._fitting.exception(), None
            # Any other strategy's next plan fits too, and meets the failure itself.
            if failed and self._planner.is_real_time and self._planner.safety.backup is None:
                raise failed
            self._fitting = self._fitter.submit(self._fit)

    def _steps_needed(self, moment: _Moment) -> int:
        """After that moment's step, for a plan that is begun now."""
        ready = time.perf_counter() + _CAUTION * max(self._plan_seconds)
        steps = (ready - moment.began - self.patience) / moment.seconds_per_step
        return min(max(math.ceil(steps), 0), MAX_HORIZON)

    # The rest runs in the threads.

    def _fit(self) -> None:
        context = self._newest.context
        self.model = self._planner.prepared(later_of(context.model, self.model), context.data)

    def _await(self, fitting: Future[None]) -> None:
        """A fit that outlasts a whole plan must not keep the plant from exploring."""
        moment = self._newest
        seconds = self._planner.horizon * moment.seconds_per_step
        seconds = max(seconds, moment.began + self.patience - time.perf_counter())
        can_do_without = len(later_of(moment.context.model, self.model)) >= self._planner.warmup
        wait([fitting], timeout=seconds if can_do_without and seconds < math.inf else None)

    def _plan(self, fitting: Future[None] | None) -> ActivePlan:
        if fitting is not None:
            self._await(fitting)
        moment, began = self._newest, time.perf_counter()
        model = later_of(moment.context.model, self.model)
        # After a failure the plan meets it again, and deals with it.
        has_failed = fitting is not None and fitting.done() and fitting.exception() is not None
        may_refit = has_failed or len(model) < self._planner.warmup
        context = replace(moment.context, model=model, may_refit=may_refit)
        if (meanwhile := context.meanwhile) is not None and self._planner.uses_model:
            left = meanwhile.record.step + meanwhile.length - context.step
            context = replace(context, lead=max(left, self._steps_needed(moment)))
        active = self._planner.plan(context)
        self._plan_seconds.append(time.perf_counter() - began - active.record.fit_seconds)
        return active
