"""When a new plan is made, and in which thread."""

from dataclasses import replace

import numpy as np

from local_torch.checks import Array
from local_torch.estimation.kalman import windows
from local_torch.explorer.alerts import warn_of_risk, warn_once
from local_torch.explorer.planning.background import Background
from local_torch.explorer.planning.course import Course, PlanRecord
from local_torch.explorer.planning.planner import Planner
from local_torch.explorer.planning.request import Request
from local_torch.explorer.progress import Progress
from local_torch.model.model import Model
from local_torch.settings import Settings
from local_torch.storage.journal import UNASKED


class Schedule:
    """Waits for every plan, so that the inputs never depend on timing."""

    def __init__(self, planner: Planner, settings: Settings, progress: Progress) -> None:
        self._planner, self._settings, self.progress = planner, settings, progress
        self._problem = progress.model.problem
        self._background = Background(planner)

    def course_from(self, state: Array, forecast: Array | None) -> Course:
        """The plan under way if it still holds in `state`, or else a new one."""
        reason, course = self._reason_to_plan(state, forecast), self.progress.course
        if reason is None and course is not None:
            return course
        course = self._next_course(state, forecast, reason or "start")
        return self._adopt(replace(course, state=state, forecast=forecast))

    def input_of(self, course: Course, state: Array, forecast: Array | None) -> Array:
        problem, history, law = self._problem, self.progress.history, self._planner.law
        applied = len(history) - course.record.step
        if law is not None:
            wanted = course.beside(law, state, applied)
        else:
            if course.gains is not None and problem.regressors.span:
                past = history.past(len(history), state)
                state = windows(problem, past, state)[-1, : problem.regressors.size]
            wanted = course.wanted(state, applied)
        inputs = problem.admissible(wanted, self.progress.previous_input)
        if forecast is not None:
            inputs[list(problem.disturbances)] = forecast[0]
        return inputs

    @property
    def records(self) -> list[PlanRecord]:
        return self.progress.records + self._current_record()

    def resume(self, progress: Progress) -> None:
        self.progress = progress
        course = progress.course
        if course is not None and (course.offsets is None) != (self._planner.law is None):
            self.end_course()  # it was made with another fallback
        self._plan_ahead()

    def end_course(self) -> None:
        self.progress.records += self._current_record()
        self.progress.course = None

    def interrupt(self) -> None:
        """Something else than the plan has moved the plant."""
        self.end_course()

    def switch(self, planner: Planner) -> None:
        self._background.close()
        self.end_course()
        self._planner, self._background = planner, Background(planner)

    def close(self) -> None:
        self._background.close()

    def _reason_to_plan(self, state: Array, forecast: Array | None) -> str | None:
        course, history = self.progress.course, self.progress.history
        if course is None:
            return "start"
        applied = len(history) - course.record.step
        if not course.length or applied > course.length:
            return "scheduled"
        is_as_before = forecast is None or np.array_equal(forecast, course.forecast)  # type: ignore[arg-type]
        if not applied and np.array_equal(state, course.state) and is_as_before:
            return None
        if not course.expects(state, applied, forecast):
            return "surprise"
        if course.tolerance is not None and applied:
            # A young model expects little, but a jump between two steps shows all the same.
            jump = np.abs(self._problem.difference(state, history.data.next_states[-1]))
            threshold, model = self._settings.replan_threshold, course.model
            usual = np.hypot(model.noise_std, np.sqrt(2) * model.sensor_std)
            if threshold is not None and (jump > threshold * usual).any():
                return "surprise"
        return "scheduled" if applied == course.length else None

    def _next_course(self, state: Array, forecast: Array | None, reason: str) -> Course:
        ahead = self._background.collect()
        if ahead is not None:
            self._keep_model(ahead.model)
        if ahead is not None and reason == "scheduled":
            if ahead.expects(state, 0, forecast):
                return ahead
            reason = "surprise"
        return self._planner.plan(self._request_now(state, forecast, reason))

    def _request_now(self, state: Array, forecast: Array | None, reason: str) -> Request:
        progress = self.progress
        request = self._request(progress.model, len(progress.history), state, forecast, reason)
        return replace(request, previous_input=progress.previous_input, meanwhile=progress.course)

    def _request(
        self, model: Model, step: int, state: Array, forecast: Array | None, reason: str
    ) -> Request:
        history, before_gap = self.progress.history, None
        past = history.past(step, state)
        if step and not len(past):
            last = history.data.next_states[step - 1]
            goes_on = step not in history.resets and history.sources[step - 1] != "log"
            before_gap = history.past(step, last), last, goes_on
        since = history.sources[self.progress.switched_at : step]
        asked = len(since) - sum(map(since.count, UNASKED))
        is_warm = self._planner.law is not None and "asked" in history.sources[:step]
        parts = past, state, forecast, reason, before_gap, asked, is_warm
        return Request(model, history.data[:step], *parts)

    def _adopt(self, course: Course) -> Course:
        warn_of_risk(course.record, self._problem.limits is not None)
        warn_once(course.record.warning, self.progress)
        self.end_course()
        self.progress.course = course
        self._keep_model(course.model)
        self._plan_ahead()
        return course

    def _keep_model(self, model: Model) -> None:
        if len(model) > len(self.progress.model):
            self.progress.model = model

    def _plan_ahead(self) -> None:
        course = self.progress.course
        if course is not None and self._planner.plans_ahead(course):
            step, history = course.record.step, self.progress.history
            request = self._request(course.model, step, course.state, course.forecast, "scheduled")
            previous = None
            if course.offsets is not None and step:
                previous = history.entries().points[step - 1, self._problem.output_dim :]
            self._background.start(
                replace(request, previous_input=previous, meanwhile=course, lead=course.length)
            )

    def _current_record(self) -> list[PlanRecord]:
        course, history = self.progress.course, self.progress.history
        if course is None:
            return []
        return [self._planner.review(course, history.data.points[course.record.step :])]
