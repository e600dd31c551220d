"""Moves a plant one step at a time for an explorer, and brings it back after an interruption."""

from collections import Counter
from typing import Any

import numpy as np

from local_torch.checks import Array
from local_torch.errors import LocalTorchError, PlantError
from local_torch.explorer import Explorer
from local_torch.gp.features import point_scale
from local_torch.strategies.teleport import Teleport
from local_torch.systems.pacing import Clock
from local_torch.systems.plant import Plant, System

# In half widths of the region. No model of the region could steer back from there.
_DIVERGED = 1e6
_NEAR = 1e-4  # of that


class Driver:
    foreign_sources: tuple[str, ...] = ("log",)  # of the transitions that are not the run's steps
    interruption = "the episode ended"

    def __init__(self, plant: Plant, explorer: Explorer, seed: int, clock: Clock | None) -> None:
        self._plant, self._explorer, self._seed, self._clock = plant, explorer, seed, clock
        self._problem = problem = explorer.problem
        explorer.notes_time_of_day = not plant.repeatable
        self._teleports = isinstance(explorer.strategy, Teleport)
        if self._teleports and not isinstance(plant, System):
            raise LocalTorchError("the teleport strategy needs a simulated system")
        scale = point_scale(problem, np.empty((0, len(problem.region))))
        self.episode_ends: Counter[str] = Counter()  # by their reason
        self._reach = _DIVERGED * scale[: problem.output_dim]
        self._distance = np.full(problem.output_dim, np.inf)  # of the last reading from the region

    def start(self, done: int) -> None:
        """Bring the plant to where it was after the explorer's last `done` transitions."""
        self._state = self._measured(self._plant.start(self._seed))
        if not done:
            return
        was_reset = True
        if self._plant.repeatable:
            recorded = (part[-done:] for part in self._explorer.transitions)
            for step, (x, u, x_next) in enumerate(zip(*recorded, strict=True)):
                following = self._move(x, u)
                if not np.allclose(
                    following, x_next, rtol=1e-6, atol=1e-12 * self._reach, equal_nan=True
                ):
                    if self._plant._revert():
                        return self.start(done)
                    raise LocalTorchError(
                        f"the plant no longer repeats step {step} of this run; if it has not "
                        "changed, set repeatable = False on its class"
                    )
                was_reset = self._continue_from(x_next)
        if was_reset:
            self._explorer.reset()

    def advance(self, step: int) -> None:
        plant: Any = self._plant
        if self._teleports:
            rng = np.random.default_rng([self._seed, step, *b"teleport"])
            region = self._problem.region
            point = self._problem.on_levels(region.at(rng.random(len(region))), region)
            x, u = np.split(point, [self._problem.output_dim])
        else:
            measured = plant.disturbance() if self._problem.disturbances else None
            x, u = self._state, self._explorer.ask(self._state, measured)
        if self._clock is not None:
            vars(plant)["_await_tick"] = self._clock.within_step
            self._clock.before_step()
        following = self._move(x, u)
        self._explorer.tell(x, self._plant.applied(u), following)
        if self._continue_from(following):
            self._explorer.reset()

    def _move(self, x: Array, u: Array) -> Array:
        if self._teleports and isinstance(self._plant, System):
            return self._measured(self._plant.step_from(x, u))
        return self._measured(self._plant.step(u.copy()))

    def _continue_from(self, state: Array) -> bool:
        """Whether the plant was reset instead."""
        restarted = self._plant.restart()
        self._state = state if restarted is None else self._measured(restarted)
        if restarted is not None:
            self.episode_ends[getattr(self._plant, "restart_reason", None) or "reset"] += 1
        return restarted is not None

    def _measured(self, reading: Any) -> Array:
        states = self._problem.output_dim
        try:
            state = self._problem.as_reading("the plant's state", reading)
        except LocalTorchError as error:
            if np.size(reading) != states or reading is None:
                raise
            raise PlantError(str(error)) from None
        distance = np.abs(self._problem.difference(state, self._problem.region.centre[:states]))
        # A sentinel comes out of nowhere and stays put. That is for the estimator to deal with.
        may_be_sentinel = (self._distance < _NEAR * self._reach) | (distance == self._distance)
        if ((distance > self._reach) & ~(may_be_sentinel & self._explorer.settings.robust)).any():
            raise PlantError(f"the plant has run away to x = {state.tolist()}")
        self._distance = np.where(np.isnan(distance), self._distance, distance)
        return state
