"""The paper's robot on an uneven surface."""

from typing import Any

import numpy as np

from local_torch.checks import Array
from local_torch.problem import Problem
from local_torch.problem.regions import Box
from local_torch.systems.plant import System

_PERIOD = 0.02


def _prior(x: Any, u: Any) -> Any:
    return x + _PERIOD * u


class Surface(System):
    problem = Problem(
        region=Box([-np.pi / 4, -np.pi / 4, -1, -1], [np.pi / 4, np.pi / 4, 1, 1]),
        inputs=Box([-5, -5], [5, 5]),
        prior=_prior,
        lags=1,
        delay=0,
    )
    names = ("x1", "x2", "u1", "u2")
    steps = 400
    start_std = 0.5

    def dynamics(self, x: Array, u: Array) -> Array:
        slope = np.stack([np.cos(5 * x).prod(-1), np.sin(5 * x).prod(-1)], axis=-1)
        return x + _PERIOD * (3 * u + 10 * slope)
