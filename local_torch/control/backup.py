"""Controllers to fall back on, and predictions under them with an offset added."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from local_torch.checks import Array, as_array, finite
from local_torch.control.feedback import Feedback, sensor_jitter
from local_torch.control.forecast import filled
from local_torch.control.memory import LinearController
from local_torch.control.prediction import Prediction, Predictor
from local_torch.dynamics.dynamics import Dynamics
from local_torch.dynamics.operating_point import OperatingPoint
from local_torch.errors import LocalTorchError
from local_torch.gp.features import point_scale
from local_torch.learning.data import Data
from local_torch.pid import Loops
from local_torch.problem import Problem
from local_torch.settings import has_memory

_RECENT = 200  # transitions that say how far the plant has been driven from the backup
_LEAD_IN = 10  # steps, in which a controller that starts late catches up
_CHECKED_CALLS = 30  # that are made twice, to see that the answer depends on the arguments alone
_WIDTH = 3.0  # of a secant, in deviations
_NARROWEST, _USUAL = 1e-4, 0.1  # of a secant, in half widths of the region


@dataclass(frozen=True)
class Lqr:
    """Holds an operating point of the model, where the user has given no controller."""

    dynamics: Dynamics
    feedback: Feedback

    @staticmethod
    def at(dynamics: Dynamics, outputs: Array, forecast: Array | None) -> "Lqr":
        """At these outputs if an input holds them, or else at the nearest that one does."""
        problem = dynamics.problem
        middle = filled(problem, problem.middle_input[None], forecast)
        for are_free in [False, True]:
            is_free = np.r_[np.full(len(outputs), are_free), problem.settable]
            found = OperatingPoint.near(dynamics, np.r_[outputs, middle[0]], is_free)
            if not found.is_refuted.any():
                break
        return Lqr(dynamics, Feedback.at(dynamics, found.point))

    def on(self, states: Array, memory: Array | None = None) -> Array:
        """Admissible inputs: (..., states) -> (..., inputs)."""
        wanted = self.feedback.inputs + self.feedback.push(self.dynamics, states)
        return self.dynamics.problem.actuators.admissible(wanted, None)

    def predict(
        self, predictor: Predictor, offsets: Array, steps: int, sensed: Array | None = None
    ) -> Prediction:
        """See `BackupController.predict`."""
        regressors, offsets = self.dynamics.problem.regressors, _padded(offsets, steps)
        paths = predictor.paths(lambda t, x: self.on(x) + offsets[:, t], steps, len(offsets))
        gain = self.feedback.gain.copy()
        gain[:, : regressors.readings] *= 1 if sensed is None else np.tile(sensed, regressors.lags)
        return predictor.along(*paths, replace(self.feedback, gain=gain).gains(predictor.dynamics))


class BackupController:
    """The one that the user already has, the setting `fallback`: `memory, u = step(memory, y)`.

    A plain function of y has an empty memory. Where a method's `memory` is None, it is `initial`.
    """

    def __init__(self, problem: Problem, fallback: Any) -> None:
        self._problem, self._calls = problem, 0
        self._controller: Any = (
            Loops(fallback, problem) if isinstance(fallback, tuple) else fallback
        )
        self._is_function = not has_memory(self._controller)
        first = [] if self._is_function else self._controller.initial_state
        first = as_array("the fallback's initial_state", first() if callable(first) else first)
        self._shape, self.initial = first.shape, first.ravel()
        outputs = problem.region.columns(range(problem.output_dim))
        self._scale = point_scale(problem, np.empty((0, len(problem.region))))[: len(outputs)]
        if self._is_function:
            self._usual = LinearController.of(np.zeros((problem.input_dim, len(outputs))), 0)
            return
        self(outputs.centre, self.initial)
        # It may saturate in parts of the region, and then shows no integrator.
        readings = outputs.centre + np.outer([0, -0.3, 0.3, -0.6, 0.6, -1, 1], outputs.half_width)
        tried = [self._linear(self._stepped(self.initial, y)[0], y) for y in readings]
        self._usual = max(tried, key=lambda linear: np.count_nonzero(linear.conditioning.any(0)))

    def __call__(self, reading: Array, memory: Array | None) -> Array:
        """Within the input limits and on the levels. What it says of a disturbance is ignored."""
        memory = self.initial if memory is None else memory
        answers = [self._step(memory, reading) for _ in range(1 + (self._calls < _CHECKED_CALLS))]
        inputs = as_array("the fallback's input", answers[0][1])
        if not all(map(np.array_equal, answers[0], answers[-1])):
            as_array("the fallback's state", answers[0][0])
            raise LocalTorchError(
                "the fallback gave two answers for the same x; it is also asked about predicted "
                "states, so it must be a function of x alone, or keep all that it remembers in "
                "the state that its `step` returns; for an integrator, use lt.PID"
            )
        self._calls += 1
        return self._problem.actuators.admissible(inputs, None)

    def on(self, states: Array, memory: Array | None = None) -> Array:
        """For predicted states: (..., states) -> (..., inputs). NaN where it has no answer."""
        return self._admissible(self._stepped(memory, states)[1])

    @np.errstate(all="ignore")
    def advanced(self, memory: Array | None, reading: Array, applied: Array) -> Array:
        """The memory after a step from this reading, in which `applied` acted."""
        if memory is None or not len(memory):
            return self.initial
        answer = self._stepped(memory, reading)
        following = self._usual.conditioned(self._problem, memory, *answer, applied)
        return following if np.isfinite(following).all() else self.initial

    def along(self, states: Array, inputs: Array, memory: Array | None) -> Array:
        """What it would apply at each of a path's states, (steps, states), while `inputs` act."""
        memories = [self.initial if memory is None else memory]
        for state, applied in zip(states[:-1], inputs[:-1], strict=True):
            memories.append(self.advanced(memories[-1], state, applied))
        return self.on(states, np.array(memories))

    def accumulated(self, offsets: Array) -> Array:
        """How far these offsets, (steps, inputs), take the inputs from its own."""
        return np.where(self._usual.conditioning.any(0), offsets.cumsum(0), offsets)

    def predict(
        self, predictor: Predictor, offsets: Array, steps: int, sensed: Array | None = None
    ) -> Prediction:
        """Under `on + offsets`, (batch, some steps, inputs), and then under the controller alone.

        The controller answers only the deviations of the outputs that are `sensed`, (outputs,).
        The covariance is that of the plant's state and the controller's memory together. Gains
        are secants across the spread, which see that an input saturates or switches nearby.
        """
        problem, dynamics, offsets = self._problem, predictor.dynamics, _padded(offsets, steps)
        first = self.initial if predictor.backup_state is None else predictor.backup_state
        memories, answers = [np.tile(first, (len(offsets), 1))], []

        def rule(step: int, states: Array) -> Array:
            answers.append(self._stepped(memories[-1], states))
            return self._admissible(answers[-1][1]) + offsets[:, step]

        def follow(applied: Array) -> None:
            memories.append(self._usual.conditioned(problem, memories[-1], *answers[-1], applied))

        means, inputs = predictor.paths(rule, steps, len(offsets), follow)
        own, padded = self._usual, problem.regressors.padded
        if not self._is_function:
            own = self._linear(np.nan_to_num(memories[1][0]), predictor.state[: problem.output_dim])
        whole = np.block([[padded(own.d), own.c], [padded(own.b), own.a]])
        is_seen = np.ones(whole.shape[1])
        is_seen[: problem.output_dim] = 1 if sensed is None else sensed
        to_inputs, jitter = whole[: len(own.d)] * is_seen, sensor_jitter(dynamics, own.d).diagonal()

        def gains(step: int, covariance: Array) -> tuple[Array, Array]:
            if self._is_function:  # it may be far from linear, as a thermostat is
                variance = np.einsum("bii->bi", covariance)[:, : problem.output_dim]
                widths = _WIDTH * np.sqrt(variance + dynamics.sensor_std**2)
                widths = np.fmax(widths, _NARROWEST * self._scale)
                gain = self._secants(means[:, step], widths, offsets[:, step])
            else:
                variance = np.vecdot(to_inputs @ covariance, to_inputs) + jitter
                widths = _WIDTH * np.sqrt(variance) + 1e-12
                ends = self._admissible(answers[step][1] + np.stack([widths, -widths]))
                above, below = self._admissible(ends + offsets[:, step])
                gain = np.tile(whole, (len(offsets), 1, 1))
                gain[:, : len(own.d)] *= ((above - below) / (2 * widths))[..., None]
            return gain * is_seen, sensor_jitter(dynamics, gain * is_seen)

        prediction = predictor.along(means, inputs, gains, memory=len(first))
        return replace(prediction, backup_states=memories[-1])

    def linearised(self, dynamics: Dynamics, seen: Data, state: Array) -> Feedback:
        """Where it has held the plant. Inputs with levels are left to the plan.

        A plan's search has no room for a memory, so the model's LQR stands in for one with any.
        """
        problem = self._problem
        now = np.r_[state, problem.reachable_region.centre[problem.output_dim :]]
        visited = np.r_[seen.points[-_RECENT:], now[None]]
        point = now + np.median(problem.regressors.difference(visited, now), axis=0)
        usual, nothing = point[: len(state)], np.zeros((1, problem.input_dim))
        if self._is_function:
            gain = finite(self._secants(usual[None], _USUAL * self._scale[None], nothing)[0])
            inputs = np.where(np.isnan(inputs := self.on(usual)), problem.inputs.centre, inputs)
        else:
            gain, inputs = Feedback.at(dynamics, point).gain, point[len(state) :]
        return Feedback(gain * (problem.levels.gaps == 0)[:, None], usual, inputs)

    def departures(self, data: Data) -> Array:
        """How far the recent usable rows' inputs were from its own, (rows, inputs).

        It is run again over those rows, and over a few before them that fill its memory.
        """
        problem, counted = self._problem, np.flatnonzero(data.usable)[-_RECENT:]
        needed = np.unique(np.maximum(counted[:, None] - np.arange(_LEAD_IN), 0))
        rows, departures = data[needed], np.zeros((len(needed), problem.input_dim))
        readings, inputs = np.hsplit(rows.points[:, problem.regressors.newest], [len(self._scale)])
        for run in np.split(np.arange(len(rows)), np.flatnonzero(rows.linked == 0))[1:]:
            departures[run] = np.abs(inputs[run] - self.along(readings[run], inputs[run], None))
            departures[run[0]] *= self._is_function  # a memory knows nothing yet
        return np.nan_to_num(departures[np.isin(needed, counted)]) * problem.settable

    def _step(self, memory: Array, reading: Array) -> tuple[Array, Array]:
        if self._is_function:
            return memory, self._whole(self._controller(reading.copy()))
        state = memory.reshape(self._shape).copy() if self._shape else float(memory[0])
        answer = self._controller.step(state, reading.copy())
        if not (isinstance(answer, tuple | list) and len(answer) == 2):
            raise LocalTorchError(f"the fallback's step must return (state, u), got {answer!r:.80}")
        following = np.array(answer[0], dtype=float).ravel()
        if following.shape != memory.shape:
            raise LocalTorchError(f"the fallback's state must keep its shape, {self._shape}")
        return following, self._whole(answer[1])

    def _whole(self, inputs: Any) -> Array:
        return self._problem.whole_input("the fallback must return", inputs)

    def _admissible(self, wanted: Array) -> Array:
        return np.where(np.isnan(wanted), np.nan, self._problem.actuators.admissible(wanted, None))

    def _stepped(self, memories: Array | None, states: Array) -> tuple[Array, Array]:
        """For (..., memory) and (..., states), without limits. NaN where it has no answer."""
        shape, size = states.shape[:-1], len(self.initial)
        readings = states[..., : len(self._scale)].reshape(-1, len(self._scale))
        memories = np.broadcast_to(self.initial if memories is None else memories, (*shape, size))
        memories = memories.reshape(len(readings), size)
        following = np.full(memories.shape, np.nan)
        inputs = np.full((len(readings), self._problem.input_dim), np.nan)
        for row in np.flatnonzero(np.isfinite(readings).all(1)):
            try:
                following[row], inputs[row] = self._step(memories[row], readings[row])
            except (ArithmeticError, LookupError, ValueError):
                continue  # such as a root of a level below zero
        return following.reshape(*shape, size), inputs.reshape(*shape, -1)

    def _linear(self, memory: Array, reading: Array) -> LinearController:
        size, nudges = len(memory), _NARROWEST * np.r_[np.fmax(np.abs(memory), 1), self._scale]
        points = np.r_[memory, reading] + np.r_[0 * nudges[None], np.diag(nudges)]
        answers = np.concatenate(self._stepped(points[:, :size], points[:, size:]), axis=-1)
        slopes = finite((answers[1:] - answers[0]).T / nudges)
        slopes[size:] *= self._problem.settable[:, None]
        return LinearController.of(slopes, size)

    def _secants(self, states: Array, widths: Array, offsets: Array) -> Array:
        """Of `on + offsets` over `widths` around `states`: (batch, inputs, states)."""
        problem, outputs = self._problem, self._problem.output_dim
        shifts = widths[..., None] * np.eye(outputs)
        around = states[:, None, :outputs] + np.stack([shifts, -shifts])
        above, below = problem.actuators.admissible(self.on(around) + offsets[:, None], None)
        return problem.regressors.padded(((above - below) / (2 * widths[..., None])).mT)


Controller = BackupController | Lqr


def _padded(offsets: Array, steps: int) -> Array:
    return np.pad(offsets, [(0, 0), (0, max(steps - offsets.shape[1], 0)), (0, 0)])
