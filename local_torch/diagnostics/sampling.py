"""Whether a plant is sampled so fast that a step shows little but noise.

The variogram `g(k) = mean((y[t + k] - y[t])**2) / 2` is the noise variance plus what the plant
moves in k steps. So the plant's own share is `g(k) - g(0+)`.
"""

from collections.abc import Sequence

import numpy as np

from local_torch.checks import Array
from local_torch.learning.data import Data
from local_torch.thresholds import FEWEST_IN_TIME

_USEFUL = 0.01  # of the signal's variance: what a step should show
FAR_TOO_FAST = 8  # rows per useful step; with fewer, the model of the sensor noise copes
_ROUND = np.outer(10 ** np.arange(5), [1, 2, 3, 4, 5, 6, 8]).ravel()


def next_readings(used: Data, angles: Sequence[int]) -> Array:
    """With NaN for one that is missing, and the sine of an angle, which does not jump."""
    readings = np.where(used.is_read, used.next_states, np.nan)
    readings[:, list(angles)] = np.sin(readings[:, list(angles)])
    return readings


def variogram(readings: Array, depths: Array, steps: int) -> Array:
    """(outputs,). `readings` may hold NaN; `depths` counts the rows before each, since a break."""
    later = np.flatnonzero(depths >= steps)
    squares = np.square(readings[later] - readings[later - steps])
    with np.errstate(invalid="ignore"):
        return np.nansum(squares, axis=0) / (2 * np.isfinite(squares).sum(0))


def noise_variance(readings: Array, depths: Array) -> Array:
    """(outputs,): `g(0+)`, on the parabola through `g(1)` and `g(2)`."""
    first, second = (variogram(readings, depths, k) for k in (1, 2))
    return np.nan_to_num(np.clip(first - (second - first) / 3, 0, first))


def useful_step(readings: Array, depths: Array) -> int:
    """The fewest rows, as a round number, over which the quickest output visibly moves."""
    steps = [k for k in _ROUND.tolist() if (depths >= k).sum() >= FEWEST_IN_TIME * k]
    is_read = np.isfinite(readings).any(0)
    if len(steps) < 2 or not is_read.any():
        return 1
    readings = readings[:, is_read]
    noise = noise_variance(readings, depths)
    signal = np.nanvar(readings, axis=0) - noise
    if not (moves := signal > noise).any():
        return 1
    for count in steps:
        if (variogram(readings, depths, count) - noise >= _USEFUL * signal)[moves].any():
            return count
    return steps[-1]


def is_mostly_noise(readings: Array, depths: Array) -> bool:
    """Whether every output's step is."""
    # Noise alone gives a ratio of 1, a random walk 2, and a smooth signal 4.
    first, second = (variogram(readings, depths, k) for k in (1, 2))
    return bool((first + second > 0).any() and not (second > 1.5 * first).any())


def oversampling(readings: Array, depths: Array) -> int | None:
    """`useful_step`, if it is many rows, and the steps are mostly noise."""
    count = useful_step(readings, depths) if is_mostly_noise(readings, depths) else 1
    return count if count >= FAR_TOO_FAST else None
