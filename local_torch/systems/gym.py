"""Any Gymnasium environment, as a plant."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from local_torch.checks import Array
from local_torch.errors import LocalTorchError
from local_torch.loading import import_extra
from local_torch.problem import Problem
from local_torch.problem.regions import Box
from local_torch.systems.plant import Plant


class GymnasiumPlant(Plant):
    """The observation is the state. When an episode ends, the environment is reset.

    Args:
        id: the environment's registered id, or the environment itself.
        region: a Box or Points, or {"low": ..., "high": ...}; by default both spaces, whole.
        angles: among the states; those from a cosine and a sine are added.
        kwargs: passed to `gymnasium.make`.
        observations: which to keep, by their places once flattened; a pair is [cosine, sine].
        env: in place of `id`.
    """

    def __init__(
        self,
        id: Any = None,
        region: Any = None,
        angles: Sequence[int] = (),
        kwargs: dict[str, Any] | None = None,
        observations: Any = None,
        env: Any = None,
    ) -> None:
        if (id is None) == (env is None):
            raise LocalTorchError("give the environment's id or the environment, and not both")
        given = id if env is None else env
        self._env = _made(given, kwargs)
        self.repeatable = isinstance(given, str)  # an object may stand for a rig
        self.restart_reason: str | None = None
        try:
            self._describe(region, angles, observations)
        except LocalTorchError:
            if self.repeatable:
                self._env.close()
            raise

    def _describe(self, region: Any, angles: Sequence[int], observations: Any) -> None:
        from local_torch.systems.spaces import Actions, Observations

        self._actions = actions = Actions(self._env.action_space)
        self._seen = seen = Observations(self._env.observation_space, observations)
        if region is None:
            if not np.isfinite([seen.low, seen.high]).all():
                raise LocalTorchError("the observations are unbounded, so set system.region")
            region = Box(np.r_[seen.low, actions.box.low], np.r_[seen.high, actions.box.high])
        region = Box.of("region", region)
        if len(region) != len(seen.low) + len(actions.box):
            raise LocalTorchError(
                f"region must cover the {len(seen.low)} observations and "
                f"{len(actions.box)} actions, got {len(region)} dimensions"
            )
        given = Problem(region, actions.box, angles=angles, levels=actions.levels)
        self.problem = given.changed({"angles": [*given.angles, *seen.angles]})

    def start(self, seed: int) -> Array:
        self.restart_reason = None
        seed = int(seed) if isinstance(seed, np.integer) else seed  # Gymnasium refuses NumPy's
        return self._seen.of(self._env.reset(seed=seed)[0])

    def applied(self, u: Array) -> Array:
        return self._actions.applied(u)

    def step(self, u: Array) -> Array:
        observation, _, terminated, truncated, _ = self._env.step(self._actions.of(u))
        self.restart_reason = "terminated" if terminated else "truncated" if truncated else None
        return self._seen.of(observation)

    def restart(self) -> Array | None:
        return None if self.restart_reason is None else self._seen.of(self._env.reset()[0])

    def close(self) -> None:
        self._env.close()


def _made(given: Any, kwargs: dict[str, Any] | None) -> Any:
    gymnasium = import_extra("gymnasium", "gymnasium")
    if isinstance(given, gymnasium.Env):
        if kwargs:
            raise LocalTorchError("kwargs are for making an environment, and this one is made")
        return given
    if not isinstance(given, str):
        raise LocalTorchError(
            f"the environment must be an id or a gymnasium.Env, got {given!r:.80}"
        )
    try:
        return gymnasium.make(given, **(kwargs or {}))
    except (gymnasium.error.Error, TypeError, ImportError) as error:
        raise LocalTorchError(f"cannot make the environment {given!r}: {error}") from None
