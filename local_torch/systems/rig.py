"""A simulated system as a real rig would show it: through noisy sensors, in part, and late."""

from dataclasses import replace
from typing import Any

import numpy as np

from local_torch import registry
from local_torch.checks import Array, as_array, per_dimension, whole
from local_torch.errors import LocalTorchError
from local_torch.problem.constraints import Constraint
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
        self.period = system.period
        self.measured = _measured(measured, states)
        self.columns = [*self.measured, *range(states, len(whole_problem.region))]
        self.problem = _seen(system, self.measured, self.columns, delay)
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
        idle = self.problem.middle_input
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


class _OnMeasured:
    """A constraint's function of all the states, as one of those that it needs."""

    def __init__(self, function: Any, measured: list[int], middle: Array) -> None:
        self._function, self._measured, self._middle = function, measured, middle
        self.__name__ = registry.label(function)

    def __call__(self, x: Any, u: Any) -> Any:
        states = x.new_tensor(self._middle).repeat(*x.shape[:-1], 1)
        states[..., self._measured] = x
        return self._function(states, u)


def _constraints(system: System, measured: list[int], columns: list[int]) -> list[Constraint]:
    problem, seen = system.problem, []
    states, region, names = problem.output_dim, problem.region, system.names or problem.labels
    # Also far outside the region, where a limit's term may only begin to count.
    spread = np.random.default_rng(0).uniform(-1, 1, (256, len(region))) * np.c_[[1, 10] * 128]
    rows = region.centre + spread * problem.units
    for place, constraint in enumerate(problem.constraints, states):
        bound = problem.bounds[[place]]
        if not constraint.is_function:
            constraint = replace(constraint, quantity=bound.weights[0])
        for index in np.setdiff1d(range(states), measured):
            without = np.where(np.arange(len(region)) == index, region.centre, rows)
            if not np.array_equal(bound.at(rows), bound.at(without), equal_nan=True):
                raise LocalTorchError(
                    f"the constraint {constraint.label(names)} needs {names[index]}, "
                    f"so state {index} must be measured"
                )
        if not constraint.is_function:
            constraint = replace(constraint, quantity=constraint.quantity[columns])
        elif measured != list(range(states)):
            function = _OnMeasured(constraint.function, measured, region.centre[:states])
            constraint = replace(constraint, quantity=function, name=constraint.label(names))
        seen.append(constraint)
    return seen


def _seen(system: System, measured: list[int], columns: list[int], delay: Any) -> Problem:
    problem = system.problem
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
        constraints=_constraints(system, measured, columns),
    )
