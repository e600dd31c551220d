"""Scores ways to model a log, by free runs over parts of it that the model is not shown.

Each candidate is trained once. Each quarter of the log is then left out of its posterior in turn,
and predicted. That scores it on every row at the cost of one fit.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from local_torch.errors import FitWarning
from local_torch.experiment.fitting import free_run
from local_torch.experiment.fitting.choice import Choice
from local_torch.explorer import Explorer
from local_torch.logs.log import Log
from local_torch.model.model import Model

_FOLDS = 4
_TRIAL_ROWS = 2000
# A candidate must be better by these shares to be worth more lags, a curved model, or inputs from
# the next row, which in a closed loop would give the readings away.
_PER_LAG, CURVED, _OWN_INPUT = 0.005, 0.05, 0.05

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
        cost = _PER_LAG * choice.lags + CURVED * (choice.kernel != "linear")
        return self.error * (1 + cost + _OWN_INPUT * choice.own_input)


class Folds:
    """Of a long log, only a `sample` serves to compare candidates."""

    def __init__(self, log: Log, wishes: Wishes) -> None:
        self.log, self._wishes = log, wishes
        self.is_long = len(log.x) > 2 * _TRIAL_ROWS
        size = (_TRIAL_ROWS if self.is_long else len(log.x)) // _FOLDS
        firsts = np.linspace(0, len(log.x) - size, _FOLDS).astype(int)
        self._rows = [log.rows[first : first + size] for first in firsts]
        self.sample = log.at_rows(np.concatenate(self._rows)) if self.is_long else log
        self._variance = np.nanvar(log.readings, axis=0)

    def trial(self, choice: Choice, learnt: Log, start: int) -> Trial:
        # The score will show a failed fit.
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            explorer = choice.explorer(learnt, self._wishes.angles, self._wishes.settings)
        rows, aligned, errors = choice.aligned(learnt).rows, choice.aligned(self.log), []
        # Of a long log, all the folds together are only a small part.
        is_small_part = self.is_long and learnt is not self.sample
        lead_in = 0 if self.is_long else (start - 1) * self.log.every
        for folds in [self._rows] if is_small_part else [[fold] for fold in self._rows]:
            model = Model(explorer.model.learnt.without(np.isin(rows, np.concatenate(folds))))
            for fold in folds:
                part = aligned.at_rows(np.arange(fold[0] - lead_in, fold[-1] + 1))
                measured = part.x_next[free_run.predicted_rows(part, start)]
                predicted = free_run.predictions(model, part, start)
                errors.append(free_run.misses(model.problem, predicted, measured))
        squares, moves = free_run.mean_squares(np.concatenate(errors)), self._variance > 0
        error = np.sqrt(np.sum(squares[moves] / self._variance[moves]) / len(moves))
        return Trial(choice, float(np.nan_to_num(error, nan=np.inf, posinf=np.inf)), explorer)
