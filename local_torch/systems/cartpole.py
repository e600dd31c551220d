"""The frictionless cart-pole of Barto, Sutton and Anderson, upright at angle 0."""

import numpy as np

from local_torch.checks import Array
from local_torch.problem import Problem
from local_torch.problem.regions import Box
from local_torch.systems.plant import System, runge_kutta

_POLE_MASS, _TOTAL_MASS, _HALF_LENGTH, _GRAVITY = 0.1, 1.1, 0.5, 9.81


def _rate(x: Array, u: Array) -> Array:
    sin, cos, spin = np.sin(x[..., 1]), np.cos(x[..., 1]), x[..., 2]
    push = (u[..., 0] + _POLE_MASS * _HALF_LENGTH * spin**2 * sin) / _TOTAL_MASS
    inertia = _HALF_LENGTH * (4 / 3 - _POLE_MASS * cos**2 / _TOTAL_MASS)
    spin_rate = (_GRAVITY * sin - cos * push) / inertia
    speed_rate = push - _POLE_MASS * _HALF_LENGTH * spin_rate * cos / _TOTAL_MASS
    return np.stack([speed_rate, spin, spin_rate], axis=-1)


class CartPole(System):
    problem = Problem(
        region=Box([-2, -np.pi / 4, -5, -5], [2, np.pi / 4, 5, 5]),
        inputs=Box([-10], [10]),
        angles=[1],
        lags=1,
        delay=0,
    )
    names = ("cart speed", "angle", "angular speed", "force")
    start_std = 0.1

    def dynamics(self, x: Array, u: Array) -> Array:
        return runge_kutta(_rate, x, u, 0.05)
