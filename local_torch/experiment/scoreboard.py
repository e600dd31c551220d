"""The scores of a run as it goes."""

import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from local_torch.experiment.folder import RunFolder, Score
from local_torch.experiment.scoring import Scorer, scorer_for
from local_torch.model.model import Model
from local_torch.numerics.worker import Worker
from local_torch.problem import Problem
from local_torch.systems.plant import Plant


class Scoreboard:
    model: Model  # the last one scored

    def __init__(self, plant: Plant, problem: Problem) -> None:
        self._plant, self._scorers = plant, dict[Any, Scorer | None]()
        self.scorer_of(problem)  # a plant that cannot be scored is refused before it moves
        self._began = time.perf_counter()
        self._worker = Worker()
        self._job: Future[None] | None = None
        self.scores: list[Score] = []
        self.store: RunFolder | None = None

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began

    def scorer_of(self, problem: Problem) -> Scorer | None:
        """A model with lags is scored on forecasts from a past of its own length."""
        if (structure := (problem.lags, problem.delay)) not in self._scorers:
            self._scorers[structure] = scorer_for(self._plant, problem)
        return self._scorers[structure]

    def take_up(self, store: RunFolder, done: int) -> None:
        self.scores = [score for score in store.scores() if score.step <= done]
        self._began = time.perf_counter() - (self.scores[-1].seconds if self.scores else 0)

    def score(self, step: int, model: Model) -> None:
        if self._job is not None:
            self.close()
            self.scores = [score for score in self.scores if score.step < step]
        self._add(step, model)

    def score_aside(self, step: int, model: Callable[[Model | None], Model]) -> None:
        """In another thread, unless that is still busy with the last."""
        if self._job is not None:
            if not self._job.done():
                return
            self._job.result()
        self._job = self._worker.submit(lambda: self._add(step, model(vars(self).get("model"))))

    def close(self) -> None:
        self._worker.close()
        job, self._job = self._job, None
        if job is not None:
            job.result()

    def _add(self, step: int, model: Model) -> None:
        self.model = model
        if self.scores and self.scores[-1].step == step:
            return
        scorer = self.scorer_of(model.problem)
        rmse = None if scorer is None else scorer.rmse(model)
        seconds = self.seconds
        self.scores.append(Score(step, rmse, model.estimated_error, seconds))
        if self.store is not None:
            self.store.write_scores(self.scores)
