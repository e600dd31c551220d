"""Copies what planning needs out of trained ExactGPs."""

from collections.abc import Iterator
from functools import cache

import numpy as np
import torch
from gpytorch import kernels
from gpytorch.models import ExactGP

from local_torch.checks import Array
from local_torch.gp import hyperparameters
from local_torch.gp.blueprint import Blueprint, FrozenGP, affine_basis
from local_torch.gp.evaluation import exact_solves
from local_torch.gp.features import Features
from local_torch.gp.residual import ResidualGP
from local_torch.posterior.covariance import (
    AnalyticCovariance,
    Covariance,
    GPyTorchCovariance,
    Stationary,
)
from local_torch.posterior.factors import ExactFactor
from local_torch.posterior.posterior import Posterior
from local_torch.posterior.trend import AffineTrend, GPyTorchTrend, Trend

# A kind of term, and its numbers: one per feature, its variance, and its shape.
_Term = tuple[str, Array, float, float]


class _NotStock(Exception):
    pass


class Reader:
    """Reads hyperparameters by writing them into a private GP, one output after the other."""

    def __init__(self, blueprint: Blueprint) -> None:
        self._blueprint, self._gp = blueprint, blueprint.make()

    @torch.no_grad()
    @exact_solves()  # which also keeps other threads out
    def prior(self, features: Features, parameters: Array, target_scale: Array) -> Posterior:
        """The posterior given no data, of GPs with one row of raw `parameters` each."""
        noises, means, sums = [], [], []
        for raw, scale in zip(parameters, target_scale, strict=True):
            hyperparameters.write(self._gp, raw)
            likelihood = self._gp.likelihood
            noises.append([scale**2 * v.item() for v in (likelihood.noise, likelihood.discount)])
            sums.append(self._stock_terms(self._gp, scale**2))
            if not isinstance(self._gp, ResidualGP):
                means.append(scale * self._gp.forward(affine_basis(features.size)).mean.numpy())

        @cache
        def frozen() -> list[FrozenGP]:
            return [self._blueprint.frozen(raw) for raw in parameters]

        covariance: Covariance
        if sums[0]:
            covariance = _analytic(sums, features.size)
        else:
            covariance = GPyTorchCovariance(frozen(), target_scale**2)
        trend: Trend | None = None
        if not self._blueprint.mean_is_affine:
            trend = GPyTorchTrend(frozen(), target_scale)
        elif (values := np.array(means)).any():
            trend = AffineTrend(values[:, 1:] - values[:, :1], values[:, 0])
        states = len(parameters)
        no_data = np.empty((0, features.size)), np.empty((states, 0, 0)), np.empty((states, 0))
        noise, discount = np.array(noises).T
        return Posterior(features, ExactFactor(covariance, *no_data), noise, discount, trend)

    def _stock_terms(self, gp: ExactGP, variance: float) -> list[_Term]:
        """Empty unless the kernel is a sum of scaled stock kernels."""
        path, size = self._blueprint.kernel_path, self._blueprint.features
        if path is None:
            return []
        try:
            return list(_called(gp.get_submodule(path), variance, np.eye(size)))
        except _NotStock:
            return []


def _called(kernel: kernels.Kernel, variance: float, chosen: Array) -> Iterator[_Term]:
    """`chosen` has a row for each input of the kernel, with a 1 in that feature's column."""
    if kernel.active_dims is not None:
        chosen = chosen[kernel.active_dims.numpy()]
    return _terms(kernel, variance, chosen)


def _terms(kernel: kernels.Kernel, variance: float, chosen: Array) -> Iterator[_Term]:
    def per_feature(values: torch.Tensor) -> Array:
        return np.broadcast_to(values.detach().numpy().ravel(), len(chosen)) @ chosen

    # By exact type: a subclass may compute anything.
    kind = type(kernel)
    if kind is kernels.AdditiveKernel:
        for part in kernel.kernels:
            yield from _called(part, variance, chosen)
    elif kind is kernels.ScaleKernel:
        # A ScaleKernel has taken over its base's active dimensions, and bypasses them there.
        yield from _terms(kernel.base_kernel, variance * kernel.outputscale.item(), chosen)
    elif kind is kernels.LinearKernel:
        yield "affine", variance * per_feature(kernel.variance), 0.0, 0.0
    elif kind is kernels.ConstantKernel:
        yield "affine", np.zeros(chosen.shape[1]), variance * kernel.constant.item(), 0.0
    elif kind is kernels.RBFKernel:
        yield "se", per_feature(kernel.lengthscale**-2), variance, 1.0
    elif kind is kernels.MaternKernel:
        yield f"matern{2 * kernel.nu:.0f}2", per_feature(kernel.lengthscale**-2), variance, 1.0
    elif kind is kernels.RQKernel:
        yield "rq", per_feature(kernel.lengthscale**-2), variance, kernel.alpha.item()
    else:
        raise _NotStock


def _analytic(sums: list[list[_Term]], features: int) -> AnalyticCovariance:
    stationary, affine = [], np.zeros((len(sums), features + 1))
    for of_each_state in zip(*sums, strict=True):
        names, per_feature, variance, shape = map(np.array, zip(*of_each_state, strict=True))
        if names[0] == "affine":
            affine += np.c_[per_feature, variance]
        else:
            stationary.append(Stationary(str(names[0]), per_feature, variance, shape))
    return AnalyticCovariance(tuple(stationary), affine)
