"""A process plant's task, for any controller."""

import time
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from processes import Process
from simulation import count_outside

import local_torch as lt


class Tracking:
    """An explorer under `Track`."""

    def __init__(self, explorer: lt.Explorer, **options: Any) -> None:
        self.explorer, self._options = explorer, options
        self.ask, self.tell = explorer.ask, explorer.tell

    def aim(self, setpoint: np.ndarray) -> None:
        self.explorer.switch(lt.Track(setpoint.tolist(), **self._options))


@dataclass(frozen=True)
class Outcome:
    """Per phase and step, in half widths of the region. The first phase only brings it to rest."""

    errors: np.ndarray  # (phases, steps, outputs): of the true outputs
    moves: np.ndarray  # (phases, steps, inputs)
    seconds: np.ndarray  # (phases, steps): of `ask` and `tell`
    warned: list[tuple[int, str]]  # with the phase
    steps_outside: int

    @property
    def integral_error(self) -> float:
        return float(np.abs(self.errors[1:]).sum())

    @property
    def move_at_rest(self) -> float:
        """The mean over the last third of each phase."""
        return float(np.abs(self.moves[:, -self.moves.shape[1] // 3 :]).mean())

    @property
    def offset(self) -> float:
        """The largest mean error over the last third of a phase."""
        return float(np.abs(self.errors[1:, -self.errors.shape[1] // 3 :].mean(1)).max())


def performed(plant: Process, controller: Any, x: np.ndarray, u: np.ndarray) -> Outcome:
    """From the reading x, after the input u."""
    phases, rows, warned, outside = len(plant.setpoints) + 1, [], [], 0
    for phase in range(phases):
        plant.is_loaded = phase == phases - 1
        if not plant.is_loaded:
            controller.aim(setpoint := np.array(plant.setpoints[phase], dtype=float))
        with warnings.catch_warnings(record=True, action="always") as caught:
            for _ in range(plant.phase):
                began, before = time.perf_counter(), u
                u = controller.ask(x)
                asked, following = time.perf_counter(), plant.step(u)
                stepped = time.perf_counter()
                controller.tell(x, u, x := following)
                seconds = asked - began + time.perf_counter() - stepped
                rows.append(np.concatenate([plant.truth - setpoint, u - before, [seconds]]))
                outside += count_outside(plant.problem, plant.truth)
        warned += [(phase, str(warning.message)) for warning in caught or []]
    table = np.reshape(rows, (phases, plant.phase, -1))
    errors, moves = np.split(table[..., :-1] / plant.problem.region.half_width, [len(x)], axis=-1)
    return Outcome(errors, moves, table[..., -1], warned, outside)
