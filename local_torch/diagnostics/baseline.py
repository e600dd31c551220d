"""Linear models: the learnt one's tangent for python-control, and baselines to beat."""

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from local_torch.checks import Array, as_array, as_vector, between
from local_torch.errors import LocalTorchError
from local_torch.estimation.kalman import windows
from local_torch.problem.problem import Problem, point_columns
from local_torch.problem.regressors import wrap

if TYPE_CHECKING:
    from local_torch.model.model import Model


def state_space(model: "Model", x: Any, u: Any, dt: float) -> Any:
    try:
        import control
    except ImportError:
        raise LocalTorchError(
            "to_control needs the extra: pip install '.[control]' in the checkout"
        ) from None
    problem, regressors, period = model.problem, model.problem.regressors, between("dt", dt, 0)
    inputs = as_vector("u", u, problem.input_dim)
    if as_array("x", x).size == problem.output_dim:
        x = np.r_[as_vector("x", x, problem.output_dim), inputs][
            regressors.quantity[: regressors.size]
        ]
    a, b = (part.numpy() for part in model.linearize(as_vector("x", x, regressors.size), inputs))
    names = [re.sub(r"\W+", "_", name).strip("_") for name in problem.labels]
    if len(set(names) - {""}) < len(names):
        names = point_columns(problem.output_dim, problem.input_dim)
    signals = {"outputs": names[: regressors.outputs], "inputs": names[regressors.outputs :]}
    return control.ss(a, b, np.eye(regressors.outputs, regressors.size), 0, period, **signals)


@dataclass(frozen=True)
class Baseline:
    """The reading changes by an affine function of the window. It is used as a `Model` is."""

    problem: Problem
    slopes: Array  # (the window's width, outputs)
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
        """To the model's points, and the readings that followed them."""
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
        points = windows(self.problem, np.c_[readings[:-1], inputs], readings[-1])
        return points[-1, : self.problem.regressors.size]

    def step(self, points: Array) -> Array:
        seen = _on_turn(self.problem, points) if self.turns else points
        readings = points[..., : self.problem.output_dim] + seen @ self.slopes + self.offset
        return self.problem.regressors.following(points, readings)


def _on_turn(problem: Problem, points: Array) -> Array:
    """A window's earlier angles stay beside its present one."""
    regressors, moved = problem.regressors, points.copy()
    for column in regressors.angles:
        output = regressors.quantity[column]
        present, centre = points[..., output], problem.region.centre[output]
        moved[..., column] = centre + wrap(present - centre) + wrap(points[..., column] - present)
    return moved
