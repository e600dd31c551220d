"""What a model must beat: no change, and linear least squares on the same window."""

from dataclasses import dataclass

import numpy as np

from local_torch.checks import Array
from local_torch.logs.log import Log
from local_torch.model.filtering import windows
from local_torch.problem import Problem


@dataclass(frozen=True)
class Baseline:
    """The reading changes by an affine function of the window. It is used as a `Model` is."""

    problem: Problem
    slopes: Array  # (the window's width, outputs)
    offset: Array

    @classmethod
    def no_change(cls, problem: Problem) -> "Baseline":
        outputs = problem.state_dim
        return cls(problem, np.zeros((problem.window.width, outputs)), np.zeros(outputs))

    @classmethod
    def least_squares(cls, problem: Problem, log: Log) -> "Baseline":
        window, whole = problem.window, log.depths >= problem.window.span
        points = window.points(np.c_[log.x, log.u], log.depths)[whole]
        changes = problem.difference(log.x_next, log.x)[whole]
        seen = np.r_[np.arange(window.readings), window.acting, window.earlier_inputs]
        centre, spread = points.mean(0), points.std(0)
        spread = np.where((spread > 0) & np.isin(range(window.width), seen), spread, np.inf)
        slopes = np.linalg.lstsq((points - centre) / spread, changes)[0] / spread[:, None]
        return cls(problem, slopes, changes.mean(0) - centre @ slopes)

    def state_after(self, readings: Array, inputs: Array) -> Array:
        points = windows(self.problem, np.c_[readings[:-1], inputs], readings[-1])
        return points[-1, : self.problem.window.size]

    def step(self, points: Array) -> Array:
        readings = points[..., : self.problem.state_dim] + points @ self.slopes + self.offset
        return self.problem.window.following(points, readings)


def baselines(problem: Problem, log: Log) -> dict[str, Baseline]:
    return {
        "no change": Baseline.no_change(problem),
        "linear": Baseline.least_squares(problem, log),
    }


def better_baselines(errors: dict[str, list[float | None]], names: list[str]) -> list[str]:
    """A sentence for each output on which the model's free run loses. None is a divergence."""
    sentences = []
    for index, name in enumerate(names):
        of = {key: np.inf if (e := errors[key][index]) is None else e for key in errors}
        best = min(of, key=of.__getitem__)
        if of[best] < of["model"]:
            rival = "linear least squares" if best == "linear" else f"predicting {best}"
            ours = "it diverges" if of["model"] == np.inf else f"{of['model']:.3g}"
            sentences.append(
                f"The model loses to {rival} on {name}: {ours} against {of[best]:.3g}."
            )
    return sentences
