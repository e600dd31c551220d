"""Any Gymnasium environment with Box spaces, as a plant."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from local_torch.checks import Array
from local_torch.errors import LocalTorchError
from local_torch.problem import Box, Problem
from local_torch.systems.plant import Plant


class GymnasiumPlant(Plant):
    """The observation is the state. When an episode ends, the environment is reset.

    Args:
        id: the environment's registered id.
        region: a Box, or {"low": ..., "high": ...}; by default both spaces, whole.
        kwargs: passed to `gymnasium.make`.
    """

    repeatable = True

    def __init__(
        self,
        id: str,
        region: Any = None,
        angles: Sequence[int] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> None:
        try:
            import gymnasium
        except ImportError:
            raise LocalTorchError(
                "system=gymnasium needs the extra: pip install '.[gymnasium]' in the checkout"
            ) from None
        try:
            self._env: Any = gymnasium.make(id, **(kwargs or {}))
        except (gymnasium.error.Error, TypeError, ImportError) as error:
            raise LocalTorchError(f"cannot make the environment {id!r}: {error}") from None
        actions: Any = self._env.action_space
        observations: Any = self._env.observation_space
        for what, space in [("actions", actions), ("observations", observations)]:
            if not (isinstance(space, gymnasium.spaces.Box) and space.dtype.kind == "f"):
                self._env.close()
                raise LocalTorchError(
                    f"{id} has the {what} {space}; only continuous (Box) {what} are supported, "
                    "not discrete ones"
                )
        inputs = Box(actions.low.ravel(), actions.high.ravel())
        if region is None:
            if not observations.is_bounded():
                raise LocalTorchError(f"{id} has unbounded observations, so set system.region")
            region = Box(
                np.r_[observations.low.ravel(), inputs.low],
                np.r_[observations.high.ravel(), inputs.high],
            )
        region = Box.of("region", region)
        if len(region) != observations.low.size + len(inputs):
            raise LocalTorchError(
                f"region must cover the {observations.low.size} observations and "
                f"{len(inputs)} actions of {id}, got {len(region)} dimensions"
            )
        self.problem = Problem(region, inputs, angles=angles)
        self._ended = False

    def start(self, seed: int) -> Array:
        self._ended = False
        return _state(self._env.reset(seed=seed)[0])

    def applied(self, u: Array) -> Array:
        return u.astype(self._env.action_space.dtype).astype(np.float64)

    def step(self, u: Array) -> Array:
        space = self._env.action_space
        observation, _, terminated, truncated, _ = self._env.step(
            u.astype(space.dtype).reshape(space.shape)
        )
        self._ended = bool(terminated or truncated)
        return _state(observation)

    def restart(self) -> Array | None:
        if not self._ended:
            return None
        self._ended = False
        return _state(self._env.reset()[0])

    def close(self) -> None:
        self._env.close()


def _state(observation: Any) -> Array:
    # A copy: some environments hand out the array that they go on to change.
    return np.array(observation, dtype=np.float64).ravel()
