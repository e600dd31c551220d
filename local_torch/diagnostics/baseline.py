"""The linear models that a learnt one must beat."""

from dataclasses import dataclass

import numpy as np

from local_torch.checks import Array
from local_torch.problem.problem import Problem
from local_torch.problem.regressors import wrap


@dataclass(frozen=True)
class Baseline:
    """`y' = y + z @ slopes + offset`, for the regressors z. It is used as a `Model` is."""

    problem: Problem
    slopes: Array  # (width, outputs)
    offset: Array
    turns: bool = False  # whether it sees angles on the region's turn, or as they are reported

    @classmethod
    def no_change(cls, problem: Problem) -> "Baseline":
        outputs = problem.output_dim
        return cls(problem, np.zeros((problem.regressors.width, outputs)), np.zeros(outputs))

    @classmethod
    def least_squares(
        cls, problem: Problem, points: Array, readings: Array, turns: bool = False
    ) -> "Baseline":
        """Fit to regressors, (rows, width), and the readings that followed, (rows, outputs)."""
        regressors, changes = (
            problem.regressors,
            problem.difference(readings, points[:, : problem.output_dim]),
        )
        points = _on_turn(problem, points) if turns else points
        seen = np.r_[np.arange(regressors.readings), regressors.acting, regressors.earlier_inputs]
        centre, spread = points.mean(0), points.std(0)
        spread = np.where((spread > 0) & np.isin(range(regressors.width), seen), spread, np.inf)
        slopes = np.linalg.lstsq((points - centre) / spread, changes)[0] / spread[:, None]
        return cls(problem, slopes, changes.mean(0) - centre @ slopes, turns)

    def state_after(self, readings: Array, inputs: Array) -> Array:
        """It stands in for a missing reading itself."""
        regressors = self.problem.regressors
        if not np.isnan(readings).any():
            return regressors.state_after(np.c_[readings[:-1], inputs], readings[-1])
        centre = self.problem.region.centre
        firsts = readings[np.isnan(readings).argmin(0), range(regressors.outputs)]
        row = np.r_[
            np.where(np.isnan(firsts), centre[: len(firsts)], firsts), centre[len(firsts) :]
        ]
        state = row[regressors.quantity[: regressors.size]]
        for applied, reading in zip(inputs, readings[1:], strict=True):
            state = self.step(np.r_[state, applied][None])[0]
            # The earlier readings move along, or a correction would pass for a speed.
            correction = np.nan_to_num(self.problem.difference(reading, state[: len(reading)]))
            state[: regressors.readings] += np.tile(correction, regressors.lags)
        return state

    def step(self, points: Array) -> Array:
        seen = _on_turn(self.problem, points) if self.turns else points
        readings = points[..., : self.problem.output_dim] + seen @ self.slopes + self.offset
        return self.problem.regressors.following(points, readings)


def _on_turn(problem: Problem, points: Array) -> Array:
    """Angles within half a turn of the region's centre, with their earlier values beside them."""
    regressors, moved = problem.regressors, points.copy()
    for column in regressors.angles:
        output = regressors.quantity[column]
        present, centre = points[..., output], problem.region.centre[output]
        moved[..., column] = centre + wrap(present - centre) + wrap(points[..., column] - present)
    return moved
