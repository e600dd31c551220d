"""How good a model is on points of the region that no strategy ever sees."""

from dataclasses import dataclass

import numpy as np

from local_torch.checks import LARGEST_MAGNITUDE, Array
from local_torch.errors import LocalTorchError
from local_torch.gp.features import excess_of, point_scale
from local_torch.model.model import Model
from local_torch.numerics.threads import single_thread
from local_torch.problem import Problem
from local_torch.problem.regions import Box, Points
from local_torch.systems.plant import Plant, System
from local_torch.systems.rig import Rig
from local_torch.thresholds import NORMAL_95

_SCORING_POINTS = 500
_SCORING_SEED = 20200610
FORECAST_STEPS = 10
_USUAL_PAST = 3
_TRIES = 40  # runs of the true system for each that is kept


@dataclass(frozen=True)
class Scorer:
    points: Array
    truth: Array  # the noise-free next states

    @classmethod
    def of(cls, system: System, problem: Problem, seed: int = _SCORING_SEED) -> "Scorer":
        rng, region = np.random.default_rng(seed), problem.region
        points = problem.allowed_points(
            region, lambda n: rng.random((n, len(region))), _SCORING_POINTS
        )
        truth = np.asarray(system.dynamics(*np.split(points.copy(), [problem.output_dim], axis=1)))
        if truth.shape != (len(points), problem.output_dim) or not np.isfinite(truth).all():
            raise LocalTorchError(
                "dynamics must return finite next states of shape (rows, states) for batches of "
                f"points in the region, got shape {truth.shape}"
            )
        return cls(points, truth)

    @single_thread()
    def errors(self, model: Model) -> Array:
        return model.problem.difference(model.step(self.points), self.truth)

    def rmse(self, model: Model) -> float:
        return float(np.sqrt(np.mean(self.errors(model) ** 2)))

    @single_thread()
    def coverage(self, model: Model) -> float:
        """The share of true values that lie within the model's 95% intervals."""
        std = model.dynamics.band_std(self.points)
        return float(np.mean(np.abs(self.errors(model)) <= NORMAL_95 * std))


@dataclass(frozen=True)
class ForecastScorer(Scorer):
    """Where a reading is not the state: forecasts from an exact past, against the noise-free truth.

    The true system starts anywhere in its own region, under random inputs of the region. Of these
    runs, those are kept whose readings stay in the region, or else nearest to it.
    """

    starts: Array  # (runs, the model's state)
    inputs: Array  # (steps, runs, inputs)

    @classmethod
    def of_rig(cls, rig: Rig, problem: Problem, seed: int = _SCORING_SEED) -> "ForecastScorer":
        rng, regressors, outputs = (
            np.random.default_rng(seed),
            problem.regressors,
            problem.output_dim,
        )
        whole, runs = rig.system.problem, _TRIES * _SCORING_POINTS
        low, high = whole.region.low.copy(), whole.region.high.copy()
        low[rig.columns], high[rig.columns] = problem.region.low, problem.region.high
        # The same runs for any usual lags, so that the scores can be compared.
        past, lead = max(regressors.span, _USUAL_PAST), rig.delays.max()
        state = rng.uniform(low, high, (runs, len(low)))[:, : whole.output_dim]
        if isinstance(problem.region, Points):
            state[:, rig.measured] = problem.region.at(rng.random((runs, 1)))[:, :outputs]
        shape = (lead + past + FORECAST_STEPS + 1, runs, problem.input_dim)
        asked = Box(problem.region.low[outputs:], problem.region.high[outputs:])
        inputs = problem.on_levels(rng.uniform(asked.low, asked.high, shape), asked)
        if problem.input_bounds is not None:
            inputs = problem.actuators.admissible_step(inputs, None, None)[0]
        rows = []
        with np.errstate(all="ignore"):
            for step in range(lead, len(inputs)):
                rows.append(np.c_[state[:, rig.measured], inputs[step]])
                acting = inputs[step - rig.delays, :, np.arange(problem.input_dim)].T
                state = rig.system.dynamics(state, acting)
            offsets = np.abs(problem.difference(np.array(rows), problem.region.centre))
            scale = point_scale(problem, np.empty((0, len(problem.region))))
            excess = ((offsets - problem.region.half_width) / scale).max((0, 2)).clip(min=0)
            if isinstance(problem.region, Points):
                beyond = excess_of(problem, np.array(rows), scale, (*range(outputs),))
                excess = np.abs(beyond).max((0, 2))
            excess += ~problem.allows(np.array(rows)).all(0)
        kept = np.array(rows)[:, np.argsort(excess, kind="stable")[:_SCORING_POINTS]]
        if not np.isfinite(kept).all():
            raise LocalTorchError("the system's dynamics do not stay finite over a forecast")
        starts = kept[past - regressors.age, :, regressors.quantity].T[:, : regressors.size]
        return cls(kept[past], kept[past + 1 :, :, :outputs], starts, kept[past:-1, :, outputs:])

    @single_thread()
    def _misses(self, model: Model) -> Array:
        """(steps, runs, outputs)"""
        states = [self.starts]
        with np.errstate(all="ignore"):
            for inputs in self.inputs:
                states.append(model.step(np.c_[states[-1], inputs]))
            forecasts = np.array(states[1:])[..., : model.problem.output_dim]
            misses = model.problem.difference(forecasts, self.truth)
        return np.nan_to_num(misses, nan=LARGEST_MAGNITUDE).clip(
            -LARGEST_MAGNITUDE, LARGEST_MAGNITUDE
        )

    def errors(self, model: Model) -> Array:
        """The RMS over the steps of each forecast."""
        return np.sqrt(np.mean(self._misses(model) ** 2, axis=0))

    @single_thread()
    def coverage(self, model: Model) -> float:
        """Of each forecast's first step."""
        std = model.dynamics.band_std(np.c_[self.starts, self.inputs[0]])
        return float(np.mean(np.abs(self._misses(model)[0]) <= NORMAL_95 * std))


def scorer_for(plant: Plant, problem: Problem, seed: int = _SCORING_SEED) -> Scorer | None:
    """None unless the plant's true dynamics are known."""
    if not isinstance(plant, System | Rig):
        return None
    rig = plant if isinstance(plant, Rig) else Rig(plant)
    if rig.shows_state and not problem.regressors.span:
        return Scorer.of(rig.system, problem, seed)
    return ForecastScorer.of_rig(rig, problem, seed)
