"""Makes one plan: updates the model, asks the strategy, and has the safety filter make a policy."""

import time
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from local_torch.checks import Array, as_rows
from local_torch.control.forecast import Outlook
from local_torch.control.mpc import Situation
from local_torch.control.policies import OpenLoop, Policy
from local_torch.control.prediction import Predictor
from local_torch.control.projection import nearest_safe, trust_region
from local_torch.control.safety.chance import ChanceConstraint
from local_torch.control.safety.filter import Certified, Conditions, SafetyFilter
from local_torch.diagnostics.residuals import pattern_in
from local_torch.errors import LocalTorchError
from local_torch.estimation.estimator import Estimator
from local_torch.explorer.planning.active import ActivePlan, PlanRecord, Tube
from local_torch.explorer.planning.request import Request
from local_torch.explorer.planning.skipping import Skipping
from local_torch.learning.changes import RECENT
from local_torch.learning.data import Data
from local_torch.model.arguments import whole_points
from local_torch.model.model import Model
from local_torch.numerics.threads import single_thread, with_gradients
from local_torch.problem import Problem
from local_torch.settings import MAX_HORIZON, Settings
from local_torch.strategies.base import Plan, Strategy
from local_torch.strategies.warmup import PROBE_STEPS, Probe, Warmup, swing_of

_DITHER_STEPS = 4
_WARMUP_SWITCHES = 3  # of an input with `min_hold`
_LONGEST_STALE = 16  # skipped steps, after which the sensors' habits are brought up to date
_FAR_BEHIND = 16  # transitions that a model lacks; making every refit would not catch up


class Planner:
    """It holds the parts of the loop that depend on the strategy."""

    def __init__(self, problem: Problem, strategy: Strategy, settings: Settings, seed: int) -> None:
        self._problem, self._strategy = problem, strategy
        self._settings, self._seed = settings, seed
        strategy._check_against(problem)
        self.is_tracking = strategy.allows_for_loads
        self.is_real_time = strategy.is_real_time
        self.estimator = Estimator(settings.robust, self.is_tracking)
        self.safety = SafetyFilter(problem, settings)
        self._has_backup = self.safety.backup is not None
        self.uses_model = strategy.uses_model or self._has_backup or problem.limits is not None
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
        self._runs_in_worker = settings.deadline is not None
        self._length = settings.inputs_per_plan or strategy._inputs_per_plan(problem)

    def is_instant(self, request: Request) -> bool:
        """Whether its plan is the warm-up, which takes no time."""
        is_early = request.step < max(self.warmup, request.proven_at)
        return (
            is_early and self.uses_model and not (self._has_backup or self._is_near_limit(request))
        )

    def _is_near_limit(self, request: Request) -> bool:
        """Whether probing alone may cross one, and a model is there to do better."""
        if not request.is_cautious or len(request.data) < self.warmup:
            return False
        readings = request.since_found.points[:, : self._problem.output_dim]
        return swing_of(self._problem, np.r_[readings, request.belief.estimate.reading[None]]) >= 1

    def is_current(self, model: Model, data: Data) -> bool:
        """Whether the transitions that it lacks would make no difference."""
        if data[-RECENT // 2 :].surprising.any():  # a fit may be due that looks for a change
            return len(model) == len(data)
        return len(data) - len(model) < _LONGEST_STALE and bool(data.skipped[len(model) :].all())

    @single_thread()
    def is_still_safe(self, active: ActivePlan, request: Request) -> bool:
        """Whether the rest of a safe plan keeps the limits from where the plant really is.

        A miss towards a limit may use up the margin long before it is a surprise. Beside a backup
        controller, the tube is no wider than the margins.
        """
        record, limits = active.record, self._problem.limits
        if limits is None or self._has_backup or record.risk is None or not record.safe:
            return True
        applied = len(request.data) - record.step
        steps = min(active.length - applied, self.horizon) + self._problem.regressors.span
        predictor = conditions_of(request).predictor(request.belief.estimate, 1)
        rest = replace(predictor, cautious_steps=0).predict(
            active.inputs[None, applied:][:, :steps]
        )
        constraint = ChanceConstraint(predictor.dynamics, limits, self._settings.safety)
        return not constraint.check(rest).shortfall[0]

    def is_far_behind(self, model: Model, data: Data) -> bool:
        return bool(np.count_nonzero(~data.skipped[len(model) :]) > _FAR_BEHIND)

    @single_thread()
    @with_gradients()
    def plan(self, request: Request) -> ActivePlan:
        if self._has_backup:
            try:
                return self._with_model(request)
            except Warning:
                raise  # the user has made it an error, in order to stop
            except Exception as error:
                active = self.holding(request, "fallback")
                record = replace(active.record, failure=f"{type(error).__name__}: {error}")
                return replace(active, record=record, length=self._length)
        if not self.uses_model:
            if self.needs_model and self._settings.deadline is None:
                request = replace(request, known=request.model.updated(request.data))
            return self._without_model(self._strategy, request, self.horizon)
        if self.is_instant(request):
            steps = PROBE_STEPS if request.is_cautious else self.warmup - request.step
            return self._warming_up(request, steps, request.is_cautious)
        return self._with_model(request)

    def _warming_up(self, request: Request, steps: int, probes: bool) -> ActivePlan:
        found = request.found_input
        signal = Probe(found, request.since_found) if probes else Warmup(found)
        return self._without_model(signal, replace(request, reason="warmup"), steps)

    @single_thread()
    def stand_in(self, request: Request, holds: bool) -> ActivePlan:
        """At once, for a late plan that has no predecessor to hold on to."""
        if self._has_backup:
            active = self.holding(request, "fallback")
        elif (feedback := self._strategys_feedback(request)) is not None:
            active = self._endless(request, feedback, "feedback")
        elif holds:
            active = self.holding(request, "feedback")
        else:
            active = self._warming_up(request, PROBE_STEPS, self._problem.limits is not None)
            active = replace(active, record=replace(active.record, source="waiting"))
        return replace(active, record=replace(active.record, late=True), length=0)

    def _strategys_feedback(self, request: Request) -> Policy | None:
        if not (self.is_tracking and self.can_plan_with(request.known)):
            return None
        predictor = conditions_of(request).predictor(request.belief.estimate, 1)
        planning = Model(request.known.learnt, request.belief.estimate.offset)
        return self._strategy.stand_in(self._situation(request, planning, predictor, self.horizon))

    def can_plan_with(self, model: Model) -> bool:
        return len(model) >= self.warmup

    def holding(self, request: Request, source: str) -> ActivePlan:
        return self._endless(request, self.safety.holding(conditions_of(request)), source)

    def last_resort(self, request: Request) -> ActivePlan:
        return self._endless(request, self.safety.last_resort(conditions_of(request)), "safe")

    @single_thread()
    @with_gradients()
    def prepared(self, model: Model, data: Data) -> Model:
        """For all of the data, with all that `ask` reads of it computed in this thread."""
        if self._settings.deadline is not None and self.is_far_behind(model, data):
            model = Model(model.learnt.caught_up(data))
        elif len(model) < len(data):
            model = model.updated(data)
        model.learnt.trusted  # noqa: B018
        if self._settings.robust and model.fit.count and self.uses_model:
            pattern_in(model.learnt)
        if self._settings.deadline is not None and self._problem.limits is not None:
            with np.errstate(all="ignore"):
                self.safety.recovery(model.learnt)
        return model

    @single_thread()
    def review(self, active: ActivePlan, visited: Array) -> PlanRecord:
        """The record of `active`, completed with what its steps obtained."""
        if active.record.target is None or not len(visited):
            return active.record
        obtained, bound = self._strategy.review(
            active.model, self._settings, np.array(active.record.target), visited
        )
        return replace(active.record, obtained=obtained, bound=bound)

    def _endless(self, request: Request, policy: Policy, source: str) -> ActivePlan:
        record = PlanRecord(request.step, request.reason, source=source)
        nothing = np.empty((0, self._problem.input_dim))
        return ActivePlan(record, request.known, policy, nothing, 0, request.belief)

    def _situation(
        self, request: Request, model: Model, predictor: Predictor, horizon: int, length: int = 1
    ) -> Situation:
        # Sensor noise leaves the hyperparameters open for long, and has margins of its own.
        is_cautious = self._has_backup or not model.sensor_std.any()
        cautious_steps = (length + self._problem.regressors.span) * is_cautious
        return Situation(
            self._settings,
            model,
            replace(predictor, dynamics=model.dynamics, cautious_steps=cautious_steps),
            horizon,
            np.random.default_rng([self._seed, len(request.data), *b"plan"]),
            request.warm_start,
            step=request.asked + request.lead,
            length=length,
            solver_states=request.solver_states,
            answer_by=request.answer_by,
            is_surprised=request.belief.is_surprised,
        )

    def _proposed(
        self, strategy: Strategy, request: Request, situation: Situation
    ) -> tuple[Plan, PlanRecord]:
        """With the plan's inputs as they will act."""
        problem, is_ours = self._problem, type(strategy).plan.__module__.startswith("local_torch.")
        plan = strategy.plan(replace(situation, hides_past=problem.hides_past and not is_ours))
        if not isinstance(plan, Plan):
            raise LocalTorchError(f"a strategy must return a Plan, got {type(plan).__name__}")
        inputs = as_rows("the strategy's inputs", plan.inputs, problem.input_dim)
        if not len(inputs):
            raise LocalTorchError("the strategy returned a plan without inputs")
        target = plan.target
        record = PlanRecord(
            request.step,
            request.reason,
            target=None if target is None else whole_points(problem, np.asarray(target)).tolist(),
            information=None if plan.information is None else float(plan.information),
            risk=None if plan.risk is None else float(plan.risk),
            target_seconds=plan.target_seconds,
            warning=plan.warning,
        )
        return replace(plan, inputs=situation.predictor.admissible(inputs)), record

    def _without_model(self, strategy: Strategy, request: Request, horizon: int) -> ActivePlan:
        model, estimate = request.known, request.belief.estimate
        outlook = None if request.forecast is None else Outlook.trusting(request.forecast)
        predictor = Predictor(
            model.dynamics, estimate.as_read, None, request.previous_input, outlook, request.locked
        )
        inputs = self._proposed(
            strategy, request, self._situation(request, model, predictor, horizon)
        )[0].inputs
        record = PlanRecord(request.step, request.reason)
        return ActivePlan(record, model, OpenLoop(inputs), inputs, len(inputs), request.belief)

    def _with_model(self, request: Request) -> ActivePlan:
        started, settings, estimate = time.perf_counter(), self._settings, request.belief.estimate
        if request.answer_by is not None:
            model = request.model
        elif self.is_tracking and self.is_current(request.known, request.data):
            model = request.known
        else:
            model, data = request.model, request.data
            if not request.may_refit:
                learnt = model.learnt.until_refit(data)
                model, data = model if learnt is model.learnt else Model(learnt), learnt.data
            model = self.prepared(model, data)
        fitted, longest = time.perf_counter(), self._longest(request)
        if not (self.is_tracking and estimate.adds_to(model.fit.change)):
            estimate = replace(estimate, disturbance=None)
        now = conditions_of(replace(request, known=model))
        predictor = now.predictor(estimate, request.lead + longest)
        if (meanwhile := request.meanwhile) is not None and request.lead:
            applied = len(request.data) - meanwhile.record.step
            predictor = predictor.after(meanwhile.policy.predict(predictor, applied, request.lead))
        elif estimate.depth < self._problem.regressors.span:
            longest = 1  # while the lags fill, each reading tells much that the plan could not know
        planning = model
        if estimate.offset is not None or predictor.on_the_way is not None:
            planning = Model(model.learnt, estimate.offset, predictor.on_the_way)
        situation = self._situation(request, planning, predictor, self.horizon, longest)
        if self._is_held_back(request):
            outputs, inputs = trust_region(model.learnt, estimate.reading, predictor.previous_input)
            predictor = replace(situation.predictor, allowed=inputs)
            situation = replace(situation, predictor=predictor, allowed=outputs)
        plan, record, certified = self._certified(request, situation)
        active = ActivePlan(
            record,
            model,
            certified.policy,
            plan.inputs,
            certified.length,
            request.belief,
            solver_state=plan.solver_state,
            is_provisional=plan.is_provisional,
            stand_in=None if self._has_backup else plan.stand_in,
        )
        # A plan of one step that is applied at once has no later reading to be surprised by.
        is_over_at_once = self.is_real_time and longest == 1 and not self._has_backup
        if not is_over_at_once or (request.answer_by is None and self._runs_in_worker):
            active = self._watched(active, situation.predictor, certified)
        record = replace(
            active.record,
            safe=active.record.risk is None or bool(active.record.risk <= 1 - settings.safety),
            fit_seconds=fitted - started,
            mpc_seconds=time.perf_counter() - fitted - record.target_seconds,
            loaded=self.skipping.is_under_load(model, request.belief),
        )
        return replace(active, record=record)

    def _is_held_back(self, request: Request) -> bool:
        """A backup controller has its own bounds, and a controller may need all that it has."""
        is_exploring = not self.is_tracking or request.step < request.proven_at
        # Behind a dead time, a mistake shows only when it is too late to take it back.
        is_blind = any(self._problem.delays) or not self._strategy.uses_model
        is_at_risk = request.is_cautious or (is_blind and self._problem.limits is not None)
        return is_exploring and is_at_risk and not self._has_backup

    def _longest(self, request: Request) -> int:
        """The most inputs of the plan that are applied."""
        whole = (
            self.horizon if self._has_backup else MAX_HORIZON
        )  # of a signal, such as a long hold
        longest = self._length if self._strategy.uses_model else whole
        if request.step < request.proven_at or (self._has_backup and not request.is_warm):
            longest = max(longest, _DITHER_STEPS)
        # A controller's own feedback serves better than a long plan, whose margins grow so wide
        # under an unsure model that it leaves the setpoint.
        is_checked = self._has_backup or (self._problem.limits is not None and not self.is_tracking)
        if self._settings.deadline is not None and is_checked:
            # Or plans that are checked against the limits would take turns with what stands in.
            longest = max(longest, min(request.lead, self.horizon))
        return longest

    def _certified(
        self, request: Request, situation: Situation
    ) -> tuple[Plan, PlanRecord, Certified]:
        predictor, learnt, backup = situation.predictor, situation.model.learnt, self.safety.backup
        if backup is not None:
            limiter = self.safety.limiter(predictor, learnt, self.horizon)
            is_warm = request.is_warm or limiter.is_warm(self._settings.warmup)
            if not is_warm or request.step < request.proven_at:
                dither = limiter.dither(min(situation.length, _DITHER_STEPS), situation.rng)
                record = PlanRecord(request.step, "warmup", source="dither")
                return Plan(dither.offsets[:0]), record, self.safety.beside_backup(dither)
            feedback = backup.linearised(predictor.dynamics, learnt.trusted.used, predictor.state)
            situation = replace(situation, feedback=feedback)
        strategy, longest = self._strategy, situation.length
        if request.step < request.proven_at:
            strategy, longest = Probe(request.found_input, request.since_found), PROBE_STEPS
            request = replace(request, reason="warmup")
        plan, record = self._proposed(strategy, request, situation)
        length = min(longest, len(plan.inputs))
        # `Track` states no risk only where the model has been refuted, and so cannot judge.
        is_unchecked = plan.risk is None and not strategy.is_real_time
        if is_unchecked and backup is None and self._problem.limits is not None:
            safe, length = nearest_safe(situation, plan.inputs[:length])
            plan = replace(plan, inputs=predictor.admissible(safe.inputs))
            record = replace(record, risk=safe.risk)
        is_held = self._settings.deadline is not None and request.answer_by is None
        parts = plan.inputs, length, predictor, learnt, self.horizon, is_held
        return plan, record, self.safety.certified(*parts)

    def _watched(
        self, active: ActivePlan, predictor: Predictor, certified: Certified
    ) -> ActivePlan:
        """With the bounds beyond which a new plan is due."""
        threshold, has_limits = self._settings.replan_threshold, self._problem.limits is not None
        if predictor.outlook is not None and (threshold is not None or has_limits):
            active = replace(active, changes=predictor.outlook.changes)
        if (departure := certified.departure) is None:
            if threshold is None:
                return active
            # An error that repeats is worth a new plan, so here each counts as independent.
            prediction = predictor.predict(active.inputs[None, : active.length], jointly=False)
            return replace(active, tube=Tube.around(prediction, predictor.dynamics, threshold))
        prediction = active.policy.predict(predictor, 0, active.length)
        inputs = np.r_[np.nan_to_num(prediction.inputs[0]), active.inputs[active.length :]]
        source = active.record.source if departure.share else "fallback"
        record = replace(active.record, risk=departure.risk, share=departure.share, source=source)
        if has_limits:  # the filter vouches for no state beyond its own margins
            threshold = min(threshold or np.inf, ndtri((1 + self._settings.safety) / 2))
        tube = None
        if threshold is not None and active.model.fit.count:
            tube = Tube.around(prediction, predictor.dynamics, threshold)
        return replace(active, record=record, inputs=inputs, tube=tube)


def conditions_of(request: Request) -> Conditions:
    return Conditions(
        request.known.learnt,
        request.belief,
        request.previous_input,
        request.forecast,
        request.locked,
        request.backup_state,
    )
