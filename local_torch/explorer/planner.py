"""Makes one plan: updates the model, asks the strategy, and has the safety filter make a policy."""

import time
from dataclasses import replace

import numpy as np

from local_torch.checks import Array, as_rows
from local_torch.control.forecast import Outlook
from local_torch.control.mpc import Randomness, Situation
from local_torch.control.policies import OpenLoop, Policy
from local_torch.control.prediction import Predictor
from local_torch.diagnostics.residuals import pattern_in
from local_torch.errors import LocalTorchError
from local_torch.estimation.estimator import Estimator
from local_torch.explorer.active import ActivePlan, PlanRecord, Tube
from local_torch.explorer.context import Context
from local_torch.explorer.safety.filter import Certified, SafetyFilter
from local_torch.explorer.safety.projection import trust_region
from local_torch.explorer.safety.recovery import central_lqr
from local_torch.explorer.skipping import Skipping
from local_torch.learning.changes import RECENT
from local_torch.learning.data import Data
from local_torch.learning.learnt import Learnt
from local_torch.model.arguments import whole_points
from local_torch.model.model import Model
from local_torch.numerics.threads import single_thread, with_gradients
from local_torch.problem import Problem
from local_torch.settings import MAX_HORIZON, Settings
from local_torch.strategies.base import Plan, Strategy
from local_torch.strategies.warmup import PROBE_STEPS, Probe, Warmup, rows_until, swing_of

_WARMUP_SWITCHES = 3  # of an input with `min_hold`
_LONGEST_STALE = 16  # skipped steps, after which the sensors' habits are brought up to date
_FAR_BEHIND = 16  # transitions that a model lacks; making every refit would not catch up


def is_current(model: Model, data: Data) -> bool:
    """Whether the transitions that it lacks would make no difference."""
    lately = slice(-RECENT // 2, None)
    if data.loaded[lately].any() and data[lately].surprising.any():
        return len(model) == len(data)  # a fit may be due that looks for a change
    return len(data) - len(model) < _LONGEST_STALE and bool(data.skipped[len(model) :].all())


def is_far_behind(model: Model, data: Data) -> bool:
    return bool(np.count_nonzero(~data.skipped[len(model) :]) > _FAR_BEHIND)


class Planner:
    """The parts of the loop that depend on the strategy. It never changes, so `plan` is pure."""

    def __init__(self, problem: Problem, strategy: Strategy, settings: Settings, seed: int) -> None:
        self._problem, self._strategy = problem, strategy
        self.settings, self._seed = settings, seed
        strategy._check_against(problem)
        self.is_tracking = strategy.allows_for_loads
        self.is_real_time = strategy.is_real_time
        self.estimator = Estimator(settings.robust, self.is_tracking)
        self.safety = SafetyFilter(problem, settings)
        self._has_backup = self.safety.backup is not None
        self.uses_model = strategy.uses_model or self._has_backup or problem.is_limited
        self.needs_model = self.uses_model or settings.robust  # if only to judge the sensors
        held = int(problem.levels.holds.max()) - 1
        delay = (max(problem.delays) + held) * strategy.uses_model
        self.horizon = settings.horizon or max(
            strategy.default_horizon + delay, settings.inputs_per_plan or 0
        )
        self.warmup = settings.warmup + problem.regressors.span  # the first only fill the lags
        # A model that has not seen an input switch finds switching too risky ever to try it.
        self.warmup += _WARMUP_SWITCHES * held
        learns = getattr(strategy, "learn", True)
        self.skipping = Skipping(settings, self.is_tracking, learns, self.warmup)
        self._length = settings.inputs_per_plan or strategy._inputs_per_plan(problem)

    def knowledge(self, model: Model) -> Learnt:
        """What the estimator and the strategy use of it."""
        return model.learnt.for_control() if self.is_tracking else model.learnt

    def is_instant(self, context: Context) -> bool:
        """Whether its plan is the warm-up, which takes no time."""
        is_early = context.step < max(self.warmup, context.proven_at)
        return (
            is_early and self.uses_model and not (self._has_backup or self._is_near_limit(context))
        )

    def _is_near_limit(self, context: Context) -> bool:
        """Whether probing alone may cross one, and a model is there to do better."""
        if not context.is_cautious or len(context.data) < self.warmup:
            return False
        parts = (
            context.since_found,
            context.reading,
            context.data.points[-1, -self._problem.input_dim :],
        )
        return swing_of(self._problem, rows_until(self._problem, *parts), context.elapsed) >= 1

    @single_thread()
    @with_gradients()
    def plan(self, context: Context) -> ActivePlan:
        if self._has_backup:
            try:
                return self._with_model(context)
            except Warning:
                raise  # the user has made it an error, in order to stop
            except Exception as error:
                active = self.holding(context, "fallback")
                record = replace(active.record, failure=f"{type(error).__name__}: {error}")
                return replace(active, record=record, length=self._length)
        if not self.uses_model:
            if self.needs_model and self.settings.deadline is None:
                context = context.but(known=context.model.updated(context.data))
            return self._without_model(self._strategy, context, self.horizon)
        if self.is_instant(context):
            steps = PROBE_STEPS if context.is_cautious else self.warmup - context.step
            return self._warming_up(context, steps, context.is_cautious)
        return self._with_model(context)

    def _warming_up(self, context: Context, steps: int, probes: bool) -> ActivePlan:
        found = context.found_input
        signal = Probe(found, context.since_found) if probes else Warmup(found)
        return self._without_model(signal, context.but(reason="warmup"), steps)

    @single_thread()
    def stand_in(self, context: Context, holds: bool) -> ActivePlan:
        """At once, for a late plan that has no predecessor to hold on to."""
        if self._has_backup:
            active = self.holding(context, "fallback")
        elif (feedback := self._strategys_feedback(context)) is not None:
            active = self._endless(context, feedback, "feedback")
        elif holds:
            active = self.holding(context, "feedback")
        else:
            active = self._warming_up(context, PROBE_STEPS, self._problem.is_limited)
            active = replace(active, record=replace(active.record, source="waiting"))
        return replace(active, record=replace(active.record, late=True), length=0)

    def _strategys_feedback(self, context: Context) -> Policy | None:
        if not (self.is_tracking and len(context.known) >= self.warmup):
            return None
        predictor = context.predictor(context.belief.estimate, 1)
        planning = Model(self.knowledge(context.known), context.belief.estimate.offset)
        return self._strategy.stand_in(self._situation(context, planning, predictor, self.horizon))

    def holding(self, context: Context, source: str) -> ActivePlan:
        return self._endless(context, self.safety.holding(context), source)

    def last_resort(self, context: Context) -> ActivePlan:
        return self._endless(context, self.safety.last_resort(context), "safe")

    @single_thread()
    @with_gradients()
    def prepared(self, model: Model, data: Data) -> Model:
        """For all of the data, with all that `ask` reads of it computed in this thread."""
        if self.settings.deadline is not None and is_far_behind(model, data):
            model = Model(model.learnt.caught_up(data))
        elif len(model) < len(data):
            model = model.updated(data)
        model.learnt.trusted  # noqa: B018
        if self.is_tracking:
            model.learnt.for_control(waits=True)
        if self.settings.robust and model.fit.count and self.uses_model:
            pattern_in(model.learnt)
        if self.settings.deadline and self._problem.is_limited and not self._has_backup:
            central_lqr(model.learnt)
        return model

    @single_thread()
    def review(self, active: ActivePlan, visited: Array) -> PlanRecord:
        """The record of `active`, completed with what its steps obtained."""
        if active.record.target is None or not len(visited):
            return active.record
        obtained, bound = self._strategy.review(
            active.model, self.settings, np.array(active.record.target), visited
        )
        return replace(active.record, obtained=obtained, bound=bound)

    def _endless(self, context: Context, policy: Policy, source: str) -> ActivePlan:
        record = PlanRecord(context.step, context.reason, source=source)
        nothing = np.empty((0, self._problem.input_dim))
        return ActivePlan(record, context.known, policy, nothing, 0, context.reading)

    def _situation(
        self, context: Context, model: Model, predictor: Predictor, horizon: int, length: int = 1
    ) -> Situation:
        # Sensor noise leaves the hyperparameters open for long, and has margins of its own.
        is_cautious = self._has_backup or not predictor.dynamics.sensor_std.any()
        cautious_steps = (length + self._problem.regressors.span) * is_cautious
        return Situation(
            self.settings,
            model,
            replace(predictor, cautious_steps=cautious_steps),
            horizon,
            Randomness([self._seed, len(context.data), *b"plan"]),
            context.warm_start,
            step=context.asked + context.lead,
            length=length,
            solver_states=context.solver_states,
            answer_by=context.answer_by,
            is_surprised=context.belief.is_surprised,
        )

    def _proposed(
        self, strategy: Strategy, context: Context, situation: Situation
    ) -> tuple[Plan, PlanRecord]:
        """With the plan's inputs as they will act."""
        problem, is_ours = self._problem, type(strategy).plan.__module__.startswith("local_torch.")
        is_hidden = problem.hides_past and not is_ours
        plan = strategy.plan(replace(situation, hides_past=True) if is_hidden else situation)
        if not isinstance(plan, Plan):
            raise LocalTorchError(f"a strategy must return a Plan, got {type(plan).__name__}")
        inputs = as_rows("the strategy's inputs", plan.inputs, problem.input_dim)
        if not len(inputs):
            raise LocalTorchError("the strategy returned a plan without inputs")
        target = plan.target
        record = PlanRecord(
            context.step,
            context.reason,
            target=None if target is None else whole_points(problem, np.asarray(target)).tolist(),
            information=None if plan.information is None else float(plan.information),
            risk=None if plan.risk is None else float(plan.risk),
            target_seconds=plan.target_seconds,
            warning=plan.warning,
        )
        return replace(plan, inputs=situation.predictor.admissible(inputs)), record

    def _without_model(self, strategy: Strategy, context: Context, horizon: int) -> ActivePlan:
        model, estimate = context.known, context.belief.estimate
        outlook = None if context.forecast is None else Outlook.trusting(context.forecast)
        parts = estimate.as_read, None, context.previous_input, outlook, context.locked
        predictor = Predictor(model.dynamics, *parts, elapsed=context.elapsed)
        inputs = self._proposed(
            strategy, context, self._situation(context, model, predictor, horizon)
        )[0].inputs
        record = PlanRecord(context.step, context.reason)
        return ActivePlan(record, model, OpenLoop(inputs), inputs, len(inputs), context.reading)

    def _with_model(self, context: Context) -> ActivePlan:
        started, model = time.perf_counter(), self._model_for(context)
        fitted, situation = time.perf_counter(), self._situation_with(model, context)
        plan, record, certified = self._certified(context, situation)
        if certified.share == 0:
            record = replace(record, source="fallback")
        active = ActivePlan(
            record,
            model,
            certified.policy,
            certified.inputs,
            certified.length,
            context.reading,
            solver_state=plan.solver_state,
            is_provisional=plan.is_provisional,
            stand_in=None if self._has_backup else plan.stand_in,
        )
        # A plan of one step that is applied at once has no later reading to be surprised by.
        is_by_worker = self.settings.deadline is not None and context.answer_by is None
        if not self.is_real_time or situation.length > 1 or self._has_backup or is_by_worker:
            active = self._watched(active, situation.predictor)
        record = replace(
            record,
            risk=certified.risk,
            share=certified.share,
            safe=certified.risk is None or bool(certified.risk <= 1 - self.settings.safety),
            fit_seconds=fitted - started,
            mpc_seconds=time.perf_counter() - fitted - record.target_seconds,
            loaded=self.skipping.is_under_load(model, context.belief),
        )
        if not record.safe and self._problem.constraints and len(certified.inputs):
            record = replace(record, endangered=self.safety.most_at_risk(certified, situation))
        return replace(active, record=record)

    def _model_for(self, context: Context) -> Model:
        model, data = context.model, context.data
        if context.answer_by is not None:
            return model
        if self.is_tracking and is_current(context.known, data):
            return context.known
        if not context.may_refit:
            learnt = model.learnt.until_refit(data)
            model, data = model if learnt is model.learnt else Model(learnt), learnt.data
        return self.prepared(model, data)

    def _situation_with(self, model: Model, context: Context) -> Situation:
        """At the step where the plan begins."""
        estimate, longest = context.belief.estimate, self._longest(context)
        if not (self.is_tracking and estimate.adds_to(model.fit.change)):
            estimate = replace(estimate, disturbance=None)
        if (learnt := self.knowledge(model)) is not model.learnt:
            model = Model(learnt)
        predictor = context.but(known=model).predictor(estimate, context.lead + longest)
        if (meanwhile := context.meanwhile) is not None and context.lead:
            applied = len(context.data) - meanwhile.record.step
            predictor = predictor.after(meanwhile.policy.predict(predictor, applied, context.lead))
        elif estimate.depth < self._problem.regressors.span:
            longest = 1  # while the lags fill, each reading tells much that the plan could not know
        if estimate.offset is not None or predictor.on_the_way is not None:
            model = Model(model.learnt, estimate.offset, predictor.on_the_way)
        situation = self._situation(context, model, predictor, self.horizon, longest)
        if not self._is_held_back(context):
            return situation
        seen, inputs = trust_region(model.learnt, estimate.reading, predictor.previous_input)
        predictor = replace(situation.predictor, allowed=inputs)
        return replace(situation, predictor=predictor, seen=seen)

    def _is_held_back(self, context: Context) -> bool:
        """A backup controller has its own bounds, and a controller may need all that it has."""
        is_exploring = not self.is_tracking or context.step < context.proven_at
        # Behind a dead time, a mistake shows only when it is too late to take it back.
        is_blind = any(self._problem.delays) or not self._strategy.uses_model
        is_at_risk = context.is_cautious or (is_blind and self._problem.is_limited)
        return is_exploring and is_at_risk and not self._has_backup

    def _longest(self, context: Context) -> int:
        """The most inputs of the plan that are applied."""
        whole = (
            self.horizon if self._has_backup else MAX_HORIZON
        )  # of a signal, such as a long hold
        longest = self._length if self._strategy.uses_model else whole
        if context.step < context.proven_at or (self._has_backup and not context.is_warm):
            longest = max(longest, PROBE_STEPS)
        # A controller's own feedback serves better than a long plan, whose margins grow so wide
        # under an unsure model that it leaves the setpoint.
        is_checked = self._has_backup or (self._problem.is_limited and not self.is_tracking)
        if self.settings.deadline is not None and is_checked:
            # Or plans that are checked against the limits would take turns with what stands in.
            longest = max(longest, min(context.lead, self.horizon))
        return longest

    def _certified(
        self, context: Context, situation: Situation
    ) -> tuple[Plan, PlanRecord, Certified]:
        predictor, is_probing = situation.predictor, context.step < context.proven_at
        if (backup := self.safety.backup) is not None:
            limiter = self.safety.limiter(situation)
            if is_probing or not (context.is_warm or limiter.is_warm(self.settings.warmup)):
                dither = limiter.dither(min(situation.length, PROBE_STEPS), situation.rng)
                record = PlanRecord(context.step, "warmup", source="dither")
                nothing = Plan(dither.offsets[:0])
                return nothing, record, self.safety.beside_backup(dither, nothing.inputs)
            seen = situation.model.learnt.trusted.used
            feedback = backup.linearised(predictor.dynamics, seen, predictor.state)
            situation = replace(situation, feedback=feedback)
        strategy = self._strategy
        if is_probing:
            strategy = Probe(context.found_input, context.since_found)
            context = context.but(reason="warmup")
            situation = replace(situation, length=PROBE_STEPS)
        plan, record = self._proposed(strategy, context, situation)
        # `Track` states no risk only where the model has been refuted, and so cannot judge.
        is_checked = record.risk is not None or strategy.is_real_time
        return plan, record, self.safety.certify(plan.inputs, record.risk, is_checked, situation)

    def _watched(self, active: ActivePlan, predictor: Predictor) -> ActivePlan:
        """With the bounds beyond which a new plan is due."""
        threshold, has_limits = self.settings.replan_threshold, self._problem.is_limited
        if predictor.outlook is not None and (threshold is not None or has_limits):
            active = replace(active, changes=predictor.outlook.changes)
        if self._has_backup:
            prediction = active.policy.predict(predictor, 0, active.length)
            inputs = np.r_[np.nan_to_num(prediction.inputs[0]), active.inputs[active.length :]]
            active = replace(active, inputs=inputs)
            if has_limits:  # the filter vouches for no state beyond its own margins
                threshold = min(threshold or np.inf, self.safety.deviations)
            if threshold is None or not active.model.fit.count:
                return active
        elif threshold is None:
            return active
        else:  # an error that repeats is worth a new plan, so here each counts as independent
            prediction = predictor.predict(active.inputs[None, : active.length], jointly=False)
        return replace(active, tube=Tube.around(prediction, predictor.dynamics, threshold))
