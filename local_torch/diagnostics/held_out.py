"""A test of a model on its own latest transitions."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from local_torch.checks import Array
from local_torch.diagnostics.baseline import Baseline
from local_torch.estimation.kalman import MEMORY, filtered
from local_torch.learning.learnt import Learnt

NORMAL_95 = 1.959964
FORECAST_STEPS = 15
FEWEST_TESTABLE, _SHARE, _MOST_TESTED, _MOST_FORECAST = 20, 0.25, 400, 180
NEAR = 0.25  # the remoteness up to which a transition speaks for the region
FEWEST_NEAR = 5


@dataclass(frozen=True)
class Forecast:
    """An open-loop prediction from the belief at its first step, given only the later inputs."""

    steps: Array
    readings: Array  # (steps + 1, outputs)
    misses: dict[str, Array]  # as `readings`: predicted less measured, by predictor
    std: Array

    @staticmethod
    @np.errstate(all="ignore")
    def over(steps: Array, model: Learnt, baselines: dict[str, Baseline]) -> "Forecast":
        problem, data, outputs, first = (
            model.problem,
            model.data,
            model.problem.output_dim,
            steps[0],
        )
        earliest = first - min(data.depths[first], MEMORY + problem.regressors.span)
        past, rows = (
            data.points[part][:, problem.regressors.newest]
            for part in (slice(earliest, first), steps)
        )
        readings, inputs = np.r_[rows[:1, :outputs], data.next_states[steps]], rows[:, outputs:]
        start = filtered(model.dynamics, past, readings[0])
        state, covariance = start.state, start.covariance
        means, covariances = model.dynamics.propagate(state, inputs[None], "linear", covariance)
        runs = {name: [state] for name in baselines}
        for u in inputs:
            for name, run in runs.items():
                run.append(baselines[name].step(np.r_[run[-1], u][None])[0])
        misses = {}
        for name, states in (runs | {"model": list(means[0])}).items():
            misses[name] = miss = problem.difference(np.array(states)[:, :outputs], readings)
            miss[:, problem.angles] = np.unwrap(miss[:, problem.angles], axis=0)
        variance = np.einsum("tii->ti", covariances[0])[:, :outputs] + model.dynamics.sensor_std**2
        return Forecast(steps, readings, misses, np.sqrt(variance))


@dataclass(frozen=True)
class HeldOut:
    """The last quarter of the trusted transitions, predicted from the rest one step ahead."""

    model: Learnt  # without the held-out transitions, but with the same hyperparameters
    baselines: dict[str, Baseline]
    steps: Array
    is_near: Array  # to the region; all, if too few are
    misses: dict[str, Array]  # predicted less measured, of "model" and the baselines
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
        predictors: dict[str, Any] = {"model": blind.dynamics, **baselines}
        misses = {
            name: problem.difference(p.step(tested.points)[:, :outputs], tested.next_states)
            for name, p in predictors.items()
        }
        slopes = blind.dynamics.jacobian(tested.points)[:, :outputs, : problem.regressors.readings]
        sensor = blind.dynamics.sensor_std**2
        variance = (
            blind.dynamics.variance(tested.points)
            + blind.dynamics.posterior.noise_at(tested.points).T
        )
        variance += sensor + slopes**2 @ np.tile(sensor, problem.lags)
        is_near = near(tested.points) < NEAR
        is_near |= is_near.sum() < FEWEST_NEAR
        return HeldOut(blind, baselines, tested.steps, is_near, misses, np.sqrt(variance))

    def rmse(self, name: str) -> Array:
        return np.sqrt(np.mean(self.misses[name][self.is_near] ** 2, axis=0))

    @property
    def coverage(self) -> Array:
        """(outputs,): the share of misses near the region that lie within the 95% band."""
        return (np.abs(self.misses["model"]) <= NORMAL_95 * self.std)[self.is_near].mean(0)

    @cached_property
    def forecasts(self) -> list[Forecast]:
        tested = self.model.data[self.steps[-_MOST_FORECAST:]]
        pieces = np.split(tested.steps, np.flatnonzero(tested.linked % FORECAST_STEPS == 0)[1:])
        return [Forecast.over(steps, self.model, self.baselines) for steps in pieces]

    @property
    def forecast_coverage(self) -> Array | None:
        """`coverage` of the forecasts while they stay near the region; None for too few steps."""
        near, held = self.steps[self.is_near], []
        for forecast in self.forecasts:
            inside = np.abs(forecast.misses["model"]) <= NORMAL_95 * forecast.std
            held.append(inside[1:][np.logical_and.accumulate(np.isin(forecast.steps, near))])
        return np.concatenate(held).mean(0) if sum(map(len, held)) > FORECAST_STEPS else None
