"""Chooses how to model a log. Linear models propose the timing, and a few trials decide the rest.

Bad readings are found once, beforehand, and no candidate sees them.
"""

import itertools
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np

from local_torch.errors import LocalTorchError
from local_torch.experiment.fitting.baselines import least_squares
from local_torch.experiment.fitting.choice import Choice
from local_torch.experiment.fitting.gaps import usual_gap
from local_torch.experiment.fitting.timing import Timing
from local_torch.experiment.fitting.trials import CURVED, Folds, OnTrial, Trial, Wishes
from local_torch.experiment.fitting.vetting import (
    ANY_CAUSE,
    problem_around,
    set_aside,
    with_readings_mended,
)
from local_torch.logs.log import Log
from local_torch.problem.problem import MAX_MODEL_STATE, checked_delay
from local_torch.settings import Settings

_USUAL_START, _LONGEST_START = 10, 40
_READINGS_TO_START = 4
_KERNELS = ("smooth", "linear", Settings.kernel)
_FEW_LAGS, _MANY_LAGS, _MORE_LAGS = (2, 4), 10, (15, 20, 30)
_SHORT = 500  # rows
_ROWS_PER_FEATURE, _POINTS_PER_FEATURE = 6, 3
# Candidates are compared on so many points; only the best get all that are allowed.
_TRIAL_POINTS, _FEWEST_TRIAL_POINTS = 400, 150
_CLOSE = 1.3


def usual_start(log: Log) -> int:
    """The rows that a free run is given, unless its model needs more."""
    return min(max(_USUAL_START, _READINGS_TO_START * usual_gap(log)), _LONGEST_START)


class Selection:
    def __init__(self, log: Log, wishes: Wishes, on_trial: OnTrial) -> None:
        self._whole, self.wishes, self._on_trial = log, wishes, on_trial
        self._is_robust = wishes.settings.get("robust")
        self.believed = (
            log if self._is_robust is False else with_readings_mended(log, wishes.angles)
        )
        self.declined: Trial | None = None  # the robust model, if it ran worse
        self.trials: list[Trial] = []
        self._folds = Folds(self.believed, wishes)
        self._sample = self._folds.sample
        # No candidate may need more readings than the free runs begin with.
        longest = int(self._sample.depths.max()) + 1
        reach = wishes.start or min(_LONGEST_START, max(longest // 4, 1))
        aligned = self._sample.with_next_inputs() if wishes.own_input else self._sample
        self._timing = Timing(aligned, wishes.angles, reach)
        self.start, lags = reach, wishes.lags or 1
        latest = int(np.max(self._delay(lags, bool(wishes.own_input))))
        if wishes.start is None:
            wanted = max(usual_start(log) + latest, longest // 12)
            self.start = max(min(reach, wanted), lags + latest)
        if (needed := lags + latest) > self.start or longest < self.start:
            available = f"start is {self.start}"
            if needed <= self.start:
                available = f"the log's longest stretch without a break has {longest} transitions"
            raise LocalTorchError(
                f"a free run needs {max(needed, self.start)} rows to begin, but {available}"
            )

    @cached_property
    def first(self) -> Trial:
        """With the lags and the timing of the best linear model."""
        wishes, settings = self.wishes, self.wishes.settings
        # The work grows with the outputs, and about with the square of the points.
        points = max(_TRIAL_POINTS / self._sample.x.shape[1] ** 0.5, _FEWEST_TRIAL_POINTS)
        points *= usual_gap(self._sample)
        points = min(settings.get("max_points", Settings.max_points), round(points))
        # White noise is several times quicker to fit, so the sensors' turn comes last.
        rough = self._kernels[0], settings.get("sensor_std", 0), points
        choice = Choice(1, 0, bool(wishes.own_input), *rough)
        choice = replace(choice, coupled=settings.get("coupled", True))
        return self._try(self._with_lags(choice, self._timing.lags), self._sample)

    @cached_property
    def rough(self) -> Trial:
        """The better of `first` and one with many lags, which make up for the sensors' noise."""
        first = self.first.choice
        self._best_after([self._with_lags(first, max(first.lags, _MANY_LAGS))])
        return self._leaders()[0]

    @cached_property
    def best(self) -> Trial:
        """It has learnt the whole log."""
        finalists, is_robust = self._finalists(), self._is_robust is not False
        budget = self.wishes.settings.get("max_points", Settings.max_points)
        leader, choices = finalists[0], [replace(t.choice, max_points=budget) for t in finalists]
        has_all = len(leader.explorer.model) == len(self._whole.x) <= leader.choice.max_points
        if has_all and not is_robust:
            return leader
        # Far more data may turn a close race.
        if len(choices) > 1 and (self._folds.is_long or budget > Settings.max_points):
            leader = min((self._try(c, self.believed) for c in choices), key=lambda t: t.rank)
            if not is_robust:
                return leader
        choice = replace(leader.choice, max_points=budget)
        last = self._try(replace(choice, robust=is_robust), self._whole)
        if last.error <= (1 + CURVED) * leader.error:
            return last
        # A model that has learnt a stop may well run better than one that has set it aside.
        if self._is_robust is None and set_aside(last.explorer, ANY_CAUSE).any():
            plain = self._try(choice, self._whole)
            if last.error > (1 + CURVED) * plain.error:
                self.declined, last = last, plain
        if last.error > _CLOSE * leader.error and leader.choice.max_points != budget:
            fewer = replace(last.choice, max_points=leader.choice.max_points)
            last = min(last, self._try(fewer, self._whole), key=lambda trial: trial.error)
        return last

    @property
    def _kernels(self) -> list[object]:
        settings = self.wishes.settings
        is_fixed = "kernel" in settings or "gp" in settings
        return [settings.get("kernel", Settings.kernel)] if is_fixed else list(_KERNELS)

    def _finalists(self) -> list[Trial]:
        """One thing after the other, each with the best so far."""
        first = self.first.choice
        longest = self._with_lags(first, max(first.lags, _MANY_LAGS))
        choices = self._retimed(self.rough.choice)
        if self.wishes.delay is None and np.max(longest.delay) < longest.lags:
            choices.append(
                replace(longest, delay=0)
            )  # so many lags cover a delay that may be false
        leader = self._best_after(choices)
        if leader.lags == first.lags:
            between = (
                round((first.lags * longest.lags) ** 0.5) if first.lags < 6 else first.lags // 2
            )
            leader = self._best_after([self._with_lags(leader, between)])
        for kernel in self._kernels[1:]:
            self._best_after([replace(leader, kernel=kernel)])
        leader = self._best_after([])
        for lags in _MORE_LAGS if leader.lags >= _MANY_LAGS else []:
            before = self._leaders()[0]
            leader = self._best_after([self._lengthened(leader, lags)])
            if self._leaders()[0].rank > (1 - CURVED) * before.rank:
                break
        if "sensor_std" not in self.wishes.settings and not self.believed.intermittent:
            self._try_noisy_sensors(first.lags)
        self._try_uncoupled()
        leaders = self._leaders()
        # A linear model gains nothing from more points.
        curved = [trial for trial in leaders[1:] if trial.choice.kernel != "linear"]
        close = [trial for trial in curved if trial.rank <= _CLOSE * leaders[0].rank]
        return [leaders[0], *close[:1]]

    def _try_noisy_sensors(self, fewest: int) -> None:
        """Once their noise is modelled, the fewest lags may do, and a curve may show."""
        leaders = [replace(trial.choice, sensor_std="auto") for trial in self._leaders()[:2]]
        curved = next((choice for choice in leaders if choice.kernel != "linear"), leaders[0])
        self._best_after([self._with_lags(curved, min(fewest, curved.lags))])
        noisy = self.trials[-1]
        if noisy is self._leaders()[0]:
            other = replace(noisy.choice, kernel=leaders[-1 if curved is leaders[0] else 0].kernel)
            self._best_after([other])
        elif noisy.explorer.model.sensor_std.any():
            self._best_after(leaders[:1])
        # On a short log, linear models tell the order badly, and trials are cheap.
        if len(self._sample.x) <= _SHORT:
            self._best_after([curved])
            delay = 0 if self.wishes.delay is None else self.wishes.delay
            for kernel, lags in itertools.product(self._kernels[:2], _FEW_LAGS):
                few = self._with_lags(replace(curved, kernel=kernel), lags)
                self._best_after([replace(few, delay=delay)])

    def _try_uncoupled(self) -> None:
        """On a short log, outputs that move together by chance may pass for each other's cause."""
        settings, (rows, outputs) = self.wishes.settings, self._sample.x.shape
        is_own = Settings.from_keywords(settings).own_gp_part is not None
        if outputs == 1 or rows > _SHORT or "coupled" in settings or is_own:
            return
        leaders = [replace(trial.choice, coupled=False) for trial in self._leaders()]
        self._best_after(leaders)
        if not (tried := [trial for trial in self.trials if not trial.choice.coupled]):
            return  # too few rows for any choice but the first
        # Its own past must now stand in for the other outputs.
        best = min(tried, key=lambda trial: trial.rank).choice
        longer = self._lengthened(best, max(best.lags, _MANY_LAGS))
        self._best_after([longer, replace(longer, sensor_std=settings.get("sensor_std", 0))])

    def _retimed(self, choice: Choice) -> list[Choice]:
        """With no delay, and with each row's own input if that helps a linear model."""
        wishes, plain, choices = self.wishes, self._timing, []
        if wishes.delay is None:
            choices.append(replace(choice, delay=0))
        if wishes.own_input is None:
            delay = self._delay(choice.lags, own_input=True)
            early = replace(choice, delay=delay, own_input=True)
            helps = np.min(delay) == 0 and plain.with_next_inputs.unexplained < plain.unexplained
            if (helps or wishes.delay is not None) and not self._is_feedback(early, choice):
                choices.append(early)
        return choices

    def _is_feedback(self, early: Choice, plain: Choice) -> bool:
        """Whether a row's own input seems to act against the plant's gain.

        A controller that sets it from that row's reading gives this look, and the reading away.
        """
        if not self._is_possible(early):
            return False
        log, effects = self._sample, []
        outputs, inputs = log.x.shape[1], log.u.shape[1]
        for choice in (early, plain):
            options = {"lags": choice.lags, "delay": choice.delay, "angles": self.wishes.angles}
            problem = problem_around(log, **options)
            columns = problem.regressors.quantity == outputs + np.arange(inputs)[:, None]
            columns &= (problem.regressors.age == 0) | (choice is plain)
            effects.append(columns @ least_squares(problem, choice.aligned(log)).slopes)
        variances = np.nanvar(log.readings, axis=0)
        weights = log.u.var(0)[:, None] / np.where(variances > 0, variances, np.inf)
        return bool(np.sum(weights * effects[0] * effects[1]) < 0)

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

    def _delay(self, lags: int, own_input: bool) -> int | tuple[int, ...]:
        """One that is not the user's gives way, since lags can stand in for it."""
        if self.wishes.delay is not None:
            return self.wishes.delay
        inputs = self._sample.u.shape[1]
        room = MAX_MODEL_STATE + inputs - lags * (self._sample.x.shape[1] + inputs)
        is_shifted = own_input and not self.wishes.own_input
        timing = self._timing.with_next_inputs if is_shifted else self._timing
        delays = np.minimum(timing.delays(lags), max(self.start - lags, 0))
        while delays.sum() > max(room, 0):
            delays[delays.argmax()] -= 1
        return checked_delay(delays.tolist(), inputs)

    def _with_lags(self, choice: Choice, most: int) -> Choice:
        """With as many as are possible, and their delay."""
        for lags in range(most, 0, -1) if self.wishes.lags is None else [self.wishes.lags]:
            changed = replace(choice, lags=lags, delay=self._delay(lags, choice.own_input))
            if self._is_possible(changed):
                break
        return changed

    def _lengthened(self, choice: Choice, most: int) -> Choice:
        """A delay that the trials have turned down does not come back."""
        longer = self._with_lags(choice, most)
        return longer if np.any(choice.delay) else replace(longer, delay=0)

    def _is_possible(self, choice: Choice) -> bool:
        outputs, inputs = self._sample.x.shape[1], self._sample.u.shape[1]
        features = choice.lags * (outputs + inputs)
        size = features - inputs + np.broadcast_to(choice.delay, (outputs, inputs)).max(0).sum()
        rows = len(self._sample.x) / usual_gap(self._sample)
        most = min(rows / _ROWS_PER_FEATURE, choice.max_points / _POINTS_PER_FEATURE)
        has_rows = self.wishes.lags or features <= most
        return bool(choice.readings <= self.start and size <= MAX_MODEL_STATE and has_rows)

    def _try(self, choice: Choice, log: Log) -> Trial:
        self.trials.append(trial := self._folds.trial(choice, log, self.start))
        self._on_trial(choice, trial.error)
        return trial
