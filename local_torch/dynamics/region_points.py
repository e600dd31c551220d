"""The points that stand for the region."""

import numpy as np
import torch
from torch.quasirandom import SobolEngine

from local_torch.checks import Array
from local_torch.problem import Problem
from local_torch.problem.regions import Box
from local_torch.settings import Settings


def sobol_points(box: Box, count: int, seed: int) -> Array:
    engine = SobolEngine(len(box), scramble=True, seed=seed)
    # Without its first point, which torch stores in the caller's default dtype.
    return box.at(engine.draw(count + 1, dtype=torch.float64).numpy()[1:])


def spread_over(problem: Problem, region: Box, count: int, seed: int) -> Array:
    """Sobol points of the region: see `Problem.allowed_points`."""
    cube = Box(np.zeros(len(region)), 1)
    return problem.allowed_points(region, lambda drawn: sobol_points(cube, drawn, seed), count)


def grid_points(box: Box, most: int) -> Array:
    """The finest even grid, edges included, with no more than `most` points."""
    wide = box.half_width > 0
    per_side = int(most ** (1 / max(wide.sum(), 1)) + 1e-9)
    axes = [np.linspace(0, 1, per_side if is_wide else 1) for is_wide in wide]
    return box.at(np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(box)))


def reference_points(problem: Problem, settings: Settings) -> Array | None:
    """The reference points, or None if they depend on the model: see `reachable_points`."""
    if not isinstance(settings.reference, str):
        return np.array(settings.reference)
    if problem.regressors.span:
        return None
    region = problem.reachable_region
    if settings.reference == "grid":
        points = problem.on_levels(grid_points(region, settings.reference_points), region)
        if (is_allowed := problem.allows(points)).any():
            return points[is_allowed]
    return spread_over(problem, region, settings.reference_points, seed=0)
