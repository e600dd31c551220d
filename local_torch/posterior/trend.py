"""The prior means of a user's GPs, batched over the outputs, in the user's units."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from local_torch.checks import Array
from local_torch.gp.blueprint import FrozenGP
from local_torch.numerics.arrays import Values, like
from local_torch.posterior.covariance import gradient_per_output


@dataclass(frozen=True)
class Trend:
    gps: Sequence[FrozenGP]
    target_scale: Array  # (outputs,)
    affine: Array | None  # (outputs, features + 1): the slopes and the offset, if that is all

    def __call__(self, features: Values) -> Values:
        """(rows, features) -> (rows, outputs)"""
        if self.affine is not None:
            return features @ like(features, self.affine[:, :-1].T) + like(
                features, self.affine[:, -1]
            )
        if not isinstance(features, Tensor):
            return self(torch.tensor(features)).numpy()
        means = torch.stack([gp.mean(features) for gp in self.gps], dim=-1)
        return means * torch.tensor(self.target_scale)

    def gradient(self, features: Array) -> Array:
        """(outputs, rows, features)"""
        weights = self.target_scale[:, None]
        return gradient_per_output(lambda output, z: self.gps[output].mean(z), features, weights)
