"""Linear feedback: around one point while planning, and around a plan while the next is late."""

from dataclasses import dataclass

import numpy as np

from local_torch.checks import Array
from local_torch.model.model import Model
from local_torch.model.propagation import Gains

_INPUT_WEIGHT = 0.3  # of an input at its limit, against an output at the region's edge
_SETTLING = 30  # steps, after which the gain is as good as the stationary one


@dataclass(frozen=True)
class Feedback:
    """`u = inputs + gain (x - state)`. Plans that add to it stay bounded on an unstable plant."""

    gain: Array  # (inputs, states)
    state: Array
    inputs: Array

    def push(self, model: Model, states: Array) -> Array:
        return model.problem.window.difference(states, self.state) @ self.gain.T

    def gains(self, model: Model) -> Gains:
        jitter = sensor_jitter(model, self.gain)
        return lambda *_: (self.gain, jitter)


def sensor_jitter(model: Model, gain: Array) -> Array:
    """The covariance of the inputs when `gain`, (..., inputs, states), acts on raw readings."""
    scaled = gain[..., : model.problem.state_dim] * model.sensor_std
    return scaled @ scaled.mT


@np.errstate(all="ignore")
def held_to(model: Model, means: Array, inputs: Array) -> tuple[Array, Array]:
    """The points of a plan and their gains, and then those of its calmest point, to stay at."""
    window = model.problem.window
    points = np.nan_to_num(np.c_[means[:-1], inputs], posinf=0, neginf=0)
    motion = (
        window.difference(means[1:], means[:-1]) / model.posterior.features.scale[: window.size]
    )
    calmest = np.nan_to_num(np.square(motion).sum(1), nan=np.inf).argmin()
    slopes = model.jacobian(points)
    gains = gains_along(model, np.r_[slopes, np.tile(slopes[calmest], (_SETTLING, 1, 1))])
    return np.r_[points, points[calmest][None]], gains[: len(points) + 1]


def gains_along(model: Model, slopes: Array) -> Array:
    """The LQR gains, (steps, inputs, states), for Jacobians (steps, states, states + inputs)."""
    problem, window = model.problem, model.problem.window
    weights = np.diag(window.padded(model.posterior.features.scale[: window.outputs] ** -2.0))
    reach = problem.inputs.half_width * problem.settable
    effort = _INPUT_WEIGHT * np.eye(problem.input_dim)
    value, gains = weights, []
    with np.errstate(all="ignore"):
        for slope in np.nan_to_num(slopes[::-1], posinf=0, neginf=0):
            a, b = slope[:, : window.size], slope[:, window.size :] * reach
            gain = -np.linalg.solve(effort + b.T @ value @ b, b.T @ value @ a)
            value = weights + a.T @ value @ (a + b @ gain)
            gains.append(reach[:, None] * gain)
    return np.nan_to_num(np.array(gains[::-1]), posinf=0, neginf=0)
