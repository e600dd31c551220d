"""A backup controller with memory: `state, u = controller.step(state, y)`.

It sees every reading, whoever chooses the input. Its integrators then take up whatever the input
that acted differs from its own (Hanus's conditioning). So it never winds up against a plan, and it
takes over without a bump. An offset from it lasts, as a load on its integrators would.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from local_torch.checks import Array, as_array
from local_torch.control.backup import CHECKED_CALLS, RECENT, WIDTH, BackupController
from local_torch.control.feedback import Feedback, sensor_jitter, stationary_gain
from local_torch.control.prediction import Prediction, Predictor
from local_torch.dynamics.dynamics import Dynamics
from local_torch.errors import LocalTorchError
from local_torch.gp.features import point_scale
from local_torch.learning.data import Data
from local_torch.problem import Problem

_NUDGE = 1e-6
_LEAK = 5e-3  # per step, of what still counts as an integrator
_OBEYED = 1e-3  # of an input's range: a read-back may round
_LEAD_IN = 10  # steps, in which a controller that starts late catches up


@dataclass(frozen=True)
class _Slopes:
    """`state' = a state + b y` and `u = c state + d y`, near some state and reading."""

    a: Array
    b: Array
    c: Array
    d: Array

    @cached_property
    def integrating(self) -> Array:
        """The projection on the modes at 1."""
        left, sizes, right = np.linalg.svd(self.a - np.eye(len(self.a)))
        left, right = left[:, sizes < _LEAK].T, right[sizes < _LEAK].T
        return right @ np.linalg.pinv(left @ right) @ left

    @cached_property
    def conditioning(self) -> Array:
        """(memory, inputs): the change of the integrators that changes the input by one."""
        driven = self.integrating @ self.b
        directions, sizes, _ = np.linalg.svd(driven, full_matrices=False)
        directions = directions[:, sizes > 1e-7 * np.abs(self.b).max(initial=0)]
        return directions @ np.linalg.pinv(self.c @ directions, 1e-6)


class BackupWithMemory(BackupController):
    def __init__(self, problem: Problem, controller: Any) -> None:
        super().__init__(problem, controller)
        first = controller.initial_state
        first = as_array("the fallback's initial_state", first() if callable(first) else first)
        self._shape, self.initial = first.shape, first.ravel()
        outputs = problem.region.columns(range(problem.output_dim))
        self._scale = point_scale(problem, np.empty((0, len(problem.region))))[: len(outputs)]
        self(outputs.centre, self.initial)
        # It may saturate in parts of the region, and then shows no integrator.
        readings = outputs.centre + np.outer([0, -0.3, 0.3, -0.6, 0.6, -1, 1], outputs.half_width)
        tried = [self._slopes(self._stepped(self.initial, y)[0], y) for y in readings]
        usual = max(tried, key=lambda slopes: np.count_nonzero(slopes.conditioning.any(0)))
        self._conditioning, self._integral = usual.conditioning, usual.c @ usual.integrating

    def __call__(self, reading: Array, memory: Array | None) -> Array:
        answers = [self._step(memory, reading) for _ in range(1 + (self._calls < CHECKED_CALLS))]
        if not all(map(np.array_equal, answers[0], answers[-1])):
            as_array("the fallback's answer", np.concatenate(answers[0]))
            raise LocalTorchError(
                "the fallback gave two answers for the same state and x; it is also asked about "
                "predicted states, so all that it remembers must be in the state that it returns"
            )
        self._calls += 1
        return self._problem.admissible(as_array("the fallback's input", answers[0][1]), None)

    def _step(self, memory: Any, reading: Array) -> tuple[Array, Array]:
        state = memory.reshape(self._shape).copy() if self._shape else float(memory[0])
        answer = self._function.step(state, reading.copy())
        if not (isinstance(answer, tuple | list) and len(answer) == 2):
            raise LocalTorchError(f"the fallback's step must return (state, u), got {answer!r:.80}")
        following = np.array(answer[0], dtype=float).ravel()
        if following.shape != memory.shape:
            raise LocalTorchError(f"the fallback's state must keep its shape, {self._shape}")
        return following, self._whole(answer[1])

    def _stepped(self, memories: Any, readings: Array) -> tuple[Array, Array]:
        """For (..., memory) and (..., outputs), without limits. NaN where it has no answer."""
        shape = np.broadcast_shapes(memories.shape[:-1], readings.shape[:-1])
        memories, readings = (
            np.broadcast_to(v, (*shape, v.shape[-1])) for v in (memories, readings)
        )
        following = np.full(memories.shape, np.nan)
        inputs = np.full((*shape, self._problem.input_dim), np.nan)
        for row in np.ndindex(shape):
            try:
                following[row], inputs[row] = self._step(memories[row], readings[row])
            except (ArithmeticError, LookupError, ValueError):
                continue
        return following, inputs

    def _slopes(self, memory: Array, reading: Array) -> _Slopes:
        point, size = np.r_[memory, reading], len(memory)
        nudges = _NUDGE * np.r_[np.maximum(np.abs(memory), 1), 100 * self._scale]
        points = point + np.r_[np.zeros((1, len(point))), np.diag(nudges)]
        answers = np.concatenate(self._stepped(points[:, :size], points[:, size:]), axis=-1)
        slopes = np.nan_to_num((answers[1:] - answers[0]).T / nudges, posinf=0, neginf=0)
        slopes[size:] *= self._problem.settable[:, None]
        return _Slopes(*np.hsplit(slopes[:size], [size]), *np.hsplit(slopes[size:], [size]))

    def _conditioned(self, memory: Array, following: Array, wanted: Array, applied: Array) -> Array:
        """While it is obeyed, it only stops integrating into a limit."""
        box = self._problem.inputs
        excess = np.clip(wanted, box.low, box.high) - wanted
        growth = (following - memory) @ self._integral.T
        unwound = np.clip(-growth, np.minimum(excess, 0), np.maximum(excess, 0))
        is_obeyed = np.abs(applied - self._admissible(wanted)) <= 2 * _OBEYED * box.half_width
        return following + np.where(is_obeyed, unwound, applied - wanted) @ self._conditioning.T

    def advanced(self, memory: Array | None, reading: Array, applied: Array) -> Array | None:
        assert memory is not None
        with np.errstate(all="ignore"):
            following = self._conditioned(memory, *self._stepped(memory, reading), applied)
        return following if np.isfinite(following).all() else self.initial

    def on(self, states: Array, memory: Array | None = None) -> Array:
        return self._admissible(self._stepped(memory, states[..., : self._problem.output_dim])[1])

    def along(self, states: Array, inputs: Array, memory: Array | None) -> Array:
        own = []
        for state, applied in zip(states, inputs, strict=True):
            own.append(self.on(state, memory))
            memory = self.advanced(memory, state[: self._problem.output_dim], applied)
        return np.array(own)

    def accumulated(self, offsets: Array) -> Array:
        return np.where(self._conditioning.any(0), offsets.cumsum(0), offsets)

    def predict(
        self, predictor: Predictor, offsets: Array, steps: int, sensed: Array | None = None
    ) -> Prediction:
        """The covariance is that of the plant's state and the controller's together."""
        assert predictor.backup_state is not None
        dynamics, outputs = predictor.dynamics, self._problem.output_dim
        offsets = np.pad(offsets, [(0, 0), (0, max(steps - offsets.shape[1], 0)), (0, 0)])
        memories, answers = [np.tile(predictor.backup_state, (len(offsets), 1))], []

        def rule(step: int, states: Array) -> Array:
            answers.append(self._stepped(memories[-1], states[:, :outputs]))
            return self._admissible(answers[-1][1]) + offsets[:, step]

        def follow(applied: Array) -> None:
            memories.append(self._conditioned(memories[-1], *answers[-1], applied))

        means, inputs = predictor.paths(rule, steps, len(offsets), follow)
        slopes = self._slopes(np.nan_to_num(memories[1][0]), predictor.state[:outputs])
        is_seen = np.ones(outputs) if sensed is None else sensed
        padded = self._problem.regressors.padded
        linear = np.block(
            [[padded(slopes.d * is_seen), slopes.c], [padded(slopes.b * is_seen), slopes.a]]
        )
        to_inputs, jitter = linear[: len(slopes.c)], sensor_jitter(dynamics, slopes.d).diagonal()

        def gains(step: int, covariance: Array) -> tuple[Array, Array]:
            # A secant across the inputs' spread sees that they saturate or switch nearby.
            spread = WIDTH * np.sqrt(np.vecdot(to_inputs @ covariance, to_inputs) + jitter) + 1e-12
            ends = self._admissible(answers[step][1] + np.stack([spread, -spread]))
            above, below = self._admissible(ends + offsets[:, step])
            gain = np.tile(linear, (len(offsets), 1, 1))
            gain[:, : len(to_inputs)] *= ((above - below) / (2 * spread))[..., None]
            return gain, sensor_jitter(dynamics, gain)

        prediction = predictor.along(means, inputs, gains, memory=len(slopes.a))
        return replace(prediction, backup_states=memories[-1])

    def linearised(self, dynamics: Dynamics, seen: Data, state: Array) -> Feedback:
        """The model's own LQR, since a plan's search has no room for the controller's state."""
        problem, visited = self._problem, seen.points[-RECENT:]
        point = np.r_[state, problem.reachable_region.centre[problem.output_dim :]]
        if len(visited):
            point = point + np.median(problem.regressors.difference(visited, point), axis=0)
        gain = stationary_gain(dynamics, point) * (problem.levels.gaps == 0)[:, None]
        return Feedback(gain, point[: len(state)], point[len(state) :])

    def departures(self, data: Data) -> Array:
        """The controller is run again over those rows, and over a few before them."""
        problem, counted = self._problem, np.flatnonzero(data.usable)[-RECENT:]
        needed = np.unique(np.maximum(counted[:, None] - np.arange(_LEAD_IN), 0))
        rows, departures = data[needed], np.zeros((len(needed), problem.input_dim))
        readings, inputs = np.split(
            rows.points[:, problem.regressors.newest], [problem.output_dim], 1
        )
        for run in np.split(np.arange(len(rows)), np.flatnonzero(rows.linked == 0))[1:]:
            own = self.along(readings[run], inputs[run], self.initial)
            departures[run[1:]] = np.abs(inputs[run] - own)[1:]
        return np.nan_to_num(departures[np.isin(needed, counted)]) * problem.settable
