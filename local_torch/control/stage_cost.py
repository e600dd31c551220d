"""A stage cost of the user's own, in torch."""

from dataclasses import dataclass

import numpy as np

from local_torch.checks import Array
from local_torch.control.costs import Term
from local_torch.problem.functions import Function

_DIFFERENCE = 1e-3  # in half widths of the region
# Curvature that is added, per unit of a stage's own slope and of the largest slope or curvature.
_DAMPING, _LEAST_DAMPING = 0.1, 1e-5


@dataclass(frozen=True)
class StageCost(Term):
    """`sum_t function(y_(t+1), u_t) / unit`"""

    function: Function
    scale: Array  # (outputs + inputs,): the half widths of the region
    unit: float = 1.0  # which weighs it against the moves, and a penalty on the limits

    def of(self, values: Array) -> Array:
        return self.function.at(values[..., : len(self.scale)]).sum(1) / self.unit

    def quadratic(self, values: Array) -> tuple[Array, Array]:
        """From differences of the slope. The eigenvalues are made positive, and damped."""
        values, moves = values[:, : len(self.scale)], (0, values.shape[1] - len(self.scale))
        shifts = _DIFFERENCE * np.diag(self.scale)[:, None]
        rows = values + np.r_[0 * shifts[:1], shifts, -shifts]
        slopes = self.function.slopes(rows) * self.scale / self.unit
        curvatures = np.subtract(*np.split(slopes[1:], 2)).swapaxes(0, 1) / (2 * _DIFFERENCE)
        sizes, vectors = np.linalg.eigh((curvatures + curvatures.mT) / 2)
        sizes = np.abs(sizes) + _DAMPING * np.linalg.norm(slopes[0], axis=1, keepdims=True)
        sizes += _LEAST_DAMPING * (sizes.max() or 1.0)
        vectors = np.pad(vectors / self.scale[:, None], [(0, 0), moves, (0, 0)])
        slope = np.pad(slopes[0] / self.scale, [(0, 0), moves])
        return slope, (vectors * sizes[:, None]) @ vectors.mT
