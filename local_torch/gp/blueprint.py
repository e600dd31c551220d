"""The one ExactGP that every output's GP is a copy of, checked once."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from gpytorch.models import ExactGP
from torch import Tensor

from local_torch.checks import Array
from local_torch.errors import LocalTorchError
from local_torch.gp import hyperparameters
from local_torch.gp.evaluation import for_derivatives
from local_torch.gp.kernels import chosen_kernel
from local_torch.gp.likelihood import DiscountingLikelihood
from local_torch.gp.residual import (
    LITTLE_NOISE,
    MOSTLY_NOISE,
    ResidualGP,
    users_gp,
    with_noise_priors,
)
from local_torch.numerics.threads import with_gradients
from local_torch.settings import Settings
from local_torch.thresholds import DIVERGED


@dataclass(frozen=True)
class Observed:
    """What one GP learns from, free of units."""

    features: Array  # (points, features)
    targets: Array  # (points,)
    outside: Array  # (points,): see `DiscountingLikelihood`
    nuisance: Array | None = None  # (points, effects): see `DiscountingLikelihood`
    shared: Array | None = None  # (2, points, points): see `DiscountingLikelihood`
    sensor: float = 0.0  # the variance of the output's own sensor, if `shared` is set

    def load_into(self, gp: ExactGP) -> None:
        gp.set_train_data(torch.tensor(self.features), torch.tensor(self.targets), strict=False)
        gp.likelihood.outside = torch.tensor(self.outside)
        gp.likelihood.nuisance = None if self.nuisance is None else torch.tensor(self.nuisance)
        gp.likelihood.shared = None if self.shared is None else torch.from_numpy(self.shared)
        if self.shared is not None:
            gp.likelihood.raw_sensor.data.fill_(np.log(max(self.sensor, 1e-300)))


class Blueprint:
    """Builds the GP that the settings ask for, and hands out copies of that GP.

    `kernel_path` names the GP's kernel module. It is None if `forward` does more than call it.
    """

    @with_gradients()
    def __init__(self, settings: Settings, features: int) -> None:
        self.features, self.is_built_in = features, settings.own_gp_part is None
        self.kernel_path: str | None = "covar_module"
        self.mean_is_affine = True
        # Some modules draw their first values, or their features, from the global generator.
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            try:
                self._build(settings)
            except LocalTorchError:
                raise
            except Exception as error:
                raise LocalTorchError(
                    f"the {settings.own_gp_part or 'kernel'} does not work on {features} features "
                    f"(states, inputs, and one more per angle): {type(error).__name__}: {error}"
                ) from error

    def _build(self, settings: Settings) -> None:
        if settings.own_gp_part == "gp":
            self._gp = users_gp(settings.gp, self.features, settings.noise_std is not None)
        else:
            noise = MOSTLY_NOISE if settings.learn_prior else LITTLE_NOISE
            gp = ResidualGP(chosen_kernel(settings.kernel, self.features), DiscountingLikelihood())
            self._gp = with_noise_priors(gp, noise)
        if not self.is_built_in:
            self._examine()

    def _examine(self) -> None:
        """Find out by trial what `forward` does, since it may be any code."""
        probe = torch.rand(self.features + 6, self.features, dtype=torch.float64) * 2 - 1
        with torch.no_grad(), for_derivatives():
            self._gp.forward(probe).covariance_matrix  # noqa: B018  (draws any random features)
        # Away from the first values, at which a term may be zero or a map the identity.
        space = hyperparameters.SearchSpace(self._gp)
        moved = space.first + 0.3 * torch.rand(len(space.first), dtype=torch.float64).numpy()
        gp = self.make(space.raw(np.minimum(moved, space.high))[0])
        with torch.no_grad(), for_derivatives():
            whole, part = gp.forward(probe), gp.forward(probe[:3])
            if whole.mean.shape != probe.shape[:1]:
                raise LocalTorchError("the gp must have one output and no batches")
            matrix = whole.covariance_matrix
            if not _agree(whole.mean[:3], part.mean) or not _agree(
                matrix[:3, :3], part.covariance_matrix
            ):
                raise LocalTorchError(
                    "the gp's mean or kernel at one point depends on the other points, or is "
                    "random; leave out any scaling by the data, since the features are scaled"
                )
            kernel = getattr(whole.lazy_covariance_matrix, "kernel", None)
            paths = [path for path, module in gp.named_modules() if module is kernel]
            plain = paths and _gives(lambda: gp.get_submodule(paths[0])(probe).to_dense(), matrix)
            self.kernel_path = paths[0] if plain else None
            wide = torch.cat([reach * probe for reach in (1, 10, 100)])
            origin, *units = gp.forward(affine_basis(self.features)).mean
            affine = origin + wide @ (torch.stack(units) - origin)
            self.mean_is_affine = _agree(gp.forward(wide).mean, affine)
        FrozenGP(gp, self.kernel_path).covariance(*[probe[:4].view(2, 2, -1)] * 2)

    @with_gradients()
    def make(self, parameters: Array | None = None) -> ExactGP:
        """A new GP in training mode, with these raw hyperparameters or else the first ones."""
        gp = copy.deepcopy(self._gp)
        if parameters is not None:
            hyperparameters.write(gp, parameters)
        return gp

    def frozen(self, parameters: Array) -> "FrozenGP":
        return FrozenGP(self.make(parameters), self.kernel_path)


def affine_basis(features: int) -> Tensor:
    """The origin, then the unit vectors."""
    return torch.eye(features + 1, dtype=torch.float64)[:, 1:]


def _agree(a: Tensor, b: Tensor) -> bool:
    return a.shape == b.shape and torch.allclose(a, b, rtol=1e-6, atol=1e-6 * b.abs().max().item())


def _gives(function: Callable[[], Tensor], expected: Tensor) -> bool:
    try:
        return _agree(function(), expected)
    except RuntimeError:  # the kernel works on other features than the GP does
        return False


class FrozenGP:
    """The prior mean and covariance of any ExactGP, differentiable in the features."""

    def __init__(self, gp: ExactGP, kernel_path: str | None) -> None:
        for parameter in gp.parameters():  # as views of one vector, they would export badly
            parameter.data = parameter.data.clone()
        self.module = gp.requires_grad_(False)
        self._kernel: Kernel | Any = kernel_path and gp.get_submodule(kernel_path)

    def mean(self, features: Tensor) -> Tensor:
        """(..., features) -> (...)"""
        with for_derivatives():
            rows = features.reshape(-1, features.shape[-1])
            return self.module.forward(rows).mean.reshape(features.shape[:-1])

    def covariance(self, a: Tensor, b: Tensor) -> Tensor:
        """(..., p, features), (..., q, features) -> (..., p, q)

        GPyTorch measures distances from the mean of a kernel's first argument, where one diverged
        point would spoil the others. So that argument is b. Unless b has a batch dimension, it
        holds data; of a set along a trajectory, the points that have diverged are taken apart.
        """
        whole = self._block(b, a).mT
        if b.ndim == 2 or b.shape[-2] == 1:
            return whole
        is_sound = (b.abs() < DIVERGED).all(-1, keepdim=True)
        return torch.where(is_sound.mT, self._block(torch.where(is_sound, b, 0), a).mT, whole)

    def _block(self, a: Tensor, b: Tensor) -> Tensor:
        with for_derivatives():
            if self._kernel is not None:
                return self._kernel(a, b).to_dense()
            joint = self.module.forward(torch.cat([a, b], dim=-2)).lazy_covariance_matrix
            return joint[..., : a.shape[-2], a.shape[-2] :].to_dense()
