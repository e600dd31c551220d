"""Chooses the points that the model keeps once the data exceed its budget."""

import numpy as np

from local_torch.checks import Array
from local_torch.posterior.posterior import Posterior

_CANDIDATES_PER_KEPT_POINT = 3
_TIE = 1e-6  # a coarse sensor repeats its points, and rounding must not choose among them


def select_support(posterior: Posterior, points: Array, kept: Array, seen: int, size: int) -> Array:
    """Indices of `size` points, from those `kept` so far and those after the first `seen`.

    Greedy, by a pivoted Cholesky factorisation: with the variance given the points taken so far,
    take the point with the largest `sum_d log(1 + variance_d / noise_d) / (1 + 4 remoteness)**2`.
    """
    fresh = np.arange(seen, len(points))
    relevance = 1 / (1 + 4 * posterior.features.remoteness(points)) ** 2
    room = _CANDIDATES_PER_KEPT_POINT * size
    if len(fresh) > room:
        # A weighted draw without replacement; its seed is fixed, so that runs repeat.
        keys = np.random.default_rng(0).exponential(size=len(fresh)) / relevance[fresh]
        fresh = fresh[np.argsort(keys)[:room]]
    candidates = np.r_[kept, fresh]
    features = posterior.features(points[candidates])
    noise = posterior.noise_at(points[candidates])
    variance = posterior.covariance.diagonal(features)
    against_candidates = posterior.covariance.against(features)
    columns = np.empty((len(noise), size, len(candidates)))
    weight = relevance[candidates]
    available = np.ones(len(candidates), dtype=bool)
    for rank in range(size):
        information = np.where(available, np.log1p(variance / noise).sum(0) * weight, -1)
        best = int(np.argmax(information >= (1 - _TIE) * information.max()))
        available[best] = False
        column = against_candidates(features[best : best + 1])[0][:, 0]
        column -= np.vecmat(columns[:, :rank, best], columns[:, :rank])
        columns[:, rank] = column / np.sqrt(variance[:, best] + noise[:, best])[:, None]
        variance = np.maximum(variance - columns[:, rank] ** 2, 0)
    return np.sort(candidates[~available])
