"""What the benchmarks' own plants share."""

from collections.abc import Callable

import numpy as np

import local_torch as lt


def runge_kutta(
    rate: Callable[[np.ndarray, np.ndarray], np.ndarray], x: np.ndarray, u: np.ndarray, dt: float
) -> np.ndarray:
    slopes = [rate(x, u)]
    for step in [dt / 2, dt / 2, dt]:
        slopes.append(rate(x + step * slopes[-1], u))
    return x + dt / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])


def count_outside(problem: lt.Problem, outputs: np.ndarray | list[np.ndarray]) -> int:
    """Of one row of outputs or several: how many cross a limit. No angle may have one."""
    if (limits := problem.limits) is None:
        return 0
    return int(((outputs < limits.low) | (outputs > limits.high)).any(-1).sum())
