"""Tests of whether a fit's residuals are the noise that the fit assumes.

A pattern counts only if it is both far beyond chance and a good share of the residuals, since no
model of a real plant is exact.
"""

from dataclasses import dataclass, replace
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from local_torch.checks import Array
from local_torch.learning.data import Data
from local_torch.learning.fit import Fit
from local_torch.learning.fitter import Fitter
from local_torch.learning.learnt import Learnt
from local_torch.learning.orders import Order
from local_torch.learning.proposal import LONGEST_DELAY, MOST_LAGS, Proposal
from local_torch.learning.screening.leave_one_out import NEGLIGIBLE
from local_torch.numerics.threads import single_thread, with_gradients
from local_torch.numerics.transforms import outside_transforms
from local_torch.posterior.factors import ExactFactor
from local_torch.posterior.posterior import Posterior
from local_torch.problem.problem import Problem

_FEWEST_ROWS, _MOST_ROWS, _REACH_ROWS = 40, 400, 1000
_LEAST_SHARE, _LEAST_SHARE_OVER_BUDGET = 0.3, 0.6  # of the residuals' variance
_LEAST_NATS = 20.0
_CLIP = 3.0  # in RMS residuals, so that a few rows cannot make a pattern
_LONGEST_DELAY = 8
_TREND, _RUNS = 2, 8  # a polynomial's degree; the parts of a long run that it is fitted to
_CREEP = 12.0  # a chi-square with two degrees of freedom exceeds this once in 400 times
_SETTLING = 10  # rows, in which the innovations show the model's youth


@dataclass(frozen=True)
class Past:
    """Evidence that the residuals depend on readings or inputs older than the regressors."""

    nats: float
    share: float  # of an output's residual variance that the older values explain
    output: int
    ignores_sensors: bool = False  # noisy readings look like this too
    order: Order | None = None  # the best for a linear model, if that is clearly another


_PATTERNS: WeakKeyDictionary[Fit, Past | None] = WeakKeyDictionary()


@single_thread()
@with_gradients()
def pattern_in(learnt: Learnt) -> Past | None:
    """The pattern in the last fit's residuals. The test may train GPs, so it runs once per fit."""
    if (fit := learnt.fit) not in _PATTERNS:
        _PATTERNS[fit] = outside_transforms(partial(_pattern, learnt))
    return _PATTERNS[fit]


def _pattern(learnt: Learnt) -> Past | None:
    fitter, fit = learnt.learner.fitter, learnt.fit
    data = fit.trusted(fitter.seen_by(fit, learnt.data))
    used = data.used
    if len(used) < _FEWEST_ROWS:
        return None
    recent = used[-_MOST_ROWS:]
    of_recent = _exact(fitter, fit, recent).factor
    targets = fitter.residuals(fitter.prior(fit.prior_values), recent)
    past = _past(fitter.problem, data, recent, targets, of_recent)
    if past is not None and fit.support is not None and past.share < _LEAST_SHARE_OVER_BUDGET:
        past = None  # the GPs were trained on other rows, and fit these less well
    if past is None and not _may_be_beaten(fitter.problem, data, recent, of_recent):
        return None
    proposal = Proposal.of(Learnt(learnt.learner, fit, learnt.data[: fit.count]), opens_all=True)
    order = _wider_order(proposal, fitter.problem)
    # Young GPs lose to any linear model that has seen the rows, so one of their own reach must too.
    if past is None and proposal.share > _LEAST_SHARE_OVER_BUDGET:
        past = _beaten_by(order, recent, of_recent)
    return past and replace(past, ignores_sensors=fitter.settings.sensor_std == 0, order=order)


def _may_be_beaten(problem: Problem, data: Data, rows: Data, gps: ExactFactor) -> bool:
    """No structure leaves less than least squares on the whole reach, which spares the search."""
    if not problem.regressors.span or not rows.is_read.all() or len(rows) < 2 * _FEWEST_ROWS:
        return False
    reach = max(LONGEST_DELAY + MOST_LAGS, problem.regressors.span + 2)
    used = data.used[data.used.linked >= reach][-_REACH_ROWS:]
    if not len(used):
        return True
    past = data.points[:, problem.regressors.newest][used.steps[:, None] - np.arange(reach)]
    past = past.reshape(len(used), -1)
    past = (past - past.mean(0)) / (past.std(0) + 1e-300)
    changes = problem.difference(used.next_states, used.points[:, : problem.output_dim])
    left = _left(past, changes - changes.mean(0)) / len(used)
    return bool((left < (1 - _LEAST_SHARE_OVER_BUDGET) * _late_misses(gps)).any())


def _late_misses(gps: ExactFactor) -> Array:
    """The mean square of each row's miss given those before it, over the second half."""
    misses = gps.weights / gps.whitener.diagonal(0, -2, -1)
    return np.mean(misses[:, misses.shape[1] // 2 :] ** 2, axis=1) + 1e-300


def _beaten_by(order: Order | None, rows: Data, gps: ExactFactor) -> Past | None:
    """A linear model with a longer reach may beat the GPs where no single older value would."""
    if order is None:
        return None
    ours = _late_misses(gps)
    shares = 1 - np.maximum(order.variances, NEGLIGIBLE**2 * rows.targets.var(0)) / ours
    nats = -len(rows) * np.log1p(-min(shares.max(), 1 - 1e-12)) / 2
    is_clear = shares.max() > _LEAST_SHARE_OVER_BUDGET and nats > _LEAST_NATS
    return Past(nats, shares.max(), int(shares.argmax())) if is_clear else None


def _wider_order(proposal: Proposal, problem: Problem) -> Order | None:
    """None unless it clearly beats the structure in use, and sees something that this does not."""
    regressors = problem.regressors
    if (best := proposal.best) is None or proposal.gain <= _LEAST_NATS:
        return None
    later = best.delays - regressors.delays
    return best if ((later < 0) | (later + best.lags > regressors.lags)).any() else None


@single_thread()
def creep_in(learnt: Learnt) -> Array:
    """(outputs,): the range of a smooth trend in time that the errors have beyond chance, or 0.

    A state that is too slow for the model acts as such a trend.
    """
    used = learnt.trusted.used
    if len(used) < _FEWEST_ROWS:
        return np.zeros(learnt.problem.output_dim)
    # Whole runs of rows, since neighbours share the noise of their readings.
    runs = np.arange(len(used)) // (_MOST_ROWS // _RUNS)
    rows = used[np.isin(runs, np.linspace(0, runs[-1], _RUNS).round())]
    factor = learnt.exact_on(rows).factor
    time = np.interp(rows.steps, rows.steps[[0, -1]], [-1, 1])
    trends, ranges = np.polynomial.legendre.legvander(time, _TREND)[:, 1:], []
    for whitened, innovations in zip(factor.whitener @ trends, factor.weights, strict=True):
        weights = np.linalg.lstsq(whitened, innovations)[0]
        explained = np.square(whitened @ weights).sum() / max(np.mean(innovations**2), 1)
        ranges.append(np.ptp(trends @ weights) * (explained > _CREEP))
    return np.array(ranges)


def _exact(fitter: Fitter, fit: Fit, rows: Data) -> Posterior:
    return fitter.conditioned(fit, fitter.prior(fit.prior_values), rows, None)


def _clipped(residuals: Array) -> Array:
    reach = _CLIP * np.sqrt(np.mean(residuals**2, axis=0))
    return np.clip(residuals, -reach, reach)


def _left(regressors: Array, residuals: Array) -> Array:
    """Per output, the sum of squares that least squares leaves."""
    rest = residuals - regressors @ np.linalg.lstsq(regressors, residuals, rcond=1e-7)[0]
    return np.square(rest).sum(0) + 1e-300


def _past(
    problem: Problem, data: Data, rows: Data, targets: Array, factor: ExactFactor
) -> Past | None:
    """The innovations are independent of all that came before, if the regressors hold the state.

    If `count` older values cut an output's sum of squares by `ratio`, with `spare` degrees of
    freedom, the evidence is `-(spare log(ratio) + count log(spare)) / 2` nats.

    Each regressor also comes whitened, as it would act in the GP's mean. A GP may also have learnt
    the path by heart, so plain least squares competes with the GP as well.
    """
    regressors, outputs, lags = problem.regressors, problem.output_dim, problem.lags
    table = data.points[:, regressors.newest]
    inputs, delays = np.arange(outputs, table.shape[1]), np.array(problem.delays)

    # Guesses for missing readings follow the model, and so say nothing against it.
    is_whole = np.ones(len(data), bool) if data.imputed is None else data.imputed.max((1, 2)) == 0

    def both_ways(columns: Array) -> Array:
        whitened = factor.whitener @ columns
        both = np.concatenate([np.broadcast_to(columns, whitened.shape), whitened], axis=-1)
        return both / np.maximum(np.abs(both).max(1, keepdims=True), 1e-300)

    basis = np.c_[np.ones(len(rows)), factor.support]
    known, found = both_ways(basis), []
    exact = NEGLIGIBLE**2 * np.square(targets).sum(0) + 1e-300  # as good as no error at all
    misses = np.median(np.abs(factor.weights / factor.whitener.diagonal(0, -2, -1)), axis=1)
    is_exact = len(rows) * misses**2 < exact
    for later in range(_LONGEST_DELAY + 1):
        back = lags + max(later - 1, 0)
        has_past = rows.linked >= back + delays.max()
        has_past &= is_whole[rows.steps] & is_whole[np.maximum(rows.steps - back, 0)]
        steps = np.where(has_past, rows.steps, rows.steps[-1])
        chosen = has_past & (np.arange(len(rows)) >= _SETTLING)
        spare, count = chosen.sum() - known.shape[-1], 2 * len(inputs) + 2 * outputs * (not later)
        if spare < max(_FEWEST_ROWS / 2, 3 * count):
            continue
        added = table[steps[:, None] - back - delays, inputs] - table[steps][:, inputs]
        if not later:
            step = problem.difference(table[steps - back], table[steps - back + 1])[:, :outputs]
            added = np.c_[added, step]
        added = added * has_past[:, None]
        innovations = _clipped(factor.weights.T[chosen]).T
        parts = zip(known[:, chosen], both_ways(added)[:, chosen], innovations, strict=True)
        beside_gp = np.array([_left(np.c_[k, a], z) / _left(k, z) for k, a, z in parts])
        plain, wanted = np.c_[basis, added][chosen], targets[chosen]
        left = _left(plain / np.maximum(np.abs(plain).max(0), 1e-300), wanted)
        of_gp = np.exp(-2 * np.log(factor.whitener.diagonal(0, -2, -1)[:, chosen]).mean(1))
        of_gp = spare * of_gp * np.minimum(np.square(innovations).mean(1), 1) + 1e-300
        alone = np.maximum(left, exact) / np.minimum(of_gp, _left(basis[chosen], wanted))
        ratios = np.where(is_exact, 1, np.minimum(beside_gp, alone))
        nats = -(spare * np.log(ratios.min()) + count * np.log(spare)) / 2
        share = 1 - ratios.min() * spare / (spare - count)
        if nats > _LEAST_NATS and share > _LEAST_SHARE:
            found.append(Past(nats, share, int(ratios.argmin())))
    return max(found, key=lambda past: past.share, default=None)
