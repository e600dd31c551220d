"""A test of a model on its own latest transitions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from local_torch.checks import Array
from local_torch.diagnostics.baseline import Baseline, baselines
from local_torch.diagnostics.free_run import FreeRun, coverage, rmse
from local_torch.estimation.kalman import MEMORY, Estimate, filtered, predict, update
from local_torch.gp.features import NEAR
from local_torch.learning.data import Data
from local_torch.learning.learnt import Learnt
from local_torch.thresholds import FEWEST_TESTABLE, MOST_TESTED

FOLDS = 4  # one part in so many is held out
FORECAST_STEPS = 15
FEWEST_NEAR = FEWEST_TESTABLE // FOLDS


@dataclass(frozen=True)
class HeldOut:
    """The last of the trusted transitions, predicted from the rest one step ahead."""

    model: Learnt  # without the held-out transitions, but with the same hyperparameters
    baselines: dict[str, Baseline]
    steps: Array
    is_near: Array  # to the region; all, if too few are
    misses: dict[str, Array]  # predicted less measured, of "model" and the baselines; or NaN
    std: Array  # that the model expects of its misses

    @staticmethod
    def of(model: Learnt) -> "HeldOut | None":
        problem, used = model.problem, model.trusted.used
        if len(used) < FEWEST_TESTABLE:
            return None
        tested = used[-min(len(used) // FOLDS, MOST_TESTED) :]
        blind = model.without(model.data.steps >= tested.steps[0])
        rivals = baselines(blind, blind.trusted.used)
        states, as_read, variances = _filtered_along(blind, tested)
        predicted = {"model": blind.dynamics.step(states)}
        predicted |= {name: rival.step(as_read) for name, rival in rivals.items()}
        readings = np.where(tested.is_read, tested.next_states, np.nan)
        misses = {
            name: problem.difference(following[:, : problem.output_dim], readings)
            for name, following in predicted.items()
        }
        is_near = blind.dynamics.posterior.features.remoteness(tested.points) < NEAR
        is_near |= is_near.sum() < FEWEST_NEAR
        return HeldOut(blind, rivals, tested.steps, is_near, misses, np.sqrt(variances))

    @property
    def counts(self) -> Array:
        """(outputs,): the readings near the region that are not missing. Only these are scored."""
        return self.model.trusted.is_read[self.steps[self.is_near]].sum(0)

    def rmse(self, name: str) -> Array:
        return rmse(self.misses[name][self.is_near])

    @property
    def coverage(self) -> Array:
        return coverage(self.misses["model"][self.is_near], self.std[self.is_near])

    @cached_property
    def forecasts(self) -> dict[int, FreeRun]:
        """Short free runs, one after the other, by their first step."""
        model, runs = self.model, {}
        tested = model.trusted[self.steps[-MOST_TESTED // 2 :]]
        for steps in np.split(
            tested.steps, np.flatnonzero(tested.linked % FORECAST_STEPS == 0)[1:]
        ):
            rows, first = model.trusted[steps], int(steps[0])
            following = np.where(rows.is_read, rows.next_states, np.nan)
            readings = np.r_[_rows_as_read(model, steps[:1])[:, : following.shape[1]], following]
            inputs = rows.points[:, model.problem.regressors.size :]
            start = _filtered_before(model, first)
            runs[first] = FreeRun(model.dynamics, start, inputs, readings, self.baselines)
        return runs

    @property
    def forecast_coverage(self) -> Array | None:
        """`coverage` of the forecasts while they stay near the region; None for too few steps."""
        near, misses, std = self.steps[self.is_near], [], []
        for first, run in self.forecasts.items():
            stays = np.logical_and.accumulate(np.isin(first + np.arange(len(run.inputs)), near))
            misses.append(run.misses["model"][1:][stays])
            std.append(run.std[1:][stays])
        if sum(map(len, misses)) <= FORECAST_STEPS:
            return None
        return coverage(np.concatenate(misses), np.concatenate(std))


def _rows_as_read(model: Learnt, steps: Array) -> Array:
    """(steps, outputs + inputs), with NaN for a missing reading."""
    data, regressors = model.trusted[steps], model.problem.regressors
    rows = data.points[:, regressors.newest]
    if data.imputed is not None:
        rows[:, : regressors.outputs][data.imputed[:, 1] > 0] = np.nan
    return rows


def _filtered_before(model: Learnt, step: int) -> Estimate:
    back = min(model.data.depths[step], MEMORY + model.problem.regressors.span)
    rows = _rows_as_read(model, np.arange(step - back, step + 1))
    return filtered(model.dynamics, rows[:-1], rows[-1, : model.problem.output_dim])


def _filtered_along(model: Learnt, tested: Data) -> tuple[Array, Array, Array]:
    """The points as estimated and as read, and the variances of the predictions from them.

    A smoothed guess for a missing reading would give the next true one away, and from noisy
    readings even the true equations would lose to least squares.
    """
    dynamics, size = model.dynamics, model.problem.regressors.size
    states, as_read, variances = tested.points.copy(), tested.points.copy(), []
    readings = np.where(tested.is_read, tested.next_states, np.nan)
    for row, (step, depth) in enumerate(zip(tested.steps, tested.linked, strict=True)):
        if not depth:
            estimate = _filtered_before(model, step)
        states[row, :size], as_read[row, :size] = estimate.state, estimate.as_read
        estimate = predict(dynamics, estimate, states[row, size:])
        variances.append(estimate.covariance.diagonal()[: readings.shape[1]])
        estimate = update(dynamics, estimate, readings[row], tested.is_read[row])
    return states, as_read, np.array(variances) + dynamics.sensor_std**2
