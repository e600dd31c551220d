"""The states and inputs that users pass to a model, as checked tensors."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from local_torch.checks import Array, as_array, as_vector
from local_torch.errors import LocalTorchError
from local_torch.numerics.transforms import is_tracked, outside_transforms
from local_torch.problem import Problem


def state_size(problem: Problem, x: Tensor) -> int:
    """That of the model's state, or the number of outputs if `x` holds those alone."""
    is_short = problem.hides_past and torch.atleast_1d(x).shape[-1] != problem.regressors.size
    return problem.output_dim if is_short else problem.regressors.size


def whole_points(problem: Problem, points: Any) -> Any:
    """Outputs and inputs alone stand for a plant at rest there."""
    is_short = problem.hides_past and points.shape[-1:] == (len(problem.region),)
    return problem.regressors.at_rest(points) if is_short else points


def as_points(problem: Problem, x: Any, u: Any) -> Tensor:
    """(..., `state_size` + inputs)"""
    parts, x = [], as_tensor("x", x)
    for name, value, size in [("x", x, state_size(problem, x)), ("u", u, problem.input_dim)]:
        part = torch.atleast_1d(as_tensor(name, value))
        if part.shape[-1] != size:
            hint = "; see state_after" if name == "x" and problem.regressors.span else ""
            raise LocalTorchError(
                f"{name} must have shape (..., {size}), got {(*part.shape,)}{hint}"
            )
        parts.append(part)
    try:
        batch = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
    except ValueError:
        shapes = " and ".join(str((*part.shape,)) for part in parts)
        raise LocalTorchError(f"the shapes of x and u do not broadcast: {shapes}") from None
    return torch.cat([part.expand(*batch, part.shape[-1]) for part in parts], dim=-1)


def as_tensor(name: str, value: Any) -> Tensor:
    """Checked and in float64. A tensor stays in its graph, and so do those in a list."""
    if isinstance(value, list | tuple) and holds_tracked(value):
        parts = [as_tensor(name, item) for item in value]
        if len({part.shape for part in parts}) > 1:
            raise LocalTorchError(f"the entries of {name} must all have the same shape")
        return torch.stack(parts)
    if not isinstance(value, Tensor):
        return torch.from_numpy(as_array(name, value))
    outside_transforms(partial(as_array, name), value)
    return value.double()


def holds_tracked(value: Any) -> bool:
    return any(map(holds_tracked, value)) if isinstance(value, list | tuple) else is_tracked(value)


def operating_point(problem: Problem, x: Any, u: Any) -> Array:
    """The regressors, (width,). Under lags, `x` may be the outputs at rest."""
    regressors, inputs = problem.regressors, as_vector("u", u, problem.input_dim)
    if as_array("x", x).size == problem.output_dim:
        return np.r_[as_vector("x", x, problem.output_dim), inputs][regressors.quantity]
    return np.r_[as_vector("x", x, regressors.size), inputs]
