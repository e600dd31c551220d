"""The extension points for plants: anything that takes inputs, and simulations."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from local_torch.checks import Array
from local_torch.problem import Problem
from local_torch.systems.pacing import Clock


class Plant(ABC):
    """Anything that can be driven: a rig, or a simulator of someone else's.

    It may also have the methods `fallback(x)`, the controller that holds it today, and
    `disturbance()`, which returns what `Explorer.ask` takes under that name.
    """

    problem: Problem
    steps: int = 200  # the length of a run unless the user sets one
    names: Sequence[str] | None = None  # of the states, then the inputs, for plots
    period: Any = None  # the seconds that a step stands for, for steps.csv and plots
    # Whether the same seed and inputs give the same states. Resuming a run then replays its
    # inputs; any other plant is started again and continues from wherever it is.
    repeatable: bool = False
    _await_tick: Callable[[], None] | None = None

    @abstractmethod
    def start(self, seed: int) -> Any:
        """Begin, and return the first state."""

    @abstractmethod
    def step(self, u: Array) -> Any:
        """Apply an input for one period, and return the state after it."""

    def wait_for_tick(self) -> None:
        """For `step` to call between writing and reading: waits out the run's `period`."""
        if self._await_tick is not None:
            self._await_tick()

    def applied(self, u: Array) -> Any:
        """Called after each step: the input that really acted when `u` was asked for."""
        return u

    def restart(self) -> Any:
        """Called after each step: the new state if the plant has been reset, else None."""
        return None

    def close(self) -> None:  # noqa: B027
        """Called however the run ends: switch the actuators off here."""

    def check_run(self, problem: Problem, clock: Clock | None, setpoints: list[Array]) -> None:  # noqa: B027
        """Called before anything moves: refuse a run that is unsafe on this plant."""

    def claim_for_run(self, problem: Problem, clock: Clock | None, folder: Path | None) -> float:
        """Called as a run begins. Returns the seconds that the plant can wait for an input."""
        return np.inf

    def _revert(self) -> bool:
        """Called if a stored run does not repeat: whether it now acts as in an earlier release."""
        return False


class System(Plant):
    """A simulation with known dynamics, so that runs on it can be scored."""

    repeatable = True
    noise_std: Any = 0.01  # of the process noise, for all states or for each
    start_mean: Any = 0.0
    start_std: Any = 0.0

    @abstractmethod
    def dynamics(self, x: Array, u: Array) -> Array:
        """The noise-free next state: (..., states), (..., inputs) -> (..., states)."""

    def start(self, seed: int) -> Array:
        self._rng = np.random.default_rng([seed, *b"plant"])
        self._state = self.start_mean + self._noise(self.start_std)
        return self._state.copy()

    def step(self, u: Array) -> Array:
        return self.step_from(self._state, u)

    def step_from(self, x: Array, u: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            self._state = self.dynamics(x.copy(), u.copy()) + self._noise(self.noise_std)
        return self._state.copy()

    def _noise(self, std: Any) -> Array:
        return np.asarray(std) * self._rng.standard_normal(self.problem.output_dim)


def runge_kutta(rate: Callable[[Array, Array], Array], x: Array, u: Array, period: float) -> Array:
    """One classical fourth-order step of `dx/dt = rate(x, u)`."""
    k1 = rate(x, u)
    k2 = rate(x + period / 2 * k1, u)
    k3 = rate(x + period / 2 * k2, u)
    k4 = rate(x + period * k3, u)
    return x + period / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
