"""A model's error on points of the region that no strategy sees."""

from dataclasses import dataclass

import numpy as np

import local_torch as lt

NORMAL_95 = 1.96


@dataclass(frozen=True)
class Scorer:
    x: np.ndarray
    u: np.ndarray
    truth: np.ndarray  # the noise-free next states

    @staticmethod
    def of(system: lt.System, region: lt.Box | lt.Points | None = None) -> "Scorer":
        """On the points that `lt.run` uses."""
        region = region or system.problem.region
        points = region.at(np.random.default_rng(20200610).random((500, len(region))))
        x, u = np.split(points, [system.problem.output_dim], axis=1)
        return Scorer(x, u, system.dynamics(x.copy(), u.copy()))

    def _misses(self, model: lt.Model) -> tuple[np.ndarray, np.ndarray]:
        mean, std = (part.numpy() for part in model.predict(self.x, self.u))
        return model.problem.difference(mean, self.truth), std

    def rmse(self, model: lt.Model) -> float:
        return float(np.sqrt(np.mean(self._misses(model)[0] ** 2)))

    def coverage(self, model: lt.Model) -> float:
        misses, std = self._misses(model)
        return float(np.mean(np.abs(misses) <= NORMAL_95 * std))
