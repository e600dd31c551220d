"""The prior means of the GPs, batched over the outputs, in the user's units."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from local_torch.checks import Array
from local_torch.gp.blueprint import FrozenGP
from local_torch.posterior.covariance import gradient_per_state


class Trend(ABC):
    @abstractmethod
    def __call__(self, features: Array) -> Array:
        """(rows, features) -> (rows, outputs)"""

    @abstractmethod
    def gradient(self, features: Array) -> Array:
        """Broadcasts to (outputs, rows, features)."""

    @abstractmethod
    def of_tensor(self, features: Tensor) -> Tensor:
        """(..., features) -> (..., outputs), differentiable to any order."""


@dataclass(frozen=True)
class AffineTrend(Trend):
    slopes: Array  # (outputs, features)
    offsets: Array  # (outputs,)

    def __call__(self, features: Array) -> Array:
        return features @ self.slopes.T + self.offsets

    def gradient(self, features: Array) -> Array:
        return self.slopes[:, None]

    def of_tensor(self, features: Tensor) -> Tensor:
        return features @ torch.tensor(self.slopes).mT + torch.tensor(self.offsets)


@dataclass(frozen=True)
class GPyTorchTrend(Trend):
    gps: Sequence[FrozenGP]
    target_scale: Array  # (outputs,)

    def __call__(self, features: Array) -> Array:
        return self.of_tensor(torch.tensor(features)).numpy()

    def gradient(self, features: Array) -> Array:
        weights = np.asarray(self.target_scale)[:, None]
        return gradient_per_state(lambda state, z: self.gps[state].mean(z), features, weights)

    def of_tensor(self, features: Tensor) -> Tensor:
        means = torch.stack([gp.mean(features) for gp in self.gps], dim=-1)
        return means * torch.tensor(self.target_scale)
