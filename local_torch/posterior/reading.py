"""Copies what planning needs out of trained ExactGPs."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from gpytorch import kernels

from local_torch import compiled
from local_torch.checks import Array
from local_torch.gp import hyperparameters
from local_torch.gp.blueprint import Blueprint, affine_basis
from local_torch.gp.evaluation import exact_solves
from local_torch.gp.features import Features
from local_torch.gp.kernels import profile_of
from local_torch.gp.residual import ResidualGP
from local_torch.posterior.covariance import AnalyticCovariance, Covariance, GPyTorchCovariance
from local_torch.posterior.factors import ExactFactor
from local_torch.posterior.posterior import Posterior
from local_torch.posterior.trend import Trend

# The profile, or None for an affine term; a number per feature; alpha; and the variance.
_Term = tuple[int | None, Array, float, float]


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
        blueprint, noises, sums, trend = self._blueprint, [], [], None
        for raw, scale in zip(parameters, target_scale, strict=True):
            hyperparameters.write(self._gp, raw)
            likelihood = self._gp.likelihood
            noises.append([scale**2 * v.item() for v in (likelihood.noise, likelihood.discount)])
            sums.append(self._stock_terms(scale**2))
        has_mean = not isinstance(self._gp, ResidualGP)
        gps = [blueprint.frozen(raw) for raw in parameters if has_mean or not sums[0]]
        covariance: Covariance = GPyTorchCovariance(gps, target_scale**2)
        if sums[0]:
            covariance = _analytic(sums, features.size)
        if has_mean:
            trend = Trend(gps, target_scale, None)
            if blueprint.mean_is_affine:
                origin, *units = trend(affine_basis(features.size).numpy())
                trend = replace(trend, affine=np.array([*(units - origin), origin]).T)
        outputs = len(parameters)
        no_data = np.empty((0, features.size)), np.empty((outputs, 0, 0)), np.empty((outputs, 0))
        noise, discount = np.array(noises).T
        return Posterior(features, ExactFactor(covariance, *no_data), noise, discount, trend)

    def _stock_terms(self, variance: float) -> list[_Term]:
        """Empty unless the kernel is a sum of scaled stock kernels."""
        path, size = self._blueprint.kernel_path, self._blueprint.features
        try:
            return (
                list(_called(self._gp.get_submodule(path), variance, np.eye(size))) if path else []
            )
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
        yield None, variance * per_feature(kernel.variance), 0.0, 0.0
    elif kind is kernels.ConstantKernel:
        yield None, np.zeros(chosen.shape[1]), 0.0, variance * kernel.constant.item()
    elif (profile := profile_of(kernel)) is not None:
        alpha = kernel.alpha.item() if profile == compiled.RQ else 1.0
        yield profile, per_feature(kernel.lengthscale**-2), alpha, variance
    else:
        raise _NotStock


def _analytic(sums: list[list[_Term]], features: int) -> AnalyticCovariance:
    """From the terms of each output."""
    profiles = [term[0] for term in sums[0]]
    table = np.array([[[*term[1], *term[2:]] for term in terms] for terms in sums]).swapaxes(0, 1)
    is_affine = np.array([profile is None for profile in profiles])
    terms, affine = table[~is_affine], table[is_affine].sum(0)[:, [*range(features), -1]]
    parts = (part.copy() for part in (terms[..., :-2], terms[..., -2], terms[..., -1], affine))
    codes = np.array([profile for profile in profiles if profile is not None], dtype=np.int64)
    return AnalyticCovariance(compiled.Kernel(codes, *parts))
