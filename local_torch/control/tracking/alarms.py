"""Whether a setpoint cannot be held. The model may be wrong, so the plant must bear it out."""

import numpy as np

from local_torch.checks import Array
from local_torch.control.forecast import from_step
from local_torch.control.mpc import Situation
from local_torch.dynamics.operating_point import OperatingPoint
from local_torch.estimation.health import Health

# The plant is off if it stays this far away, in half widths of the region, beyond its noise.
_OFF, _FAR = 0.02, 0.1
# It is stuck if the last of so many stretches of so many steps is no nearer than any before it.
_STRETCHES, _STEPS, _NEARER = 4, 10, 0.97


def latest_misses(situation: Situation, reference: Array, earlier: Array | None) -> Array:
    """(plans, outputs): the distances from the setpoint, since the reference came to rest."""
    problem, coming = situation.problem, from_step(reference, situation.step, 1 + _STEPS)
    if len(reference) > 1 and not np.array_equal(coming[1:], coming[:-1], equal_nan=True):
        return np.empty((0, problem.output_dim))
    miss = np.fmax(np.abs(problem.difference(situation.state[: problem.output_dim], coming[0])), 0)
    if earlier is None:
        return miss[None]
    return np.concatenate([earlier[1 - _STRETCHES * _STEPS :], miss[None]])


def why_not_held(
    situation: Situation, reference: Array, misses: Array, steady: Array, last: str | None
) -> str | None:
    """`steady` is the steady-state target, and `last` what the plan before has said."""
    problem, dynamics = situation.problem, situation.predictor.dynamics
    setpoint = reference[min(situation.step, len(reference) - 1)]
    if problem.limits is not None and (outside := problem.outside_limits(setpoint) > 0).any():
        name = problem.labels[outside.argmax()]
        return f"the setpoint cannot be held: that of {name} lies outside the limits"
    scale = dynamics.scale[: problem.output_dim]
    noise = 3 * np.hypot(dynamics.noise_std, dynamics.sensor_std)
    if len(misses) < _STEPS or not (misses[-_STEPS:].min(0) > noise + _OFF * scale).any():
        return None
    if situation.step % _STEPS and last is not None:
        return last
    if (situation.model.data.health[-_STRETCHES * _STEPS :] >= Health.STOP).any():
        return None  # the readings may not be true
    is_set = ~np.isnan(setpoint)
    if (np.abs(problem.difference(steady[: len(scale)], setpoint)) > _OFF * scale).any():
        guess = np.r_[np.where(is_set, setpoint, steady[: len(scale)]), steady[len(scale) :]]
        found = OperatingPoint.near(dynamics, guess, np.r_[~is_set, problem.settable])
        if found.is_refuted.any():
            return f"the setpoint cannot be held: under the model, {found.complaint}"
    if len(misses) < _STRETCHES * _STEPS:
        return None
    # The model may know too little to refute a setpoint that the plant never comes near.
    distances = misses.reshape(_STRETCHES, _STEPS, -1).mean(1)
    shares = np.maximum(distances - noise, 0) / scale
    overall, output = np.linalg.norm(shares, axis=1), shares[-1].argmax()
    if overall.min() < _FAR or overall[-1] < _NEARER * overall[:-1].min():
        return None
    return (
        f"the setpoint cannot be held: {problem.labels[output]} stays {distances[-1, output]:.3g} "
        "away from it, and comes no nearer"
    )
