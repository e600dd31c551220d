"""The model's errors along a trajectory, which are alike at nearby points."""

from dataclasses import dataclass
from typing import Any

from local_torch.numerics.arrays import library

# The work grows with the square of the steps, so errors further apart count as independent.
BLOCK = 500


@dataclass(frozen=True)
class Errors:
    """In the next readings. Learnt parameters, through their loadings, couple the outputs."""

    covariance: Any  # (batch, outputs, steps, steps): within each output
    loadings: Any  # (batch, outputs, steps, parameters)

    def between(self, step: int, others: slice) -> Any:
        """Of one step's errors with those of `others`: (batch, outputs, others * outputs)."""
        batch, outputs, _, parameters = self.loadings.shape
        own = self.covariance[:, :, step, others]
        joint = own[..., None] * library(own).eye(outputs, dtype=own.dtype)[:, None]
        if parameters:
            loadings = self.loadings[:, :, step], self.loadings[:, :, others]
            joint = joint + library(own).einsum("bdp,besp->bdse", *loadings)
        return joint.reshape(batch, outputs, own.shape[-1] * outputs)
