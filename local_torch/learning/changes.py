"""Finds the step at which the plant has changed, so that a fit can forget what came before.

The model of the earlier rows is given one more term, and the terms compete by their marginal
likelihood. A change is a function of the regressors from that step on. Its rivals are functions of
time: more noise from then on or in the steps that look like pushes, or an error that wanders, as a
load or a hidden state makes it. It must also beat one model that is trained on all the rows, since
a new area surprises an old model too.

A controller moves its inputs against any load, so that a free function of the regressors would fit
the load as well. There a change may only scale the inputs' effects, and a step is one more rival.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from local_torch.checks import Array
from local_torch.gp.features import NEAR
from local_torch.gp.training import FIT_ERRORS
from local_torch.learning.data import UNNOTICED, Data
from local_torch.learning.fit import Cause, Fit
from local_torch.learning.fitter import Fitter, moments
from local_torch.learning.wandering import evidence, wanderings
from local_torch.posterior.factors import ExactFactor
from local_torch.posterior.posterior import Posterior
from local_torch.thresholds import (
    FEWEST_SCREENED,
    MOST_TESTED,
    NEGLIGIBLE,
    PROOF,
    RARE,
)

RECENT = 40  # steps, within which a change is looked for; and the rows of a load that are examined
_SPLITS = 24
_MATTERS = 0.2  # of an input's effect. Feedback copes with less, and the old data are worth more.


@dataclass(frozen=True)
class Change:
    step: int
    old: Fit  # of the plant before
    adopted: Array | None  # a controller's steps since, which were held back as a load's


def change_in(
    fitter: Fitter, fit: Fit, data: Data, since: int, refit: Callable[[Fit, Data], Fit]
) -> Change | None:
    """`fit` has screened `data`, of which the first `since` rows were examined before.

    `refit` trains anew on the usable rows.
    """
    assert fit.causes is not None
    # A screening takes the first steps of a new plant for pushes.
    is_true = np.isin(fit.causes, [Cause.NONE, Cause.STEP, Cause.LOAD]) & (data.steps >= fit.first)
    is_true &= data.depths >= fitter.problem.regressors.span
    data = fitter.seen_by(fit, data)
    is_learnt = is_true & fit.adopting(data).usable & (fit.causes != Cause.LOAD)
    data = replace(data, usable=is_learnt)

    def train(rows: Data) -> Fit:
        return refit(fit, replace(data, usable=np.isin(data.steps, rows.steps)))

    windows = _windows(data, is_true & ~is_learnt, since)
    for window in windows + [data.steps[:0]] * bool(is_learnt[since:].any()):
        steps = np.flatnonzero(is_learnt)
        if len(steps) > MOST_TESTED:
            spread = steps[np.linspace(0, len(steps) - 1, MOST_TESTED).astype(int)]
            steps = np.union1d(spread, steps[-RECENT:])
        with suppress(*FIT_ERRORS):
            if change := _proven(fitter, fit, data[np.union1d(steps, window)], train):
                return change
    return None


def _windows(data: Data, is_held_back: Array, since: int) -> list[Array]:
    """A controller's steps around its surprises, from the last spell of these back.

    A spell is tried alone, since the plant may have drifted, and then with those before it.
    """
    surprises = np.flatnonzero(data.surprising)
    near = np.unique(surprises[:, None] + np.arange(-UNNOTICED, RECENT // 2))
    near = near[np.isin(near, data.steps[is_held_back])]
    spells = np.split(near, np.flatnonzero(np.diff(near) > UNNOTICED) + 1)
    windows = []
    for spell in (spell for spell in spells[::-1] if (spell >= since).any()):
        windows.append(spell[-RECENT:])
        longer = near[near <= spell[-1]][-3 * RECENT :]
        if len(spell) >= RECENT // 2 and len(longer) > len(windows[-1]):
            windows.append(longer)
    return windows


def _proven(fitter: Fitter, fit: Fit, rows: Data, train: Callable[[Data], Fit]) -> Change | None:
    """Those of the `rows` that are not usable were taken under a load."""
    is_loaded = not rows.usable.all()
    first = max(int(rows.usable.argmin()), 2 * FEWEST_SCREENED)
    if (found := _likeliest_split(_exact(fitter, fit, rows).factor, first)) is None:
        return None
    old = fit
    if rows.usable[found[0] :].any():  # the fit has learnt some of the later rows
        # So that split is rough, and the old plant is learnt from rows well before it.
        old = train(rows[: max(2 * found[0] // 3, 2 * FEWEST_SCREENED)].used)
        if (found := _likeliest_split(_exact(fitter, old, rows).factor, first)) is None:
            return None
    step, output = int(rows.steps[found[0]]), found[1]
    rows = rows[rows.usable | (rows.steps >= step)]
    is_new = rows.steps >= step

    before = _exact(fitter, old, rows[~is_new])
    factor, later = _exact(fitter, old, rows).factor, np.outer(is_new, is_new)
    if is_loaded:
        effects = _effects(fitter, old, before, rows.points, is_new)[..., output]
        if not _is_rescaled(factor, output, effects * is_new, is_new):
            return None
        changes = [effects.T @ effects / old.target_scale[output] ** 2 + 1]
    elif not _is_missed(fitter, old, before, rows[is_new])[output]:
        return None
    else:
        affine = factor.support @ factor.support.T + 1
        own = factor.covariance.matrix(factor.support, factor.support)[output]
        changes = [affine, affine + own / own.diagonal().mean()]
    noisier = is_new, fit.causes_up_to(rows.steps[-1] + 1)[rows.steps] == Cause.STEP
    rivals = [np.diag(1.0 * mask) for mask in noisier]
    rivals += [*wanderings(rows.steps) * (later | (not is_loaded))]
    bar = max(evidence(factor, output, kernel * later)[0] for kernel in changes) - PROOF
    if not all(evidence(factor, output, kernel)[0] < bar for kernel in rivals):
        return None
    if not evidence(_exact(fitter, train(rows), rows).factor, output, 0 * later)[0] < bar:
        return None
    return Change(step, old, rows.steps[~rows.usable] if is_loaded else None)


def _exact(fitter: Fitter, fit: Fit, rows: Data) -> Posterior:
    return fitter.conditioned(fit, fitter.prior(fit.prior_values), rows, None)


def _likeliest_split(factor: ExactFactor, first: int) -> tuple[int, int] | None:
    """The row from which on an added affine term would explain most, and in which output.

    The residuals alone may show nothing, since a GP can learn both plants by heart.
    """
    basis = np.c_[np.ones(len(factor.support)), factor.support]
    count, width = basis.shape
    if (last := count - FEWEST_SCREENED) < first:
        return None

    def explained(split: int) -> Array:
        whitened = factor.whitener[:, split:, split:] @ basis[split:]
        pairs = zip(whitened, factor.weights[:, split:], strict=True)
        return np.array([z @ a @ np.linalg.lstsq(a, z, rcond=1e-7)[0] for a, z in pairs])

    def best_of(splits: Array) -> int:
        return int(max(splits, key=lambda split: explained(split).max()))

    gap = (count - first) // _SPLITS + 1
    split = best_of(np.r_[first:last:gap, last])
    # One row further, to see whether the change is too recent to be judged.
    split = best_of(np.arange(max(split - gap, first), min(split + gap, last + 1) + 1))
    is_suspect = split <= last and explained(split).max() > chdtri(width, RARE / _SPLITS)
    return (split, int(explained(split).argmax())) if is_suspect else None


def _is_missed(fitter: Fitter, fit: Fit, before: Posterior, new: Data) -> Array:
    """(outputs,): whether most `new` rows near the region lie more than a deviation off.

    Further out, a plant that rests against an end stop looks just like one that has changed.
    """
    new = new[before.features.remoteness(new.points) < NEAR]
    if not len(new):
        return np.zeros(fitter.problem.output_dim, dtype=bool)
    means, variance = moments(before, new.points)
    misses = fitter.residuals(fitter.prior(fit.prior_values), new) - means
    if (band := fit.band(new)) is not None:
        variance = variance + band[..., 0].T
    return np.median(misses**2 / (variance + (NEGLIGIBLE * fit.target_scale) ** 2), axis=0) > 1


def _is_rescaled(factor: ExactFactor, output: int, effects: Array, is_new: Array) -> bool:
    """Whether the inputs' effects, (inputs, rows), have changed by a share that matters.

    An actuator without effect is stuck. A controller that learnt so would never try it again.
    """
    columns = factor.whitener[output] @ np.c_[effects.T, is_new]
    shares = np.linalg.lstsq(columns, factor.weights[output])[0][:-1]
    changes = np.linalg.norm(shares[:, None] * effects, axis=1)
    is_changed = changes > _MATTERS * np.linalg.norm(effects.sum(0))
    return bool(is_changed.any() and (np.abs(1 + shares[is_changed]) > _MATTERS).all())


def _effects(fitter: Fitter, fit: Fit, before: Posterior, points: Array, is_new: Array) -> Array:
    """(inputs, rows, outputs): what each input adds to a step, against its mean in the new rows."""
    regressors, prior = fitter.problem.regressors, fitter.prior(fit.prior_values)
    is_own = regressors.quantity == regressors.quantity[regressors.size :, None]
    held = np.where(is_own[:, None], points[is_new].mean(0), points)
    whole, *without = (prior(z) + before.mean(z) for z in [points, *held])
    return whole - np.array(without)
