"""Linear models: the learnt one's tangent for python-control, and baselines to beat."""

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from local_torch.checks import Array, as_array, as_vector, between
from local_torch.errors import LocalTorchError
from local_torch.model.forecasting.filtering import windows
from local_torch.problem import Problem, point_columns
from local_torch.window import wrap

if TYPE_CHECKING:
    from local_torch.model.model import Model


def state_space(model: "Model", x: Any, u: Any, dt: float) -> Any:
    try:
        import control
    except ImportError:
        raise LocalTorchError(
            "to_control needs the extra: pip install '.[control]' in the checkout"
        ) from None
    problem, window, period = model.problem, model.problem.window, between("dt", dt, 0)
    inputs = as_vector("u", u, problem.input_dim)
    if as_array("x", x).size == problem.state_dim:
        x = np.r_[as_vector("x", x, problem.state_dim), inputs][window.quantity[: window.size]]
    a, b = (part.numpy() for part in model.linearize(as_vector("x", x, window.size), inputs))
    names = [re.sub(r"\W+", "_", name).strip("_") for name in problem.labels]
    if len(set(names) - {""}) < len(names):
        names = point_columns(problem.state_dim, problem.input_dim)
    signals = {"outputs": names[: window.outputs], "inputs": names[window.outputs :]}
    return control.ss(a, b, np.eye(window.outputs, window.size), 0, period, **signals)


@dataclass(frozen=True)
class Baseline:
    """The reading changes by an affine function of the window. It is used as a `Model` is."""

    problem: Problem
    slopes: Array  # (the window's width, outputs)
    offset: Array
    turns: bool = False  # whether it sees angles on the region's turn, or as they are reported

    @classmethod
    def no_change(cls, problem: Problem) -> "Baseline":
        outputs = problem.state_dim
        return cls(problem, np.zeros((problem.window.width, outputs)), np.zeros(outputs))

    @classmethod
    def least_squares(
        cls, problem: Problem, points: Array, readings: Array, turns: bool = False
    ) -> "Baseline":
        """To the model's points, and the readings that followed them."""
        window, changes = (
            problem.window,
            problem.difference(readings, points[:, : problem.state_dim]),
        )
        points = _on_turn(problem, points) if turns else points
        seen = np.r_[np.arange(window.readings), window.acting, window.earlier_inputs]
        centre, spread = points.mean(0), points.std(0)
        spread = np.where((spread > 0) & np.isin(range(window.width), seen), spread, np.inf)
        slopes = np.linalg.lstsq((points - centre) / spread, changes)[0] / spread[:, None]
        return cls(problem, slopes, changes.mean(0) - centre @ slopes, turns)

    def state_after(self, readings: Array, inputs: Array) -> Array:
        points = windows(self.problem, np.c_[readings[:-1], inputs], readings[-1])
        return points[-1, : self.problem.window.size]

    def step(self, points: Array) -> Array:
        seen = _on_turn(self.problem, points) if self.turns else points
        readings = points[..., : self.problem.state_dim] + seen @ self.slopes + self.offset
        return self.problem.window.following(points, readings)


def _on_turn(problem: Problem, points: Array) -> Array:
    """A window's earlier angles stay beside its present one."""
    window, moved = problem.window, points.copy()
    for column in window.angles:
        output = window.quantity[column]
        present, centre = points[..., output], problem.region.centre[output]
        moved[..., column] = centre + wrap(present - centre) + wrap(points[..., column] - present)
    return moved
