"""A test of a model on its own latest transitions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from local_torch.checks import Array
from local_torch.diagnostics.baseline import Baseline
from local_torch.estimation.kalman import MEMORY, Estimate, filtered, predict, update
from local_torch.gp.features import NEAR
from local_torch.learning.data import Data
from local_torch.learning.learnt import Learnt

NORMAL_95 = 1.959964
FORECAST_STEPS = 15
FEWEST_TESTABLE, _SHARE, _MOST_TESTED, _MOST_FORECAST = 20, 0.25, 400, 180
FEWEST_NEAR = 5


@dataclass(frozen=True)
class Forecast:
    """An open-loop prediction from the belief at its first step, given only the later inputs."""

    steps: Array
    readings: Array  # (steps + 1, outputs), with the guesses for those that are missing
    is_read: Array
    misses: dict[str, Array]  # as `readings`: predicted less measured, by predictor
    std: Array

    @staticmethod
    @np.errstate(all="ignore")
    def over(steps: Array, model: Learnt, baselines: dict[str, Baseline]) -> "Forecast":
        problem, data, outputs = model.problem, model.trusted, model.problem.output_dim
        rows = data.points[steps][:, problem.regressors.newest]
        readings, inputs = np.r_[rows[:1, :outputs], data.next_states[steps]], rows[:, outputs:]
        is_read = np.r_[
            ~np.isnan(_rows_as_read(model, steps[:1])[:, :outputs]), data.is_read[steps]
        ]
        start = _filtered_before(model, steps[0])
        state, covariance = start.state, start.covariance
        means, covariances = model.dynamics.propagate(state, inputs[None], covariance)
        runs = {name: [state] for name in baselines}
        for u in inputs:
            for name, run in runs.items():
                run.append(baselines[name].step(np.r_[run[-1], u][None])[0])
        misses = {}
        for name, states in (runs | {"model": list(means[0])}).items():
            misses[name] = miss = problem.difference(np.array(states)[:, :outputs], readings)
            miss[:, problem.angles] = np.unwrap(miss[:, problem.angles], axis=0)
        variance = np.einsum("tii->ti", covariances[0])[:, :outputs] + model.dynamics.sensor_std**2
        return Forecast(steps, readings, is_read, misses, np.sqrt(variance))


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


def _from_the_past(model: Learnt, tested: Data) -> tuple[Array, Array]:
    """The points of the filter and the variances of its predictions.

    A smoothed guess for a missing reading would give the next true one away, and from noisy
    readings even the true equations would lose to least squares.
    """
    size, outputs = model.problem.regressors.size, model.problem.output_dim
    points, variances = tested.points.copy(), np.empty(tested.next_states.shape)
    readings = np.where(tested.is_read, tested.next_states, np.nan)
    for row, (step, depth) in enumerate(zip(tested.steps, tested.linked, strict=True)):
        if not depth:
            estimate = _filtered_before(model, step)
        points[row, :size] = estimate.state
        estimate = predict(model.dynamics, estimate, points[row, size:])
        variances[row] = estimate.covariance.diagonal()[:outputs] + model.dynamics.sensor_std**2
        estimate = update(model.dynamics, estimate, readings[row], tested.is_read[row])
    return points, variances


@dataclass(frozen=True)
class HeldOut:
    """The last quarter of the trusted transitions, predicted from the rest one step ahead."""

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
        count = min(int(_SHARE * len(used)), _MOST_TESTED)
        seen, tested, outputs = used[:-count], used[-count:], problem.output_dim
        blind = model.without(model.data.steps >= tested.steps[0])
        near = blind.dynamics.posterior.features.remoteness
        local = seen[near(seen.points) < NEAR]
        seen = local if len(local) > 3 * problem.regressors.width else seen
        baselines = {
            "no change": Baseline.no_change(problem),
            "linear": Baseline.least_squares(problem, seen.points, seen.next_states, turns=True),
        }
        dynamics, has_gaps = blind.dynamics, tested.imputed is not None and tested.imputed.any()
        if has_gaps or dynamics.sensor_std.any():
            points, variance = _from_the_past(blind, tested)
        else:
            points = tested.points
            variance = dynamics.variance(points) + dynamics.posterior.noise_at(points).T
        # Least squares was fitted to noisy readings, and does best on them.
        theirs = points if has_gaps else tested.points
        predicted = {"model": dynamics.step(points)}
        predicted |= {name: baseline.step(theirs) for name, baseline in baselines.items()}
        readings = np.where(tested.is_read, tested.next_states, np.nan)
        misses = {k: problem.difference(v[:, :outputs], readings) for k, v in predicted.items()}
        is_near = near(tested.points) < NEAR
        is_near |= is_near.sum() < FEWEST_NEAR
        return HeldOut(blind, baselines, tested.steps, is_near, misses, np.sqrt(variance))

    @property
    def counted(self) -> Array:
        """(rows, outputs): the readings near the region that are not missing."""
        return self.is_near[:, None] & self.model.trusted.is_read[self.steps]

    def rmse(self, name: str) -> Array:
        return np.sqrt(_mean(self.misses[name] ** 2, self.counted))

    @property
    def coverage(self) -> Array:
        """(outputs,): the share of misses near the region that lie within the 95% band."""
        return _mean(np.abs(self.misses["model"]) <= NORMAL_95 * self.std, self.counted)

    @cached_property
    def forecasts(self) -> list[Forecast]:
        tested = self.model.data[self.steps[-_MOST_FORECAST:]]
        pieces = np.split(tested.steps, np.flatnonzero(tested.linked % FORECAST_STEPS == 0)[1:])
        return [Forecast.over(steps, self.model, self.baselines) for steps in pieces]

    @property
    def forecast_coverage(self) -> Array | None:
        """`coverage` of the forecasts while they stay near the region; None for too few steps."""
        near, held, counted = self.steps[self.is_near], [], []
        for forecast in self.forecasts:
            stays = np.logical_and.accumulate(np.isin(forecast.steps, near))
            held.append((np.abs(forecast.misses["model"]) <= NORMAL_95 * forecast.std)[1:][stays])
            counted.append(forecast.is_read[1:][stays])
        if sum(map(len, held)) <= FORECAST_STEPS:
            return None
        return _mean(np.concatenate(held), np.concatenate(counted))


@np.errstate(invalid="ignore")
def _mean(values: Array, counted: Array) -> Array:
    """Per output; NaN where nothing counts."""
    return np.where(counted, values, 0).sum(0) / counted.sum(0)
