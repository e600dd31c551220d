"""What the readings so far say about the model's state: a Kalman filter on the learnt model.

It is linearised at the readings, as the noise model is, and runs over the recent past alone. So
it keeps nothing between calls, and a resumed run estimates what an uninterrupted one does.
"""

import numpy as np

from local_torch.checks import Array
from local_torch.dynamics.dynamics import Dynamics
from local_torch.problem import Problem

MEMORY = 40  # steps, beyond the window's own
# A reading this many deviations off was no noise: the plant was pushed, or the model is wrong.
_PUSH = 4.5


def windows(problem: Problem, past: Array, reading: Array) -> Array:
    """A point for each row of `past`, and one for `reading`, whose input is made up."""
    outputs = problem.output_dim
    held = past[-1, outputs:] if len(past) else problem.reachable_region.centre[outputs:]
    rows = np.r_[past, np.r_[reading, held][None]]
    return problem.regressors.points(rows, np.arange(len(rows)))


def estimate(dynamics: Dynamics, past: Array, reading: Array) -> tuple[Array, Array | None]:
    """The state at `reading`, and its covariance unless it is exact.

    `past` holds the rows, of reading and input, that led to it without a break.
    """
    regressors, posterior = dynamics.problem.regressors, dynamics.posterior
    size, outputs = regressors.size, regressors.outputs
    points = windows(dynamics.problem, past[-(MEMORY + regressors.span) :], reading)
    sensor = dynamics.sensor_std**2
    raw = np.diag(np.r_[sensor, np.zeros(dynamics.problem.input_dim)][regressors.quantity[:size]])
    if len(past) < regressors.span:
        return points[-1, :size], raw + _unseen(dynamics, len(past))
    if not sensor.any():
        return points[-1, :size], None

    points = points[regressors.span :]
    offset, covariance = np.zeros(size), raw  # of the true state from the one that was read
    if len(points) > 1:
        with np.errstate(all="ignore"):
            drifts = regressors.difference(dynamics.step(points[:-1]), points[1:, :size])
            slopes = dynamics.jacobian(points[:-1])[..., :size]
        fresh = regressors.padded(
            dynamics.variance(points[:-1]) + posterior.noise_at(points[:-1]).T
        )
        for drift, slope, added in zip(drifts, slopes, fresh, strict=True):
            offset = drift + slope @ offset
            covariance = slope @ covariance @ slope.T + np.diag(added)
            spread = covariance[:outputs, :outputs] + np.diag(sensor)
            if (offset[:outputs] ** 2 <= _PUSH**2 * spread.diagonal()).all():
                gain = np.linalg.solve(spread, covariance[:outputs]).T
                offset = offset - gain @ offset[:outputs]
                covariance = covariance - gain @ covariance[:outputs]
            else:
                offset, covariance = np.zeros(size), raw
    return points[-1, :size] + offset, (covariance + covariance.T) / 2


def _unseen(dynamics: Dynamics, steps: int) -> Array:
    """The covariance of what came before a stretch of so many steps, too few for a window.

    Earlier readings lie off by a usual step each, all in one direction; inputs lie anywhere.
    """
    problem, regressors = dynamics.problem, dynamics.problem.regressors
    quantity, beyond = (
        regressors.quantity[: regressors.size],
        regressors.age[: regressors.size] - steps,
    )
    usual_step = np.zeros(len(problem.region))
    if regressors.lags > 1:
        usual_step[: regressors.outputs] = dynamics.scale[len(problem.region) :]
    trend = usual_step[quantity] * np.maximum(beyond, 0)
    reach = np.r_[np.zeros(regressors.outputs), problem.inputs.half_width][quantity] * (beyond > 0)
    return (np.outer(trend, trend) * (quantity == quantity[:, None]) + np.diag(reach**2)) / 3
