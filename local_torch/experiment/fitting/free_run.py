"""Predictions that feed on themselves, over each stretch of a log from its first rows on."""

from typing import Protocol

import numpy as np

from local_torch.checks import Array
from local_torch.dynamics.spreading import BLOCK
from local_torch.estimation.kalman import filtered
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
    parts = np.split(np.arange(len(log.x)), np.flatnonzero(~log.continues))
    return [log[rows] for rows in parts if len(rows) >= start]


@single_thread()
def misses(predictor: Predictor, log: Log, start: int) -> Array:
    """Predicted less measured, for the `predicted_rows`."""
    outputs, predicted = log.x.shape[1], []
    with np.errstate(all="ignore"):
        for stretch in _stretches(log, start):
            state = predictor.state_after(stretch.x[:start], stretch.u[: start - 1])
            for inputs in stretch.u[start - 1 :]:
                state = predictor.step(np.concatenate([state, inputs])[None])[0]
                predicted.append(state[:outputs])
        measured = log.x_next[predicted_rows(log, start)]
        return predictor.problem.difference(np.reshape(predicted, measured.shape), measured)


def rmse(errors: Array) -> list[float | None]:
    """Per output; None where the run has diverged."""
    with np.errstate(all="ignore"):
        values = np.sqrt(np.mean(errors**2, axis=0))
    return [float(value) if np.isfinite(value) else None for value in values]


@single_thread()
def deviations(model: Model, log: Log, start: int) -> Array:
    """What the model expects of its `misses`, the sensors' noise included."""
    outputs, variances = log.x.shape[1], []
    for stretch in _stretches(log, start):
        past = np.c_[stretch.x, stretch.u][: start - 1]
        first = filtered(model.dynamics, past, stretch.x[start - 1])
        state, covariance = first.state, first.covariance
        inputs = stretch.u[start - 1 :]
        for chunk in np.split(inputs, range(BLOCK, len(inputs), BLOCK)):
            means, covariances = model.dynamics.propagate(state, chunk[None], "linear", covariance)
            state, covariance = means[0, -1], covariances[0, -1]
            variances.append(np.einsum("tii->ti", covariances[0, 1:])[:, :outputs])
    with np.errstate(all="ignore"):
        return np.sqrt(np.concatenate(variances) + model.sensor_std**2)
