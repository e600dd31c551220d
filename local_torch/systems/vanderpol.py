"""A forced Van der Pol oscillator with very little noise."""

import numpy as np

from local_torch.checks import Array
from local_torch.problem import Problem
from local_torch.problem.regions import Box
from local_torch.systems.plant import System, runge_kutta


def _rate(x: Array, u: Array) -> Array:
    position, speed = x[..., 0], x[..., 1]
    return np.stack([speed, (1 - position**2) * speed - position + u[..., 0]], axis=-1)


class VanDerPol(System):
    problem = Problem(region=Box([-2, -2, -2], [2, 2, 2]), inputs=Box([-6], [6]), lags=1, delay=0)
    names = ("position", "speed", "force")
    noise_std = 1e-4
    start_std = 0.5

    def dynamics(self, x: Array, u: Array) -> Array:
        return runge_kutta(_rate, x, u, 0.1)
