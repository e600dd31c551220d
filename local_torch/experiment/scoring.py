"""How good a model is on points of the region that no strategy ever sees."""

from dataclasses import dataclass

import numpy as np

from local_torch.checks import Array
from local_torch.errors import LocalTorchError
from local_torch.model.model import Model
from local_torch.numerics.threads import single_thread
from local_torch.problem import Problem
from local_torch.systems.plant import System

_SCORING_POINTS = 500
_SCORING_SEED = 20200610
_NORMAL_95 = 1.959964


@dataclass(frozen=True)
class Scorer:
    points: Array
    truth: Array  # the noise-free next states

    @classmethod
    def of(cls, system: System, problem: Problem, seed: int = _SCORING_SEED) -> "Scorer":
        fractions = np.random.default_rng(seed).random((_SCORING_POINTS, len(problem.region)))
        points = problem.region.at(fractions)
        truth = np.asarray(system.dynamics(*np.split(points.copy(), [problem.state_dim], axis=1)))
        if truth.shape != (len(points), problem.state_dim) or not np.isfinite(truth).all():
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
        std = np.sqrt(model.posterior.variance(self.points))
        return float(np.mean(np.abs(self.errors(model)) <= _NORMAL_95 * std))
