"""Ask and tell: what the user calls."""

import bisect
import itertools
import os
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from local_torch import registry
from local_torch.checks import Array, as_rows, as_vector, one_of, whole
from local_torch.control.forecast import checked_forecast
from local_torch.diagnostics.findings import Finding, Naming, findings, of_sensors
from local_torch.errors import FitWarning, LocalTorchError
from local_torch.estimation.belief import Belief
from local_torch.estimation.health import Health
from local_torch.explorer import saving
from local_torch.explorer.alerts import Obedience, warn_of_new, warn_of_stall
from local_torch.explorer.planning.active import PlanRecord
from local_torch.explorer.planning.planner import Planner
from local_torch.explorer.progress import Asked, Progress
from local_torch.explorer.scheduling.schedule import Schedule, later_of
from local_torch.explorer.scheduling.timed import TimedSchedule
from local_torch.explorer.setup import Setup
from local_torch.explorer.structure import Looks, first_learner, looked
from local_torch.explorer.thinning import Course, Thinned, thinned_problem, thinned_strategy
from local_torch.learning.data import Data
from local_torch.learning.learner import Learner
from local_torch.learning.learnt import Learnt
from local_torch.learning.readings import Readings
from local_torch.model.model import Model
from local_torch.model.thinned import ThinnedModel
from local_torch.numerics.threads import right_of_way, single_thread
from local_torch.problem import Problem
from local_torch.settings import Settings
from local_torch.storage.checkpoint import read_checkpoint, write_checkpoint
from local_torch.storage.claim import Claim
from local_torch.storage.files import CHECKPOINT
from local_torch.storage.journal import UNASKED, Entries
from local_torch.storage.recorder import Recorder, refuse_existing
from local_torch.strategies.naming import as_strategy, named
from local_torch.strategies.options import TrackOptions

PathLike = str | os.PathLike[str]
_PATIENCE = 10
_CHANGEABLE = ["limits", "inputs", "max_input_change", "region", "lags", "delay"]


class Explorer:
    """Chooses the inputs that teach most about `problem.region`, and learns from the results.

    Args:
        strategy: a name or a `Strategy` object.
        folder: if given, every transition is stored there as it is told; see `record_to`.
        settings: `horizon`, `kernel`, `deadline` and the others in docs/configuration.md.

    A call that is refused leaves the explorer as it was.
    """

    _learner: Learner
    _schedule: Schedule
    _thinned: Thinned | None = None  # once the model's step is several periods

    def __init__(
        self,
        problem: Problem,
        strategy: Any = "local",
        seed: int = 0,
        *,
        folder: PathLike | None = None,
        **settings: Any,
    ) -> None:
        if not isinstance(problem, Problem):
            raise LocalTorchError(f"problem must be a Problem, got {problem!r:.80}")
        self.strategy = as_strategy(strategy)
        self.settings = Settings.from_keywords(settings)
        self._setup = Setup(problem, strategy, self.settings, whole("seed", seed, 0))
        self._restart_with(first_learner(problem, self.settings))
        self._obedience = Obedience(problem)
        self._recorder: Recorder | None = None
        self._examines = True  # False for one that is only tried, and need not warn of findings
        self._examined = 0  # the size of the last fit whose findings were warned of
        if folder is not None:
            self.record_to(folder)

    @property
    def problem(self) -> Problem:
        return self._setup.problem

    @problem.setter
    def problem(self, _: Problem) -> None:
        raise LocalTorchError(
            "the problem cannot be assigned to; call explorer.update_problem(limits=..., ...)"
        )

    @property
    def _progress(self) -> Progress:
        return self._schedule.progress

    def __getstate__(self) -> dict[str, Any]:
        """A copy records to no folder: two writers would spoil it."""
        return vars(self) | {"_recorder": None}

    def __repr__(self) -> str:
        parts = [
            f"strategy={registry.label(named(self._setup.strategy))}",
            f"seed={self._setup.seed}",
            f"states={self.problem.output_dim}",
            f"inputs={self.problem.input_dim}",
            self.settings.gp_text,
            f"transitions={len(self._progress.history)}",
            f"plans={len(self._progress.records) + (self._progress.active is not None)}",
            *([] if self._recorder is None else [f"folder={str(self._recorder.folder)!r}"]),
        ]
        return f"Explorer({', '.join(parts)})"

    def ask(self, x: Any, disturbance: Any = None) -> Array:
        """The input to apply in state `x`. Asking again before telling skips nothing.

        `disturbance` holds the present values of the problem's disturbances, or a forecast with a
        row per step from now on. The input comes back whole, with the present values filled in.
        """
        reading = self.problem.as_reading("x", x)
        forecast = checked_forecast(self.problem, disturbance)
        with nullcontext() if self.settings.deadline is None else right_of_way:
            self._look(is_asked=True)
            progress = self._progress
            before, asked_before, belief = progress.active, progress.asked, self._belief_at(reading)
            progress.backup_state = self._backup_state_at(reading)
            inputs, source = self._next_input(reading, belief, forecast)
            progress.belief, active = belief, progress.active
            progress.asked = Asked(reading, inputs.copy(), source)
            is_new = active is not None and (before is None or active.policy is not before.policy)
            is_again = asked_before is not None and (is_new or not asked_before.is_at(reading))
            if is_again or (is_new and forecast is not None and len(forecast) > 1):
                self._checkpoint_for_replay()  # the journal holds no second `ask`, and no forecast
            self._warn_of_sensors()
            if self._thinned is not None and self._thinned.course.began == len(progress.history):
                self._warn_of(progress.known)
            warn_of_stall(progress)
            is_planned = active and active.length and active.record.reason != "warmup"
            if active and is_new and is_planned and self._planner.uses_model:
                self._warn_of(active.model)
        return inputs.copy()

    def tell(self, x: Any, u: Any, x_next: Any) -> None:
        """Learn that the input `u`, as really applied, took the plant from `x` to `x_next`."""
        problem, progress = self.problem, self._progress
        reading = problem.as_reading("x", x)
        applied = as_vector("u", u, problem.input_dim)
        following = problem.as_reading("x_next", x_next)
        asked, point = progress.asked, np.concatenate([reading, applied])
        entry = Entries.plain(asked.source if asked else "told", point[None], following[None])
        is_timed = asked is not None and self.settings.deadline is not None
        with right_of_way if is_timed else nullcontext():
            self._record(entry, is_judged=False)
        if asked is not None:
            has_moved = asked.inputs is None or (applied != asked.inputs)[~problem.settable].any()
            if not asked.is_at(reading) or (problem.disturbances and has_moved):
                self._checkpoint_for_replay()  # the journal does not hold what was asked about
        if self._recorder is not None and self._recorder.is_due:
            self._recorder.checkpoint_in_passing(self._snapshot(), self.settings.deadline is None)
        if asked is not None and asked.inputs is not None:
            self._obedience.note(asked.inputs, applied, progress.warned)

    def tell_many(self, x: Any, u: Any, x_next: Any, continues: Any = None) -> None:
        """Learn from recorded transitions, one per row, with a single fit.

        `continues`, such as a log's, is False for each row that follows a break. Without it, a
        break shows only where `x` differs from the `x_next` before it.
        """
        states = self.problem.as_readings("x", x)
        inputs = as_rows("u", u, self.problem.input_dim)
        following = self.problem.as_readings("x_next", x_next)
        if not len(states) == len(inputs) == len(following):
            counts = f"{len(states)}, {len(inputs)} and {len(following)}"
            raise LocalTorchError(f"x, u and x_next must have as many rows, got {counts}")
        linked = np.ones(len(states)) if continues is None else continues
        breaks = np.flatnonzero(as_vector("continues", linked, len(states)) == 0)
        if len(states):
            self._latest_model()
            history = self._progress.history
            entries = Entries.plain("log", np.hstack([states, inputs]), following)
            if len(breaks):
                # Refuse before anything changes.
                history.as_data(entries, self._learner.fitter.targets)
                history.resets.update((len(history) + breaks).tolist())
                self._checkpoint()  # the journal does not hold them
            self._learn(entries)
            self._progress.backup_state = self._backup_state_after_log()
            self._progress.previous_input = inputs[-1]
            self._learn_at_once()
            try:
                self._warn_of(self._progress.model)
            finally:
                self._checkpoint()

    def switch(self, strategy: Any) -> None:
        """Hand the plant to another strategy, such as `Track`. All that was learnt stays."""
        chosen, progress = as_strategy(strategy), self._progress
        planner = self._planner_for(self._learner, chosen)
        self._schedule.switch(planner)
        if isinstance(self.strategy, TrackOptions) and len(progress.history) > progress.switched_at:
            options = {key.name: getattr(self.strategy, key.name) for key in fields(TrackOptions)}
            ends = {"first": progress.switched_at, "end": len(progress.history)}
            progress.tracked = [*progress.tracked, ends | {"options": options}]
        self.strategy, self._planner = chosen, planner
        self._setup = replace(self._setup, strategy=strategy)
        progress.warned.discard(f"strategy {len(progress.history)}")
        progress.switched_at, progress.asked = len(progress.history), None
        if (thinned := self._thinned) is not None:
            thinned.explorer.switch(thinned_strategy(chosen, thinned.course.every, self.problem))
        self._checkpoint()

    def update_problem(self, **changes: Any) -> None:
        """Change `limits`, `inputs`, `max_input_change`, `region`, `lags` or `delay`.

        The transitions stay, and the next `ask` plans anew. A new region, lags or delay is learnt
        at once, from the data at hand.
        """
        for name in changes:
            one_of("part of the problem to update", name, _CHANGEABLE)
        old, problem = self.problem, replace(self.problem, **changes)
        if (problem.output_dim, problem.input_dim) != (old.output_dim, old.input_dim):
            raise LocalTorchError(
                f"the problem must keep its {old.output_dim} outputs and {old.input_dim} inputs"
            )
        in_use = self._latest_model().problem
        learner = first_learner(problem, self.settings, in_use.lags, in_use.delay)
        planner = self._planner_for(learner, self.strategy)
        progress = replace(self._progress, records=self._schedule.records).under(learner)
        self._schedule.interrupt()
        self._schedule.close()
        self._setup, self._learner = replace(self._setup, problem=problem), learner
        self._planner, self._obedience, self._examined = planner, Obedience(problem), 0
        self._schedule = type(self._schedule)(planner, self.settings, progress)
        self._schedule.resume(progress)
        if (thinned := self._thinned) is not None and len(problem.searched) < 2:
            thinned.explorer.close()  # the numbers count periods
            self._thinned, progress.looks = None, replace(progress.looks, every=1)
        elif thinned is not None:
            slow = thinned_problem(problem, thinned.course.every)
            thinned.explorer.update_problem(**{name: getattr(slow, name) for name in changes})
            thinned.course.inputs = None
        if set(learner.problem.searched) - set(old.searched) and len(progress.history):
            self._look_at_all()
        self._checkpoint()

    def reset(self) -> None:
        """Say that the plant was reset. The plan and the recent past go; what was learnt stays."""
        self._schedule.interrupt()
        self._progress.asked = None
        if self._progress.belief is not None:
            self._progress.belief = replace(self._progress.belief, was_reset=True)
        self._progress.history.resets.add(len(self._progress.history))
        self._checkpoint()

    @property
    def model(self) -> Model:
        """The model of all transitions so far. It is a snapshot: read it again after `tell`."""
        model = self._users_model()
        self._warn_of(self._progress.model)
        return model

    @property
    def findings(self) -> list[Finding]:
        """What is wrong with the data, as far as the model's last fit can tell."""
        self._users_model()
        self._warn_of(self._progress.model)
        return self._findings(self._progress.model, Naming(self.problem.labels, unit="step"))

    @property
    def transitions(self) -> tuple[Array, Array, Array]:
        """Copies of all `x`, `u` and `x_next`, one row per transition."""
        entries = self._progress.history.entries()
        x, u = np.split(entries.points.copy(), [self.problem.output_dim], axis=1)
        return x, u, entries.next_states.copy()

    @property
    def sources(self) -> list[str]:
        """Who chose the input of each transition: see docs/api.md."""
        return self._progress.history.sources.copy()

    @property
    def plans(self) -> list[PlanRecord]:
        """A record of every plan, the current one included."""
        records = self._schedule.records
        if (thinned := self._thinned) is None:
            return records
        starts = [*thinned.course.starts, thinned.course.began]
        later = [replace(plan, step=starts[plan.step]) for plan in thinned.explorer.plans]
        return [replace(plan, target=None) for plan in records] + later

    def record_to(self, folder: PathLike) -> None:
        """From now on, put each transition on disk before `tell` returns."""
        refuse_existing(Path(folder))
        Path(folder).mkdir(parents=True, exist_ok=True)
        entries = self._progress.history.entries()
        self._recorder = Recorder(Claim.insisting(Path(folder)), self._to_dict(), entries)

    def save(self, path: PathLike) -> None:
        """Write a checkpoint atomically."""
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        write_checkpoint(Path(path), self._settled())

    @classmethod
    def load(
        cls,
        path: PathLike,
        prior: Any = None,
        *,
        strategy: Any = None,
        kernel: Any = None,
        acquisition: Any = None,
        gp: Any = None,
        fallback: Any = None,
    ) -> Self:
        """Continue from a checkpoint file, or from a folder, which is then recorded to again.

        Of a folder that something else is recording to, it gives a copy that records nothing.

        Files hold no code, so pass again whichever of the other arguments were your own.
        """
        path = Path(path)
        given = {"prior": prior, "strategy": strategy, "kernel": kernel, "gp": gp}
        given |= {"acquisition": acquisition, "fallback": fallback}
        file = path / CHECKPOINT if path.is_dir() else path
        # Claimed before it is read, or a recorder that is about to end could add rows in between.
        claim = Claim.of(path) if path.is_dir() and file.exists() else None
        explorer = cls._restored(file, read_checkpoint(file), given)
        if claim is not None:
            entries = explorer._progress.history.entries()
            explorer._recorder = Recorder(claim, explorer._settled(), entries)
        elif path.is_dir():
            warnings.warn(
                f"something else is recording to {path}, and goes on doing so; this explorer is a "
                "copy of it as it was just now, and records nothing",
                stacklevel=2,
            )
        return explorer

    @classmethod
    def _restored(
        cls, file: Path, stored: dict[str, Any], given: dict[str, Any], planning: bool = True
    ) -> Self:
        """The model does not depend on how its data were chosen, so it needs no `planning`."""
        with saving.naming_damage(file):
            setup = saving.setup_of(stored, given)
            explorer = cls(setup.problem, setup.strategy, setup.seed, **vars(setup.settings))
            if setup.problem.searched:
                structure = stored["progress"]["structure"]
                explorer._restart_with(first_learner(setup.problem, setup.settings, *structure))
            entries = saving.all_entries(file, stored, setup.problem)
            progress = Progress.from_dict(stored["progress"], explorer._learner, explorer._planner)
        if not planning:
            progress.records += [] if progress.active is None else [progress.active.record]
            progress.active = progress.belief = None
        explorer._schedule.resume(progress)
        if (thinned := stored.get("thinned")) is not None:
            course = Course(**thinned["course"])
            strategy = thinned_strategy(explorer.strategy, course.every, setup.problem)
            parts = thinned["explorer"], given | {"strategy": strategy}, planning
            # Under another name, since the journal beside the checkpoint is not its own.
            slow = cls._restored(file.with_name(f"{file.name}, thinned"), *parts)
            explorer._thinned, slow._examines = Thinned(slow, course), False
        explorer._replay(entries, planning and explorer.settings.deadline is None)
        return explorer

    def _replay(self, entries: Entries, planning: bool) -> None:
        """The calls that the journal holds beyond the checkpoint."""
        problem, known = self.problem, len(self._progress.history)
        x, u = np.split(entries.points, [problem.output_dim], axis=1)
        for source, group in itertools.groupby(range(known, len(x)), entries.sources.__getitem__):
            rows = list(group)
            if source == "log":
                self.tell_many(x[rows], u[rows], entries.next_states[rows])
                continue
            for row in rows:
                if not planning:
                    self._schedule.interrupt()
                elif source != "told":
                    self.ask(x[row], u[row, ~problem.settable] if problem.disturbances else None)
                self._record(entries[row : row + 1], is_judged=True)

    def close(self) -> None:
        """Stop any threads, and bring the folder's checkpoint up to date."""
        self.__exit__(None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        # An interrupt may have come in the middle of an update; the journal is whole anyway.
        if error_type is None:
            self._last_checkpoint()
        if self._recorder is not None:
            self._recorder.release()
        self._schedule.close()
        if self._thinned is not None:
            self._thinned.explorer.close()

    def _next_input(
        self, reading: Array, belief: Belief, forecast: Array | None
    ) -> tuple[Array, str]:
        if (thinned := self._thinned) is None:
            return self._schedule.next_input(belief, forecast)
        wanted, source = (
            thinned.last_resort(forecast)
            if belief.is_blind
            else thinned.input(self._progress.history, reading, forecast)
        )
        return self._schedule.passed_on(wanted, belief, forecast), source

    def _last_resort(self, forecast: Array | None) -> Array:
        if self._thinned is not None:
            return self._thinned.explorer._last_resort(forecast)
        belief = self._belief_at(self._progress.history.data.next_states[-1])
        return self._schedule.last_resort(belief, forecast)

    def _thin(self) -> None:
        """Hands the choice of the inputs to an explorer whose step is several periods."""
        progress, every = self._progress, self._progress.looks.every
        parts = (
            thinned_problem(self.problem, every),
            thinned_strategy(self.strategy, every, self.problem),
        )
        slow = Explorer(*parts, self._setup.seed, **vars(self.settings))
        self._thinned, slow._examines = Thinned(slow, course := Course(every)), False
        self._schedule.interrupt()
        self._thinned.follow(progress.history)
        slow._progress.switched_at = bisect.bisect_left(course.starts, progress.switched_at)
        slow._learn_at_once()
        self._examined = 0

    def _learn_at_once(self) -> None:
        progress = self._progress
        progress.model = progress.model.updated(progress.history.data, refit_once=True)
        progress.known, progress.belief = progress.model, None
        if self._thinned is not None:
            self._thinned.explorer._learn_at_once()
        elif progress.due_look is not None:
            self._look_at_all()

    def _planner_for(self, learner: Learner, strategy: Any) -> Planner:
        return Planner(learner.problem, strategy, self.settings, self._setup.seed)

    def _restart_with(self, learner: Learner) -> None:
        self._learner, self._planner = learner, self._planner_for(learner, self.strategy)
        schedule = Schedule if self.settings.deadline is None else TimedSchedule
        self._schedule = schedule(self._planner, self.settings, Progress.initial(learner))

    def _look(self, is_asked: bool) -> None:
        """Makes the looks at the structure that are due."""
        while (outcome := self._schedule.look(is_asked)) is not None:
            self._take(*outcome)

    def _look_at_all(self) -> None:
        progress, history = self._progress, self._progress.history
        self._take(*looked(progress.model.learnt, history, len(history), progress.looks))

    def _take(self, learnt: Learnt, looks: Looks) -> None:
        progress, learner = self._progress, learnt.learner
        progress.looks = looks
        if learner is self._learner:
            progress.model = max(progress.model, Model(learnt), key=len)
            if looks.every > 1:
                self._thin()
            return
        history = progress.history.under(learner)
        self._learner, self._planner = learner, self._planner_for(learner, self.strategy)
        self._schedule.restructure(
            self._planner, lambda old: old.restructured(Model(learnt), history)
        )
        self._examined = 0

    def _latest_model(self) -> Model:
        self._look(is_asked=False)
        progress = self._progress
        progress.model = progress.model.updated(progress.history.data)
        return progress.model

    def _users_model(self, is_latest: bool = True) -> Model:
        model = self._latest_model() if is_latest else self._progress.model
        if (thinned := self._thinned) is None:
            return model
        slow = thinned.explorer._users_model(is_latest)
        return ThinnedModel(slow.learnt, slow.every * thinned.course.every)

    def _findings(self, model: Model, naming: Naming) -> list[Finding]:
        """Their steps are those that `naming` counts."""
        if (thinned := self._thinned) is None:
            return findings(model.learnt, naming)
        return [*of_sensors(model.problem, model.learnt.judged, naming), *thinned.findings(naming)]

    def _model_for_another_thread(self) -> Callable[[Model | None], Model]:
        """It is given the last model that it returned. Where plans have a model, it is theirs."""
        if self._thinned is not None:
            slow = self._users_model(is_latest=False)
            return lambda _: slow
        model, data = self._progress.model, self._progress.history.data
        if self._planner.uses_model:
            return lambda _: model
        return lambda last: later_of(model, last or model).updated(data)

    def _warn_of(self, model: Model) -> None:
        count = model.fit.count if self._thinned is None else self._users_model(False).fit.count
        if self._examines and count != self._examined:
            self._examined, naming = count, Naming(self.problem.labels, unit="step")
            warn_of_new(self._findings(model, naming), self._progress.warned)

    def _warn_of_sensors(self) -> None:
        """As soon as the estimator has named one."""
        data = self._progress.history.data
        before, now = ([[0] * self.problem.output_dim] * 2 + data.health[-2:].tolist())[-2:]
        is_new = any(Health.STOP <= new != old for old, new in zip(before, now, strict=True))
        if is_new and self._examines:
            judged = Readings(self._learner.problem, data).judged(self._progress.known.fit.holds)
            warn_of_new(of_sensors(self._learner.problem, judged), self._progress.warned)

    @single_thread()
    def _belief_at(self, reading: Array) -> Belief:
        progress, estimator = self._progress, self._planner.estimator
        if progress.belief is not None:
            return estimator.at(progress.known.learnt, progress.belief, reading)
        progress.known = self._schedule.model_to_start_with()
        return progress.belief_at(estimator, len(progress.history), reading)

    def _backup_state_at(self, reading: Array) -> Array | None:
        """It starts anew after a reset, and where the plant has moved since a log ended."""
        progress, backup = self._progress, self._planner.safety.backup
        if backup is None or backup.initial is None:
            return None
        history, state = progress.history, progress.backup_state
        is_cut = len(history) in history.resets or (
            history.sources[-1:] == ["log"] and not len(history.past(len(history), reading))
        )
        fits = state is not None and state.shape == backup.initial.shape
        return state if fits and not is_cut else backup.initial

    def _backup_state_after_log(self) -> Array | None:
        history, backup = self._progress.history, self._planner.safety.backup
        if backup is None or (state := backup.initial) is None:
            return None
        for row in history.past(len(history), history.data.next_states[-1]):
            state = backup.advanced(state, *np.split(row, [self.problem.output_dim]))
        return state

    def _record(self, entry: Entries, is_judged: bool) -> None:
        """One transition. Unless it `is_judged` already, the estimator says how its reading is."""
        progress, belief = self._progress, self._progress.belief
        outputs = self.problem.output_dim
        reading, inputs = entry.points[0, :outputs], entry.points[0, outputs:]
        backup_state, believed = self._backup_state_at(reading), None
        # The model of the last plan grows stale over told steps, but a fault must not be forgotten.
        if belief is not None and (entry.sources[0] not in UNASKED or belief.is_suspect):
            estimator, known = self._planner.estimator, progress.known.learnt
            with single_thread():
                predicted = estimator.predict(known, estimator.at(known, belief, reading), inputs)
                believed = predicted.belief.estimate.reading
                belief = estimator.update(known, predicted, entry.next_states[0])
            if not is_judged:
                entry = self._judged(entry, belief, predicted.trusting.model_variance)
        else:
            belief = None
        self._learn(entry)
        progress.previous_input, progress.belief = inputs, belief
        if (backup := self._planner.safety.backup) is not None:
            believed = progress.history.data.points[-1, :outputs] if believed is None else believed
            progress.backup_state = backup.advanced(backup_state, believed, inputs)

    def _judged(self, entry: Entries, belief: Belief, variance: Array | None) -> Entries:
        planner, known = self._planner, self._progress.known
        health = belief.health[None] if planner.estimator.judges_sensors else entry.health
        if entry.sources[0] in UNASKED:
            return replace(entry, health=health)
        active, step = self._progress.active, len(self._progress.history)
        risk = 0.0 if active is None else active.record.risk or 0.0
        is_skipped = planner.skipping.skips(known, belief, variance, step, risk)
        loaded, skipped = np.array([[planner.skipping.is_under_load(known, belief)], [is_skipped]])
        return replace(entry, loaded=loaded, skipped=skipped, health=health)

    def _learn(self, entries: Entries) -> None:
        history = self._progress.history
        data = history.as_data(entries, self._learner.fitter.targets)
        self._warn_without_windows(data)
        if self._recorder is not None:
            self._recorder.append(entries)
        if entries.sources[0] in UNASKED:
            self._schedule.interrupt()
        history.append(entries.sources, data)
        self._progress.asked = None
        if self._thinned is not None:
            self._thinned.follow(history)

    def _warn_without_windows(self, new: Data) -> None:
        known, span = self._progress.history.data, self._learner.problem.regressors.span
        patience = _PATIENCE + 2 * span
        is_due = len(known) < patience <= len(known) + len(new) or len(new) > 1
        if is_due and not new.usable.any() and not known.usable.any():
            warnings.warn(
                f"nothing can be learnt yet: lags and delay need {span + 1} transitions in a row, "
                "each with the x_next of the one before as its x, and there are none such",
                FitWarning,
                stacklevel=4,
            )

    def _to_dict(self) -> dict[str, Any]:
        return self._snapshot()()

    def _snapshot(self) -> Callable[[], dict[str, Any]]:
        parts = self._setup, self._learner, self._progress.snapshot()
        thinned = self._thinned and self._thinned.snapshot()
        return lambda: saving.as_checkpoint(*parts) | {"thinned": thinned and thinned()}

    def _settled(self) -> dict[str, Any]:
        """With every refit made that is due, so that a later release has none to make otherwise."""
        self._users_model()
        return self._to_dict()

    def _checkpoint(self) -> None:
        if self._recorder is not None:
            self._recorder.checkpoint(self._to_dict())

    def _checkpoint_for_replay(self) -> None:
        """Loading makes the plans since the checkpoint again, unless they depend on timing."""
        if self.settings.deadline is None:
            self._checkpoint()

    def _last_checkpoint(self) -> None:
        if self._recorder is not None:
            self._recorder.checkpoint(self._settled())
