"""A linear model of the better half of the rows. Unlike a GP, it cannot learn a stop by heart."""

import numpy as np

from local_torch.checks import Array

_ROUNDS = 6
_ROWS_PER_SLOPE = 3


def trimmed_misses(features: Array, targets: Array, remoteness: Array) -> Array | None:
    """The sizes of the residuals of least trimmed squares, (rows, outputs); None for too few rows.

    Each output is fitted to the half of the rows that is nearest to the region, and then again and
    again to the half that it fits best (Rousseeuw and Van Driessen's concentration steps).
    """
    design, half = np.c_[features, np.ones(len(features))], len(features) // 2
    if len(design) < _ROWS_PER_SLOPE * design.shape[1]:
        return None
    misses = np.empty_like(targets)
    for output, target in enumerate(targets.T):
        misses[:, output] = remoteness
        for _ in range(_ROUNDS):
            best = np.argsort(misses[:, output], kind="stable")[:half]
            slopes = np.linalg.lstsq(design[best], target[best])[0]
            misses[:, output] = np.abs(target - design @ slopes)
    return misses
