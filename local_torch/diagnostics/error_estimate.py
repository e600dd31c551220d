"""The error that a model expects of itself over the region."""

import numpy as np

from local_torch.checks import Array
from local_torch.gp.features import NEAR
from local_torch.gp.likelihood import NOISE_FLOOR
from local_torch.learning.learnt import Learnt
from local_torch.thresholds import FEWEST_TESTABLE, MOST_TESTED

_POINTS = 512
_AS_WELL_KNOWN = 4.0  # times the variance at the rows that are held out


def variance_over_region(learnt: Learnt) -> tuple[Array, Array]:
    """Points of the region, and the model's variance there, (points, outputs)."""
    # Not the reference points: plans aim at those, so the error there would flatter.
    points, dynamics = learnt.region_points(_POINTS, seed=1), learnt.dynamics
    variance = dynamics.variance(points)
    if (stops := dynamics.posterior.extrapolation.proven_stops) is not None:
        means = dynamics.linearised(points)[0]
        variance[means != means.clip(*stops.bounds)] = 0  # the reading will be the stop's level
    return points, variance


def expected_squares(learnt: Learnt, variance: Array) -> Array:
    """(outputs,): the mean of `variance`, but less for an output that has no noise at all.

    A GP must assume some noise, and its variance cannot fall below what that implies. Without
    noise, a leave-one-out miss is the model's own error, so the misses give the true scale:

        mean(variance) * min(1, sum(miss**2) / sum(variance of the model at that row))

    The rows speak for the region only once the model is about as sure of the one as of the other.
    """
    squares, posterior = variance.mean(0), learnt.dynamics.posterior
    is_exact = posterior.observation_noise < 2 * NOISE_FLOOR * learnt.fit.target_scale**2
    if not is_exact.any() or posterior.spread is not None:
        return squares
    rows = learnt.trusted.used[-MOST_TESTED:]
    if (is_near := posterior.features.remoteness(rows.points) < NEAR).sum() < FEWEST_TESTABLE:
        return squares
    exact = learnt.exact_on(rows)
    misses, variances = exact.leave_one_out()
    missed = np.square(misses)[:, is_near].mean(1)
    expected = np.maximum(variances - exact.noise_at(rows.points), 1e-300)[:, is_near].mean(1)
    is_typical = squares < _AS_WELL_KNOWN * expected
    return np.where(is_exact & is_typical, squares * np.minimum(missed / expected, 1), squares)
