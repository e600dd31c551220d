"""Makes one plan: updates the model, asks the strategy, and predicts where the plan leads."""

import time
from dataclasses import dataclass, replace

import numpy as np

from local_torch.checks import Array, as_rows
from local_torch.errors import LocalTorchError
from local_torch.explorer.course import Course, PlanRecord
from local_torch.model.filtering import estimate, windows
from local_torch.model.learning.data import Data
from local_torch.model.model import Model
from local_torch.model.trust.mending import STRANGE, mended, strangeness
from local_torch.model.trust.signs import ABSURD
from local_torch.numerics.threads import single_thread, with_gradients
from local_torch.problem import Problem
from local_torch.settings import Settings
from local_torch.strategies.base import Plan, Situation, Strategy
from local_torch.strategies.warmup import Warmup


@dataclass(frozen=True)
class Request:
    """A snapshot of the explorer. A plan is a function of it, whichever thread makes it."""

    model: Model  # possibly behind the data
    data: Data
    past: Array  # the rows that led to `state`: see `History.past`
    state: Array  # the reading
    previous_input: Array | None
    warm_start: Array | None
    reason: str
    # In the background: the inputs that the plant is executing from `state` meanwhile.
    committed: Array | None = None
    # Unless `state` is the last reading told: that one's past, itself, and whether the run goes on.
    before_gap: tuple[Array, Array, bool] | None = None


class Planner:
    def __init__(self, problem: Problem, strategy: Strategy, settings: Settings, seed: int) -> None:
        self._problem, self._strategy, self._settings, self._seed = (
            problem,
            strategy,
            settings,
            seed,
        )
        delay = max(problem.delays) if strategy.uses_model else 0
        self._horizon = settings.horizon or max(
            strategy.default_horizon + delay, settings.inputs_per_plan or 0
        )
        self.warmup = settings.warmup + problem.window.span  # the first steps only fill the window
        self._length = settings.inputs_per_plan or strategy.default_inputs_per_plan

    def plans_ahead(self, course: Course) -> bool:
        """Whether the plan after `course` is made while `course` runs."""
        warm = course.record.step >= self.warmup
        return self._settings.background and self._strategy.uses_model and warm

    @single_thread()
    @with_gradients()
    def plan(self, request: Request, after_warmup: bool = False) -> Course:
        missing = self.warmup - len(request.data)
        if not self._strategy.uses_model:
            return self._without_model(self._strategy, request, self._horizon)
        if missing <= 0 and after_warmup and self._settings.background:
            # The plant needs something to do while the first plan is made.
            missing = self._length
        if missing > 0:
            return self._without_model(Warmup(), replace(request, reason="warmup"), missing)
        return self._with_model(request)

    def _situation(self, request: Request, horizon: int) -> Situation:
        rng = np.random.default_rng([self._seed, len(request.data), *b"plan"])
        return Situation(
            self._problem,
            self._settings,
            request.model,
            windows(self._problem, request.past, request.state)[-1, : self._problem.window.size],
            horizon,
            rng,
            request.previous_input,
            request.warm_start,
        )

    def _admissible(self, plan: Plan, previous: Array | None) -> Array:
        if not isinstance(plan, Plan):
            raise LocalTorchError(f"a strategy must return a Plan, got {type(plan).__name__}")
        inputs = as_rows("the strategy's inputs", plan.inputs, self._problem.input_dim)
        if not len(inputs):
            raise LocalTorchError("the strategy returned a plan without inputs")
        for step, wanted in enumerate(inputs):
            inputs[step] = previous = self._problem.admissible(wanted, previous)
        return inputs

    def _without_model(self, strategy: Strategy, request: Request, horizon: int) -> Course:
        plan = strategy.plan(self._situation(request, horizon))
        inputs = self._admissible(plan, request.previous_input)
        record = PlanRecord(len(request.data), request.reason)
        return Course(record, request.model, request.state, inputs, len(inputs))

    def _with_model(self, request: Request) -> Course:
        started = time.perf_counter()
        model = request.model.updated(request.data)
        model.posterior  # noqa: B018  (built here, so that it is timed with the fit)
        fitted = time.perf_counter()
        past, reading = self._believed(model, request)
        state, covariance = estimate(model, past, reading)
        situation = self._situation(request, self._horizon)
        situation = replace(situation, model=model, state=state, covariance=covariance)
        step = len(request.data)
        if request.committed is not None:
            step += len(request.committed)
            means, covariances = model.propagate(
                state, request.committed[None], "linear", covariance
            )
            situation = replace(situation, state=means[0, -1], covariance=covariances[0, -1])
        plan = self._strategy.plan(situation)
        inputs = self._admissible(plan, request.previous_input)
        # While a window fills, each reading tells much that the plan could not know.
        is_filling = request.committed is None and len(past) < self._problem.window.span
        length = 1 if is_filling else min(self._length, len(inputs))
        expected, tolerance = self._tube(situation, inputs[:length])
        record = PlanRecord(
            step,
            request.reason,
            target=None if plan.target is None else np.asarray(plan.target).tolist(),
            information=None if plan.information is None else float(plan.information),
            risk=None if plan.risk is None else float(plan.risk),
            safe=plan.risk is None or bool(plan.risk <= 1 - self._settings.safety),
            fit_seconds=fitted - started,
            target_seconds=plan.target_seconds,
            mpc_seconds=time.perf_counter() - fitted - plan.target_seconds,
            doubted=request.committed is None and not np.array_equal(reading, request.state),
        )
        if self._settings.robust:
            model.pattern  # noqa: B018  (found here, so that a background worker does it)
        return Course(record, model, request.state, inputs, length, expected, tolerance)

    def _believed(self, model: Model, request: Request) -> tuple[Array, Array]:
        past, reading = request.past, request.state
        if not self._settings.robust:
            return past, reading
        if request.before_gap is not None:
            earlier, last, goes_on = request.before_gap
            is_strange = strangeness(model, reading) > (STRANGE if goes_on else ABSURD)
            # A state that the prior model cannot take is refused, here as in `tell`.
            if is_strange and np.isfinite(model.prior(windows(self._problem, past, reading))).all():
                past, reading = earlier, last
        return mended(model, past, reading)

    def _tube(self, situation: Situation, inputs: Array) -> tuple[Array | None, Array | None]:
        if self._settings.replan_threshold is None:
            return None, None
        model = situation.model
        means, covariances = model.propagate(
            situation.state, inputs[None], "linear", situation.covariance
        )
        outputs = slice(self._problem.state_dim)
        variances = np.einsum("tii->ti", covariances[0])[:, outputs]
        variances = np.maximum(variances, model.posterior.noise) + model.sensor_std**2
        return means[0, :, outputs], self._settings.replan_threshold * np.sqrt(variances)

    @single_thread()
    def review(self, course: Course, visited: Array) -> PlanRecord:
        """The record of `course`, completed with what its steps obtained."""
        if course.record.target is None or not len(visited):
            return course.record
        obtained, bound = self._strategy.review(
            course.model, self._settings, np.array(course.record.target), visited
        )
        return replace(course.record, obtained=obtained, bound=bound)
