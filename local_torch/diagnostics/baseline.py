"""The linear models that a learnt one must beat."""

from dataclasses import dataclass

import numpy as np

from local_torch.checks import Array
from local_torch.gp.features import NEAR
from local_torch.learning.data import Data
from local_torch.learning.learnt import Learnt
from local_torch.problem.problem import Problem
from local_torch.problem.regressors import wrap
from local_torch.thresholds import ROWS_PER_TERM


@dataclass(frozen=True)
class Baseline:
    """`y' = y + z @ slopes + offset`, for the regressors z."""

    problem: Problem
    slopes: Array  # (width, outputs)
    offset: Array

    @classmethod
    def no_change(cls, problem: Problem) -> "Baseline":
        outputs = problem.output_dim
        return cls(problem, np.zeros((problem.regressors.width, outputs)), np.zeros(outputs))

    @classmethod
    def least_squares(cls, problem: Problem, rows: Data) -> "Baseline":
        regressors, points = problem.regressors, _on_turn(problem, rows.points)
        changes = problem.difference(rows.next_states, rows.points[:, : problem.output_dim])
        centre, spread = points.mean(0), points.std(0)
        spread = np.where((spread > 0) & regressors.is_seen.any(0), spread, np.inf)
        slopes = np.linalg.lstsq((points - centre) / spread, changes)[0] / spread[:, None]
        return cls(problem, slopes, changes.mean(0) - centre @ slopes)

    def step(self, points: Array) -> Array:
        changes = _on_turn(self.problem, points) @ self.slopes + self.offset
        readings = points[..., : self.problem.output_dim] + changes
        return self.problem.regressors.following(points, readings)

    def path(self, state: Array, inputs: Array) -> Array:
        """`step`, repeated: (steps + 1, states)."""
        states = [state]
        for applied in inputs:
            states.append(self.step(np.concatenate([states[-1], applied])))
        return np.array(states)


def baselines(model: Learnt, rows: Data) -> dict[str, Baseline]:
    """From the `rows`; only from those near the model's region, if they suffice."""
    problem = model.problem
    near = rows[model.dynamics.posterior.features.remoteness(rows.points) < NEAR]
    rows = near if len(near) > ROWS_PER_TERM * problem.regressors.width else rows
    return {
        "no change": Baseline.no_change(problem),
        "linear": Baseline.least_squares(problem, rows),
    }


def _on_turn(problem: Problem, points: Array) -> Array:
    """Angles within half a turn of the region's centre, with their earlier values beside them."""
    regressors, moved = problem.regressors, points.copy()
    for column in regressors.angles:
        output = regressors.quantity[column]
        present, centre = points[..., output], problem.region.centre[output]
        moved[..., column] = centre + wrap(present - centre) + wrap(points[..., column] - present)
    return moved
