"""What a model must beat: no change, and linear least squares on the same window."""

import numpy as np

from local_torch.diagnostics.baseline import Baseline
from local_torch.experiment.fitting.gaps import interpolated
from local_torch.logs.log import Log
from local_torch.problem import Problem


def least_squares(problem: Problem, log: Log) -> Baseline:
    whole, log = log.depths >= problem.regressors.span, interpolated(log, tuple(problem.angles))
    points = problem.regressors.points(np.c_[log.x, log.u], log.depths)[whole]
    return Baseline.least_squares(problem, points, log.x_next[whole])


def baselines(problem: Problem, log: Log) -> dict[str, Baseline]:
    return {"no change": Baseline.no_change(problem), "linear": least_squares(problem, log)}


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
