"""A setpoint step and then a load, with the learnt model as the plant, to compare controllers."""

import copy
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from local_torch.checks import Array
from local_torch.dynamics.operating_point import OperatingPoint
from local_torch.dynamics.response import Response
from local_torch.explorer import Explorer
from local_torch.learning.learnt import Learnt
from local_torch.pid import PID
from local_torch.problem import Problem
from local_torch.problem.bounds import beyond
from local_torch.problem.goal import Goal, nearest_in
from local_torch.problem.regressors import wrap
from local_torch.strategies.track import Track

Controller = Callable[[Array, Array], Array]  # from the reading and the setpoint to the inputs
_STEP, _LOAD = 0.3, 0.15  # half widths of the region
_RESTING, _SHORTEST, _LONGEST = 10, 60, 150  # steps
_LOST = 100.0  # half widths


@dataclass(frozen=True)
class Take:
    outputs: Array  # (steps, outputs): the true ones after each input
    inputs: Array
    error: float  # the integral absolute one, in half widths of the region
    floor: float  # what the noise alone would make of that
    steps_outside: int


@dataclass(frozen=True)
class Rehearsal:
    """Its steps are the model's, and every controller meets the same noise."""

    learnt: Learnt
    steady: Array  # (outputs + inputs,): where it starts
    zones: Array  # (steps, 2, outputs): equal sides are a setpoint, and NaN leaves an output free
    load: Array  # (outputs,): added to each next reading
    loaded_from: int

    @staticmethod
    def around(learnt: Learnt, rest: OperatingPoint, zone: Array) -> "Rehearsal":
        """`zone`, (2, outputs), says which outputs have a setpoint, and which a zone."""
        problem, dynamics, outputs = learnt.problem, learnt.dynamics, learnt.problem.output_dim
        scale, is_set = dynamics.scale[: len(rest.steady)], zone[0] == zone[1]
        inwards = np.where(problem.difference(problem.region.centre, rest.steady) < 0, -1, 1)
        aim = np.where(is_set, rest.steady[:outputs], np.nan)
        aim[is_set.argmax()] += (_STEP * inwards * scale)[is_set.argmax()]
        moved = OperatingPoint.near(
            dynamics, rest.steady, np.r_[[True] * outputs, problem.settable], aim
        )
        response = Response.at(dynamics, rest.point)
        phase = int(
            np.clip(response.telling_steps if response.is_stable else 100, _SHORTEST, _LONGEST)
        )
        aims = np.repeat([rest.steady, moved.steady], [_RESTING, 2 * phase], axis=0)[
            :, None, :outputs
        ]
        # The load asks the inputs to go towards the middle of their range, where they have room.
        ways = np.where(moved.steady[outputs:] < problem.inputs.centre, -1, 1) * problem.adjustable
        pushes = np.r_[np.zeros(outputs), _LOAD * ways] * scale
        load = response.slopes[0] @ pushes[problem.regressors.quantity]
        return Rehearsal(learnt, rest.steady, np.where(is_set, aims, zone), load, _RESTING + phase)

    @property
    def problem(self) -> Problem:
        return self.learnt.problem

    @property
    def setpoints(self) -> Array:
        return np.where(self.zones[:, 0] == self.zones[:, 1], self.zones[:, 0], np.nan)

    @np.errstate(all="ignore")
    def of(self, controller: Controller) -> Take:
        problem, dynamics, rng = self.problem, self.learnt.dynamics, np.random.default_rng(0)
        outputs, scale = problem.output_dim, dynamics.scale[: problem.output_dim]
        state = problem.regressors.at_rest(self.steady)[: problem.regressors.size]
        rows = np.full((len(self.zones), len(self.steady)), np.nan)
        for step, setpoint in enumerate(self.setpoints):
            if not (np.abs(state[:outputs] - self.steady[:outputs]) < _LOST * scale).all():
                break
            of_sensor, of_process = rng.standard_normal((2, outputs))
            inputs = controller(state[:outputs] + dynamics.sensor_std * of_sensor, setpoint)
            state = dynamics.step(np.r_[state, inputs][None])[0]
            state[:outputs] += dynamics.noise_std * of_process + self.load * (
                step >= self.loaded_from
            )
            rows[step] = np.r_[state[:outputs], inputs]
        true = rows[:, :outputs]
        misses = problem.difference(true, nearest_in(self.zones, true, problem.angles)) / scale
        counted = ~np.isnan(self.zones[:, 0])
        noise = np.hypot(dynamics.noise_std, dynamics.sensor_std) / scale + 1e-3
        outside = beyond(problem.output_bounds.at(rows), problem.output_bounds.loosest.schedule[0])
        error = np.nan_to_num(np.abs(misses[counted]).sum(), nan=np.inf)
        figures = float(error), float((noise * counted).sum()), int(outside.any(1).sum())
        return Take(true, rows[:, outputs:], *figures)


def tracking(explorer: Explorer, rehearsal: Rehearsal, goal: Goal | None = None) -> Controller:
    """A copy of the explorer under `Track`, with the goal's weights, and without learning."""
    loop = explorer.loop
    while loop.slow is not None:
        loop = loop.slow
    own, outputs = Explorer.of(copy.deepcopy(loop)), rehearsal.problem.output_dim
    options = {} if goal is None else {"weights": goal.weights, "move_weight": goal.move_weights}
    last: dict[str, Any] = {"x": rehearsal.steady[:outputs], "u": rehearsal.steady[outputs:]}
    measured = last["u"][~own.problem.settable] if own.problem.disturbances else None

    def step(reading: Array, setpoint: Array) -> Array:
        with warnings.catch_warnings(action="ignore"):
            if (aim := setpoint.tobytes()) != last.get("aim"):
                low, high = np.where(np.isnan(setpoint), rehearsal.zones[0], setpoint)[:, None]
                own.switch(
                    Track({"low": low, "high": high}, [*range(outputs)], **options, learn=False)
                )
            if "aim" not in last:
                own.reset()
            own.tell(last["x"], last["u"], reading)
            last.update(x=reading, u=own.ask(reading, measured), aim=aim)
        return last["u"]

    return step


def by_pids(loops: Sequence[PID], weights: Array, rehearsal: Rehearsal) -> Controller:
    """With these setpoint weights. An integral stops while its input is held back."""
    problem, states = rehearsal.problem, [loop.initial_state for loop in loops]
    applied = rehearsal.steady[problem.output_dim :].copy()

    def step(reading: Array, setpoint: Array) -> Array:
        wanted, following = applied.copy(), []
        for loop, weight, state in zip(loops, weights, states, strict=True):
            aim, seen = setpoint[loop.output], reading.copy()
            if loop.output in problem.angles:
                seen[loop.output] = aim + wrap(seen[loop.output] - aim)
            bias = loop.bias - loop.kp * (1 - weight) * (aim - loop.setpoint)
            state, wanted[[loop.input]] = replace(loop, setpoint=aim, bias=bias).step(state, seen)
            following.append(state)
        applied[:] = problem.actuators.clipped(wanted, applied)
        for index, (loop, state) in enumerate(zip(loops, following, strict=True)):
            if (wanted - applied)[loop.input] * (state[0] - states[index][0]) > 0:
                state[0] = states[index][0]
            states[index] = state
        return applied.copy()

    return step
