"""When a new plan is made, and the way of each input from a plan through the safety filter."""

from concurrent.futures import Future
from dataclasses import replace

import numpy as np

from local_torch.checks import Array
from local_torch.estimation.belief import Belief
from local_torch.explorer.active import ActivePlan, PlanRecord
from local_torch.explorer.alerts import warn_of_lateness, warn_of_risk, warn_once
from local_torch.explorer.context import Context
from local_torch.explorer.deadline import Deadline, later_of
from local_torch.explorer.planner import Planner, is_far_behind
from local_torch.explorer.progress import Progress
from local_torch.explorer.structure import Looks, looked
from local_torch.learning.learnt import Learnt
from local_torch.model.model import Model
from local_torch.numerics.worker import Worker

_WHILE_BLIND = ("blind", "safe")


class Schedule:
    """Without a deadline it waits for every plan, so that the inputs never depend on timing."""

    def __init__(self, planner: Planner, progress: Progress) -> None:
        self.planner, self.progress = planner, progress
        is_timed = planner.settings.deadline is not None
        self.deadline = Deadline(planner, progress.model) if is_timed else None
        self._reviewer, self._looker = Worker(is_timed), Worker(is_timed)
        self._reviews: dict[int, Future[PlanRecord]] = {}  # by their place among the records
        self._looking: Future[tuple[Learnt, Looks]] | None = None
        self._late_since = len(progress.history)  # the step after the last that followed a plan

    def __reduce__(self) -> tuple[type, tuple[Planner, Progress]]:
        """A copy has no thread, and no plan in the making."""
        self._take_reviews(waiting=True)
        return Schedule, (self.planner, self.progress)

    def next_input(self, belief: Belief, forecast: Array | None) -> tuple[Array, str]:
        """Every input comes from a policy, through the safety filter; with its source."""
        context = self.progress.context(belief, forecast)
        planned = self._while_blind(context) if belief.is_blind else self._sighted(context)
        now, is_vouched = context.but(known=self.progress.known), self._is_vouched(planned)
        inputs, active, is_changed = self.planner.safety.applied(
            planned, now, is_vouched or belief.is_blind
        )
        if planned.record.safe and not active.record.safe:
            warn_of_risk(active.record, self.progress)
        self.progress.active = active
        if inputs is None:
            inputs = now.wanted_by(last_resort := self.planner.last_resort(context))
            if belief.is_blind:  # or else the plant may only be stuck, and planning goes on
                active = self._instead(last_resort)
        if belief.is_doubted and not active.record.doubted:
            self.progress.active = replace(active, record=replace(active.record, doubted=True))
        if belief.is_blind:
            return inputs, "safe" if active.record.source == "safe" else "blind"
        return inputs, "doubted" if belief.is_named or is_changed else active.record.source

    def learn_aside(self, context: Context) -> None:
        """Brings the model up to date for the estimator alone, while others choose the inputs."""
        if self.deadline is None:
            self._keep_model(context.model.updated(context.data))
        else:
            self.deadline.begin_fit(context)
            self._keep_model(self.deadline.model)
        self.progress.known = self.progress.model

    def model_to_start_with(self) -> Model:
        """For an estimator that has not followed the last transitions."""
        progress = self.progress
        if self.deadline is not None:
            self._keep_model(self.deadline.model)
        elif self.planner.needs_model and len(progress.history) >= self.planner.warmup:
            self._keep_model(progress.model.updated(progress.history.data))
        else:
            return progress.known
        return progress.model

    def look(self, waiting: bool) -> tuple[Learnt, Looks] | None:
        """The outcome of the next look at the structure, if one is due and has ended."""
        progress = self.progress
        if self._looking is None and (step := progress.due_look) is not None:
            model, history = progress.model, progress.history.snapshot()
            step = max(step, len(model))  # looks begin late where limits came with an update
            if self.deadline is not None:
                model, step = later_of(model, self.deadline.model), len(history)
            self._looking = self._looker.submit(looked, model.learnt, history, step, progress.looks)
        if (looking := self._looking) is None or not (waiting or looking.done()):
            return None
        self._looking = None
        return looking.result()

    @property
    def records(self) -> list[PlanRecord]:
        """With that of the plan under way."""
        self._take_reviews(waiting=True)
        records, active = self.progress.records, self.progress.active
        return [*records, self.planner.review(active, self._visited)] if active else records.copy()

    def interrupt(self) -> None:
        """Something else than the plan has moved the plant."""
        if self.deadline is not None:
            self.deadline.drop_plan()
        self._end_plan()

    def switch(self, planner: Planner) -> None:
        """The last plan's feedback stands in until a new plan is ready, unless that is at once."""
        last, step = self.progress.active, len(self.progress.history)
        self.interrupt()
        self.planner, self._late_since = planner, step
        if self.deadline is None:
            return
        self.deadline.switch(planner)
        if not planner.is_real_time and (rest := last and last.continued(step, "start")):
            self.progress.active = replace(rest, solver_state=None)

    def restructure(self, planner: Planner, model: Model) -> None:
        """Go on with a model of other lags or another delay."""
        self.interrupt()
        self.switch(planner)
        self.progress, self._reviews = self.progress.restructured(model), {}

    def close(self) -> None:
        self._reviewer.close()
        self._looker.close()
        self._take_reviews(waiting=True)
        if self.deadline is not None:
            self.deadline.close()

    def _is_vouched(self, active: ActivePlan) -> bool:
        """A plan from a model that lags far behind is no better than a stand-in."""
        known, data = self.progress.known, self.progress.history.data
        if self.deadline is None or not len(known):
            return True
        if active.record.reason == "warmup" and (active.length or len(known) < self.planner.warmup):
            return True
        return bool(active.length) and not is_far_behind(active.model, data)

    def _while_blind(self, context: Context) -> ActivePlan:
        """Tracking goes on from the model, and exploring stops."""
        active, planner = self.progress.active, self.planner
        if active is not None and active.record.source in _WHILE_BLIND:
            return active
        if planner.is_tracking:
            return self._planned(context)
        if context.problem.safe_input is not None and planner.safety.backup is None:
            return self._instead(planner.last_resort(context))
        return self._instead(planner.holding(context, "blind"))

    def _sighted(self, context: Context) -> ActivePlan:
        if (active := self.progress.active) is not None and active.record.source in _WHILE_BLIND:
            self.interrupt()
            if self.deadline is not None:
                self._adopt(self.planner.stand_in(context.but(reason="start"), True), context)
        return self._planned(context.but(meanwhile=self.progress.active))

    def _instead(self, active: ActivePlan) -> ActivePlan:
        self.interrupt()
        self.progress.active = replace(active, record=replace(active.record, reason="surprise"))
        return self.progress.active

    def _planned(self, context: Context) -> ActivePlan:
        """The plan under way if it still holds, or else a new one, or what stands in for that."""
        current, reason, step = context.meanwhile, self._reason_to_plan(context), context.step
        context = context.but(reason=reason or "scheduled")
        if self.deadline is None:
            active = current if current and not reason else self.planner.plan(context)
            return active if active is current else self._adopt(active, context)
        self._take_reviews(waiting=False)
        self._keep_model(self.deadline.model)
        if not self.planner.uses_model or (current is not None and not current.length):
            self.progress.known = self.progress.model  # or it would age while plans are late
        context = context.but(model=self.progress.model, known=self.progress.known)
        active = self.deadline.plan(context) if reason else self.deadline.go_on(context)
        if active.length or current is None:  # steps from a log are no lateness
            self._late_since = step + bool(active.length)
        else:
            warn_of_lateness(active.record, step - self._late_since, self.progress)
        return active if active is current else self._adopt(active, context)

    def _reason_to_plan(self, context: Context) -> str | None:
        active, belief, forecast = context.meanwhile, context.belief, context.forecast
        if active is None:
            return "start"
        applied, reading = context.step - active.record.step, context.reading
        if not active.length or applied > active.length:
            return "scheduled"
        is_as_before = forecast is None or np.array_equal(forecast, active.forecast)  # type: ignore[arg-type]
        if not applied and np.array_equal(reading, active.began_at) and is_as_before:
            return None
        is_unwatched = not applied and active.tube is None and self.planner.is_tracking
        if is_unwatched or not active.expects(reading, applied, forecast):
            return "surprise"
        threshold = self.planner.settings.replan_threshold
        if active.tube is not None and applied and threshold is not None:
            # Under a deadline, a new plan for the same estimate would only be late.
            if belief.is_doubted and not active.record.doubted and self.deadline is None:
                return "surprise"
            # A young model expects little, but a jump between two steps shows all the same.
            usual = np.hypot(active.model.noise_std, np.sqrt(2) * active.model.sensor_std)
            if belief.gap is not None and (np.abs(belief.gap) > threshold * usual).any():
                return "surprise"
        if applied == active.length:
            return "scheduled"
        return None if self.planner.safety.is_still_safe(active, context) else "surprise"

    def _adopt(self, active: ActivePlan, context: Context) -> ActivePlan:
        warn_of_risk(active.record, self.progress)
        if active.record.endangered is None:
            warn_once(active.record.warning, self.progress)
        self._end_plan()
        self.progress.active = replace(active, began_at=context.reading, forecast=context.forecast)
        self.progress.known = max(active.model, self.progress.known, key=len)
        self._keep_model(active.model)
        return self.progress.active

    def _keep_model(self, model: Model) -> None:
        self.progress.model = later_of(self.progress.model, model)

    @property
    def _visited(self) -> Array:
        """The points of the plan under way."""
        assert self.progress.active is not None
        return self.progress.history.data.points[self.progress.active.record.step :]

    def _end_plan(self) -> None:
        progress = self.progress
        if (active := progress.active) is None:
            return
        if active.record.target is not None:
            review = self._reviewer.submit(self.planner.review, active, self._visited)
            self._reviews[len(progress.records)] = review
        progress.records.append(active.record)
        progress.active = None
        self._take_reviews(waiting=False)

    def _take_reviews(self, waiting: bool) -> None:
        for index, review in list(self._reviews.items()):
            if waiting or review.done():
                del self._reviews[index]
                self.progress.records[index] = review.result()
