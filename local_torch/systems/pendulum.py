"""A damped pendulum that hangs at angle 0; the region is its upper half."""

import numpy as np

from local_torch.checks import Array
from local_torch.problem import Problem
from local_torch.problem.regions import Box
from local_torch.systems.plant import System, runge_kutta


def _rate(x: Array, u: Array) -> Array:
    angle, speed = x[..., 0], x[..., 1]
    return np.stack([speed, -9.81 * np.sin(angle) - 0.1 * speed + u[..., 0]], axis=-1)


class Pendulum(System):
    problem = Problem(
        region=Box([np.pi / 2, -5, -3], [3 * np.pi / 2, 5, 3]),
        inputs=Box([-10], [10]),
        angles=[0],
        lags=1,
        delay=0,
    )
    names = ("angle", "speed", "torque")
    start_std = 0.5

    def dynamics(self, x: Array, u: Array) -> Array:
        return runge_kutta(_rate, x, u, 0.05)
