"""Makes one plan: updates the model, asks the strategy, and predicts where the plan leads."""

import time
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from local_torch.checks import Array, as_rows
from local_torch.control.backup import BackupController
from local_torch.control.feedback import held_to
from local_torch.control.forecast import Outlook, filled
from local_torch.control.mpc import Situation
from local_torch.control.prediction import Prediction, Predictor
from local_torch.control.safety_filter import Departure, Guard
from local_torch.diagnostics.residuals import pattern_in
from local_torch.errors import LocalTorchError
from local_torch.estimation.disturbance import Load
from local_torch.explorer.planning.course import Course, PlanRecord
from local_torch.explorer.planning.request import Request
from local_torch.learning.data import Data
from local_torch.model.model import Model
from local_torch.numerics.threads import single_thread, with_gradients
from local_torch.problem import Problem
from local_torch.settings import Settings
from local_torch.strategies.base import Plan, Strategy
from local_torch.strategies.warmup import Warmup

_DITHER_STEPS = 4
_FALLBACK_STEPS = 2  # before a plan is tried again


class Planner:
    def __init__(self, problem: Problem, strategy: Strategy, settings: Settings, seed: int) -> None:
        self._problem, self._strategy = problem, strategy
        self._settings, self._seed = settings, seed
        strategy._check_against(problem)
        self.law = (
            BackupController(problem, settings.fallback) if callable(settings.fallback) else None
        )
        self.uses_model = strategy.uses_model or self.law is not None
        delay = max(problem.delays) if strategy.uses_model else 0
        self._horizon = settings.horizon or max(
            strategy.default_horizon + delay, settings.inputs_per_plan or 0
        )
        self.warmup = (
            settings.warmup + problem.regressors.span
        )  # the first steps only fill the window
        self._length = settings.inputs_per_plan or strategy.default_inputs_per_plan

    def plans_ahead(self, course: Course) -> bool:
        """Whether the plan after `course` is made while `course` runs."""
        return self._settings.background and self.uses_model and course.record.step >= self.warmup

    def is_instant(self, request: Request) -> bool:
        """Whether its plan is the warm-up, which takes no time."""
        return self.law is None and self.uses_model and request.step < self.warmup

    @single_thread()
    @with_gradients()
    def plan(self, request: Request) -> Course:
        if self.law is not None:
            try:
                return self._with_model(request)
            except Warning:
                raise  # the user has made it an error, in order to stop
            except Exception as error:
                failure = f"{type(error).__name__}: {error}"
                return self._law_alone(request, self._length, failure=failure)
        if not self.uses_model:
            return self._without_model(self._strategy, request, self._horizon)
        missing, last = self.warmup - request.step, request.meanwhile
        is_first = last is not None and last.record.step < self.warmup and not request.lead
        if missing <= 0 and is_first and self._settings.background and not self._settings.deadline:
            # The plant needs something to do while the first plan is made.
            missing = self._length
        if missing > 0:
            return self._without_model(Warmup(), replace(request, reason="warmup"), missing)
        return self._with_model(request)

    def stand_in(self, request: Request) -> Course:
        """At once, for a late plan that has no predecessor to hold on to."""
        if self.law is not None:
            return self._law_alone(request, 0)
        course = self._without_model(Warmup(), replace(request, reason="warmup"), self._horizon)
        return replace(course, record=replace(course.record, late=True), length=0)

    @single_thread()
    @with_gradients()
    def prepared(self, model: Model, data: Data) -> Model:
        """For all of the data, with all that `ask` reads of it computed in this thread."""
        model = model.updated(data) if len(model) < len(data) else model
        model.learnt.trusted  # noqa: B018
        if self._settings.robust and model.fit.count:
            pattern_in(model.learnt)
        return model

    @single_thread()
    def review(self, course: Course, visited: Array) -> PlanRecord:
        """The record of `course`, completed with what its steps obtained."""
        if course.record.target is None or not len(visited):
            return course.record
        obtained, bound = self._strategy.review(
            course.model, self._settings, np.array(course.record.target), visited
        )
        return replace(course.record, obtained=obtained, bound=bound)

    def _situation(self, request: Request, predictor: Predictor, horizon: int) -> Situation:
        return Situation(
            self._problem,
            self._settings,
            request.model
            if predictor.on_the_way is None
            else request.model.about_to_visit(predictor.on_the_way),
            predictor.state,
            horizon,
            np.random.default_rng([self._seed, len(request.data), *b"plan"]),
            predictor.previous_input,
            request.warm_start,
            predictor.covariance,
            predictor.outlook,
            step=request.asked + request.lead,
        )

    def _admissible(self, plan: Plan, predictor: Predictor) -> Array:
        problem = self._problem
        if not isinstance(plan, Plan):
            raise LocalTorchError(f"a strategy must return a Plan, got {type(plan).__name__}")
        inputs = as_rows("the strategy's inputs", plan.inputs, problem.input_dim)
        if not len(inputs):
            raise LocalTorchError("the strategy returned a plan without inputs")
        inputs = problem.admissible_plans(inputs, predictor.previous_input)
        return filled(problem, inputs, predictor.forecast)

    def _without_model(self, strategy: Strategy, request: Request, horizon: int) -> Course:
        outlook = None if request.forecast is None else Outlook.trusting(request.forecast)
        predictor = Predictor(
            request.model.dynamics, request.raw_state, None, request.previous_input, outlook
        )
        inputs = self._admissible(
            strategy.plan(self._situation(request, predictor, horizon)), predictor
        )
        record = PlanRecord(request.step, request.reason)
        return Course(record, request.model, request.state, inputs, len(inputs))

    def _law_alone(self, request: Request, length: int, failure: str | None = None) -> Course:
        record = PlanRecord(
            request.step, request.reason, late=not length, source="fallback", failure=failure
        )
        nothing = np.empty((0, self._problem.input_dim))
        return Course(record, request.model, request.state, nothing, length, offsets=nothing)

    def _with_model(self, request: Request) -> Course:
        started, settings = time.perf_counter(), self._settings
        model = self.prepared(request.model, request.data)
        fitted = time.perf_counter()
        past, reading = (
            request.believed(model) if settings.robust else (request.past, request.state)
        )
        longest = self._length if self._strategy.uses_model else self._horizon
        if self.law is not None and not request.is_warm:
            longest = max(longest, _DITHER_STEPS)
        if settings.deadline is not None and (self.law or self._problem.limits) is not None:
            # Or plans that are checked against the limits would take turns with what stands in.
            longest = max(longest, min(request.lead, self._horizon))
        load = request.load(model, past, reading) if self._strategy.allows_for_loads else None
        loaded = model if load is None else Model(model.learnt, load.offset)
        request = replace(request, model=loaded)
        predictor = request.predictor(loaded, past, reading, longest, self.law)
        # While a window fills, each reading tells much that the plan could not know.
        if not request.lead and len(past) < self._problem.regressors.span:
            longest = 1
        if self.law is None:
            course = self._planned(request, predictor, longest)
        else:
            course = self._guarded(request, predictor, longest, self.law)
        record = replace(
            course.record,
            safe=course.record.risk is None or bool(course.record.risk <= 1 - settings.safety),
            fit_seconds=fitted - started,
            mpc_seconds=time.perf_counter() - fitted - course.record.target_seconds,
            doubted=not request.lead and not np.array_equal(reading, request.state),
            loaded=load is not None and self._would_bend_model(load, request.meanwhile),
        )
        is_watched = settings.replan_threshold is not None or self._problem.limits is not None
        changes = (
            predictor.outlook.changes if predictor.outlook is not None and is_watched else None
        )
        return replace(course, record=record, model=model, changes=changes)

    def _would_bend_model(self, load: Load, last: Course | None) -> bool:
        """Steps at one place, against the data there, would be learnt as a false slope."""
        if not self._settings.robust or self._settings.memory is not None:
            return False
        return load.is_at_known_place or (
            load.is_certain and last is not None and last.record.loaded
        )

    def _proposed(
        self, request: Request, predictor: Predictor, situation: Situation, longest: int
    ) -> Course:
        plan = self._strategy.plan(replace(situation, length=longest))
        inputs = self._admissible(plan, predictor)
        record = PlanRecord(
            request.step,
            request.reason,
            target=None if plan.target is None else np.asarray(plan.target).tolist(),
            information=None if plan.information is None else float(plan.information),
            risk=None if plan.risk is None else float(plan.risk),
            target_seconds=plan.target_seconds,
            warning=plan.warning,
        )
        length = min(longest, len(inputs))
        return Course(record, request.model, request.state, inputs, length)

    def _planned(self, request: Request, predictor: Predictor, longest: int) -> Course:
        course = self._proposed(
            request, predictor, self._situation(request, predictor, self._horizon), longest
        )
        if (threshold := self._settings.replan_threshold) is not None:
            # An error that repeats is worth a new plan, so here each counts as independent.
            prediction = predictor.predict(course.inputs[None, : course.length], jointly=False)
            course = _with_tube(course, prediction, threshold)
        if self._settings.deadline is not None:
            means = predictor.dynamics.mean_paths(
                predictor.state,
                course.inputs[None],
            )
            path, gains = held_to(predictor.dynamics, means[0], course.inputs)
            course = replace(course, path=path, gains=gains)
        return course

    def _guarded(
        self, request: Request, predictor: Predictor, longest: int, law: BackupController
    ) -> Course:
        settings, model = self._settings, request.model
        guard = Guard(law, predictor, model.learnt, settings.safety, self._horizon)
        situation = self._situation(request, predictor, self._horizon)
        departure: Departure
        if request.is_warm or guard.is_warm(settings.warmup):
            situation = replace(
                situation,
                feedback=law.linearised(model.dynamics, model.learnt.trusted.used, predictor.state),
            )
            course = self._proposed(request, predictor, situation, longest)
            departure = guard.plan(course.inputs[: course.length])
        else:
            departure = guard.dither(min(longest, _DITHER_STEPS), situation.rng)
            record = PlanRecord(request.step, "warmup", source="dither")
            course = Course(record, model, request.state, departure.offsets[:0], 0)
        offsets = departure.offsets if departure.share else departure.offsets[:_FALLBACK_STEPS]
        record = replace(course.record, risk=departure.risk, share=departure.share)
        if not departure.share:
            record = replace(record, source="fallback")
        prediction = law.predict(predictor, offsets[None], len(offsets))
        inputs = np.r_[np.nan_to_num(prediction.inputs[0]), course.inputs[len(offsets) :]]
        course = replace(course, record=record, inputs=inputs, length=len(offsets), offsets=offsets)
        threshold = settings.replan_threshold
        if self._problem.limits is not None:
            # The guard vouches for no state beyond its own margins.
            threshold = min(threshold or np.inf, ndtri((1 + settings.safety) / 2))
        if threshold is None or not model.fit.count:
            return course
        return _with_tube(course, prediction, threshold)


def _with_tube(course: Course, prediction: Prediction, deviations: float) -> Course:
    model, outputs = course.model, np.s_[0, :, : course.model.problem.output_dim]
    variances = np.maximum(prediction.variances[outputs], model.posterior.noise)
    tolerance = deviations * np.sqrt(variances + model.sensor_std**2)
    expected = prediction.means[outputs]
    return replace(course, expected=expected, tolerance=tolerance + prediction.allowances[outputs])
