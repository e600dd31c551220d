"""PID loops on a plant's true equations, and Skogestad's PI rule. It shares no code with ours."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from processes import Process
from scipy.optimize import brentq, fsolve, least_squares

import local_torch as lt

_Z = np.exp(1j * np.r_[np.geomspace(1e-4, 0.1, 400), np.linspace(0.1, np.pi, 600)])[:, None]
_STEPS = 1500


@dataclass(frozen=True)
class Linear:
    """A true plant near a rest, in the user's units."""

    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    units: np.ndarray  # of the outputs and the inputs
    transfer: np.ndarray

    @staticmethod
    def at(plant: Process, outputs: Sequence[float]) -> "Linear":
        size, problem = len(plant.rest), plant.problem

        def both(point: np.ndarray) -> np.ndarray:
            return np.r_[plant.following(point[:size], point[size:]), plant.outputs(point[:size])]

        guess = np.r_[plant.rest, problem.region.centre[problem.output_dim :]]
        rest = fsolve(lambda point: both(point) - np.r_[point[:size], outputs], guess)
        steps = 1e-5 * np.diag(np.abs(rest) + 1e-2)
        slopes = np.transpose([(both(rest + h) - both(rest - h)) / (2 * h.sum()) for h in steps])
        a, b, c = slopes[:size, :size], slopes[:size, size:], slopes[size:, :size]
        transfer = c @ np.linalg.solve(_Z[..., None] * np.eye(size) - a, b[None])
        units = np.delete(problem.region.half_width, slice(len(outputs), problem.output_dim))
        return Linear(a, b, c, units, transfer)

    def peak_sensitivity(self, loops: Sequence[lt.PID]) -> float:
        outputs = len(self.c)
        controller = np.zeros((len(_Z), self.b.shape[1], outputs), complex)
        for loop in loops:
            slope = (1 - 1 / _Z) / (1 + loop.td / 10 * (1 - 1 / _Z))
            gain = loop.kp * (1 + 1 / (_Z - 1) / loop.ti + loop.td * slope)
            controller[:, loop.input, loop.output] = gain[:, 0]
        scale = self.units[:outputs]
        difference = np.eye(outputs) + self.transfer @ controller * scale / scale[:, None]
        return float(1 / np.linalg.svd(difference, compute_uv=False).min())

    def load_error(self, loops: Sequence[lt.PID]) -> float:
        """The integral absolute error over a load at each input; infinite if it is unstable."""
        outputs, total = len(self.c), 0.0
        for load in np.diag(self.units[outputs:]):
            x, states, errors = np.zeros(len(self.a)), [one.initial_state for one in loops], []
            for _ in range(_STEPS):
                y, u = self.c @ x, load.copy()
                for index, loop in enumerate(loops):
                    states[index], own = loop.step(states[index], y + loop.setpoint)
                    u[loop.input] += own[0] - loop.bias
                x = self.a @ x + self.b @ u
                errors.append(np.abs(y / self.units[:outputs]).sum())
            total += sum(errors) if max(errors[-100:]) < max(errors[:500]) / 2 else np.inf
        return total

    def step_test(self, output: int, index: int) -> tuple[float, float, float]:
        """The gain, lag and dead time that fit a step without noise."""
        x, path = np.zeros(len(self.a)), []
        for _ in range(400):
            x = self.a @ x + self.b[:, index]
            path.append(self.c[output] @ x)
        times = np.arange(1.0, 401)

        def misses(logs: np.ndarray) -> np.ndarray:
            lag, dead_time = np.exp(logs)
            shape = -np.expm1(-np.maximum(times - dead_time, 0) / lag)
            return (shape * (shape @ path) / (shape @ shape + 1e-300) - path) / np.ptp(path)

        starts = np.log([[5, 2], [20, 10], [1e4, 5]])
        fits = [least_squares(misses, start, bounds=(-7, 14)) for start in starts]
        lag, dead_time = np.exp(min(fits, key=lambda fit: fit.cost).x)
        shape = -np.expm1(-np.maximum(times - dead_time, 0) / lag)
        return shape @ path / (shape @ shape), lag, dead_time

    def skogestad(self, pairs: Sequence[tuple[int, int]], peak: float) -> list[lt.PID]:
        """The SIMC rule, at the closed-loop time constant that gives this peak sensitivity."""
        tests = [self.step_test(*pair) for pair in pairs]

        def loops(slowness: float) -> list[lt.PID]:
            found = []
            for (output, index), (gain, lag, dead_time) in zip(pairs, tests, strict=True):
                time = slowness * (dead_time + 0.5)  # the hold adds half a step
                ti = min(lag, 4 * time)
                found.append(lt.PID(lag / gain / time, ti, output=output, input=index))
            return found

        def excess(slowness: float) -> float:
            return self.peak_sensitivity(loops(slowness)) - peak

        slowness = 200.0
        while excess(slowness / 1.3) < 0:
            slowness /= 1.3
        return loops(brentq(excess, slowness / 1.3, slowness))
