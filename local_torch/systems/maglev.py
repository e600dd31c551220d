"""A steel ball that hangs under an electromagnet, held by a soft PD controller.

Its limits are the points of no return: full current cannot lift the ball from a gap of 14 mm,
and the magnet's core alone pulls it in from 6 mm.
"""

import numpy as np

from local_torch.checks import Array
from local_torch.problem import Problem
from local_torch.problem.regions import Box
from local_torch.systems.plant import System, runge_kutta

_PERIOD, _GRAVITY = 0.005, 9810.0  # s, mm/s^2
_CORE = 1.5  # the pull that remains without current, in A
_STRENGTH = _GRAVITY * (10.0 / (1.0 + _CORE)) ** 2  # 1 A holds the ball at 10 mm
_TRAVEL = 1.0, 30.0  # between the magnet and the post, in mm


def _rate(x: Array, u: Array) -> Array:
    gap, speed = np.maximum(x[..., 0], _TRAVEL[0]), x[..., 1]
    return np.stack([speed, _GRAVITY - _STRENGTH * ((u[..., 0] + _CORE) / gap) ** 2], axis=-1)


class Maglev(System):
    problem = Problem(
        region=Box([8, -60, 0.5], [12, 60, 1.5]),
        inputs=Box([0], [2]),
        limits=Box([6, -np.inf], [14, np.inf]),
        lags=1,
        delay=0,
    )
    names = ("gap (mm)", "speed (mm/s)", "current (A)")
    noise_std = (0.005, 0.3)
    start_mean = (10.0, 0.0)
    start_std = (0.2, 2.0)

    def dynamics(self, x: Array, u: Array) -> Array:
        following = runge_kutta(_rate, x, u, _PERIOD)
        gap = np.clip(following[..., 0], *_TRAVEL)
        return np.stack([gap, np.where(gap == following[..., 0], following[..., 1], 0)], axis=-1)

    def fallback(self, x: Array) -> Array:
        """It rings, and its bias is off, so that the ball sags by a third of a millimetre."""
        return np.array([0.94 + 0.45 * (x[0] - 10) + 0.004 * x[1]])
