"""For a plant that is read too fast: a second explorer, whose step is several periods.

It is told the means of the readings and of the inputs over each of its steps, and its input is
held. The first explorer goes on recording every reading, and judging the sensors by it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from local_torch.checks import Array
from local_torch.diagnostics.findings import Finding, Naming
from local_torch.diagnostics.sampling import is_mostly_noise, next_readings, useful_step, variogram
from local_torch.estimation.health import Health
from local_torch.explorer.history import History
from local_torch.learning.learnt import Learnt
from local_torch.learning.proposal import PROOF, Proposal
from local_torch.problem import Problem
from local_torch.settings import is_controller
from local_torch.storage.journal import UNASKED, Entries
from local_torch.strategies.options import TrackOptions

_FEWEST_PERIODS = 4  # per step; with fewer, the model of the sensor noise copes
_STEPS_PER_LAG = 5  # that must be left in the slowest time constant


def periods_per_step(learnt: Learnt, steps: Array, proposal: Proposal) -> int:
    """As these transitions tell. An effect that noise has hidden may show in longer steps."""
    problem, dynamics, used = learnt.problem, learnt.dynamics, learnt.trusted[steps].used
    # A prior and a backup controller are made for one period.
    is_bound = problem.prior is not None or is_controller(learnt.learner.settings.fallback)
    readings = next_readings(used, problem.angles)
    if is_bound or len(problem.searched) < 2 or not is_mostly_noise(readings, used.linked):
        return 1
    # The steps of a plant without memory look like noise too, but the GPs explain them.
    unexplained = dynamics.noise_std**2 + dynamics.sensor_std**2
    has_shown = (2 * unexplained < variogram(readings, used.linked, 1)).any()
    if not (has_shown or proposal.best is None or (proposal.best.evidence > PROOF).any()):
        return _FEWEST_PERIODS
    slopes = dynamics.jacobian(used.points.mean(0, keepdims=True))[0, :, : problem.regressors.size]
    decay = max(1 - np.abs(np.linalg.eigvals(slopes)).max(), 1e-9)
    every = min(useful_step(readings, used.linked), int(1 / (_STEPS_PER_LAG * decay)))
    return every if every >= _FEWEST_PERIODS else 1


def thinned_problem(problem: Problem, every: int) -> Problem:
    """An input may ramp over half of a step."""
    change = problem.max_input_change
    holds = {index: -(-steps // every) for index, steps in (problem.min_hold or {}).items()}
    return replace(
        problem,
        max_input_change=None if change is None else change * every / 2,
        min_hold=holds or None,
    )


def thinned_strategy(strategy: Any, every: int, problem: Problem) -> Any:
    """A reference keeps its pace, and its last row."""
    if not isinstance(strategy, TrackOptions) or len(strategy.for_problem(problem)[0]) == 1:
        return strategy
    rows = strategy.setpoint
    return replace(strategy, setpoint=[*rows[every - 1 :: every], rows[-1]])


@dataclass
class Course:
    """How far the transitions have been passed on. All steps are the first explorer's."""

    every: int
    seen: int = 0
    began: int = 0  # the step under way
    reading: Array | None = None  # the mean that it began with, unless it follows a break
    inputs: Array | None = None  # held until it ends
    source: str = "asked"
    starts: list[int] = field(default_factory=list)  # of those that have ended


@dataclass
class Thinned:
    explorer: Any  # an `Explorer`, whose module needs this one
    course: Course

    def input(self, history: History, reading: Array, forecast: Array | None) -> tuple[Array, str]:
        course = self.course
        if course.source == "safe" or not len(history.past(len(history), reading)):
            self._begin_anew(len(history))
        if course.inputs is None:
            if course.reading is None:
                course.reading = reading
            coming = None if forecast is None else forecast[:: course.every]
            course.inputs = self.explorer.ask(course.reading, coming)
            course.source = self.explorer._progress.asked.source
        return course.inputs, course.source

    def last_resort(self, forecast: Array | None) -> tuple[Array, str]:
        course = self.course
        if course.inputs is None or course.source != "safe":
            course.inputs, course.source = self.explorer._last_resort(forecast), "safe"
        return course.inputs, course.source

    def follow(self, history: History) -> None:
        course, data = self.course, history.data
        for step in range(course.seen, len(history)):
            course.seen = step + 1
            if Health.FAILED in data.health[step] or history.sources[step] in ("blind", "safe"):
                course.began, course.reading = step + 1, None
                self.explorer.reset()
                continue
            if not data.depths[step] and (course.began < step or course.inputs is None):
                self._begin_anew(step)
            if course.seen - course.began == course.every or self._has_crossed(history):
                self._end_step(history)

    def findings(self, naming: Naming) -> list[Finding]:
        """In the first explorer's steps."""
        slow, starts, every = self.explorer, np.array(self.course.starts), self.course.every
        rows = starts if naming.rows is None else naming.rows[starts]
        found = slow._findings(
            slow._progress.model, replace(naming, rows=rows, every=naming.every * every)
        )
        message = (
            "From one reading to the next the outputs move less than their noise, so the input is "
            f"now held for {every * slow._users_model(False).every} periods, a step of the model."
        )
        return [Finding("oversampled", [], message, is_mended=True)] + [
            replace(f, steps=(starts[f.steps, None] + np.arange(every)).ravel().tolist())
            for f in found
            if f.kind != "oversampled"
        ]

    def snapshot(self) -> Callable[[], dict[str, Any]]:
        course = vars(self.course) | {"starts": self.course.starts.copy()}
        stored = self.explorer._snapshot()
        return lambda: {"course": course, "explorer": stored()}

    def _begin_anew(self, step: int) -> None:
        course = self.course
        course.began, course.reading, course.inputs, course.source = step, None, None, "asked"
        self.explorer.reset()

    def _has_crossed(self, history: History) -> bool:
        """Whether two readings in a row, since one may be noise, have left the limits."""
        course, problem = self.course, self.explorer.problem
        if course.inputs is None or course.seen - course.began < 2:
            return False
        latest = history.data.next_states[course.seen - 2 : course.seen]
        is_outside = (problem.outside_limits(latest) > 0).all(0)
        return bool((is_outside & (problem.outside_limits(course.reading) == 0)).any())

    def _end_step(self, history: History) -> None:
        """One that was cut short is not learnt, and ends in its last reading."""
        course, problem = self.course, self.explorer.problem
        rows, readings = history.as_told(course.began, course.seen)
        is_spike = history.data.health[course.began : course.seen] == Health.SPIKE
        is_short = len(rows) < course.every
        believed = np.where(is_spike & ~is_spike.all(0), np.nan, readings)
        following = readings[-1] if is_short else problem.mean_reading(believed)
        first = rows[0, : problem.output_dim] if course.reading is None else course.reading
        inputs = rows[0] + (rows - rows[0]).mean(0)  # exact, if they were held
        sources = history.sources[course.began : course.seen]
        source = next((source for source in sources if source in UNASKED), sources[0])
        point = np.r_[first, inputs[problem.output_dim :]]
        entry = Entries.plain(source, point[None], following[None])
        self.explorer._record(replace(entry, skipped=np.array([is_short])), is_judged=is_short)
        course.starts.append(course.began)
        course.began, course.reading, course.inputs = course.seen, following, None
