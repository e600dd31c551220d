"""A chain of unit masses on hardening springs, hung from a wall, with forces on some."""

import numpy as np

from local_torch.checks import Array, whole
from local_torch.problem import Problem
from local_torch.problem.regions import Box
from local_torch.systems.plant import System, runge_kutta


class Masses(System):
    """The states are the positions, then the speeds. The forces are spread along the chain."""

    steps = 300
    start_std = 0.1

    def __init__(self, masses: int = 2, forces: int = 2) -> None:
        self._masses = whole("masses", masses, 1, 12)
        whole("forces", forces, 1, masses)
        self._pushed = np.eye(masses)[np.linspace(masses - 1, 0, forces).round().astype(int)[::-1]]
        reach = np.r_[np.full(masses, 0.5), np.full(masses, 1.5), np.full(forces, 4.0)]
        self.problem = Problem(
            Box(-reach, reach), inputs=Box([-10] * forces, [10] * forces), lags=1, delay=0
        )
        self.names = [
            f"{quantity} {number + 1}"
            for quantity, count in [("position", masses), ("speed", masses), ("force", forces)]
            for number in range(count)
        ]

    def _rate(self, x: Array, u: Array) -> Array:
        position, speed = x[..., : self._masses], x[..., self._masses :]
        stretch = np.diff(position, prepend=0)
        tension = 4 * stretch + 4 * stretch**3
        force = np.diff(tension, append=0) - 0.5 * speed + u @ self._pushed
        return np.concatenate([speed, force], axis=-1)

    def dynamics(self, x: Array, u: Array) -> Array:
        return runge_kutta(self._rate, x, u, 0.1)
