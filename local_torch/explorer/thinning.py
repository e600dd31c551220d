"""For a plant that is read too fast: a second loop, whose step is several periods.

It is told the means of the readings and of the inputs over each of its steps, and its input is
held. The first loop goes on recording every reading, and judging the sensors by it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from local_torch.checks import Array
from local_torch.diagnostics.findings import Finding, Naming
from local_torch.diagnostics.sampling import is_mostly_noise, next_readings, useful_step, variogram
from local_torch.estimation.health import Health
from local_torch.explorer.history import History
from local_torch.learning.learnt import Learnt
from local_torch.learning.proposal import Proposal
from local_torch.problem import Problem
from local_torch.problem.bounds import beyond
from local_torch.problem.regions import Box
from local_torch.settings import is_controller
from local_torch.storage.journal import UNASKED, Entries
from local_torch.strategies.goals import per_input
from local_torch.strategies.options import ControllerOptions, MinimizeOptions, TrackOptions
from local_torch.thresholds import PROOF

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
    """An input may ramp over half of a step. A bound is the tightest around each step."""
    change, limits = problem.max_input_change, problem.limits
    holds = {index: -(-steps // every) for index, steps in (problem.min_hold or {}).items()}
    if limits is not None and limits.low.ndim > 1:
        limits = Box(*_tightest(np.stack([limits.low, limits.high], 1), every).swapaxes(0, 1))
    return replace(
        problem,
        max_input_change=None if change is None else change * every / 2,
        min_hold=holds or None,
        limits=limits,
        constraints=[c.with_ends(_tightest(c.ends, every)) for c in problem.constraints],
    )


def _tightest(ends: Array, every: int) -> Array:
    """Of (steps, 2, ...). Where a band has jumped, those at the step's own start."""
    if len(ends) == 1:
        return ends
    steps = np.arange(0, len(ends) + 2 * every, every)[:, None]
    low, high = np.moveaxis(
        ends[(steps + np.arange(-every, 2 * every)).clip(0, len(ends) - 1)], 2, 0
    )
    tightest = np.stack([low.max(1), high.min(1)], 1)
    has_room = tightest[:, :1] < tightest[:, 1:]
    return np.where(has_room, tightest, ends[steps[:, 0].clip(max=len(ends) - 1)])


def thinned_strategy(strategy: Any, every: int, problem: Problem) -> Any:
    """A controller's schedules keep their pace, and their last rows."""
    if not isinstance(strategy, ControllerOptions):
        return strategy

    def thinned(rows: Any) -> Array:
        rows = np.array(rows, dtype=float, ndmin=1)
        return rows if len(rows) == 1 else np.r_[rows[every - 1 :: every], rows[[-1] * 3]]

    changes: dict[str, Any] = {}
    if strategy.price is not None:
        changes["price"] = thinned(per_input("price", strategy.price, problem))
    if isinstance(strategy, TrackOptions):
        goal = strategy.for_problem(problem)
        low, high = thinned(goal.zone).swapaxes(0, 1)
        changes |= {
            "setpoint": {"low": low, "high": high},
            "outputs": list(range(problem.output_dim)),
        }
        changes |= {"weights": goal.weights, "input_target": thinned(goal.targets)}
    if isinstance(strategy, MinimizeOptions) and strategy.schedules:
        changes["schedules"] = {name: thinned(rows) for name, rows in strategy.schedules.items()}
    return replace(strategy, **changes)


@dataclass
class Thinning:
    """How far the transitions have been passed on. All steps are the first loop's."""

    every: int
    seen: int = 0
    began: int = 0  # the slow step under way
    reading: Array | None = None  # the mean that it began with, unless it follows a break
    inputs: Array | None = None  # held until it ends
    source: str = "asked"
    starts: list[int] = field(default_factory=list)  # of those that have ended

    def begin_anew(self, step: int) -> None:
        self.began, self.reading, self.inputs, self.source = step, None, None, "asked"

    def ended(self, history: History, problem: Problem, elapsed: int) -> Iterator[Entries | None]:
        """The slow steps that have ended since the last call, with None for a break."""
        data = history.data
        for step in range(self.seen, len(history)):
            self.seen = step + 1
            if Health.FAILED in data.health[step] or history.sources[step] in ("blind", "safe"):
                self.began, self.reading = step + 1, None
                yield None
                continue
            if not data.depths[step] and (self.began < step or self.inputs is None):
                self.begin_anew(step)
                yield None
            if self.seen - self.began == self.every or self._has_crossed(history, problem, elapsed):
                yield (entry := self._entry(history, problem))
                self.starts.append(self.began)
                self.began, self.reading, self.inputs = self.seen, entry.next_states[0], None

    def naming(self, naming: Naming) -> Naming:
        """For the slow loop's findings."""
        starts = np.array(self.starts)
        rows = starts if naming.rows is None else naming.rows[starts]
        return replace(naming, rows=rows, every=naming.every * self.every)

    def in_periods(self, found: list[Finding], held: int) -> list[Finding]:
        """Those findings in the first loop's steps. An input is `held` for so many periods."""
        starts, within = np.array(self.starts), np.arange(self.every)
        message = (
            "From one reading to the next the outputs move less than their noise, so the input is "
            f"now held for {held} periods, a step of the model."
        )
        return [Finding("oversampled", [], message, is_mended=True)] + [
            replace(finding, steps=(starts[finding.steps, None] + within).ravel().tolist())
            for finding in found
            if finding.kind != "oversampled"
        ]

    def _has_crossed(self, history: History, problem: Problem, elapsed: int) -> bool:
        """Whether two readings in a row, since one may be noise, have left the limits."""
        if self.inputs is None or self.reading is None or self.seen - self.began < 2:
            return False
        latest = history.data.next_states[self.seen - 2 : self.seen]
        rows = np.c_[np.r_[self.reading[None], latest], np.tile(self.inputs, (3, 1))]
        bounds = problem.bounds
        is_outside = np.abs(beyond(bounds.at(rows), bounds.ends_at(elapsed))) > 0
        return bool((is_outside[1:].all(0) & ~is_outside[0] & bounds.has_outputs).any())

    def _entry(self, history: History, problem: Problem) -> Entries:
        """A step that was cut short is not learnt, and ends in its last reading."""
        rows, readings = history.as_told(self.began, self.seen)
        is_spike = history.data.health[self.began : self.seen] == Health.SPIKE
        is_short = len(rows) < self.every
        believed = np.where(is_spike & ~is_spike.all(0), np.nan, readings)
        following = readings[-1] if is_short else problem.mean_reading(believed)
        first = rows[0, : problem.output_dim] if self.reading is None else self.reading
        inputs = rows[0] + (rows - rows[0]).mean(0)  # exact, if they were held
        sources = history.sources[self.began : self.seen]
        source = next((source for source in sources if source in UNASKED), sources[0])
        point = np.r_[first, inputs[problem.output_dim :]]
        entry = Entries.plain(source, point[None], following[None])
        return replace(entry, skipped=np.array([is_short]))
