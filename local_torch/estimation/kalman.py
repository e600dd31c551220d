"""An extended Kalman filter on the learnt `x' = F(x, u) + d + e + w`, read as `y = H x + v`.

d is the disturbance state, e the model's own error, and w and v the process and the sensor noise.
The filter is linearised at the readings, as the noise model of the GPs is. Where a reading is not
used, the estimate stands in for it.
"""

from dataclasses import dataclass, replace

import numpy as np

from local_torch.checks import Array, finite
from local_torch.dynamics.dynamics import Dynamics
from local_torch.estimation.disturbance import Disturbance
from local_torch.thresholds import DIVERGED, GATE

MEMORY = 40  # steps beyond the regressors' own, after which the filter has forgotten its start


@dataclass(frozen=True)
class Estimate:
    """A Gaussian belief about the model's state."""

    as_read: Array  # (states,): the regressors, from the readings that were used
    state: Array  # (states,): the mean
    covariance: Array  # (states, states)
    error_effect: Array  # (states, outputs): G, see `predict`
    depth: int = 0  # steps since the start or a gap
    coasted: int = 0  # steps since every reading was used
    disturbance: Disturbance | None = None
    model_variance: Array | None = None  # (outputs,): of e, in the step that led here

    @property
    def reading(self) -> Array:
        """(outputs,): the newest one, with the estimate for a sensor that was not used."""
        return self.as_read[: self.error_effect.shape[1]]

    @property
    def offset(self) -> Array | None:
        return None if self.disturbance is None else self.disturbance.offset

    def adds_to(self, changed_at: int) -> bool:
        """Whether it has a disturbance state for the plant since the change at that step."""
        return self.disturbance is not None and self.disturbance.changed_at == changed_at


def start(dynamics: Dynamics, reading: Array) -> Estimate:
    """At a reading with no past. An output whose reading is NaN may be anywhere in the region."""
    regressors, row = dynamics.problem.regressors, dynamics.problem.reachable_region.centre.copy()
    is_missing = np.isnan(reading)
    row[: len(reading)] = np.where(is_missing, row[: len(reading)], reading)
    started = _as_read(dynamics, row[regressors.quantity[: regressors.size]], 0, None)
    if not is_missing.any():
        return started
    spread = regressors.quantity[: regressors.size, None] == np.arange(len(reading))
    unknown = (spread * is_missing * dynamics.scale[: len(reading)] ** 2) @ spread.T
    return replace(started, covariance=started.covariance + unknown, coasted=1)


@np.errstate(all="ignore")
def predict(dynamics: Dynamics, estimate: Estimate, inputs: Array) -> Estimate:
    """One step on. With r the regressors as read and A the Jacobian of F there:

        x' = F(r, u) + d + A (x - r)
        P' = A P A' + L L' + cov(w) + A G L' + L G' A'        G' = A G + L

    L, (states, outputs), holds the deviations of e. These errors repeat from step to step, and G
    is what they have done to the state since it was last read. `Disturbance` adds its share to P.
    """
    regressors, as_read, state = dynamics.problem.regressors, estimate.as_read, estimate.state
    outputs, size = regressors.outputs, regressors.size
    if not estimate.depth and regressors.span:  # the first input stands in for those before it
        earlier = inputs[regressors.quantity[regressors.readings : size] - outputs]
        as_read, state = (np.r_[part[: regressors.readings], earlier] for part in (as_read, state))
    point = np.concatenate([as_read, inputs])[None]
    (readings, slopes), errors = dynamics.linearised(point), dynamics.variance(point)[0]
    following, disturbance = regressors.following(point, readings)[0].copy(), estimate.disturbance
    slope = regressors.following_slopes(slopes)[0, :, :size]
    if disturbance is not None:
        following[:outputs] += disturbance.offset
    effect = np.eye(size, outputs) * np.sqrt(errors)
    mean, covariance, before = following, np.zeros((size, size)), estimate.covariance
    if not before.any():  # the sensors may have turned out noisy since
        before = _sensor_covariance(dynamics)
    if before.any():
        mean = following + slope @ regressors.difference(state, as_read)
        carried = slope @ estimate.error_effect
        covariance = slope @ before @ slope.T + carried @ effect.T + effect @ carried.T
        effect = effect + carried
    _diagonal(covariance)[:outputs] += errors + dynamics.posterior.noise_at(point)[:, 0]
    if disturbance is not None:
        motion = dynamics.problem.difference(mean[:outputs], state[:outputs])
        disturbance, share = disturbance.predicted(dynamics, finite(slope), errors, motion)
        covariance += share
    most = (DIVERGED * dynamics.posterior.features.scale[:size]) ** 2
    if not (np.isfinite(mean).all() and (covariance.diagonal() <= most).all()):
        following = mean = regressors.following(point, as_read[None, :outputs])[0]
        covariance, effect = np.diag(most * (np.arange(size) < outputs)), np.zeros((size, outputs))
        disturbance = estimate.disturbance and estimate.disturbance.detached()
    counts = estimate.depth + 1, estimate.coasted
    return Estimate(following, mean, covariance, effect, *counts, disturbance, errors)


def innovation(dynamics: Dynamics, predicted: Estimate, reading: Array) -> tuple[Array, Array]:
    """`y - H x`, and its deviations, from `S = H P H' + cov(v)`; both (outputs,)."""
    outputs = len(reading)
    variance = predicted.covariance.diagonal()[:outputs] + dynamics.sensor_std**2
    return dynamics.problem.difference(reading, predicted.state[:outputs]), np.sqrt(variance)


def update(dynamics: Dynamics, predicted: Estimate, reading: Array, used: Array) -> Estimate:
    """With the readings, (outputs,), that are `used` and not NaN. For `K = P H' inverse(S)`:

        x += K (y - H x)        P -= K H P        G -= K H G

    A reading beyond the gate was no noise: the plant was pushed, or the model is wrong. The filter
    then starts again from the readings or, where it lacks some, widens P until they fit.
    """
    is_read = ~np.isnan(reading)
    is_believed, used = (used | ~is_read).all(), used & is_read
    regressors, rows = dynamics.problem.regressors, np.flatnonzero(used)
    misses, std = innovation(dynamics, predicted, reading)
    is_filled = predicted.depth > regressors.span
    if (disturbance := predicted.disturbance) is not None and is_filled:
        disturbance, share = disturbance.alerted(np.where(used, misses, 0), std, is_read)
        if share is not None:
            predicted = replace(predicted, covariance=predicted.covariance + share)
            std = innovation(dynamics, predicted, reading)[1]
    excess = np.abs(misses / std)[rows].max(initial=0) / GATE
    as_read = predicted.as_read.copy()
    as_read[rows] = reading[rows]
    has_all, is_plain = used.all() and not predicted.coasted, excess <= 1 and is_filled
    if disturbance is not None and not is_plain:
        disturbance = disturbance.detached()
    is_exact = not dynamics.sensor_std.any()
    if has_all and (not is_plain or (is_exact and disturbance is None)):
        return _as_read(dynamics, as_read, predicted.depth, disturbance)

    widening = max(excess, 1)
    covariance, effect = predicted.covariance * widening**2, predicted.error_effect * widening
    spread = covariance[rows][:, rows] + np.diag(dynamics.sensor_std[rows] ** 2)
    precision = np.linalg.inv(spread)
    gain = covariance[:, rows] @ precision
    if disturbance is not None and is_plain:
        disturbance = disturbance.corrected(rows, misses[rows], precision, gain)
        if is_believed and len(rows) and predicted.model_variance is not None:
            disturbance = disturbance.judged(dynamics, predicted.model_variance)
    if has_all and is_exact:
        disturbance = disturbance and disturbance.detached()
        return _as_read(dynamics, as_read, predicted.depth, disturbance)
    state = predicted.state + gain @ misses[rows]
    covariance, effect = covariance - gain @ covariance[rows], effect - gain @ effect[rows]
    if not has_all:
        as_read = state.copy()
        as_read[rows] = reading[rows]
    return replace(
        predicted,
        as_read=as_read,
        state=as_read + regressors.difference(state, as_read),  # angles on the reading's turn
        covariance=(covariance + covariance.T) / 2,
        error_effect=effect * (not used.all()),
        coasted=0 if used.all() else predicted.coasted + 1,
        disturbance=disturbance,
    )


def filtered(dynamics: Dynamics, past: Array, reading: Array) -> Estimate:
    """Trusting all that is not NaN. `past`, (rows, outputs + inputs), led to it without a break."""
    outputs, span = len(reading), dynamics.problem.regressors.span
    remembers = dynamics.sensor_std.any() or np.isnan(past).any() or np.isnan(reading).any()
    past = past[max(len(past) - span - MEMORY * remembers, 0) :]
    readings, everything = np.r_[past[:, :outputs], reading[None]], np.ones(outputs, dtype=bool)
    estimate = start(dynamics, readings[0])
    for inputs, following in zip(past[:, outputs:], readings[1:], strict=True):
        estimate = update(dynamics, predict(dynamics, estimate, inputs), following, everything)
    return estimate


def _diagonal(matrix: Array) -> Array:
    """A view that can be written to."""
    return matrix.reshape(-1)[:: len(matrix) + 1]


def _as_read(
    dynamics: Dynamics, as_read: Array, depth: int, disturbance: Disturbance | None
) -> Estimate:
    regressors, covariance = dynamics.problem.regressors, _sensor_covariance(dynamics)
    if depth < regressors.span:
        covariance = covariance + _before_start(dynamics, depth)
    no_effect = np.zeros((regressors.size, regressors.outputs))
    return Estimate(as_read, as_read, covariance, no_effect, depth, 0, disturbance)


def _sensor_covariance(dynamics: Dynamics) -> Array:
    regressors = dynamics.problem.regressors
    variances = np.zeros(regressors.size)
    variances[: regressors.readings] = np.tile(dynamics.sensor_std**2, regressors.lags)
    return np.diag(variances)


def _before_start(dynamics: Dynamics, steps: int) -> Array:
    """The covariance of what came before a stretch of so many steps, too few for the lags.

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
