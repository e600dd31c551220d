"""The one score of a way to model a log: its free runs over parts that it is not shown.

Each candidate is trained once. Each fold of the log is then left out of its posterior in turn, and
predicted. That scores it on every row at the cost of one fit.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from local_torch.checks import Array
from local_torch.diagnostics.baseline import Baseline
from local_torch.diagnostics.free_run import FreeRun, rmse
from local_torch.diagnostics.held_out import FOLDS
from local_torch.estimation.kalman import filtered
from local_torch.fitting.choice import Choice
from local_torch.fitting.rows import Rows
from local_torch.learning.learnt import Learnt
from local_torch.logs.log import Log

_SAMPLE_ROWS = 2000
CLEARLY = 1.05  # the factor by which an error must fall to be worth a less simple model
_LAGS_WORTH_A_CURVE = 10


@dataclass(frozen=True)
class Trial:
    choice: Choice
    error: float  # the free runs' RMSE, as a share of each output's standard deviation
    model: Learnt

    @property
    def sets_aside(self) -> bool:
        return self.model.fit.causes is not None and bool(self.model.fit.causes.any())

    @property
    def halts(self) -> bool:
        return self.model.dynamics.halting.halts

    @property
    def rank(self) -> float:
        """The error with a price on lags, on a curve, and on inputs from the next row."""
        choice = self.choice
        extras = choice.lags / _LAGS_WORTH_A_CURVE + (choice.kernel != "linear") + choice.own_input
        return self.error * (1 + (CLEARLY - 1) * extras)


def free_runs(
    model: Learnt, log: Log, by_row: Log, start: int, baselines: dict[str, Baseline]
) -> Iterator[tuple[Array, FreeRun]]:
    """Per stretch, from its first `start` readings on: the rows that it predicts, and the run."""
    for stretch in log.stretches():
        if len(stretch.x) >= start:
            past, reading = np.c_[stretch.x, stretch.u][: start - 1], stretch.x[start - 1]
            rows = stretch.rows[start - 1 :] + log.every
            readings = np.r_[reading[None], by_row.x_next[np.searchsorted(by_row.rows, rows - 1)]]
            belief = filtered(model.dynamics, past, reading)
            yield rows, FreeRun(model.dynamics, belief, stretch.u[start - 1 :], readings, baselines)


class Folds:
    """Of a long log, only a `sample` serves to compare candidates."""

    def __init__(self, rows: Rows) -> None:
        self._rows, log = rows, rows.believed
        self.is_long = len(log.x) > 2 * _SAMPLE_ROWS
        size = (_SAMPLE_ROWS if self.is_long else len(log.x)) // FOLDS
        firsts = np.linspace(0, len(log.x) - size, FOLDS).astype(int)
        self._folds = [log.rows[first : first + size] for first in firsts]
        kept = np.concatenate(self._folds) if self.is_long else log.rows
        self.sample = replace(rows, believed=log.at_rows(kept), clean=rows.clean.at_rows(kept))
        self._spread = np.nanstd(rows.by_row.readings, axis=0)

    def trial(self, choice: Choice, model: Learnt, log: Log, start: int) -> Trial:
        """The `model` has learnt the `log`: the sample, or all rows."""
        aligned, misses = choice.aligned(self._rows.believed), []
        # Of a long log, all the folds together are only a small part.
        is_small_part = self.is_long and len(log.x) > len(self.sample.believed.x)
        lead_in = 0 if self.is_long else (start - 1) * log.every
        for folds in [self._folds] if is_small_part else [[f] for f in self._folds]:
            blind = model.without(np.isin(log.rows, np.concatenate(folds)))
            for fold in folds:
                part = aligned.at_rows(np.arange(fold[0] - lead_in, fold[-1] + 1))
                runs = free_runs(blind, part, self._rows.by_row, start, {})
                misses += [run.misses["model"][1:] for _, run in runs]
        if not misses:
            return Trial(choice, np.inf, model)
        shares = rmse(np.concatenate(misses))[self._spread > 0] / self._spread[self._spread > 0]
        error = np.hypot.reduce(shares, initial=0) / np.sqrt(len(self._spread))
        return Trial(choice, float(error) if np.isfinite(error) else np.inf, model)
