"""Batched L-BFGS-B on an autograd cost, within a fixed number of evaluations."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import torch
from botorch.optim.batched_lbfgs_b import fmin_l_bfgs_b_batched
from torch import Tensor

from local_torch.checks import Array
from local_torch.numerics.threads import right_of_way

_FIRST_STEP = 0.5
_HEAT = 7  # after this many evaluations, only the better half of the starts goes on


class _BudgetSpent(Exception):
    pass


def descend(
    cost: Callable[[Tensor, list[int]], Tensor], starts: Array, evaluations: int
) -> tuple[Array, Array]:
    """The best point in the cube [-1, 1] reached from each start, and its cost.

    `cost` gets the points that are still moving and their indices among the starts. A budget
    of evaluations, unlike one of iterations, bounds the time that a plan takes.
    """
    best = starts.reshape(len(starts), -1).copy()
    best_cost = np.full(len(starts), np.inf)
    scale = np.ones(len(starts))
    racing = np.ones(len(starts), dtype=bool)
    used = 0

    def evaluate(flat: Array, batch_indices: list[int]) -> tuple[Array, Array]:
        nonlocal used
        asked = np.array(batch_indices)
        live = racing[asked]
        if not (moving := asked[live].tolist()):
            raise _BudgetSpent
        values, gradient = best_cost[asked], np.zeros(flat.shape)
        points = torch.from_numpy(flat[live].reshape(-1, *starts.shape[1:])).requires_grad_()
        right_of_way.give()
        costs = cost(points, moving)
        right_of_way.give()
        (slopes,) = torch.autograd.grad(costs.sum(), points)
        gradient[live] = slopes.numpy().reshape(len(moving), -1)
        values[live] = costs.detach().numpy()
        improved = values < best_cost[asked]
        best[asked[improved]], best_cost[asked[improved]] = flat[improved], values[improved]
        used += 1
        if used >= evaluations:
            raise _BudgetSpent
        if used == _HEAT:
            racing[np.argsort(best_cost)[(len(starts) + 1) // 2 :]] = False
        broken = ~np.isfinite(values + gradient.sum(1))
        if broken.any():
            values[broken] = np.minimum(best_cost[asked[broken]], 1e9) + 10
            gradient[broken] = 0
        if used == 1:
            # The first step is the raw gradient; give it a sensible length.
            scale[:] = _FIRST_STEP / np.maximum(np.linalg.norm(gradient, axis=1), 1e-12)
        return values * scale[asked], gradient * scale[asked, None]

    with suppress(_BudgetSpent):
        fmin_l_bfgs_b_batched(
            evaluate,
            best.copy(),
            bounds=[(-1.0, 1.0)] * best.shape[1],
            pgtol=1e-4,
            pass_batch_indices=True,
        )
    return best.reshape(starts.shape), best_cost
