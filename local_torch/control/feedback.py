"""Linear feedback: around one point while planning, and around a plan while the next is late."""

from dataclasses import dataclass

import numpy as np

from local_torch.checks import Array
from local_torch.dynamics.dynamics import Dynamics
from local_torch.dynamics.propagation import Gains

_INPUT_WEIGHT = 0.3  # of an input at its limit, against an output at the region's edge
_SETTLING = 30  # steps, after which the gain is as good as the stationary one


@dataclass(frozen=True)
class Feedback:
    """`u = inputs + gain (x - state)`, which pre-stabilises plans on an unstable plant."""

    gain: Array  # (inputs, states)
    state: Array
    inputs: Array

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
    regressors = dynamics.problem.regressors
    points = np.nan_to_num(np.c_[means[:-1], inputs], posinf=0, neginf=0)
    motion = (
        regressors.difference(means[1:], means[:-1])
        / dynamics.posterior.features.scale[: regressors.size]
    )
    calmest = np.nan_to_num(np.square(motion).sum(1), nan=np.inf).argmin()
    slopes = dynamics.jacobian(points)
    gains = gains_along(dynamics, np.r_[slopes, np.tile(slopes[calmest], (_SETTLING, 1, 1))])
    return np.r_[points, points[calmest][None]], gains[: len(points) + 1]


def stationary_gain(dynamics: Dynamics, point: Array) -> Array:
    """The LQR gain at an operating point: (inputs, states)."""
    return gains_along(dynamics, np.tile(dynamics.jacobian(point[None]), (_SETTLING, 1, 1)))[0]


def gains_along(dynamics: Dynamics, slopes: Array) -> Array:
    """The gains of `riccati`, with every output weighed in half widths of the region."""
    problem, regressors = dynamics.problem, dynamics.problem.regressors
    weights = regressors.padded(dynamics.posterior.features.scale[: regressors.outputs] ** -2.0)
    return riccati(slopes, weights, problem.inputs.half_width * problem.settable, _INPUT_WEIGHT)[0]


@np.errstate(all="ignore")
def riccati(slopes: Array, weights: Array, reach: Array, effort: float) -> tuple[Array, Array]:
    """The LQR gains K, (steps, inputs, states), and the first step's cost-to-go matrix P.

    `slopes` are the Jacobians [A, B], (steps, states, states + inputs). With `Q = diag(weights)`
    and `R = effort diag(reach**-2)`, the recursion runs backwards from `P = Q`:

        K = -inverse(R + B' P B) B' P A
        P = Q + K' R K + (A + B K)' P (A + B K)

    An input with no reach gets no gain. If P diverges, the result is zero gains and Q.
    """
    states, costs = len(weights), effort * np.eye(len(reach))
    value, gains = np.diag(weights), []
    for slope in np.nan_to_num(slopes[::-1], posinf=0, neginf=0):
        a, b = slope[:, :states], slope[:, states:] * reach
        gain = -np.linalg.lstsq(costs + b.T @ value @ b, b.T @ value @ a)[0]
        closed = a + b @ gain
        value = np.diag(weights) + effort * gain.T @ gain + closed.T @ value @ closed
        gains.append(reach[:, None] * gain)
        if not np.abs(value).max() < 1e100:  # the plant cannot be stabilised
            return np.zeros((len(slopes), len(reach), states)), np.diag(weights)
    return np.array(gains[::-1]), value
