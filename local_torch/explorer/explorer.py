"""Ask and tell: holds the data, the model and the current plan."""

import itertools
import os
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from local_torch.checks import Array, as_rows, as_vector, whole
from local_torch.errors import LocalTorchError, RiskWarning
from local_torch.explorer.background import Background
from local_torch.explorer.course import Course, PlanRecord
from local_torch.explorer.planner import Planner, Request
from local_torch.explorer.progress import Progress
from local_torch.explorer.setup import Setup
from local_torch.model.learner import Learner
from local_torch.model.model import Model
from local_torch.problem import Problem
from local_torch.settings import Settings
from local_torch.storage.checkpoint import read_checkpoint, write_checkpoint
from local_torch.storage.files import CHECKPOINT, JOURNAL
from local_torch.storage.journal import Entries, read_journal
from local_torch.storage.recorder import Recorder, refuse_existing
from local_torch.strategies.naming import as_strategy

PathLike = str | os.PathLike[str]


class Explorer:
    """Chooses the inputs that teach most about `problem.region`, and learns from the results.

    Args:
        strategy: a name or a `Strategy` object.
        folder: if given, every transition is stored there as it is told; see `record_to`.
        settings: `horizon`, `kernel`, `background` and the others in docs/configuration.md.

    A call that is refused leaves the explorer as it was.
    """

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
        self.problem, self.strategy = problem, as_strategy(strategy)
        self.settings = Settings.from_keywords(settings)
        self._setup = Setup(problem, strategy, self.settings, whole("seed", seed, 0))
        self._learner = Learner(problem, self.settings)
        self._planner = Planner(problem, self.strategy, self.settings, self._setup.seed)
        self._background = Background(self._planner)
        self._progress = Progress.initial(self._learner)
        self._recorder: Recorder | None = None
        if folder is not None:
            self.record_to(folder)

    def ask(self, x: Any) -> Array:
        """The input to apply in state `x`. Asking again before telling skips nothing."""
        state = as_vector("x", x, self.problem.state_dim)
        progress, asked_before = self._progress, self._progress.asked_at
        reason = self._reason_to_plan(state)
        course = progress.course
        if reason is not None or course is None:
            course = self._adopt(self._next_course(state, reason or "start"))
        progress.asked_at = state
        if reason is not None and asked_before is not None:
            self._checkpoint()  # the journal cannot tell that there was a second plan
        wanted = course.inputs[len(progress.history) - course.record.step]
        return self.problem.admissible(wanted, progress.previous_input)

    def tell(self, x: Any, u: Any, x_next: Any) -> None:
        """Learn that the input `u`, as really applied, took the plant from `x` to `x_next`."""
        state = as_vector("x", x, self.problem.state_dim)
        applied = as_vector("u", u, self.problem.input_dim)
        following = as_vector("x_next", x_next, self.problem.state_dim)
        progress, asked_at = self._progress, self._progress.asked_at
        source = "told" if asked_at is None else "asked"
        self._learn(Entries([source], np.r_[state, applied][None], following[None]))
        progress.previous_input = applied
        if asked_at is not None and not np.array_equal(asked_at, state):
            self._checkpoint()  # the journal does not hold the state that was asked about
        elif self._recorder is not None:
            self._recorder.checkpoint_if_due(self._to_dict)

    def tell_many(self, x: Any, u: Any, x_next: Any) -> None:
        """Learn from recorded transitions, one per row, with a single fit."""
        states = as_rows("x", x, self.problem.state_dim)
        inputs = as_rows("u", u, self.problem.input_dim)
        following = as_rows("x_next", x_next, self.problem.state_dim)
        if not len(states) == len(inputs) == len(following):
            counts = f"{len(states)}, {len(inputs)} and {len(following)}"
            raise LocalTorchError(f"x, u and x_next must have as many rows, got {counts}")
        if len(states):
            before, history = self.model, self._progress.history
            self._learn(Entries(["log"] * len(states), np.hstack([states, inputs]), following))
            self._progress.model = before.updated(history.points, history.targets, refit_once=True)
            self._checkpoint()

    def reset(self) -> None:
        """Say that the plant was reset. The current plan is dropped; what was learnt stays."""
        self._end_course()
        self._progress.asked_at = None
        self._checkpoint()

    @property
    def model(self) -> Model:
        """The model of all transitions so far. It is a snapshot: read it again after `tell`."""
        progress = self._progress
        progress.model = progress.model.updated(progress.history.points, progress.history.targets)
        return progress.model

    @property
    def transitions(self) -> tuple[Array, Array, Array]:
        """Copies of all `x`, `u` and `x_next`, one row per transition."""
        history = self._progress.history
        x, u = np.split(history.points.copy(), [self.problem.state_dim], axis=1)
        return x, u, history.next_states.copy()

    @property
    def plans(self) -> list[PlanRecord]:
        """A record of every plan, the current one included."""
        return self._progress.records + self._current_record()

    def record_to(self, folder: PathLike) -> None:
        """From now on, put each transition on disk before `tell` returns."""
        refuse_existing(Path(folder))
        self._recorder = Recorder(Path(folder), self._to_dict(), self._progress.history.entries())

    def save(self, path: PathLike) -> None:
        """Write a checkpoint atomically."""
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        write_checkpoint(Path(path), self._to_dict())

    @classmethod
    def load(
        cls,
        path: PathLike,
        prior: Any = None,
        *,
        strategy: Any = None,
        kernel: Any = None,
        acquisition: Any = None,
    ) -> Self:
        """Continue from a checkpoint file, or from a folder, which is then recorded to again.

        Files hold no code, so pass again whichever of the other arguments were your own.
        """
        path = Path(path)
        file = path / CHECKPOINT if path.is_dir() else path
        stored = read_checkpoint(file)
        given = {"prior": prior, "strategy": strategy, "kernel": kernel, "acquisition": acquisition}
        try:
            setup = Setup.from_dict(stored["setup"], given)
            explorer = cls(setup.problem, setup.strategy, setup.seed, **vars(setup.settings))
            explorer._progress = Progress.from_dict(stored["progress"], explorer._learner)
        except (KeyError, TypeError, AttributeError) as error:
            raise LocalTorchError(f"{file} is damaged: {type(error).__name__}: {error}") from None
        explorer._plan_ahead()
        if file.name == CHECKPOINT and file.with_name(JOURNAL).exists():
            explorer._replay(file.with_name(JOURNAL))
        if path.is_dir():
            entries = explorer._progress.history.entries()
            explorer._recorder = Recorder(path, explorer._to_dict(), entries)
        return explorer

    def close(self) -> None:
        """Stop the background worker, and bring the folder's checkpoint up to date."""
        self._checkpoint()
        self._background.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        # An interrupt may have come in the middle of an update; the journal is whole anyway.
        if error_type is None:
            self._checkpoint()
        self._background.close()

    def _reason_to_plan(self, state: Array) -> str | None:
        course, history = self._progress.course, self._progress.history
        if course is None:
            return "start"
        applied = len(history) - course.record.step
        if not course.expects(state, applied):
            return "surprise"
        if course.tolerance is not None and applied:
            # A young model expects little, but a jump between two steps shows all the same.
            jump = np.abs(self.problem.difference(state, history.next_states[-1]))
            threshold = self.settings.replan_threshold
            if threshold is not None and (jump > threshold * course.model.noise_std).any():
                return "surprise"
        return "scheduled" if applied == course.length else None

    def _next_course(self, state: Array, reason: str) -> Course:
        progress, current = self._progress, self._progress.course
        ahead = self._background.collect()
        if ahead is not None and len(ahead.model) > len(progress.model):
            progress.model = ahead.model
        if ahead is not None and reason == "scheduled":
            if ahead.expects(state, 0):
                return replace(ahead, state=state)
            reason = "surprise"
        history, rest, after_warmup = progress.history, None, False
        if current is not None:
            rest = current.inputs[len(history) - current.record.step :]
            after_warmup = current.record.step < self.settings.warmup
        snapshot = progress.model, history.points, history.targets
        request = Request(*snapshot, state, progress.previous_input, rest, reason)
        return self._planner.plan(request, after_warmup)

    def _adopt(self, course: Course) -> Course:
        if not course.record.safe:
            warnings.warn(
                "no plan keeps the state within its limits at the requested probability; "
                "taking the least risky one (see `plans` for each such plan and its risk)",
                RiskWarning,
                stacklevel=3,
            )
        self._end_course()
        self._progress.course = course
        if len(course.model) > len(self._progress.model):
            self._progress.model = course.model
        self._plan_ahead()
        return course

    def _plan_ahead(self) -> None:
        course, history = self._progress.course, self._progress.history
        if course is not None and self._planner.plans_ahead(course):
            known = slice(course.record.step)
            committed, rest = np.split(course.inputs, [course.length])
            snapshot = course.model, history.points[known], history.targets[known]
            request = Request(*snapshot, course.state, committed[-1], rest, "scheduled", committed)
            self._background.start(request)

    def _current_record(self) -> list[PlanRecord]:
        course, history = self._progress.course, self._progress.history
        if course is None:
            return []
        return [self._planner.review(course, history.points[course.record.step :])]

    def _end_course(self) -> None:
        self._progress.records += self._current_record()
        self._progress.course = None

    def _learn(self, entries: Entries) -> None:
        targets = self._learner.targets(entries.points, entries.next_states)
        if self._recorder is not None:
            self._recorder.journal.append(entries)
        if entries.sources[0] != "asked":
            self._end_course()
        self._progress.history.append(entries, targets)
        self._progress.asked_at = None

    def _replay(self, journal: Path) -> None:
        """Repeat the calls that the journal holds beyond the checkpoint."""
        states, history = self.problem.state_dim, self._progress.history
        entries = read_journal(journal, states, self.problem.input_dim)
        shared = min(len(history), len(entries.points))
        if not np.array_equal(entries.points[:shared], history.points[:shared]):
            raise LocalTorchError(f"{journal} was edited, or belongs to another checkpoint")
        x, u = np.split(entries.points, [states], axis=1)
        steps = range(len(history), len(x))
        for source, group in itertools.groupby(steps, key=entries.sources.__getitem__):
            rows = list(group)
            if source == "log":
                self.tell_many(x[rows], u[rows], entries.next_states[rows])
                continue
            for row in rows:
                if source == "asked":
                    self.ask(x[row])
                self.tell(x[row], u[row], entries.next_states[row])

    def _to_dict(self) -> dict[str, Any]:
        return {"setup": self._setup.to_dict(), "progress": self._progress.to_dict()}

    def _checkpoint(self) -> None:
        if self._recorder is not None:
            self._recorder.checkpoint(self._to_dict())
