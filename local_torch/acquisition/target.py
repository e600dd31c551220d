"""Maximises an acquisition function over the region with BoTorch."""

import threading
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.optim import optimize_acqf
from torch import Tensor

from local_torch.checks import Array
from local_torch.errors import LocalTorchError
from local_torch.numerics.descent import descend
from local_torch.problem.regions import Box

CANDIDATES = 64
_EVALUATIONS = 4


class _OnCube(AcquisitionFunction):
    """The box as the cube [-1, 1], so that units do not matter to the optimiser."""

    def __init__(self, acquisition: AcquisitionFunction, box: Box) -> None:
        super().__init__(acquisition.model)
        self.acquisition = acquisition
        self.centre, self.half_width = torch.tensor(box.centre), torch.tensor(box.half_width)

    def forward(self, X: Tensor) -> Tensor:
        return self.acquisition(torch.addcmul(self.centre, X, self.half_width))


def _values(acquisition: AcquisitionFunction, candidates: Tensor) -> Tensor:
    with torch.no_grad():
        values = acquisition(candidates)
    if values.shape != candidates.shape[:1] or not values.isfinite().all():
        raise LocalTorchError("the acquisition must return one finite value per candidate")
    return values


def best_of(acquisition: AcquisitionFunction, points: Array) -> tuple[Array, float]:
    """The best of these points, and its value. A gradient could lead to unreachable ones."""
    values = _values(acquisition, torch.tensor(points).unsqueeze(1))
    return points[int(values.argmax())], float(values.max())


def best_point(
    acquisition: AcquisitionFunction, box: Box, starts: int, rng: np.random.Generator
) -> tuple[Array, float]:
    """The best point found in `box`, and its value."""
    on_cube = _OnCube(acquisition, box)
    # Overshooting puts many candidates on faces and corners, where the maximum tends to be.
    candidates = torch.from_numpy(np.clip(rng.uniform(-1.5, 1.5, (CANDIDATES, 1, len(box))), -1, 1))
    values = _values(on_cube, candidates)
    first = candidates[values.topk(starts).indices]

    def climb(initial_conditions: Tensor, *_: Any, **__: Any) -> tuple[Tensor, Tensor]:
        """BoTorch's L-BFGS-B within a budget. BoTorch's default stops at once on tiny values."""
        points, costs = descend(lambda z, _: -on_cube(z), initial_conditions.numpy(), _EVALUATIONS)
        return torch.from_numpy(points), torch.from_numpy(-costs)

    if threading.current_thread() is threading.main_thread():
        # With every start given, it leaves the global random generator alone.
        point, value = optimize_acqf(
            on_cube,
            bounds=torch.tensor([[-1.0] * len(box), [1.0] * len(box)], dtype=torch.float64),
            q=1,
            num_restarts=starts,
            batch_initial_conditions=first,
            gen_candidates=climb,
        )
    else:  # `optimize_acqf` catches warnings, and would swallow those of the other threads
        points, values = climb(first)
        point, value = points[values.argmax()], values.max()
    assert value is not None
    return box.at((point[0].numpy() + 1) / 2), float(value)
