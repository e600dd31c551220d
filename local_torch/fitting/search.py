"""Chooses how to model a log: one thing is changed at a time, for as long as the score falls."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

from local_torch.errors import DataWarning
from local_torch.explorer import Explorer
from local_torch.fitting.candidates import Candidates
from local_torch.fitting.choice import Choice, Wishes
from local_torch.fitting.parts import Parts
from local_torch.fitting.rows import learnt_from
from local_torch.fitting.score import CLEARLY, Folds, Trial
from local_torch.learning.learnt import Learnt
from local_torch.logs.log import Log
from local_torch.settings import Settings

_CLOSE = 1.3  # a ratio of errors that far more data may turn

OnTrial = Callable[[Trial], None]


class Search:
    """Candidates see no bad reading. Only the finalists are robust, and learn the whole log."""

    def __init__(self, parts: Parts, wishes: Wishes, on_trial: OnTrial) -> None:
        self.parts, self.wishes, self._on_trial = parts, parts.checked(wishes), on_trial
        self._folds = Folds(parts.training)
        self.candidates = Candidates(self._folds.sample, self.wishes)
        self._trials: list[Trial] = []
        self.finalists: list[Trial] = []
        self._taught: tuple[Choice, Explorer] | None = None

    @property
    def trials(self) -> list[Trial]:
        return self._trials + self.finalists

    @cached_property
    def rough(self) -> Trial:
        """The first candidate, or one that allows for noisy sensors: by a model, or by lags."""
        axes = self.candidates
        self._candidate(axes.first)
        return self._descended(axes.other_noise if axes.other_noise(axes.first) else axes.many_lags)

    @cached_property
    def best(self) -> Trial:
        leader, axes, given = self.rough, self.candidates, self.wishes.settings
        self._descended(axes.many_lags, axes.other_timing, axes.other_kernels, axes.other_coupling)
        # Linear models tell a short log's order badly, and its trials are cheap.
        again = [axes.other_noise, axes.other_lags, axes.other_kernels]
        leader = self._descended(*again if axes.is_short else [axes.other_lags])

        budget = given.get("max_points", Settings.max_points)
        in_full = {"max_points": budget, "robust": given.get("robust", True)}
        in_full["learn_stops"] = given.get("learn_stops", False)
        entrants = [leader]
        if self._folds.is_long or budget > Settings.max_points:
            entrants += self._runner_up(leader)
        finals = (self._final(replace(trial.choice, **in_full)) for trial in entrants)
        best = min(finals, key=lambda trial: trial.rank)
        # How long a plant stays at a stop may tell of a state that is not measured.
        if best.halts and "learn_stops" not in given:
            best = self._if_clearly_better(replace(best.choice, learn_stops=True), best)
        # What has spoilt the leader is taken back. A plant that often sits at a stop must learn it.
        if best.error > CLEARLY * leader.error and "robust" not in given and best.sets_aside:
            trusting = replace(best.choice, robust=False, learn_stops=False)
            best = self._if_clearly_better(trusting, best)
        if best.error > _CLOSE * leader.error and leader.choice.max_points != budget:
            fewer = replace(best.choice, max_points=leader.choice.max_points)
            best = self._if_clearly_better(fewer, best)
        # On a long log, the points may be what limits a curve. This many take four times the work.
        more = round(2 * budget / best.model.problem.output_dim**0.5)
        is_open = "max_points" not in given and best.choice.kernel != "linear"
        if self._folds.is_long and is_open and best.choice.max_points == budget < more:
            best = self._if_clearly_better(replace(best.choice, max_points=more), best)
        return best

    def explorer(self, choice: Choice) -> Explorer:
        """One that has learnt everything. It has not warned of its findings, which name steps."""
        if self._taught is None or self._taught[0] != choice:
            rows = self.parts.everything
            log, problem, settings = choice.lesson(rows.told, rows, self.wishes)
            self._taught = choice, Explorer(problem, **settings)
            with warnings.catch_warnings(action="ignore", category=DataWarning):
                self._taught[1].tell_many(log.x, log.u, log.x_next, log.continues)
        return self._taught[1]

    def _descended(self, *axes: Callable[[Choice], list[Choice]]) -> Trial:
        """The best trial, once no step along any of the axes, each in turn, improves on it."""
        leader = min(self._trials, key=lambda trial: trial.rank)
        for axis in axes:
            before = None
            while leader is not before:
                for choice in filter(self.candidates.is_possible, axis(leader.choice)):
                    if all(choice != trial.choice for trial in self._trials):
                        self._candidate(choice)
                before, leader = leader, min(self._trials, key=lambda trial: trial.rank)
        return leader

    def _runner_up(self, leader: Trial) -> list[Trial]:
        """With another kernel, if it is close. A linear one gains nothing from more points."""
        ranked = sorted(self._trials, key=lambda trial: trial.rank)
        others = [t for t in ranked if t.choice.kernel not in ("linear", leader.choice.kernel)]
        return [trial for trial in others[:1] if trial.rank <= _CLOSE * leader.rank]

    def _if_clearly_better(self, choice: Choice, best: Trial) -> Trial:
        other = self._final(choice)
        return other if best.error > CLEARLY * other.error else best

    def _candidate(self, choice: Choice) -> None:
        sample = self._folds.sample
        log, problem, settings = choice.lesson(sample.clean, sample, self.wishes)
        self._trials.append(self._scored(choice, learnt_from(log, problem, settings), log))

    def _final(self, choice: Choice) -> Trial:
        rows = self.parts.training
        log, problem, settings = choice.lesson(rows.told, rows, self.wishes)
        # The first nearly always wins. If no rows are held out, its explorer spares a long fit.
        if not self.finalists and len(rows.told.x) == len(self.parts.everything.told.x):
            model = self.explorer(choice).model.learnt
        else:
            model = learnt_from(log, problem, settings)
        self.finalists.append(self._scored(choice, model, log))
        return self.finalists[-1]

    def _scored(self, choice: Choice, model: Learnt, log: Log) -> Trial:
        self._on_trial(trial := self._folds.trial(choice, model, log, self.candidates.start))
        return trial
