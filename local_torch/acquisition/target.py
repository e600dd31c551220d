"""Maximises an acquisition function over the region with BoTorch."""

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.optim import optimize_acqf
from torch import Tensor

from local_torch.checks import Array
from local_torch.errors import LocalTorchError
from local_torch.problem import Box

_CANDIDATES = 96
_ITERATIONS = 6


class _OnUnitCube(AcquisitionFunction):
    """L-BFGS-B has absolute tolerances, so it needs points and values of order one."""

    def __init__(self, acquisition: AcquisitionFunction, box: Box) -> None:
        super().__init__(acquisition.model)
        self.acquisition = acquisition
        self.low, self.width = torch.tensor(box.low), torch.tensor(box.high - box.low)
        self.value_scale = 1.0

    def forward(self, X: Tensor) -> Tensor:
        return self.acquisition(self.low + X * self.width) / self.value_scale


def best_point(
    acquisition: AcquisitionFunction, box: Box, starts: int, rng: np.random.Generator
) -> tuple[Array, float]:
    """The best point found in `box`, and its value."""
    scaled = _OnUnitCube(acquisition, box)
    # Overshooting puts many candidates on faces and corners, where the maximum tends to be.
    fractions = np.clip(rng.uniform(-0.25, 1.25, (_CANDIDATES, 1, len(box))), 0, 1)
    candidates = torch.from_numpy(fractions)
    with torch.no_grad():
        values = scaled(candidates)
    if values.shape != (_CANDIDATES,) or not values.isfinite().all():
        raise LocalTorchError("the acquisition must return one finite value per candidate")
    scaled.value_scale = 5 * float(values.max() - values.min()) or 1.0
    # With every start given, BoTorch leaves the global random generator alone.
    point, value = optimize_acqf(
        scaled,
        bounds=torch.tensor([[0.0] * len(box), [1.0] * len(box)], dtype=torch.float64),
        q=1,
        num_restarts=starts,
        batch_initial_conditions=candidates[values.topk(starts).indices],
        options={"maxiter": _ITERATIONS, "pgtol": 1e-3},
        retry_on_optimization_warning=False,
    )
    return box.at(point[0].detach().numpy()), float(value) * scaled.value_scale
