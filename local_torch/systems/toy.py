"""The paper's scalar example, which is unstable at the origin."""

import numpy as np

from local_torch.checks import Array
from local_torch.problem import Problem
from local_torch.problem.regions import Box
from local_torch.systems.plant import System


class Toy(System):
    problem = Problem(region=Box([-np.pi, -1], [np.pi, 1]), inputs=Box([-5], [5]), lags=1, delay=0)
    names = ("x", "u")
    start_std = 1.0

    def dynamics(self, x: Array, u: Array) -> Array:
        return x + 0.1 * 10 * (np.sin(x) + np.arctan(x) + u)
