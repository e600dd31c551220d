"""The PID controller, as a backup controller."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from local_torch.checks import Array, as_vector, between, one_of, whole
from local_torch.errors import LocalTorchError
from local_torch.problem import Problem
from local_torch.problem.regressors import wrap

FILTER = 10.0  # the derivative's gain at high frequencies, over kp


@dataclass(frozen=True)
class PID:
    """`u = bias + kp (e + sum(e) / ti) + D`, with `e = setpoint - x[output]` and times in steps.

    D is `-kp td` times the reading's slope, through a lag of `td / 10`. The explorer keeps the
    integrator from winding up, as for any controller with memory.
    """

    kp: float
    ti: float | None = None
    td: float = 0
    setpoint: float = 0
    output: int = 0
    input: int = 0
    bias: float = 0

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            name: as_vector(f"a PID's {name}", getattr(self, name), 1).item()
            for name in ["kp", "td", "setpoint", "bias"]
        }
        checked |= {n: whole(f"a PID's {n}", getattr(self, n), 0) for n in ["output", "input"]}
        checked["ti"] = None if self.ti is None else between("a PID's ti", self.ti, 0)
        if checked["td"] < 0:
            raise LocalTorchError(f"a PID's td must not be negative, got {self.td}")
        vars(self).update(checked)

    @staticmethod
    def from_dict(values: dict[str, Any]) -> "PID":
        for key in values:
            one_of("key of a PID", key, [field.name for field in fields(PID)])
        if "kp" not in values:
            raise LocalTorchError("a PID needs its gain, kp")
        return PID(**values)

    @property
    def initial_state(self) -> Array:
        """The integral term, the derivative term, the last reading, and whether there is one."""
        return np.zeros(4)

    def step(self, state: Any, x: Any) -> tuple[Array, Array]:
        """The next state, and its own input, (1,)."""
        integral, derivative, last, has_last = state
        reading, lag = float(np.ravel(x)[self.output]), self.td / FILTER
        slope = reading - last if has_last else 0.0
        derivative = (lag * derivative - self.kp * self.td * slope) / (lag + 1)
        proportional = self.kp * (self.setpoint - reading)
        inputs = np.array([self.bias + proportional + integral + derivative])
        integral = 0.0 if self.ti is None else integral + proportional / self.ti
        return np.array([integral, derivative, reading, 1.0]), inputs


class Loops:
    """Several PIDs as one controller. Those that set the same input add up."""

    def __init__(self, loops: tuple[PID, ...], problem: Problem) -> None:
        for loop in loops:
            whole("a PID's output", loop.output, 0, problem.output_dim - 1)
            whole("a PID's input", loop.input, 0, problem.input_dim - 1)
            if loop.input in problem.disturbances:
                raise LocalTorchError(f"a PID sets input {loop.input}, which is a disturbance")
        for index in set(np.flatnonzero(problem.settable)) - {loop.input for loop in loops}:
            raise LocalTorchError(
                f"no PID sets input {index}; to hold it, add PID(0, input={index}, bias=...)"
            )
        self._loops, self._problem = loops, problem
        self.initial_state = np.array([loop.initial_state for loop in loops])

    def step(self, state: Array, x: Array) -> tuple[Array, Array]:
        following, inputs = np.empty_like(state), np.zeros(self._problem.input_dim)
        for row, loop in enumerate(self._loops):
            if loop.output in self._problem.angles:
                x[loop.output] = loop.setpoint + wrap(x[loop.output] - loop.setpoint)
            following[row], own = loop.step(state[row], x)
            inputs[loop.input] += own[0]
        return following, inputs


def as_loops(value: Any) -> tuple[PID, ...] | None:
    """From a PID, the keys of one, or a list of these; None for anything else."""
    listed = value if isinstance(value, list | tuple) else [value]
    if not listed or not all(type(entry) in (PID, dict) for entry in listed):
        return None
    return tuple(PID.from_dict(entry) if isinstance(entry, dict) else entry for entry in listed)
