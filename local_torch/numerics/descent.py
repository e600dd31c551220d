"""Batched L-BFGS-B on an autograd cost, within a fixed number of evaluations."""

import math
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
    best_cost, scale = [math.inf] * len(starts), [1.0] * len(starts)
    racing, used = set(range(len(starts))), 0

    def evaluate(flat: Array, batch_indices: list[int]) -> tuple[list[float], Array]:
        """Start by start, since for a handful that is quicker than NumPy's indexing."""
        nonlocal used
        rows = [row for row, start in enumerate(batch_indices) if start in racing]
        if not (moving := [batch_indices[row] for row in rows]):
            raise _BudgetSpent
        points = torch.from_numpy(flat[rows].reshape(-1, *starts.shape[1:])).requires_grad_()
        right_of_way.give()
        costs = cost(points, moving)
        right_of_way.give()
        slopes = torch.autograd.grad(costs.sum(), points)[0].numpy().reshape(len(rows), -1)
        values, gradients = [best_cost[i] * scale[i] for i in batch_indices], np.zeros(flat.shape)
        lengths = np.sqrt(np.vecdot(slopes, slopes)).tolist()
        found = zip(rows, moving, costs.tolist(), slopes, lengths, strict=True)
        for row, start, value, slope, length in found:
            if value < best_cost[start]:
                best[start], best_cost[start] = flat[row], value
            if not math.isfinite(value + length):
                value, length = min(best_cost[start], 1e9) + 10, 0.0
                slope = np.zeros_like(slope)
            if not used:  # the first step is the raw gradient; give it a sensible length
                scale[start] = _FIRST_STEP / max(length, 1e-12)
            values[row], gradients[row] = value * scale[start], slope * scale[start]
        used += 1
        if used >= evaluations:
            raise _BudgetSpent
        if used == _HEAT:
            racing.difference_update(np.argsort(best_cost)[(len(starts) + 1) // 2 :].tolist())
        return values, gradients

    with suppress(_BudgetSpent):
        fmin_l_bfgs_b_batched(
            evaluate,
            best.copy(),
            bounds=[(-1.0, 1.0)] * best.shape[1],
            pgtol=1e-4,
            pass_batch_indices=True,
        )
    return best.reshape(starts.shape), np.array(best_cost)
