"""A rover on a hilly track, whose region lies some forty steps of full throttle away."""

import numpy as np

from local_torch.checks import Array
from local_torch.problem import Problem
from local_torch.problem.regions import Box
from local_torch.systems.plant import System, runge_kutta


def _rate(x: Array, u: Array) -> Array:
    position, speed = x[..., 0], x[..., 1]
    drag = 0.3 * speed + 0.1 * speed * np.abs(speed)
    return np.stack([speed, u[..., 0] - drag - 1.5 * np.sin(position)], axis=-1)


class Rover(System):
    problem = Problem(region=Box([18, -2, -3], [22, 2, 3]), inputs=Box([-6], [6]), lags=1, delay=0)
    names = ("position", "speed", "thrust")
    steps = 300
    start_std = 0.3

    def dynamics(self, x: Array, u: Array) -> Array:
        return runge_kutta(_rate, x, u, 0.1)
