"""A simulated system as a real rig would show it: through noisy sensors, in part, and late."""

from typing import Any

import numpy as np

from local_torch.checks import Array, as_array, per_dimension, whole
from local_torch.errors import LocalTorchError
from local_torch.problem.problem import Problem, checked_delay
from local_torch.systems.plant import Plant, System
from local_torch.systems.registered import system as system_named


class Rig(Plant):
    """Its problem is the system's, cut to what is measured, with enough lags and the true delay.

    Args:
        system: a `System`, or the name of one.
        sensor_noise: standard deviations, as shares of the region's half width: one for all that
            is measured, or one each.
        measured: indices of the states that have a sensor; by default all.
        delay: how many steps late an input acts, for all inputs or for each. Until the first one
            does, the middle of the region's inputs acts.
        process_noise: a factor on the system's own.
    """

    def __init__(
        self,
        system: Any,
        sensor_noise: Any = 0.0,
        measured: Any = None,
        delay: Any = 0,
        process_noise: float = 1.0,
    ) -> None:
        system = system_named(system) if isinstance(system, str) else system
        if not isinstance(system, System):
            raise LocalTorchError(f"a rig needs a simulated system, got {type(system).__name__}")
        whole_problem, states = system.problem, system.problem.output_dim
        self.system, self.steps, self.repeatable = system, system.steps, system.repeatable
        self.measured = _measured(measured, states)
        self.columns = [*self.measured, *range(states, len(whole_problem.region))]
        self.problem = _seen(whole_problem, self.measured, self.columns, delay)
        self.delays = np.array(self.problem.delays)
        if system.names is not None:
            self.names = [system.names[column] for column in self.columns]
        shares = _not_negative("sensor_noise", sensor_noise, len(self.measured))
        self.sensor_std = shares * whole_problem.region.half_width[self.measured]
        self._process_noise = _not_negative("process_noise", process_noise, states)
        self.true_outputs: list[Array] = []  # after each step since the start
        if hasattr(system, "disturbance"):
            self.disturbance = system.disturbance
        if hasattr(system, "fallback") and self.measured == list(range(states)):
            self.fallback = system.fallback

    @property
    def shows_state(self) -> bool:
        """Whether a reading and an input say all about the next step."""
        return (
            self.measured == list(range(self.system.problem.output_dim)) and not self.delays.any()
        )

    def start(self, seed: int) -> Array:
        self._rng = np.random.default_rng([seed, *b"sensors"])
        self._state = np.array(self.system.start(seed))
        idle = self.problem.reachable_region.centre[self.problem.output_dim :]
        self._inputs = np.tile(idle, (self.delays.max() + 1, 1))  # the newest first
        self.true_outputs = []
        return self._reading()

    def step(self, u: Array) -> Array:
        self._inputs = np.r_[u[None], self._inputs[:-1]]
        acting = self._inputs[self.delays, np.arange(len(u))]
        following = self.system.step_from(self._state, acting)
        if (self._process_noise != 1).any():
            with np.errstate(over="ignore", invalid="ignore"):
                mean = self.system.dynamics(self._state.copy(), acting)
                following = mean + self._process_noise * (following - mean)
        self._state = following
        self.true_outputs.append(following[self.measured])
        return self._reading()

    def close(self) -> None:
        self.system.close()

    def _reading(self) -> Array:
        noise = self.sensor_std * self._rng.standard_normal(len(self.measured))
        return self._state[self.measured] + noise


def _not_negative(name: str, value: Any, size: int) -> Array:
    values = as_array(name, per_dimension(name, value, size))
    if (values < 0).any():
        raise LocalTorchError(f"{name} must not be negative, got {value!r}")
    return values


def _measured(given: Any, states: int) -> list[int]:
    listed = range(states) if given is None else np.atleast_1d(given).tolist()
    indices = [whole("an index in measured", index, 0, states - 1) for index in listed]
    if not indices or len(set(indices)) < len(indices):
        raise LocalTorchError(f"measured must list at least one state, each once, got {given!r}")
    return indices


def _seen(problem: Problem, measured: list[int], columns: list[int], delay: Any) -> Problem:
    limits, hidden = problem.limits, np.setdiff1d(range(problem.output_dim), measured)
    if limits is not None:
        is_limited = problem.bounds.sides[: problem.output_dim] > 0
        for index in hidden[is_limited[hidden]]:
            raise LocalTorchError(f"state {index} has limits, so it must be measured")
        limits = limits.columns(measured)
    return Problem(
        problem.region.columns(columns),
        problem.inputs,
        problem.prior if measured == list(range(problem.output_dim)) else None,
        [place for place, index in enumerate(measured) if index in problem.angles],
        limits,
        problem.max_input_change,
        lags=-(-problem.output_dim // len(measured)),
        delay=checked_delay(delay, problem.input_dim),
        disturbances=problem.disturbances,
        levels=problem.levels,
        safe_input=problem.safe_input,
        min_hold=problem.min_hold,
        intermittent=[at for at, index in enumerate(measured) if index in problem.intermittent],
        names=problem.names and [problem.names[column] for column in columns],
    )
