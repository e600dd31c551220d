"""The model as a `torch.export` program: (x, u) -> (mean, std), on float64 batches."""

import io
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from local_torch.dynamics.propagation import following
from local_torch.errors import LocalTorchError
from local_torch.export.prior import PRIOR_AS_ARGUMENT, affine_prior, describe_affine
from local_torch.model.model import Model
from local_torch.storage.files import write_atomically


class _Predictor(torch.nn.Module):
    def __init__(
        self, model: Model, affine: tuple[np.ndarray, np.ndarray] | None, is_at_rest: bool
    ) -> None:
        super().__init__()
        self._is_at_rest, self._every = is_at_rest, model.every
        self._posterior, self._prior, self._affine = model.posterior, model.dynamics.prior, affine
        # Older releases of torch trace only the modules that are registered.
        parts = [model.posterior.covariance, model.posterior.trend]
        called = [gp.module for part in parts for gp in getattr(part, "gps", [])]
        if affine is None and isinstance(model.dynamics.prior.function, torch.nn.Module):
            called.append(model.dynamics.prior.function)
        self._called = torch.nn.ModuleList(called)

    def forward(self, x: Tensor, u: Tensor, prior: Tensor | None = None) -> tuple[Tensor, Tensor]:
        regressors, points = self._posterior.features.problem.regressors, torch.cat([x, u], dim=-1)
        if self._is_at_rest:
            points = regressors.at_rest(points)
        if self._affine is not None:
            prior = points @ torch.tensor(self._affine[0]).mT + torch.tensor(self._affine[1])
        elif prior is None:
            prior = self._prior(points)
        mean, std = self._posterior.predicted(points, prior)
        if not self._is_at_rest:
            mean = following(regressors, points, mean)
            std = following(regressors, torch.zeros_like(points), std)
        return (
            (mean, std) if self._every == 1 else (x + (mean - x) / self._every, std / self._every)
        )


def export_torch(model: Model, path: Path, whole_state: bool = False) -> str:
    """Write the program, and return a sentence on how it includes the prior model."""
    points = torch.tensor(model.dynamics.prior.probe_points)
    is_at_rest, size = model.problem.hides_past and not whole_state, model.problem.regressors.size
    x = points[:, : model.problem.output_dim if is_at_rest else size].clone()
    u = points[:, size:].clone()
    affine = affine_prior(model.dynamics)
    predictor = _Predictor(model, affine, is_at_rest)
    program, note = None, describe_affine(model.dynamics)
    if affine is None:
        note = "The prior model is traced into the program."
    if model.dynamics.prior.has_autograd or (affine is not None and model.posterior.spread is None):
        program = _traced(predictor, (x, u))
    if isinstance(program, Exception | None) and model.posterior.spread is not None:
        raise LocalTorchError(
            "under learn_prior, the prior must be code that torch.export can trace"
        )
    if isinstance(program, Exception | None) and affine is None:
        program, note = (
            _traced(predictor, (x, u, x[:, : model.problem.output_dim].clone())),
            PRIOR_AS_ARGUMENT,
        )
    if isinstance(program, Exception | None):
        cause = str(program).strip().partition("\n")[0]
        raise LocalTorchError(f"torch.export cannot trace this model's kernel or mean: {cause}")
    for name, constant in program.constants.items():
        # Views and transposes of other tensors would be saved with a warning.
        if isinstance(constant, Tensor):
            program.constants[name] = constant.detach().clone(memory_format=torch.contiguous_format)
    buffer = io.BytesIO()
    torch.export.save(program, buffer)
    write_atomically(path, buffer.getvalue())
    return note


def _traced(
    predictor: _Predictor, example: tuple[Tensor, ...]
) -> torch.export.ExportedProgram | Exception:
    rows = torch.export.Dim("rows", max=2**40)  # older releases need a bound to trace x[:, 0]
    try:
        # Strict tracing, the default of older releases, cannot follow the arrays that we hold.
        shapes = [{0: rows}] * len(example)
        return torch.export.export(predictor, example, dynamic_shapes=shapes, strict=False)
    except Exception as error:
        return error
