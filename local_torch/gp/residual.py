"""The GPyTorch model of one state dimension, on unit-free features and targets."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gpytorch
import numpy as np
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import GaussianLikelihood
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from local_torch.checks import Array
from local_torch.gp.kernels import KernelChoice, on_log_scale


@contextmanager
def exact_solves() -> Iterator[None]:
    """Above 800 points GPyTorch would otherwise turn to randomised, inexact solvers."""
    with gpytorch.settings.fast_computations(False, False, False):
        yield


class DiscountingLikelihood(GaussianLikelihood):
    """Gaussian noise that grows away from the region: `noise + discount * outside`.

    `outside` holds one value per training point, zero inside the region. What the kernel
    cannot explain far away is then put down to noise instead of bending the fit inside.
    """

    def __init__(self) -> None:
        super().__init__(noise_constraint=on_log_scale())
        self.raw_discount = torch.nn.Parameter(torch.zeros(1))
        self.outside = torch.zeros(0, dtype=torch.float64)

    def _shaped_noise_covar(self, base_shape: torch.Size, *params: Any, **kwargs: Any) -> Any:
        at_training_points = base_shape[-1] == len(self.outside) and (self.training or params)
        outside = self.outside if at_training_points else self.outside.new_zeros(base_shape)
        return DiagLinearOperator(self.noise + self.raw_discount.exp() * outside)


class ResidualGP(gpytorch.models.ExactGP):
    """A zero-mean exact GP for what the prior model leaves unexplained in one state."""

    def __init__(self, kernel: KernelChoice) -> None:
        super().__init__(None, None, DiscountingLikelihood())
        self.covar_module = copy.deepcopy(kernel.template)
        self.double()

    def load(self, features: Array, targets: Array, outside: Array, parameters: Array) -> None:
        """Replace the data and the raw hyperparameters."""
        self.set_train_data(torch.tensor(features), torch.tensor(targets), strict=False)
        self.likelihood.outside = torch.tensor(outside)
        self.write(parameters)

    def forward(self, features: Tensor) -> MultivariateNormal:
        mean = features.new_zeros(features.shape[:-1])
        return MultivariateNormal(mean, self.covar_module(features))

    def hyperparameters(self) -> dict[str, torch.nn.Parameter]:
        """The raw parameters that are fitted, by their names in the module."""
        return {name: value for name, value in self.named_parameters() if value.requires_grad}

    def roles(self) -> Array:
        """For each entry of the flat vector, its parameter's name, such as `raw_noise`."""
        parameters = self.hyperparameters()
        names = [name.rpartition(".")[2] for name in parameters]
        return np.repeat(names, [value.numel() for value in parameters.values()])

    def read(self) -> Array:
        """All raw parameters as one flat vector."""
        values = [value.detach().numpy().ravel() for value in self.hyperparameters().values()]
        return np.concatenate(values)

    def write(self, vector: Array) -> None:
        torch.nn.utils.vector_to_parameters(torch.tensor(vector), self.hyperparameters().values())
        self.train()  # clears GPyTorch's prediction caches
