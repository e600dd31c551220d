"""Ask and tell: checks what the user gives, keeps the folder and warns. `Loop` does the work."""

import os
import warnings
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from local_torch import registry
from local_torch.checks import Array, as_rows, as_vector, between, one_of, whole
from local_torch.control.forecast import checked_forecast
from local_torch.diagnostics.findings import Finding, Naming, of_sensors
from local_torch.errors import LocalTorchError
from local_torch.estimation.health import Health
from local_torch.explorer import saving
from local_torch.explorer.active import PlanRecord
from local_torch.explorer.alerts import Obedience, warn_of_conflict, warn_of_new, warn_of_stall
from local_torch.explorer.loop import Loop
from local_torch.explorer.setup import Setup
from local_torch.explorer.stretches import goal_of, zone_of, zones_of
from local_torch.learning.fit import Fit
from local_torch.learning.readings import Readings
from local_torch.model.model import Model
from local_torch.numerics.threads import right_of_way
from local_torch.problem import Problem
from local_torch.problem.schedules import from_step
from local_torch.settings import Settings
from local_torch.storage.checkpoint import read_checkpoint, write_checkpoint
from local_torch.storage.claim import Claim
from local_torch.storage.files import CHECKPOINT
from local_torch.storage.journal import UNASKED, Entries
from local_torch.storage.recorder import Recorder, refuse_existing
from local_torch.strategies.naming import named

PathLike = str | os.PathLike[str]
_CHANGEABLE = ["limits", "constraints", "inputs", "max_input_change", "region", "lags", "delay"]


def _seconds(period: Any) -> float | None:
    return None if period is None else between("period", period, 0)


class Explorer:
    """Chooses the inputs that teach most about `problem.region`, and learns from the results.

    Args:
        strategy: a name or a `Strategy` object.
        folder: if given, every transition is stored there as it is told; see `record_to`.
        period: the seconds per step, for the times in steps.csv and the report. Nothing waits.
        settings: `horizon`, `kernel`, `deadline` and the others in docs/configuration.md.

    A call that is refused leaves the explorer as it was.
    """

    def __init__(
        self,
        problem: Problem,
        strategy: Any = "local",
        seed: int = 0,
        *,
        folder: PathLike | None = None,
        period: float | None = None,
        **settings: Any,
    ) -> None:
        if not isinstance(problem, Problem):
            raise LocalTorchError(f"problem must be a Problem, got {problem!r:.80}")
        chosen = Settings.from_keywords(settings)
        self._hold(Loop(Setup(problem, strategy, chosen, whole("seed", seed, 0), _seconds(period))))
        if folder is not None:
            self.record_to(folder)

    @classmethod
    def of(cls, loop: Loop) -> Self:
        explorer = cls.__new__(cls)
        explorer._hold(loop)
        return explorer

    def _hold(self, loop: Loop) -> None:
        self.loop, self._obedience = loop, Obedience(loop.setup.problem)
        self._recorder: Recorder | None = None
        self._examined: Fit | None = None  # the last one whose findings were warned of
        self._zone = zone_of(goal_of(loop.strategy), self.problem)
        self.notes_time_of_day = True  # not in a run that repeats, so that its files do too

    @property
    def problem(self) -> Problem:
        return self.loop.setup.problem

    @problem.setter
    def problem(self, _: Problem) -> None:
        raise LocalTorchError(
            "the problem cannot be assigned to; call explorer.update_problem(limits=..., ...)"
        )

    @property
    def settings(self) -> Settings:
        return self.loop.setup.settings

    @property
    def strategy(self) -> Any:
        return self.loop.strategy

    @property
    def folder(self) -> Path | None:
        """The one that it records to."""
        return None if self._recorder is None else self._recorder.folder

    def __getstate__(self) -> dict[str, Any]:
        """A copy records to no folder: two writers would spoil it."""
        return vars(self) | {"_recorder": None}

    def __repr__(self) -> str:
        parts = [
            f"strategy={registry.label(named(self.loop.setup.strategy))}",
            f"seed={self.loop.setup.seed}",
            f"states={self.problem.output_dim}",
            f"inputs={self.problem.input_dim}",
            self.settings.gp_text,
            f"transitions={len(self.loop.progress.history)}",
            f"plans={len(self.loop.progress.records) + (self.loop.progress.active is not None)}",
            *([] if self.folder is None else [f"folder={str(self.folder)!r}"]),
        ]
        return f"Explorer({', '.join(parts)})"

    def ask(self, x: Any, disturbance: Any = None) -> Array:
        """The input to apply in state `x`. Asking again before telling skips nothing.

        `disturbance` holds the present values of the problem's disturbances, or a forecast with a
        row per step from now on. The input comes back whole, with the present values filled in.
        """
        reading = self.problem.as_reading("x", x)
        forecast = checked_forecast(self.problem, disturbance)
        loop, before, asked_before = self.loop, self.loop.progress.active, self.loop.progress.asked
        with nullcontext() if self.settings.deadline is None else right_of_way:
            inputs, progress = loop.ask(reading, forecast).inputs, loop.progress
            active = progress.active
            is_new = active is not None and (before is None or active.policy is not before.policy)
            is_again = asked_before is not None and (is_new or not asked_before.is_at(reading))
            if is_again or (is_new and forecast is not None and len(forecast) > 1):
                self._checkpoint_for_replay()  # the journal holds no second `ask`, and no forecast
            self._warn_of_sensors()
            if progress.thinning is not None and progress.thinning.began == len(progress.history):
                self._warn_of(progress.known)
            warn_of_stall(progress)
            warn_of_conflict(np.asarray(inputs), progress)
            is_planned = active and active.length and active.record.reason != "warmup"
            if active and is_new and is_planned and loop.planner.uses_model:
                self._warn_of(active.model)
        return np.array(inputs)

    def tell(self, x: Any, u: Any, x_next: Any) -> None:
        """Learn that the input `u`, as really applied, took the plant from `x` to `x_next`."""
        problem, progress = self.problem, self.loop.progress
        reading = problem.as_reading("x", x)
        applied = as_vector("u", u, problem.input_dim)
        following = problem.as_reading("x_next", x_next)
        asked, point = progress.asked, np.concatenate([reading, applied])
        entry = Entries.plain(asked.source if asked else "told", point[None], following[None])
        is_timed = asked is not None and self.settings.deadline is not None
        with right_of_way if is_timed else nullcontext():
            self.loop.tell(entry, False, self._journal)
        if asked is not None:
            has_moved = asked.inputs is None or (applied != asked.inputs)[~problem.settable].any()
            if not asked.is_at(reading) or (problem.disturbances and has_moved):
                self._checkpoint_for_replay()  # the journal does not hold what was asked about
        if self._recorder is not None and self._recorder.is_due:
            self._recorder.checkpoint_in_passing(
                saving.snapshot(self.loop), self.settings.deadline is None
            )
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
        if not len(states):
            return
        self.loop.latest_model()
        progress = self.loop.progress
        entries = Entries.plain("log", np.hstack([states, inputs]), following)
        if len(breaks):
            progress.history.as_data(entries, progress.learner.fitter.targets)  # it may refuse
            progress.history.resets.update((len(progress.history) + breaks).tolist())
            self._checkpoint()  # the journal does not hold them
        self.loop.tell_log(entries, self._journal)
        try:
            self._warn_of(self.loop.progress.model)
        finally:
            self._checkpoint()

    def switch(self, strategy: Any) -> None:
        """Hand the plant to another strategy, such as `Track`. All that was learnt stays."""
        self.loop.switch(strategy)
        self._zone = zone_of(goal_of(self.strategy), self.problem)
        self._checkpoint()

    def update_problem(self, **changes: Any) -> None:
        """Change `limits`, `constraints`, `inputs`, `max_input_change`, `region`, `lags`, `delay`.

        The transitions stay, and the next `ask` plans anew. A new region, lags or delay is learnt
        at once, from the data at hand. A schedule that is given begins now, and any other goes on.
        """
        for name in changes:
            one_of("part of the problem to update", name, _CHANGEABLE)
        old = self.problem
        problem = replace(old.after(self.loop.progress.elapsed), **changes)
        if (problem.output_dim, problem.input_dim) != (old.output_dim, old.input_dim):
            raise LocalTorchError(
                f"the problem must keep its {old.output_dim} outputs and {old.input_dim} inputs"
            )
        self.loop.update_problem(problem)
        self._obedience, self._examined = Obedience(problem), None
        self._checkpoint()

    def reset(self) -> None:
        """Say that the plant was reset. The plan and the recent past go; what was learnt stays."""
        self.loop.reset()
        self._checkpoint()

    @property
    def model(self) -> Model:
        """The model of all transitions so far. It is a snapshot: read it again after `tell`."""
        model = self.loop.model()
        model.period = self.loop.setup.period
        self._warn_of(self.loop.progress.model)
        return model

    @property
    def findings(self) -> list[Finding]:
        """What is wrong with the data, as far as the model's last fit can tell."""
        self.loop.model()
        self._warn_of(self.loop.progress.model)
        return self.loop.findings(self.loop.progress.model, self._naming)

    @property
    def transitions(self) -> tuple[Array, Array, Array]:
        """Copies of all `x`, `u` and `x_next`, one row per transition."""
        entries = self.loop.progress.history.entries()
        x, u = np.split(entries.points.copy(), [self.problem.output_dim], axis=1)
        return x, u, entries.next_states.copy()

    @property
    def sources(self) -> list[str]:
        """Who chose the input of each transition: see docs/api.md."""
        return self.loop.progress.history.sources.copy()

    @property
    def plans(self) -> list[PlanRecord]:
        """A record of every plan, the current one included."""
        return self.loop.plans

    def record_to(self, folder: PathLike) -> None:
        """From now on, put each transition on disk before `tell` returns."""
        refuse_existing(Path(folder))
        Path(folder).mkdir(parents=True, exist_ok=True)
        self._record(Claim.insisting(Path(folder)), saving.snapshot(self.loop)())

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
        constraints: Any = None,
        period: float | None = None,
    ) -> Self:
        """Continue from a checkpoint file, or from a folder, which is then recorded to again.

        Of a folder that something else is recording to, it gives a copy that records nothing.

        Files hold no code, so pass again whichever of the other arguments were your own.
        A `period` replaces the stored one.
        """
        path = Path(path)
        given = {"prior": prior, "strategy": strategy, "kernel": kernel, "gp": gp}
        given["period"] = _seconds(period)
        given |= {"acquisition": acquisition, "fallback": fallback, "constraints": constraints}
        file = path / CHECKPOINT if path.is_dir() else path
        # Claimed before it is read, or a recorder that is about to end could add rows in between.
        claim = Claim.of(path) if path.is_dir() and file.exists() else None
        explorer = cls.of(saving.restored(file, read_checkpoint(file), given, planning=True))
        if claim is not None:
            explorer._record(claim, explorer._settled())
        elif path.is_dir():
            warnings.warn(
                f"something else is recording to {path}, and goes on doing so; this explorer is a "
                "copy of it as it was just now, and records nothing",
                stacklevel=2,
            )
        return explorer

    def close(self) -> None:
        """Stop any threads, and bring the folder's checkpoint up to date."""
        self.__exit__(None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        # An interrupt may have come in the middle of an update; the journal is whole anyway.
        if self._recorder is not None:
            if error_type is None:
                self._recorder.checkpoint(self._settled())
            self._recorder.release()
        self.loop.close()

    @property
    def _naming(self) -> Naming:
        return Naming(self.problem.labels, unit="step")

    def _warn_of(self, model: Model) -> None:
        loop = self.loop
        fit = (model if loop.slow is None else loop.model(is_latest=False)).fit
        if fit.count and fit is not self._examined:
            self._examined = fit
            warn_of_new(loop.findings(model, self._naming), loop.progress.warned)

    def _warn_of_sensors(self) -> None:
        """As soon as the estimator has named one."""
        progress = self.loop.progress
        problem, data = progress.model.problem, progress.history.data
        before, now = ([[0] * problem.output_dim] * 2 + data.health[-2:].tolist())[-2:]
        if any(Health.STOP <= new != old for old, new in zip(before, now, strict=True)):
            judged = Readings(problem, data).judged(progress.known.fit.holds)
            warn_of_new(of_sensors(problem, judged), progress.warned)

    def _record(self, claim: Claim, state: dict[str, Any]) -> None:
        progress, period = self.loop.progress, self.loop.setup.period
        rows = progress.history.entries(), zones_of(progress, self.strategy)
        self._recorder = Recorder(claim, state, self.problem, period, *rows)

    def _journal(self, entries: Entries) -> None:
        if self._recorder is not None:
            progress, source = self.loop.progress, entries.sources[0]
            now, then = map(
                progress.history.asked_before, [len(progress.history), progress.switched_at]
            )
            zones = from_step(self._zone, now - then, len(entries.sources))
            if source in UNASKED:
                zones[:] = np.nan
            self._recorder.append(entries, zones, self.notes_time_of_day and source != "log")

    def _settled(self) -> dict[str, Any]:
        """With every refit made that is due, so that a later release has none to make otherwise."""
        self.loop.model()
        return saving.snapshot(self.loop)()

    def _checkpoint(self) -> None:
        if self._recorder is not None:
            self._recorder.checkpoint(saving.snapshot(self.loop)())

    def _checkpoint_for_replay(self) -> None:
        """Loading makes the plans since the checkpoint again, unless they depend on timing."""
        if self.settings.deadline is None:
            self._checkpoint()
