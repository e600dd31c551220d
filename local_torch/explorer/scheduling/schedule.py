"""When a new plan is made, and in which thread."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from local_torch.checks import Array
from local_torch.control.safety.filter import Conditions
from local_torch.estimation.belief import Belief
from local_torch.explorer.alerts import warn_of_risk, warn_once
from local_torch.explorer.planning.active import ActivePlan, PlanRecord
from local_torch.explorer.planning.planner import Planner, conditions_of
from local_torch.explorer.planning.request import Request
from local_torch.explorer.progress import Progress
from local_torch.explorer.structure import Looks, looked
from local_torch.learning.learnt import Learnt
from local_torch.model.model import Model
from local_torch.settings import Settings

_WHILE_BLIND = ("blind", "safe")


def later_of(model: Model, other: Model) -> Model:
    """A thread may finish `other` after its structure was given up."""
    return other if other.problem is model.problem and len(other) > len(model) else model


class Schedule:
    """Waits for every plan, so that the inputs never depend on timing."""

    def __init__(self, planner: Planner, settings: Settings, progress: Progress) -> None:
        self._planner, self._settings, self.progress = planner, settings, progress
        self._problem = progress.model.problem

    def next_input(self, belief: Belief, forecast: Array | None) -> tuple[Array, str]:
        """Every input comes from a policy, through the safety filter; with its source."""
        safety = self._planner.safety
        request = self._request(belief, forecast, len(self.progress.history))
        active = self._while_blind(request) if belief.is_blind else self._sighted(request)
        now = conditions_of(replace(request, known=self.progress.known))

        def wanted_by(active: ActivePlan) -> Array:
            applied = len(request.data) - active.record.step
            return safety.admissible(
                active.policy.input(applied, belief.estimate, now.backup_state), now
            )

        active, wanted = self._checked(active, wanted_by(active), now)
        inputs = wanted if active.record.source == "safe" else safety.input(wanted, now)
        if inputs is None:
            last_resort = self._planner.last_resort(request)
            inputs = wanted_by(last_resort)
            if belief.is_blind:  # or else the plant may only be stuck, and planning goes on
                active = self._instead(last_resort)
        if belief.is_doubted and not active.record.doubted:
            self.progress.active = replace(active, record=replace(active.record, doubted=True))
        if belief.is_blind:
            return inputs, "safe" if active.record.source == "safe" else "blind"
        is_in_doubt = belief.is_named or not np.array_equal(inputs, wanted)
        return inputs, "doubted" if is_in_doubt else active.record.source

    def passed_on(self, wanted: Array, belief: Belief, forecast: Array | None) -> Array:
        """Another explorer's input, made admissible. The model serves the estimator alone."""
        request = self._request(belief, forecast, len(self.progress.history))
        if not len(request.data) % self.progress.looks.every:
            self._learn_aside(request)
            self.progress.known = self.progress.model
        return self._planner.safety.admissible(wanted, conditions_of(request))

    def last_resort(self, belief: Belief, forecast: Array | None) -> Array:
        request = self._request(belief, forecast, len(self.progress.history))
        return self._planner.last_resort(request).policy.input(0, belief.estimate, None)

    def _learn_aside(self, request: Request) -> None:
        self._keep_model(request.model.updated(request.data))

    def model_to_start_with(self) -> Model:
        """For an estimator that has not followed the last transitions."""
        progress = self.progress
        if not self._planner.needs_model or len(progress.history) < self._planner.warmup:
            return progress.known
        self._keep_model(progress.model.updated(progress.history.data))
        return progress.model

    @property
    def records(self) -> list[PlanRecord]:
        return self.progress.records + self._current_record()

    def resume(self, progress: Progress) -> None:
        self.progress = progress

    def end_plan(self) -> None:
        self.progress.records += self._current_record()
        self.progress.active = None

    def interrupt(self) -> None:
        """Something else than the plan has moved the plant."""
        self.end_plan()

    def switch(self, planner: Planner) -> None:
        self.end_plan()
        self._planner = planner

    def restructure(self, planner: Planner, restructured: Callable[[Progress], Progress]) -> None:
        """Go on with a model of other lags or another delay."""
        self.switch(planner)
        self.progress = restructured(self.progress)
        self._problem = self.progress.model.problem

    def look(self, is_asked: bool) -> tuple[Learnt, Looks] | None:
        """The outcome of the next look at the structure, if one is due."""
        progress = self.progress
        if (step := progress.due_look) is None:
            return None
        return looked(progress.model.learnt, progress.history, step, progress.looks)

    def close(self) -> None:
        """There is no thread to end."""

    def _checked(
        self, active: ActivePlan, wanted: Array, now: Conditions
    ) -> tuple[ActivePlan, Array]:
        """Here every plan was checked when it was made."""
        return active, wanted

    def _while_blind(self, request: Request) -> ActivePlan:
        """Tracking goes on from the model, and exploring stops."""
        active, planner = self.progress.active, self._planner
        if active is not None and active.record.source in _WHILE_BLIND:
            return active
        if planner.is_tracking:
            return self._planned(request)
        if self._problem.safe_input is not None and planner.safety.backup is None:
            return self._instead(planner.last_resort(request))
        return self._instead(planner.holding(request, "blind"))

    def _sighted(self, request: Request) -> ActivePlan:
        if (active := self.progress.active) is not None and active.record.source in _WHILE_BLIND:
            self._see_again(request)
        return self._planned(replace(request, meanwhile=self.progress.active))

    def _see_again(self, request: Request) -> None:
        self.interrupt()

    def _instead(self, active: ActivePlan) -> ActivePlan:
        self.interrupt()
        self.progress.active = replace(active, record=replace(active.record, reason="surprise"))
        return self.progress.active

    def _planned(self, request: Request) -> ActivePlan:
        """The plan under way if it still holds, or else a new one."""
        reason, active = self._reason_to_plan(request), self.progress.active
        if reason is None and active is not None:
            return active
        request = replace(request, model=self.progress.model, reason=reason or "start")
        return self._adopt(self._planner.plan(request), request)

    def _reason_to_plan(self, request: Request) -> str | None:
        active, belief, forecast = self.progress.active, request.belief, request.forecast
        if active is None:
            return "start"
        applied, reading = len(request.data) - active.record.step, belief.estimate.reading
        if not active.length or applied > active.length:
            return "scheduled"
        is_as_before = forecast is None or np.array_equal(forecast, active.forecast)  # type: ignore[arg-type]
        began_at = active.belief.estimate.reading
        if not applied and np.array_equal(reading, began_at) and is_as_before:
            return None
        is_unwatched = not applied and active.tube is None and self._planner.is_tracking
        if is_unwatched or not active.expects(reading, applied, forecast):
            return "surprise"
        threshold = self._settings.replan_threshold
        if active.tube is not None and applied and threshold is not None:
            # Under a deadline, a new plan for the same estimate would only be late.
            if belief.is_doubted and not active.record.doubted and self._settings.deadline is None:
                return "surprise"
            # A young model expects little, but a jump between two steps shows all the same.
            usual = np.hypot(active.model.noise_std, np.sqrt(2) * active.model.sensor_std)
            if belief.gap is not None and (np.abs(belief.gap) > threshold * usual).any():
                return "surprise"
        if applied == active.length:
            return "scheduled"
        return None if self._planner.is_still_safe(active, request) else "surprise"

    def _request(self, belief: Belief, forecast: Array | None, step: int) -> Request:
        progress, history = self.progress, self.progress.history
        return Request(
            progress.model,
            progress.known,
            history.data if step == len(history) else history.data[:step],
            belief,
            forecast,
            progress.previous_input,
            "scheduled",
            history.asked_before(step) - history.asked_before(progress.switched_at),
            history.first_planned is not None and history.first_planned < step,
            progress.active,
            progress.backup_state,
            found_at=history.found_at(step),
            is_cautious=progress.is_cautious,
            proven_at=self._proven_at,
        )

    @property
    def _proven_at(self) -> float:
        step = self.progress.looks.proven_at if self.progress.is_cautious else 0
        return np.inf if step is None else step

    def _adopt(self, active: ActivePlan, request: Request) -> ActivePlan:
        warn_of_risk(active.record)
        warn_once(active.record.warning, self.progress)
        self.end_plan()
        active = replace(
            active,
            belief=request.belief,
            forecast=request.forecast,
            backup_state=request.backup_state,
        )
        self.progress.active = active
        self.progress.known = max(active.model, self.progress.known, key=len)
        self._keep_model(active.model)
        return active

    def _keep_model(self, model: Model) -> None:
        self.progress.model = later_of(self.progress.model, model)

    def _current_record(self) -> list[PlanRecord]:
        active, history = self.progress.active, self.progress.history
        if active is None:
            return []
        return [self._planner.review(active, history.data.points[active.record.step :])]
