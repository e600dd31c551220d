"""The model's linearisation as a python-control system."""

import re
from typing import Any

import numpy as np

from local_torch.checks import between
from local_torch.dynamics.dynamics import Dynamics
from local_torch.loading import import_extra
from local_torch.model.arguments import operating_point
from local_torch.problem.problem import point_columns


def state_space(dynamics: Dynamics, x: Any, u: Any, dt: float) -> Any:
    control = import_extra("control", "control")
    problem, regressors, period = (
        dynamics.problem,
        dynamics.problem.regressors,
        between("dt", dt, 0),
    )
    point = operating_point(problem, x, u)
    a, b = np.split(dynamics.jacobian(point[None])[0], [regressors.size], axis=1)
    names = [re.sub(r"\W+", "_", name).strip("_") for name in problem.labels]
    if len(set(names) - {""}) < len(names):
        names = point_columns(problem.output_dim, problem.input_dim)
    signals = {"outputs": names[: regressors.outputs], "inputs": names[regressors.outputs :]}
    return control.ss(a, b, np.eye(regressors.outputs, regressors.size), 0, period, **signals)
