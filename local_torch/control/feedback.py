"""Linear feedback and its cost-to-go, from the Riccati equation."""

from dataclasses import dataclass

import numpy as np

from local_torch.checks import Array, finite
from local_torch.dynamics.dynamics import Dynamics
from local_torch.dynamics.propagation import Gains

_INPUT_WEIGHT = 0.3  # of an input at its limit, against an output at the region's edge
_SETTLING = 32  # steps, after which the gain is as good as the stationary one
_DIVERGED = 1e9


@dataclass(frozen=True)
class Feedback:
    """`u = inputs + gain (x - state)`, which pre-stabilises plans on an unstable plant."""

    gain: Array  # (inputs, states)
    state: Array
    inputs: Array

    @staticmethod
    def at(dynamics: Dynamics, point: Array) -> "Feedback":
        """The LQR at an operating point."""
        problem, gain = dynamics.problem, gains_along(dynamics, dynamics.jacobian(point[None]))[0]
        return Feedback(gain, *np.split(point, [problem.regressors.size]))

    def push(self, dynamics: Dynamics, states: Array) -> Array:
        """`gain (x - state)`: (..., states) -> (..., inputs)."""
        return dynamics.problem.regressors.difference(states, self.state) @ self.gain.T

    def gains(self, dynamics: Dynamics) -> Gains:
        jitter = sensor_jitter(dynamics, self.gain)
        return lambda *_: (self.gain, jitter)


def sensor_jitter(dynamics: Dynamics, gain: Array) -> Array:
    """`K diag(sensor_std**2) K'`: the inputs' covariance when a gain acts on raw readings.

    K holds the columns of `gain`, (..., inputs, states), that act on the present reading.
    """
    scaled = gain[..., : dynamics.problem.output_dim] * dynamics.sensor_std
    return scaled @ scaled.mT


@np.errstate(all="ignore")
def held_to(dynamics: Dynamics, means: Array, inputs: Array) -> tuple[Array, Array]:
    """A plan's points, (steps + 1, width), and their LQR gains, (steps + 1, inputs, states).

    The last entry is the point at which the plan moves least, to stay at once the plan has run out.
    """
    regressors, points = dynamics.problem.regressors, finite(np.c_[means[:-1], inputs])
    scale = dynamics.posterior.features.scale[: regressors.size]
    motion = np.square(regressors.difference(means[1:], means[:-1]) / scale).sum(1)
    points = np.r_[points, points[None, np.nan_to_num(motion, nan=np.inf).argmin()]]
    return points, gains_along(dynamics, dynamics.jacobian(points))


@np.errstate(all="ignore")
def gains_along(dynamics: Dynamics, slopes: Array) -> Array:
    """LQR gains, (steps, inputs, states), for the Jacobians [A, B], of which the last lasts.

    Q weighs the outputs in half widths of the region. With B in units that make `R = I`:

        K = -inverse(I + B' P B) B' P A        P = Q + K' K + (A + B K)' P (A + B K)
    """
    problem, size = dynamics.problem, dynamics.problem.regressors.size
    scale = dynamics.posterior.features.scale[:size]
    units = problem.inputs.half_width * problem.settable / np.sqrt(_INPUT_WEIGHT)
    scaled = finite(slopes) * np.r_[scale, units] / scale[:, None]
    q = np.diag(problem.regressors.padded(np.ones(problem.output_dim)))
    value, gains = cost_to_go(scaled[-1, :, :size], scaled[-1, :, size:], q, _SETTLING), []
    for a, b in zip(scaled[::-1, :, :size], scaled[::-1, :, size:], strict=True):
        if not np.isfinite(pushed := b.T @ value @ b).all():  # the path cannot be stabilised
            return np.zeros((len(slopes), len(units), size))
        gains.append(gain := -np.linalg.lstsq(np.eye(len(units)) + pushed, b.T @ value @ a)[0])
        value = q + gain.T @ gain + (a + b @ gain).T @ value @ (a + b @ gain)
    return finite(units[:, None] * np.array(gains[::-1]) / scale)


def cost_to_go(a: Array, b: Array, q: Array, steps: int) -> Array:
    """P of the LQR over `steps`, a power of two, for `x' = A x + B u` and `x' Q x + u' u`.

    The doubling algorithm turns the cost-to-go H of k steps into that of 2k. From A, `G = B B'`
    and `H = Q`, with `V = inverse(I + G H)`:

        H += A' H V A        G += A V G A'        A = A V A

    It ends sooner where P diverges, as for a plant that cannot be stabilised.
    """
    g, h = b @ b.T, q
    for _ in range(steps.bit_length() - 1):
        try:
            closed, spread = np.hsplit(np.linalg.solve(np.eye(len(a)) + g @ h, np.c_[a, g]), 2)
        except np.linalg.LinAlgError:
            break
        longer = h + a.T @ h @ closed
        if not np.abs(longer).max() < _DIVERGED:
            break
        a, g, h = a @ closed, g + a @ spread @ a.T, (longer + longer.T) / 2
    return h
