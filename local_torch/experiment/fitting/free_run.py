"""Predictions that feed on themselves, over each stretch of a log from its first rows on."""

from typing import Protocol

import numpy as np

from local_torch.checks import Array
from local_torch.dynamics.spreading import BLOCK
from local_torch.estimation.kalman import Estimate, filtered
from local_torch.logs.log import Log
from local_torch.model.model import Model
from local_torch.numerics.threads import single_thread
from local_torch.problem import Problem


class Predictor(Protocol):
    @property
    def problem(self) -> Problem: ...
    def state_after(self, readings: Array, inputs: Array) -> Array: ...
    def step(self, points: Array) -> Array: ...


def predicted_rows(log: Log, start: int) -> Array:
    """Which transitions end in a reading that is not among the first `start` of its stretch."""
    return log.depths >= start - 1


def _stretches(log: Log, start: int) -> list[Log]:
    return [stretch for stretch in log.stretches() if len(stretch.x) >= start]


def _first_state(predictor: Predictor, stretch: Log, start: int) -> Array:
    """A test may have blanks where the rows that were learnt had none."""
    if isinstance(predictor, Model):
        return _filtered(predictor, stretch, start).state
    return predictor.state_after(stretch.x[:start], stretch.u[: start - 1])


def _filtered(model: Model, stretch: Log, start: int) -> Estimate:
    return filtered(model.dynamics, np.c_[stretch.x, stretch.u][: start - 1], stretch.x[start - 1])


@single_thread()
def predictions(predictor: Predictor, log: Log, start: int) -> Array:
    """For the `predicted_rows`. They are infinite where the run has diverged."""
    outputs, predicted = log.x.shape[1], []
    with np.errstate(all="ignore"):
        for stretch in _stretches(log, start):
            state = _first_state(predictor, stretch, start)
            for inputs in stretch.u[start - 1 :]:
                state = predictor.step(np.concatenate([state, inputs])[None])[0]
                predicted.append(state[:outputs])
    return np.nan_to_num(np.reshape(predicted, (-1, outputs)), nan=np.inf)


def misses(problem: Problem, predicted: Array, measured: Array) -> Array:
    """Predicted less measured; NaN only where the reading is missing."""
    with np.errstate(all="ignore"):
        errors = np.nan_to_num(problem.difference(predicted, measured), nan=np.inf)
    return np.where(np.isnan(measured), np.nan, errors)


def mean_squares(errors: Array) -> Array:
    """Per output, over the readings that are there."""
    with np.errstate(all="ignore"):
        return np.nansum(errors**2, axis=0) / (~np.isnan(errors)).sum(0)


def rmse(errors: Array) -> list[float | None]:
    """Per output; None where the run has diverged."""
    return [float(value) if np.isfinite(value) else None for value in mean_squares(errors) ** 0.5]


@single_thread()
def deviations(model: Model, log: Log, start: int) -> Array:
    """What the model expects of its `misses`, the sensors' noise included."""
    outputs, dynamics, variances = log.x.shape[1], model.dynamics.halting, []
    for stretch in _stretches(log, start):
        first = _filtered(model, stretch, start)
        state, covariance = first.state, first.covariance
        inputs = stretch.u[start - 1 :]
        for chunk in np.split(inputs, range(BLOCK, len(inputs), BLOCK)):
            means, covariances = dynamics.propagate(state, chunk[None], covariance)
            state, covariance = means[0, -1], covariances[0, -1]
            variances.append(np.einsum("tii->ti", covariances[0, 1:])[:, :outputs])
    with np.errstate(all="ignore"):
        return np.sqrt(np.concatenate(variances) + model.sensor_std**2)
