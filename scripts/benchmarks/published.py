"""The pendulum task of Mehta et al. 2022, for the tests of `Minimize`."""

import numpy as np
from torch import Tensor

import local_torch as lt


class Pendulum(lt.System):
    """Gymnasium's `Pendulum-v1`, read as an angle from upright and a speed."""

    problem = lt.Problem(
        lt.Box([-np.pi, -8, -2], [np.pi, 8, 2]), lt.Box([-2], [2]), angles=[0], lags=1, delay=0
    )
    steps, noise_std = 200, 0.0

    def start(self, seed: int) -> np.ndarray:
        super().start(seed)
        self._state = self._rng.uniform([-np.pi, -1], [np.pi, 1])
        return self._state.copy()

    def dynamics(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        speed = np.clip(x[..., 1] + (15 * np.sin(x[..., 0]) + 3 * u[..., 0]) * 0.05, -8, 8)
        return np.stack([x[..., 0] + 0.05 * speed, speed], axis=-1)

    @staticmethod
    def cost(x: Tensor, u: Tensor) -> Tensor:
        angle = (x[..., 0] + np.pi) % (2 * np.pi) - np.pi
        return angle**2 + 0.1 * x[..., 1] ** 2 + 0.001 * u[..., 0] ** 2
