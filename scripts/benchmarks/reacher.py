"""MuJoCo's Reacher in joint coordinates: not our own plant. Needs the extra `benchmarks`."""

import gymnasium
import numpy as np

import local_torch as lt
from local_torch.checks import Array


class Reacher(lt.System):
    """Two angles and their speeds, driven by two torques. The elbow has end stops at ±3."""

    problem = lt.Problem(
        lt.Box([-np.pi, -2, -8, -8, -0.5, -0.5], [np.pi, 2, 8, 8, 0.5, 0.5]),
        lt.Box([-1, -1], [1, 1]),
        angles=[0],
    )
    noise_std, start_std = 0.0, 0.05

    def __init__(self) -> None:
        self._arm = gymnasium.make("Reacher-v5").unwrapped

    def dynamics(self, x: Array, u: Array) -> Array:
        rows = zip(x.reshape(-1, 4), u.reshape(-1, 2), strict=True)
        return np.reshape([self._step(*row) for row in rows], x.shape)

    def _step(self, x: Array, u: Array) -> Array:
        arm = self._arm
        arm.data.qacc_warmstart[:] = 0
        arm.set_state(np.r_[x[:2], 0.1, 0.1], np.r_[x[2:], 0, 0])
        arm.do_simulation(u, arm.frame_skip)
        return np.r_[arm.data.qpos[:2], arm.data.qvel[:2]]
