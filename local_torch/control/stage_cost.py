"""A stage cost of the user's own, in torch."""

from dataclasses import dataclass

import numpy as np

from local_torch.checks import Array
from local_torch.control.costs import Term
from local_torch.problem.functions import Function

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
        """The eigenvalues are made positive, and damped."""
        values, moves = values[:, : len(self.scale)], (0, values.shape[1] - len(self.scale))
        slopes, curvatures = (
            part / self.unit for part in self.function.curvatures(values, self.scale)
        )
        sizes, vectors = np.linalg.eigh(curvatures)
        sizes = np.abs(sizes) + _DAMPING * np.linalg.norm(slopes, axis=1, keepdims=True)
        sizes += _LEAST_DAMPING * (sizes.max() or 1.0)
        vectors = np.pad(vectors / self.scale[:, None], [(0, 0), moves, (0, 0)])
        slope = np.pad(slopes / self.scale, [(0, 0), moves])
        return slope, (vectors * sizes[:, None]) @ vectors.mT
