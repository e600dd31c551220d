"""Runs one experiment to its end, or continues it."""

import traceback
import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from local_torch.checks import Array
from local_torch.diagnostics.findings import unexcited_directions
from local_torch.diagnostics.structure import Structure
from local_torch.errors import DataWarning, LocalTorchError, PlantError
from local_torch.estimation.health import Health
from local_torch.experiment import signals
from local_torch.experiment.connected import LinkLost, driver_for
from local_torch.experiment.definition import Experiment
from local_torch.experiment.driver import Driver
from local_torch.experiment.folder import ENDED, RunFolder, Score, as_begun
from local_torch.experiment.scoreboard import Scoreboard
from local_torch.experiment.stored import Stored
from local_torch.experiment.tracking import limit_figures, tracking_figures
from local_torch.explorer import Explorer
from local_torch.logs.log import Log, are_same_periods
from local_torch.problem.problem import point_columns
from local_torch.registry import Named
from local_torch.settings import COMPONENTS, is_controller
from local_torch.storage import files
from local_torch.strategies.track import Track
from local_torch.systems.pacing import Clock
from local_torch.systems.plant import Plant
from local_torch.systems.rig import Rig

# Called after every step with the steps done, the steps planned and the latest score.
OnStep = Callable[[int, int, Score | None], None]
_LONGEST_BLIND = 100  # steps with a failed sensor, after which a run ends


@dataclass(frozen=True)
class Result:
    """`rmse` and `coverage` are None unless the plant's true dynamics are known."""

    explorer: Explorer
    status: str  # "finished", "reached_error", "diverged" or "blind"
    message: str
    steps: int
    seconds: float
    rmse: float | None
    estimated_error: float
    coverage: float | None
    steps_outside_limits: int
    scores: list[Score]
    overruns: int = 0  # steps that came too late for the `period`
    episode_ends: int = 0  # how often the plant restarted by itself

    def __repr__(self) -> str:
        figures = {"rmse": self.rmse, "estimated_error": self.estimated_error}
        figures |= {"coverage": self.coverage, "seconds": self.seconds}
        parts = [repr(self.status), *([repr(self.message)] if self.message else [])]
        parts += [f"steps={self.steps}"]
        parts += [f"{name}={value:.3g}" for name, value in figures.items() if value is not None]
        return f"Result({', '.join(parts)}, steps_outside_limits={self.steps_outside_limits})"


def execute(
    experiment: Experiment,
    folder: Path | None = None,
    resume: bool = False,
    on_step: OnStep | None = None,
    patience: float = 0,
) -> Result:
    """`patience` is how many seconds to wait for another process to leave the folder."""
    store = None if folder is None else RunFolder(folder)
    with signals.unwinding(then_die=True), ExitStack() as stack:
        # A rig must not be opened while another process drives it. A new folder waits for the
        # checks, though, so that bad input leaves nothing behind.
        early = store is not None and store.holds_run() and isinstance(experiment.system, Named)
        if store is not None and early:
            stack.enter_context(store.claimed(experiment.to_dict(), resume, patience))
        opened = stack.enter_context(ExitStack())
        opened.callback(_switch_off, plant := experiment.plant())
        experiment.check(plant)
        run = _Run(experiment, plant, on_step, opened, folder, resume)
        if store is None:
            return run.complete()
        if not early:
            stack.enter_context(store.claimed(experiment.to_dict(), resume, patience))
        run.attach(store)
        try:
            return run.complete()
        except BaseException as error:
            run.record_stop(store, error)
            raise


def _switch_off(plant: Plant) -> None:
    with signals.uninterrupted():
        vars(plant).pop("_await_tick", None)
        plant.close()


class _Run:
    def __init__(
        self,
        experiment: Experiment,
        plant: Plant,
        on_step: OnStep | None,
        opened: ExitStack,
        folder: Path | None,
        resume: bool,
    ) -> None:
        self._experiment, self._plant, self._on_step = experiment, plant, on_step
        self._opened, self._settings = opened, experiment.settings_for(plant)
        self._clock = None if experiment.period is None else Clock(experiment.period)
        self._problem = experiment.problem_of(plant)
        self._stored = None  # the run itself if it is resumed, or else what it starts from
        if resume and folder is not None and (folder / files.CHECKPOINT).exists():
            self._stored = Stored.at(folder)
        elif experiment.start_from is not None:
            self._stored = Stored.at(Path(experiment.start_from))
        if self._stored is not None and experiment.start_from is not None:
            self._stored.check_period(experiment.period)
            self._problem, self._settings = self._stored.adopted(self._problem, self._settings)
        longest = plant.claim_for_run(self._problem, self._clock, folder)
        if longest < (self._settings.deadline or np.inf):
            self._settings = replace(self._settings, deadline=longest)
        self._driver_type = driver_for(plant)
        self._track = Track(**experiment.track_options) if experiment.track else None
        self._explored: int | None = None  # the steps before tracking began, once it has
        self._episode_ends: Counter[str] = Counter()
        self._steps = experiment.steps or plant.steps
        self._period = plant.period or experiment.period  # a simulation may be paced otherwise
        self._explorer = Explorer(
            self._problem,
            experiment.strategy,
            experiment.seed,
            period=self._period,
            **vars(self._settings),
        )
        self._store: RunFolder | None = None
        self._board = Scoreboard(plant, self._problem.settled())
        self._ending: tuple[str, str] | None = None
        self._log_breaks: list[str] = []
        self._done = 0

    def attach(self, store: RunFolder) -> None:
        """Record to the folder, after taking up whatever it already holds."""
        self._store, experiment = store, self._experiment
        self._board.store = store
        if not any((store.path / name).exists() for name in [files.CHECKPOINT, files.JOURNAL]):
            return
        summary = store.summary()
        if self._stored is not None and self._stored.switched_at:
            self._explored = int(
                self._is_own(self._stored.sources)[: self._stored.switched_at].sum()
            )
        if not self._plant.repeatable:  # or else they are counted again
            self._episode_ends.update(summary.get("episode_ends_by_reason", {}))
        self._explorer = Explorer.load(
            store.path,
            self._problem.prior,
            strategy=experiment.strategy if self._explored is None else self._track,
            **{kind: getattr(self._settings, kind) for kind in COMPONENTS},
            constraints=self._problem.constraints,
            period=self._period,
            fallback=law if is_controller(law := self._settings.fallback) else None,
        )
        if self._explorer.folder is None:
            raise LocalTorchError(f"something else is recording to {store.path}")
        stored, ours = (
            p.to_dict() | {"names": None} for p in (self._explorer.problem, self._problem)
        )
        if stored != as_begun(ours, stored):
            raise LocalTorchError(f"the plant's problem has changed since {store.path} was begun")
        self._done = int(self._is_own(self._explorer.sources).sum())
        self._log_breaks = summary.get("log_breaks", [])
        self._board.take_up(store, self._done)
        if self._clock is not None:
            self._clock.overruns = summary.get("overruns", 0)
        if (
            summary["status"] in ENDED
            and summary["status"] != "blind"
            and summary["steps"] == self._done
        ):
            self._ending = summary["status"], summary["message"]

    def _is_own(self, sources: list[str]) -> Array:
        """Per transition, whether it is one of the run's steps. An operator's are not."""
        return ~np.isin(sources, self._driver_type.foreign_sources)

    def complete(self) -> Result:
        if self._store is None or not (self._store.path / files.CHECKPOINT).exists():
            self._begin()
        with self._explorer, closing(self._board):
            try:
                with self._opened:  # the plant is not left on while the results are worked out
                    status, message = self._ending or self._drive()
            except PlantError as error:
                status, message = "diverged", f"after {self._done} steps: {error}"
            except LinkLost as error:
                status, message = "blind", str(error)
            self._board.score(self._done, self._explorer.model)
        return self._finish(status, message)

    def _begin(self) -> None:
        if self._stored is not None:
            self._stored.tell(self._explorer)
            self._compare_periods(self._stored.period, self._experiment.start_from)
        log = self._experiment.log
        if isinstance(log, dict):
            from local_torch.logs.reader import read_log  # pandas is slow to import

            log = read_log(**log)
        if isinstance(log, Log) and not self._problem.intermittent:
            log = log.without_blanks()
        if log is not None:
            self._compare_periods(getattr(log, "period", None), "the log")
            self._explorer.tell_many(log.x, log.u, log.x_next, getattr(log, "continues", None))
            self._log_breaks = log.breaks
        if self._store is not None:
            self._store.write_summary(self._summary("unfinished", ""))
            self._explorer.record_to(self._store.path)

    def _compare_periods(self, theirs: float | None, source: str | None) -> None:
        if theirs and (ours := self._experiment.period) and not are_same_periods(theirs, ours):
            warnings.warn(
                f"{source} has a period of {theirs:g}, in the unit of its times, and this run one "
                f"of {ours:g} s; a model holds only at the period of its data",
                DataWarning,
                stacklevel=2,
            )

    def _drive(self) -> tuple[str, str]:
        driver = self._driver_type(self._plant, self._explorer, self._experiment.seed, self._clock)
        driver.episode_ends = self._episode_ends
        driver.start(self._done)
        if self._store is not None and (self._store.path / files.TRACEBACK).exists():
            (self._store.path / files.TRACEBACK).unlink()
            self._store.mark("unfinished", "")
        status = "finished"
        if self._explored is None:
            status = self._go_on(driver, self._steps, self._steps + self._experiment.tracked_steps)
        if self._track is not None and status != "blind":
            if self._explored is None:
                self._explored = self._done
                self._explorer.switch(self._track)
            end = self._explored + self._experiment.tracked_steps
            status = self._go_on(driver, end, end)
        if not (failed := self._failed_sensors()):
            return status, ""
        return "blind", f"the sensor of {', '.join(failed)} has failed, and has not come back"

    def _failed_sensors(self, for_steps: int = 1) -> list[str]:
        health = self._explorer.loop.progress.history.data.health[-for_steps:]
        has_failed = (health == Health.FAILED).sum(0) == for_steps
        return [self._problem.labels[output] for output in np.flatnonzero(has_failed)]

    def _go_on(self, driver: Driver, end: int, total: int) -> str:
        while self._done < end:
            if self._done % self._experiment.score_every == 0:
                self._score()
                if self._explored is None and self._reached_error():
                    return "reached_error"
            signals.raise_if_signalled()
            driver.advance(self._done)
            self._done += 1
            if self._on_step is not None:
                self._on_step(self._done, total, next(reversed(self._board.scores), None))
            if self._failed_sensors(for_steps=_LONGEST_BLIND):
                return "blind"
        return "finished"

    def _score(self) -> None:
        if self._explorer.settings.deadline is None:
            self._board.score(self._done, self._explorer.model)
        else:
            self._board.score_aside(self._done, self._explorer.loop.model_for_another_thread())

    def _reached_error(self) -> bool:
        """Twice in a row, since a young model can be sure of itself by luck; never unexcited."""
        wanted = self._experiment.stop_at_error
        latest = [score.estimated_error for score in self._board.scores[-2:] if score.step]
        if wanted is None or len(latest) < 2 or max(latest) > wanted:
            return False
        return (
            not self._experiment.settings.robust
            or unexcited_directions(self._board.model.learnt) is None
        )

    def record_stop(self, store: RunFolder, error: BaseException) -> None:
        if self._ending is not None:
            return
        figures = self._progress()
        if isinstance(error, Exception):
            store.fail(f"{type(error).__name__}: {error}", traceback.format_exc(), **figures)
        else:
            store.mark("unfinished", "interrupted", **figures)

    def _progress(self) -> dict[str, Any]:
        paced = {} if self._clock is None else {"overruns": self._clock.overruns}
        ends = {"episode_ends_by_reason": dict(self._episode_ends)} if self._episode_ends else {}
        return {"steps": self._done, "seconds": self._board.seconds} | paced | ends

    def _summary(self, status: str, message: str) -> dict[str, Any]:
        return {
            "status": status,
            "message": message,
            "rmse": None,
            **self._progress(),
            "logged_steps": len(self._explorer.transitions[0]) - self._done,
            "log_breaks": self._log_breaks,
            "names": self._problem.labels,
            "problem": self._problem.to_dict(),
        }

    def _notes(self) -> list[str]:
        """What must not pass for a plain end."""
        notes = [plan.warning for plan in self._explorer.plans if plan.warning][-1:]
        if notes and not any(plan.warning for plan in self._explorer.plans[-3:]):
            notes = []  # it was a young model's mistake, or the load has gone
        if ends := self._episode_ends:
            reasons = ", ".join(f"{count} {reason}" for reason, count in ends.items())
            notes.append(f"{self._driver_type.interruption} {ends.total()} time(s) ({reasons})")
        return notes

    def _finish(self, status: str, message: str) -> Result:
        explorer, last = self._explorer, self._board.scores[-1]
        scorer = self._board.scorer_of(explorer.model.problem)
        is_own = self._is_own(explorer.sources)
        truth = self._plant.true_outputs if isinstance(self._plant, Rig) else []
        outside = limit_figures(explorer, is_own, truth if len(truth) == is_own.sum() else [])
        if self._ending is not None and self._store is not None:  # the plant was not driven again
            stored = self._store.summary()
            outside = {key: stored.get(key, value) for key, value in outside.items()}
            self._episode_ends = Counter(stored.get("episode_ends_by_reason", {}))
        elif notes := self._notes():
            message = "; ".join(filter(None, [message, *notes]))
        result = Result(
            explorer,
            status,
            message,
            self._done,
            last.seconds,
            last.rmse,
            last.estimated_error,
            None if scorer is None else scorer.coverage(explorer.model),
            outside["steps_outside_limits"],
            self._board.scores,
            self._progress().get("overruns", 0),
            self._episode_ends.total(),
        )
        if self._store is not None:
            self._write(self._store, result, outside)
        return result

    def _write(self, store: RunFolder, result: Result, outside: dict[str, Any]) -> None:
        model, plans = self._explorer.model, self._explorer.plans
        columns = point_columns(self._problem.output_dim, self._problem.input_dim)
        store.write_plans(
            plans, point_columns(model.problem.regressors.size, self._problem.input_dim)
        )
        if (scorer := self._board.scorer_of(model.problem)) is not None:
            error = np.sqrt(np.mean(scorer.errors(model) ** 2, axis=1))
            rows = np.c_[scorer.points, error].tolist()
            files.write_table(store.path / files.ERRORS, [*columns, "error"], rows)
        figures = {
            key: value for key, value in vars(result).items() if key not in ("explorer", "scores")
        }
        counts = {
            "failed_fits": model.fit.failures,
            "risky_plans": sum(not plan.safe for plan in plans),
            "late_plans": sum(plan.late for plan in plans),
            "doubted_readings": sum(plan.doubted for plan in plans),
            "failed_plans": sum(plan.failure is not None for plan in plans),
            "sources": dict(Counter(self._explorer.sources)),
            "depends_on_timing": self._explorer.settings.deadline is not None,
        }
        figures["findings"] = [finding.to_dict() for finding in self._explorer.findings]
        figures |= tracking_figures(self._explorer) | outside
        if model.problem.searched:
            figures |= {"lags": model.lags, "delay": model.delay.tolist(), "every": model.every}
            figures["structure"] = Structure(model.learnt, model.every).sentence()
        if model.sensor_std.any():
            figures["sensor_std"] = model.sensor_std.tolist()
        if model.prior_parameters:
            figures["prior_parameters"] = model.prior_report()
        store.write_summary(self._summary(result.status, result.message) | figures | counts)
