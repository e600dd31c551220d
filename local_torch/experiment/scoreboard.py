"""The scores of a run as it goes."""

import time
from collections.abc import Callable
from concurrent.futures import Future

from local_torch.experiment.folder import RunFolder, Score
from local_torch.experiment.scoring import Scorer
from local_torch.explorer.scheduling.background import Worker
from local_torch.model.model import Model


class Scoreboard:
    model: Model  # the last one scored

    def __init__(self, scorer: Scorer | None) -> None:
        self._scorer, self._began = scorer, time.perf_counter()
        self._worker = Worker()
        self._job: Future[None] | None = None
        self.scores: list[Score] = []
        self.store: RunFolder | None = None

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began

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
        rmse = None if self._scorer is None else self._scorer.rmse(model)
        seconds = self.seconds
        self.scores.append(Score(step, rmse, model.estimated_error, seconds))
        if self.store is not None:
            self.store.write_scores(self.scores)
