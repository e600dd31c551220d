"""The one score of a way to model a log: its free runs over parts that it is not shown.

Each candidate is trained once. Each fold of the log is then left out of its posterior in turn, and
predicted. That scores it on every row at the cost of one fit.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.signal import correlate

from local_torch.checks import Array
from local_torch.diagnostics.baseline import Baseline
from local_torch.diagnostics.free_run import FreeRun, rmse
from local_torch.diagnostics.held_out import FOLDS
from local_torch.diagnostics.steady_state import contradictions
from local_torch.estimation.holds import carried_on
from local_torch.estimation.kalman import filtered
from local_torch.fitting.choice import Choice
from local_torch.fitting.rows import Rows
from local_torch.learning.learnt import Learnt
from local_torch.logs.log import Log

_SAMPLE_ROWS = 2000
CLEARLY = 1.05  # the factor by which an error must fall to be worth a less simple model
_LAGS_WORTH_A_CURVE = 10
_FEW_SWINGS, _HIGHEST_PRICE = 10, 3.0  # correlation times in a log, at which the price is 2
_WRONG_SIGN = 10.0  # a factor on the error


@dataclass(frozen=True)
class Trial:
    choice: Choice
    error: float  # the free runs' RMSE, as a share of each output's standard deviation
    model: Learnt
    price: float  # of a curve, and of coupled outputs: see `Folds.price`

    @cached_property
    def wrong_signs(self) -> int:
        return len(contradictions(self.model))

    @property
    def sets_aside(self) -> bool:
        return self.model.fit.causes is not None and bool(self.model.fit.causes.any())

    @property
    def halts(self) -> bool:
        return self.model.dynamics.halting.halts

    @property
    def rank(self) -> float:
        """The error with a price on all that makes a model less simple."""
        choice = self.choice
        extras = choice.lags / _LAGS_WORTH_A_CURVE + (choice.kernel != "linear") + choice.own_input
        is_coupled = choice.coupled and self.model.problem.output_dim > 1
        price = self.price ** ((choice.kernel != "linear") + is_coupled)
        return self.error * (1 + (CLEARLY - 1) * extras) * price * _WRONG_SIGN**self.wrong_signs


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

    @cached_property
    def price(self) -> float:
        """The factor by which freedom may lower the score by chance, in a log of few swings.

        Its folds then lie on each other's way, and a free model learns that way by heart.
        """
        readings = carried_on(self.sample.believed.x_next)
        offsets = (readings - readings.mean(0)).T
        products = [correlate(one, one)[len(one) - 1 :] for one in offsets]
        memory = max(np.argmax(np.r_[one, -1] <= one[0] / np.e) for one in products)
        return float(min(1 + (_FEW_SWINGS * memory / len(readings)) ** 4, _HIGHEST_PRICE))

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
            return Trial(choice, np.inf, model, self.price)
        shares = rmse(np.concatenate(misses))[self._spread > 0] / self._spread[self._spread > 0]
        error = np.hypot.reduce(shares, initial=0) / np.sqrt(len(self._spread))
        return Trial(choice, float(error) if np.isfinite(error) else np.inf, model, self.price)
