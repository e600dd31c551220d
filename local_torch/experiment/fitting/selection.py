"""Chooses how to model a log, by free runs over parts of it that the model is not shown.

Each candidate is trained once. Each quarter of the log is then left out of its posterior in turn,
and predicted. That scores it on every row at the cost of one fit, and the model that is kept is
the very one that was scored. Bad readings are found once, beforehand, and no candidate sees them.
"""

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from local_torch.checks import Array
from local_torch.errors import FitWarning, LocalTorchError
from local_torch.experiment.fitting.baselines import least_squares
from local_torch.experiment.fitting.choice import Choice
from local_torch.experiment.fitting.free_run import misses
from local_torch.experiment.fitting.vetting import problem_around, with_readings_mended
from local_torch.explorer import Explorer
from local_torch.logs.log import Log
from local_torch.model.model import Model
from local_torch.problem.problem import MAX_MODEL_STATE
from local_torch.settings import Settings

USUAL_START = 10
_FOLDS = 4
_KERNELS = ("smooth", "linear", Settings.kernel)
_LAGS, _FIRST_LAGS = (1, 2, 4, 6, 10), 4
_BETWEEN = {2: [3], 4: [3], 6: [8], 10: [8]}
_LONGEST_DELAY = 30
_ROWS_PER_FEATURE = 6
# Candidates are compared on so many rows and points; only the best get all that are allowed.
_TRIAL_ROWS, _TRIAL_POINTS = 2000, 400
# A candidate must be better by these shares to be worth more lags, a curved model, or inputs from
# the next row, which in a closed loop would give the readings away.
_PER_LAG, _CURVED, _OWN_INPUT = 0.005, 0.05, 0.05
_CLOSE = 1.3

OnTrial = Callable[[Choice, float], None]


@dataclass(frozen=True)
class Wishes:
    """What the user has fixed. None leaves it to be chosen."""

    lags: int | None = None
    delay: Any = None
    own_input: bool | None = None
    start: int | None = None
    angles: Sequence[int] = ()
    settings: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Trial:
    choice: Choice
    error: float  # the free runs' RMSE, as a share of each output's standard deviation
    explorer: Explorer

    @property
    def rank(self) -> float:
        choice = self.choice
        cost = _PER_LAG * choice.lags + _CURVED * (choice.kernel != "linear")
        return self.error * (1 + cost + _OWN_INPUT * choice.own_input)


class Selection:
    def __init__(self, log: Log, wishes: Wishes, on_trial: OnTrial) -> None:
        self._whole, self._wishes, self._on_trial = log, wishes, on_trial
        self._is_robust = wishes.settings.get("robust")
        if self._is_robust is not False:
            log = with_readings_mended(log, wishes.angles)
        self._log = self.believed = log
        self.declined: Trial | None = None  # the robust model, if it ran worse
        self._is_long = len(log.x) > 2 * _TRIAL_ROWS
        size = (_TRIAL_ROWS if self._is_long else len(log.x)) // _FOLDS
        firsts = np.linspace(0, len(log.x) - size, _FOLDS).astype(int)
        self._folds = [log.rows[first : first + size] for first in firsts]
        self._sample = log.at_rows(np.concatenate(self._folds)) if self._is_long else log
        self._spread = np.where(log.x.std(0) > 0, log.x.std(0), np.inf)
        # No candidate may need more readings than the free runs begin with.
        longest = int(self._sample.depths.max()) + 1
        self._start = wishes.start or min(USUAL_START + _LONGEST_DELAY, max(longest // 4, 1))
        self._delay = self._likely_delay() if wishes.delay is None else wishes.delay
        needed = (wishes.lags or 1) + int(np.max(self._delay))
        if wishes.start is None:
            self._start = max(min(self._start, USUAL_START + int(np.max(self._delay))), needed)
        if needed > self._start or longest < self._start:
            available = f"start is {self._start}"
            if needed <= self._start:
                available = f"the log's longest stretch without a break has {longest} transitions"
            raise LocalTorchError(
                f"a free run needs {max(needed, self._start)} rows to begin, but {available}"
            )
        self.trials: list[Trial] = []

    def best(self) -> Trial:
        """It has learnt the whole log."""
        trusting = self._best_trusting()
        has_all = len(trusting.explorer.model) == len(self._whole.x) and not self._is_long
        if self._is_robust is False and has_all:
            return trusting
        last = self._try(replace(trusting.choice, robust=self._is_robust is not False), self._whole)
        if self._is_robust is not None or last.error <= (1 + _CURVED) * trusting.error:
            return last
        # A model that has learnt a stop may well run better than one that has set it aside.
        plain = self._try(trusting.choice, self._whole)
        if last.error <= (1 + _CURVED) * plain.error:
            return last
        self.declined = last
        return plain

    def _best_trusting(self) -> Trial:
        """One thing after the other, each with the best so far."""
        wishes, settings = self._wishes, self._wishes.settings
        budget = settings.get("max_points", Settings.max_points)
        is_fixed = "kernel" in settings or "gp" in settings
        kernels = [settings.get("kernel", Settings.kernel)] if is_fixed else _KERNELS
        # White noise is several times quicker to fit, so the sensors' turn comes last.
        rough = kernels[0], settings.get("sensor_std", 0), min(budget, _TRIAL_POINTS)
        first = Choice(wishes.lags or 1, self._delay, bool(wishes.own_input), *rough)
        for longer in self._with_lags(first, range(2, _FIRST_LAGS + 1)):
            first = longer if self._is_possible(longer) and longer.delay == first.delay else first
        self._try(first, self._sample)
        timed = self._best_after(self._timings(first))
        for kernel in kernels:
            self._best_after(self._with_lags(replace(timed, kernel=kernel), _LAGS))
        leader = self._leaders()[0].choice
        self._best_after(
            self._timings(self._best_after(self._with_lags(leader, _BETWEEN.get(leader.lags, []))))
        )
        if "sensor_std" not in settings:
            self._try_noisy_sensors()

        leaders = self._leaders()
        if len(self._log.x) <= first.max_points or (
            budget == first.max_points and not self._is_long
        ):
            return leaders[0]
        # More points may turn a close race between kernels.
        close = [trial for trial in leaders if trial.rank <= _CLOSE * leaders[0].rank]
        finals = [self._try(replace(t.choice, max_points=budget), self._log) for t in close]
        if self._is_long and all(final.rank > _CLOSE * leaders[0].rank for final in finals):
            finals.append(self._try(leaders[0].choice, self._log))
        return min(finals if self._is_long else [*finals, leaders[0]], key=lambda t: t.rank)

    def _try_noisy_sensors(self) -> None:
        """Once their noise is modelled, fewer lags may do."""
        for leader in self._leaders()[:2]:
            noisy = self._try(replace(leader.choice, sensor_std="auto"), self._sample)
            if noisy.explorer.model.sensor_std.any():
                fewer = [lags for lags in (1, 2, 3) if lags < leader.choice.lags]
                self._best_after(self._with_lags(noisy.choice, fewer))

    def _leaders(self) -> list[Trial]:
        """The best trial of each kernel, the best first."""
        leaders: dict[str, Trial] = {}
        for trial in sorted(self.trials, key=lambda trial: trial.rank):
            leaders.setdefault(trial.choice.kernel_name, trial)
        return list(leaders.values())

    def _best_after(self, choices: Iterable[Choice]) -> Choice:
        for choice in choices:
            if self._is_possible(choice) and all(choice != trial.choice for trial in self.trials):
                self._try(choice, self._sample)
        return self._leaders()[0].choice

    def _with_lags(self, choice: Choice, options: Iterable[int]) -> list[Choice]:
        """A delay that is not the user's gives way, since lags can stand in for it."""
        if self._wishes.lags is not None:
            return [choice]
        if self._wishes.delay is not None:
            return [replace(choice, lags=lags) for lags in options]
        room = {lags: max(self._start - lags, 0) for lags in options}
        return [replace(choice, lags=n, delay=min(choice.delay, most)) for n, most in room.items()]

    def _timings(self, choice: Choice) -> list[Choice]:
        """With the inputs a step earlier or later, or not late at all."""
        wishes = self._wishes
        if wishes.delay is not None:
            return [replace(choice, own_input=True)] if wishes.own_input is None else []
        now, earliest = choice.delay - choice.own_input, 0 if wishes.own_input is False else -1
        offsets = sorted({max(offset, earliest) for offset in (now - 1, now + 1, 0, -1)})
        if wishes.own_input:
            return [replace(choice, delay=offset + 1) for offset in offsets]
        return [replace(choice, delay=max(offset, 0), own_input=offset < 0) for offset in offsets]

    def _is_possible(self, choice: Choice) -> bool:
        outputs, inputs = self._log.x.shape[1], self._log.u.shape[1]
        features = choice.lags * (outputs + inputs)
        size = features - inputs + np.broadcast_to(choice.delay, inputs).sum()
        has_rows = self._wishes.lags or features * _ROWS_PER_FEATURE <= len(self._sample.x)
        return bool(choice.readings <= self._start and size <= MAX_MODEL_STATE and has_rows)

    def _likely_delay(self) -> int:
        """The one at which a linear model predicts best one step ahead, on the same rows."""
        log, lags = self._sample, min(self._wishes.lags or 2, self._start)
        room = MAX_MODEL_STATE - (self._wishes.lags or _FIRST_LAGS) * (
            log.x.shape[1] + log.u.shape[1]
        )
        longest = min(_LONGEST_DELAY, self._start - lags, room // log.u.shape[1])
        scored, errors = log.depths >= lags - 1 + longest, []
        if longest < 1 or scored.sum() < 2 * _ROWS_PER_FEATURE:
            return 0
        for delay in range(longest + 1):
            problem = problem_around(log, angles=self._wishes.angles, lags=lags, delay=delay)
            points = problem.regressors.points(np.c_[log.x, log.u], log.depths)[scored]
            following = least_squares(problem, log).step(points)[:, : problem.output_dim]
            errors.append(self._relative(problem.difference(following, log.x_next[scored])))
        # The shortest that is as good as any, since a plant that ignores its inputs has no best.
        return int(np.argmax(np.array(errors) <= (1 + 2 / scored.sum()) * min(errors)))

    def _relative(self, errors: Array) -> float:
        with np.errstate(all="ignore"):
            value = np.sqrt(np.mean((errors / self._spread) ** 2)) if len(errors) else np.inf
        return float(value) if np.isfinite(value) else np.inf

    def _try(self, choice: Choice, log: Log) -> Trial:
        with warnings.catch_warnings(
            action="ignore", category=FitWarning
        ):  # the score will show it
            explorer = choice.explorer(log, self._wishes.angles, self._wishes.settings)
        learnt, aligned, errors = choice.aligned(log).rows, choice.aligned(self._log), []
        # Of a long log, all the folds together are only a small part.
        groups = (
            [self._folds]
            if self._is_long and log is not self._sample
            else [[fold] for fold in self._folds]
        )
        for folds in groups:
            model = Model(explorer.model.learnt.without(np.isin(learnt, np.concatenate(folds))))
            for fold in folds:
                lead_in = 0 if self._is_long else self._start - 1
                rows = np.arange(fold[0] - lead_in, fold[-1] + 1)
                errors.append(misses(model, aligned.at_rows(rows), self._start))
        self.trials.append(Trial(choice, self._relative(np.concatenate(errors)), explorer))
        self._on_trial(choice, self.trials[-1].error)
        return self.trials[-1]
