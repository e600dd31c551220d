"""When a new plan is made, and in which thread."""

import warnings
from dataclasses import replace

import numpy as np

from local_torch.checks import Array
from local_torch.errors import RiskWarning
from local_torch.explorer.background import Background
from local_torch.explorer.course import Course, PlanRecord
from local_torch.explorer.planner import Planner, Request
from local_torch.explorer.progress import Progress
from local_torch.model.model import Model
from local_torch.settings import Settings


class Schedule:
    def __init__(self, planner: Planner, settings: Settings, progress: Progress) -> None:
        self._planner, self._settings, self.progress = planner, settings, progress
        self._problem = progress.model.problem
        self._background = Background(planner)

    def course_from(self, state: Array) -> Course:
        """The plan under way if it still holds in `state`, or else a new one."""
        reason, course = self._reason_to_plan(state), self.progress.course
        if reason is None and course is not None:
            return course
        return self._adopt(self._next_course(state, reason or "start"))

    @property
    def records(self) -> list[PlanRecord]:
        return self.progress.records + self._current_record()

    def resume(self, progress: Progress) -> None:
        self.progress = progress
        self._plan_ahead()

    def close(self) -> None:
        self._background.close()

    def _reason_to_plan(self, state: Array) -> str | None:
        course, history = self.progress.course, self.progress.history
        if course is None:
            return "start"
        applied = len(history) - course.record.step
        if not applied and np.array_equal(state, course.state):
            return None
        if not course.expects(state, applied):
            return "surprise"
        if course.tolerance is not None and applied:
            # A young model expects little, but a jump between two steps shows all the same.
            jump = np.abs(self._problem.difference(state, history.data.next_states[-1]))
            threshold, model = self._settings.replan_threshold, course.model
            usual = np.hypot(model.noise_std, np.sqrt(2) * model.sensor_std)
            if threshold is not None and (jump > threshold * usual).any():
                return "surprise"
        return "scheduled" if applied == course.length else None

    def _next_course(self, state: Array, reason: str) -> Course:
        progress, current = self.progress, self.progress.course
        ahead = self._background.collect()
        if ahead is not None and len(ahead.model) > len(progress.model):
            progress.model = ahead.model
        if ahead is not None and reason == "scheduled":
            if ahead.expects(state, 0):
                return replace(ahead, state=state)
            reason = "surprise"
        history, rest, after_warmup = progress.history, None, False
        if current is not None:
            rest = current.inputs[len(history) - current.record.step :]
            after_warmup = current.record.step < self._planner.warmup
        request = self._request(progress.model, len(history), state, reason)
        request = replace(request, previous_input=progress.previous_input, warm_start=rest)
        return self._planner.plan(request, after_warmup)

    def _request(self, model: Model, step: int, state: Array, reason: str) -> Request:
        history, before_gap = self.progress.history, None
        past = history.past(step, state)
        if step and not len(past):
            last = history.data.next_states[step - 1]
            goes_on = step not in history.resets and history.sources[step - 1] != "log"
            before_gap = history.past(step, last), last, goes_on
        return Request(
            model, history.data[:step], past, state, None, None, reason, None, before_gap
        )

    def _adopt(self, course: Course) -> Course:
        if not course.record.safe:
            warnings.warn(
                "no plan keeps the state within its limits at the requested probability; "
                "taking the least risky one (see `plans` for each such plan and its risk)",
                RiskWarning,
                stacklevel=4,
            )
        self.end_course()
        self.progress.course = course
        if len(course.model) > len(self.progress.model):
            self.progress.model = course.model
        self._plan_ahead()
        return course

    def _plan_ahead(self) -> None:
        course = self.progress.course
        if course is not None and self._planner.plans_ahead(course):
            committed, rest = np.split(course.inputs, [course.length])
            request = self._request(course.model, course.record.step, course.state, "scheduled")
            self._background.start(
                replace(request, previous_input=committed[-1], warm_start=rest, committed=committed)
            )

    def _current_record(self) -> list[PlanRecord]:
        course, history = self.progress.course, self.progress.history
        if course is None:
            return []
        return [self._planner.review(course, history.data.points[course.record.step :])]

    def end_course(self) -> None:
        self.progress.records += self._current_record()
        self.progress.course = None
