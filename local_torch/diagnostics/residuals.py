"""Tests of whether a fit's residuals are the noise that the fit assumes.

A pattern counts only if it is surely a good share of the residuals. No model of a real plant is
exact, and the past of noisy readings always explains a little.
"""

from dataclasses import dataclass, replace
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np
from scipy.special import chdtri, ncfdtri

from local_torch.checks import Array
from local_torch.learning.data import Data
from local_torch.learning.fit import Fit
from local_torch.learning.learnt import Learnt
from local_torch.learning.orders import Order
from local_torch.learning.proposal import LONGEST_DELAY, MOST_LAGS, Proposal
from local_torch.numerics.threads import single_thread, with_gradients
from local_torch.numerics.transforms import outside_transforms
from local_torch.problem.problem import Problem
from local_torch.thresholds import (
    FEWEST_IN_TIME,
    FEWEST_TESTABLE,
    GATE,
    MOST_TESTED,
    NEGLIGIBLE,
    PROOF,
    RARE,
    SIGNIFICANCE,
)

# Of the residuals' variance. The longest test is sure of it from about a third.
_LEAST_SHARE = 0.25
_RUNS = 8  # the parts of a long run that a trend is fitted to


@dataclass(frozen=True)
class Past:
    """Evidence that the residuals depend on readings or inputs older than the regressors."""

    share: float  # of an output's residual variance that the older values explain
    output: int
    order: Order | None = None  # where the user has fixed the structure: a wider one that is better


_PATTERNS: WeakKeyDictionary[Fit, Past | None] = WeakKeyDictionary()


@single_thread()
@with_gradients()
def pattern_in(learnt: Learnt) -> Past | None:
    """The pattern in the last fit's residuals. The test runs once per fit."""
    if (fit := learnt.fit) not in _PATTERNS:
        _PATTERNS[fit] = outside_transforms(partial(_pattern, learnt))
    return _PATTERNS[fit]


def _pattern(learnt: Learnt) -> Past | None:
    """Granger's test: if the regressors z hold the state, then b = 0 in

        y' = a m + c'z + b'(older readings and inputs) + e

    m is the GPs' prediction from the earlier rows, and each row counts by its precision. With z,
    a GP that is young, or has learnt the path by heart, hides nothing and feigns nothing. The null
    hypothesis is that b explains the least share, under which the F statistic is noncentral.
    """
    fitter, fit = learnt.learner.fitter, learnt.fit
    data = fit.trusted(fitter.seen_by(fit, learnt.data))
    if len(rows := data.used[-MOST_TESTED:]) < FEWEST_IN_TIME:
        return None
    prior = fitter.prior(fit.prior_values)
    factor, targets = (
        fitter.conditioned(fit, prior, rows, None).factor,
        fitter.residuals(prior, rows),
    )
    precisions = factor.whitener.diagonal(0, -2, -1)
    predictions = targets.T - factor.weights / precisions
    # A few rows must not make a pattern.
    usual = np.sqrt(np.mean(factor.weights**2, axis=1, keepdims=True)) + 1e-300
    weights = precisions / np.maximum(np.abs(factor.weights) / (GATE * usual), 1)
    exact = NEGLIGIBLE**2 * np.mean(targets**2, axis=0)  # as good as no error at all
    # Over budget, the GPs were trained on other rows, and fit these less well.
    least = _LEAST_SHARE * (1 if fit.support is None else 2)

    known, found = np.c_[np.ones(len(rows)), factor.support], []
    for older, is_whole in (sets := _older_values(fitter.problem, data, rows)):
        count, spare = older.shape[1], is_whole.sum() - known.shape[1] - older.shape[1] - 1
        if spare < max(FEWEST_TESTABLE, 2 * count):
            continue
        confidence = 1 - SIGNIFICANCE / (len(sets) * len(weights))
        critical = ncfdtri(count, spare, (spare + count) * least / (1 - least), confidence)
        for output, weight in enumerate(weights[:, is_whole]):
            table = np.c_[known, predictions[output], older, targets[:, output]][is_whole]
            before, after = _left(table * weight[:, None], count)
            floor = exact[output] * np.square(weight).sum() + 1e-300
            ratio = (after + floor) / (before + floor)
            if (1 / ratio - 1) * spare / count > critical:
                found.append(Past(1 - ratio * (spare + count) / spare, output))
    past = max(found, key=lambda p: p.share, default=None)
    if past is None or len(learnt.problem.searched) == 2:
        return past
    return replace(past, order=_wider_order(Learnt(learnt.learner, fit, learnt.data[: fit.count])))


def _wider_order(learnt: Learnt) -> Order | None:
    """None unless it clearly beats the structure in use, and sees something that this does not."""
    proposal, regressors = Proposal.of(learnt, opens_all=True), learnt.problem.regressors
    if (best := proposal.best) is None or proposal.gain <= PROOF:
        return None
    later = best.delays - regressors.delays
    return best if ((later < 0) | (later + best.lags > regressors.lags)).any() else None


def _older_values(problem: Problem, data: Data, rows: Data) -> list[tuple[Array, Array]]:
    """Sets of them, (rows, values), each with the rows that have all of them as true readings.

    The sets are those of one more lag and of several, and a few inputs behind each dead time.
    """
    regressors, table = problem.regressors, data.points[:, problem.regressors.newest]
    ages = np.arange(regressors.span + LONGEST_DELAY + 1)[:, None]
    is_seen = np.zeros((len(ages), table.shape[1]), dtype=bool)
    is_seen[regressors.age, regressors.quantity] = regressors.is_seen.any(0)
    beyond = ages - (ages * is_seen).max(0)
    is_input = np.arange(table.shape[1]) >= problem.output_dim
    sets = [beyond == 1, ~is_seen & (beyond <= MOST_LAGS)]
    sets += [(abs(beyond - later) <= 1) & is_input for later in range(2, LONGEST_DELAY, 2)]

    steps = np.maximum(rows.steps[:, None] - ages.T, 0)
    values = problem.difference(table[steps], table[rows.steps, None])
    # Guesses for missing readings follow the model, and so say nothing against it.
    is_true = np.ones(len(data), bool) if data.imputed is None else data.imputed.max((1, 2)) == 0
    is_whole = is_true[steps] & is_true[rows.steps, None] & (rows.linked[:, None] >= ages.T)
    return [(values[:, chosen], is_whole[:, chosen.any(1)].all(1)) for chosen in sets]


def _left(table: Array, count: int) -> tuple[float, float]:
    """The squares that least squares leaves of the last column: without the `count` before it, and
    with them."""
    columns, wanted = table[:, :-1] / (np.abs(table[:, :-1]).max(0) + 1e-300), table[:, -1]
    before, after = (
        np.square(wanted - part @ np.linalg.lstsq(part, wanted, rcond=1e-7)[0]).sum()
        for part in (columns[:, :-count], columns)
    )
    return before, after


@single_thread()
def creep_in(learnt: Learnt) -> Array:
    """(outputs,): the range of a parabola in time that the errors follow beyond chance, or 0.

    A state that is too slow for the model acts as such a trend.
    """
    used = learnt.trusted.used
    if len(used) < FEWEST_IN_TIME:
        return np.zeros(learnt.problem.output_dim)
    # Whole runs of rows, since neighbours share the noise of their readings.
    runs = np.arange(len(used)) // (MOST_TESTED // _RUNS)
    rows = used[np.isin(runs, np.linspace(0, runs[-1], _RUNS).round())]
    factor = learnt.exact_on(rows).factor
    time = np.interp(rows.steps, rows.steps[[0, -1]], [-1, 1])
    trends, ranges = np.polynomial.legendre.legvander(time, 2)[:, 1:], []
    for whitened, innovations in zip(factor.whitener @ trends, factor.weights, strict=True):
        weights = np.linalg.lstsq(whitened, innovations)[0]
        explained = np.square(whitened @ weights).sum() / max(np.mean(innovations**2), 1)
        ranges.append(np.ptp(trends @ weights) * (explained > chdtri(len(weights), RARE)))
    return np.array(ranges)
