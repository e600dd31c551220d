"""The loop itself: a reading becomes a belief and an input, and a transition becomes data."""

import bisect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from local_torch.checks import Array
from local_torch.diagnostics.findings import Finding, Naming, findings, of_sensors
from local_torch.estimation.belief import Belief
from local_torch.explorer.active import PlanRecord
from local_torch.explorer.alerts import warn_without_windows
from local_torch.explorer.deadline import later_of
from local_torch.explorer.planner import Planner
from local_torch.explorer.progress import Asked, Progress
from local_torch.explorer.schedule import Schedule
from local_torch.explorer.setup import Setup
from local_torch.explorer.stretches import goal_of
from local_torch.explorer.structure import Looks, first_learner, looked
from local_torch.explorer.thinning import Thinning, thinned_problem, thinned_strategy
from local_torch.learning.learner import Learner
from local_torch.learning.learnt import Learnt
from local_torch.model.model import Model
from local_torch.model.thinned import ThinnedModel
from local_torch.numerics.threads import single_thread
from local_torch.problem import Problem
from local_torch.storage.journal import UNASKED, Entries
from local_torch.strategies.naming import as_strategy

# Stores transitions once they have passed every check, and before they are learnt.
Journal = Callable[[Entries], None] | None


class Loop:
    """It takes checked arguments, and knows no files. All that changes is in `progress`.

    Once the plant has proved oversampled, a `slow` loop chooses the inputs: see `Thinning`.
    """

    def __init__(self, setup: Setup, *structure: Any) -> None:
        self.setup, self.strategy = setup, as_strategy(setup.strategy)
        learner = first_learner(setup.problem, setup.settings, *structure)
        self.schedule = Schedule(self._planner_for(learner), Progress.initial(learner))
        self.slow: Loop | None = None

    @property
    def progress(self) -> Progress:
        return self.schedule.progress

    @property
    def planner(self) -> Planner:
        return self.schedule.planner

    @property
    def _thinning(self) -> Thinning:
        assert self.progress.thinning is not None
        return self.progress.thinning

    @single_thread()
    def ask(self, reading: Array, forecast: Array | None) -> Asked:
        self._look(waiting=False)
        progress, belief = self.progress, self._belief_at(reading)
        progress.backup_state = progress.backup_state_at(self.planner.safety.backup, reading)
        if self.slow is None:
            inputs, source = self.schedule.next_input(belief, forecast)
        else:
            inputs, source = self._held_input(self.slow, reading, belief, forecast)
        progress.belief, progress.asked = belief, Asked(reading, inputs.copy(), source)
        return progress.asked

    def tell(self, entry: Entries, is_judged: bool, journal: Journal = None) -> None:
        """One transition. Unless it `is_judged` already, the estimator says how its reading is."""
        progress, belief, backup = self.progress, self.progress.belief, self.planner.safety.backup
        outputs = self.setup.problem.output_dim
        reading, inputs = entry.points[0, :outputs], entry.points[0, outputs:]
        backup_state, believed = progress.backup_state_at(backup, reading), None
        # The model of the last plan grows stale over told steps, but a fault must not be forgotten.
        if belief is not None and (entry.sources[0] not in UNASKED or belief.is_suspect):
            estimator, known = self.planner.estimator, self.planner.knowledge(progress.known)
            with single_thread():
                predicted = estimator.predict(known, estimator.at(known, belief, reading), inputs)
                believed = predicted.belief.estimate.reading
                belief = estimator.update(known, predicted, entry.next_states[0])
            if not is_judged:
                entry = self._judged(entry, belief, predicted.trusting.model_variance)
        else:
            belief = None
        self.append(entry, journal)
        progress.previous_input, progress.belief = inputs, belief
        if backup is not None:
            if believed is None:
                believed = progress.history.data.points[-1, : len(reading)]
            progress.backup_state = backup.advanced(backup_state, believed, inputs)

    def tell_log(self, entries: Entries, journal: Journal = None) -> None:
        """Recorded transitions, which are learnt with a single fit."""
        self.append(entries, journal)
        self.progress.backup_state = self.progress.backup_state_after(self.planner.safety.backup)
        self.progress.previous_input = entries.points[-1, self.setup.problem.output_dim :]
        self._learn_at_once()

    def append(self, entries: Entries, journal: Journal = None) -> None:
        """Adds transitions to the data as they are."""
        history = self.progress.history
        data = history.as_data(entries, self.progress.learner.fitter.targets)
        warn_without_windows(history.data, data, self.progress.model.problem)
        if journal is not None:
            journal(entries)
        if entries.sources[0] in UNASKED:
            self.schedule.interrupt()
        history.append(entries.sources, data)
        self.progress.asked = None
        self._pass_on()

    def reset(self) -> None:
        self.schedule.interrupt()
        progress = self.progress
        progress.asked = None
        if progress.belief is not None:
            progress.belief = replace(progress.belief, was_reset=True)
        progress.history.resets.add(len(progress.history))

    def switch(self, strategy: Any) -> None:
        chosen, progress, step = as_strategy(strategy), self.progress, len(self.progress.history)
        self.schedule.switch(self._planner_for(progress.learner, chosen))
        if (options := goal_of(self.strategy)) and step > progress.switched_at:
            past = {"first": progress.switched_at, "end": step, "options": options}
            progress.tracked = [*progress.tracked, past]
        self.strategy, self.setup = chosen, replace(self.setup, strategy=strategy)
        progress.warned.discard(f"strategy {step}")
        progress.switched_at, progress.asked = step, None
        if self.slow is not None:
            self.slow.switch(thinned_strategy(chosen, progress.looks.every, self.setup.problem))

    def update_problem(self, problem: Problem) -> None:
        old, in_use = self.setup.problem, self.latest_model().problem
        learner = first_learner(problem, self.setup.settings, in_use.lags, in_use.delay)
        planner = self._planner_for(learner)
        progress = replace(self.progress, records=self.schedule.records).under(learner)
        self.schedule.interrupt()
        self.schedule.close()
        self.setup, self.schedule = (
            replace(self.setup, problem=problem),
            Schedule(planner, progress),
        )
        if self.slow is not None and len(problem.searched) < 2:  # the numbers count periods
            self.slow.close()
            self.slow, progress.thinning = None, None
            progress.looks = replace(progress.looks, every=1)
        elif self.slow is not None:
            self.slow.update_problem(thinned_problem(problem, progress.looks.every))
            self._thinning.inputs = None
        if set(learner.problem.searched) - set(old.searched) and len(progress.history):
            self._look_at_all()

    def close(self) -> None:
        self.schedule.close()
        if self.slow is not None:
            self.slow.close()

    def latest_model(self) -> Model:
        """Of all the transitions, with a step of one period."""
        self._look(waiting=True)
        progress = self.progress
        progress.model = progress.model.updated(progress.history.data)
        return progress.model

    def model(self, is_latest: bool = True) -> Model:
        """The one that users hold. Unless it `is_latest`, nothing is fitted for it."""
        model = self.latest_model() if is_latest else self.progress.model
        if self.slow is None:
            return model
        slow = self.slow.model(is_latest)
        return ThinnedModel(slow.learnt, slow.every * self.progress.looks.every)

    def model_for_another_thread(self) -> Callable[[Model | None], Model]:
        """It is given the last model that it returned. Where plans have a model, it is theirs."""
        model, data = self.model(is_latest=False), self.progress.history.data
        if self.slow is not None or self.planner.uses_model:
            return lambda _: model
        return lambda last: later_of(model, last or model).updated(data)

    def findings(self, model: Model, naming: Naming) -> list[Finding]:
        """Their steps are those that `naming` counts."""
        if (slow := self.slow) is None:
            return findings(model.learnt, naming)
        found = slow.findings(slow.progress.model, self._thinning.naming(naming))
        found = self._thinning.in_periods(found, self.model(is_latest=False).every)
        return [*of_sensors(model.problem, model.learnt.judged, naming), *found]

    @property
    def plans(self) -> list[PlanRecord]:
        if self.slow is None:
            return self.schedule.records
        starts = [*self._thinning.starts, self._thinning.began]
        later = [replace(plan, step=starts[plan.step]) for plan in self.slow.plans]
        return [replace(plan, target=None) for plan in self.schedule.records] + later

    def last_resort(self, forecast: Array | None) -> Array:
        if self.slow is not None:
            return self.slow.last_resort(forecast)
        belief = self._belief_at(self.progress.history.data.next_states[-1])
        policy = self.planner.safety.last_resort(self.progress.context(belief, forecast))
        return policy.input(0, belief.estimate, None)

    def _planner_for(self, learner: Learner, strategy: Any = None) -> Planner:
        strategy = self.strategy if strategy is None else strategy
        return Planner(learner.problem, strategy, self.setup.settings, self.setup.seed)

    @single_thread()
    def _belief_at(self, reading: Array) -> Belief:
        progress, estimator = self.progress, self.planner.estimator
        if progress.belief is not None:
            return estimator.at(self.planner.knowledge(progress.known), progress.belief, reading)
        progress.known = self.schedule.model_to_start_with()
        return progress.belief_at(estimator, reading)

    def _judged(self, entry: Entries, belief: Belief, variance: Array | None) -> Entries:
        planner, known = self.planner, self.progress.known
        health = belief.health[None] if planner.estimator.judges_sensors else entry.health
        active, step = self.progress.active, len(self.progress.history)
        # Probing ends only by what is learnt, so it would never end if a controller left that out.
        if entry.sources[0] in UNASKED or (active is not None and active.record.reason == "warmup"):
            return replace(entry, health=health)
        risk = 0.0 if active is None else active.record.risk or 0.0
        is_skipped = planner.skipping.skips(known, belief, variance, step, risk)
        loaded, skipped = np.array([[planner.skipping.is_under_load(known, belief)], [is_skipped]])
        return replace(entry, loaded=loaded, skipped=skipped, health=health)

    def _learn_at_once(self) -> None:
        progress = self.progress
        progress.model = progress.model.updated(progress.history.data, refit_once=True)
        progress.known, progress.belief = progress.model, None
        if self.slow is not None:
            self.slow._learn_at_once()
        elif progress.due_look is not None:
            self._look_at_all()

    def _look(self, waiting: bool) -> None:
        """Makes the looks at the structure that are due."""
        while (outcome := self.schedule.look(waiting)) is not None:
            self._take(*outcome)

    def _look_at_all(self) -> None:
        progress, history = self.progress, self.progress.history
        self._take(*looked(progress.model.learnt, history, len(history), progress.looks))

    def _take(self, learnt: Learnt, looks: Looks) -> None:
        progress = self.progress
        progress.looks = looks
        if learnt.learner is not progress.learner:
            self.schedule.restructure(self._planner_for(learnt.learner), Model(learnt))
            return
        progress.model = max(progress.model, Model(learnt), key=len)
        if looks.every > 1:
            self._thin()

    def _thin(self) -> None:
        progress, problem, every = self.progress, self.setup.problem, self.progress.looks.every
        strategy = thinned_strategy(self.strategy, every, problem)
        slow = Loop(replace(self.setup, problem=thinned_problem(problem, every), strategy=strategy))
        self.slow, progress.thinning = slow, Thinning(every)
        self.schedule.interrupt()
        self._pass_on()
        slow.progress.switched_at = bisect.bisect_left(self._thinning.starts, progress.switched_at)
        slow._learn_at_once()

    def _pass_on(self) -> None:
        """Tells the slow loop of its steps that have ended."""
        if self.slow is not None:
            for entry in self._thinning.ended(
                self.progress.history, self.setup.problem, self.progress.elapsed
            ):
                if entry is None:
                    self.slow.reset()
                else:
                    self.slow.tell(entry, is_judged=bool(entry.skipped[0]))

    def _held_input(
        self, slow: "Loop", reading: Array, belief: Belief, forecast: Array | None
    ) -> tuple[Array, str]:
        step, history = self._thinning, self.progress.history
        slow.progress.clock = self.progress.elapsed // step.every
        if belief.is_blind:
            if step.inputs is None or step.source != "safe":
                step.inputs, step.source = slow.last_resort(forecast), "safe"
        elif step.source == "safe" or not len(history.past(len(history), reading)):
            step.begin_anew(len(history))
            slow.reset()
        if step.inputs is None:
            step.reading = reading if step.reading is None else step.reading
            asked = slow.ask(step.reading, None if forecast is None else forecast[:: step.every])
            step.inputs, step.source = asked.inputs, asked.source
        context = self.progress.context(belief, forecast)
        if not len(history) % step.every:
            self.schedule.learn_aside(context)
        assert step.inputs is not None
        return context.admissible(step.inputs), step.source
