"""The negative log marginal likelihood of an ExactGP and its gradient in the raw parameters."""

from collections.abc import Callable

import numpy as np
import torch
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.linalg import lapack

from local_torch.checks import Array
from local_torch.gp.profiles import profile_of
from local_torch.gp.residual import ResidualGP, exact_solves
from local_torch.numerics.threads import with_gradients

Loss = Callable[[Array], tuple[float, Array]]


def autograd_loss(gp: ResidualGP) -> Loss:
    """Through GPyTorch, for any kernel."""
    evidence = ExactMarginalLogLikelihood(gp.likelihood, gp)

    def loss(vector: Array) -> tuple[float, Array]:
        gp.write(vector)
        with with_gradients(), exact_solves():
            value = -evidence(gp(*gp.train_inputs), gp.train_targets) * len(gp.train_targets)
            parts = torch.autograd.grad(
                value, list(gp.hyperparameters().values()), materialize_grads=True
            )
        return value.item(), torch.cat([part.ravel() for part in parts]).numpy()

    return loss


def analytic_loss(gp: ResidualGP, kernel_name: str) -> Loss:
    """The same numbers in closed form, for the built-in kernels, whose raw values are logs."""
    features, targets = gp.train_inputs[0].numpy(), gp.train_targets.numpy()
    outside = gp.likelihood.outside.numpy()
    profile, roles, count = profile_of(kernel_name).with_slope, gp.roles(), len(targets)
    noise, discount, signal, lengthscale, alpha = (
        np.flatnonzero(roles == f"raw_{role}")
        for role in ["noise", "discount", "outputscale", "lengthscale", "alpha"]
    )
    affine = np.flatnonzero((roles == "raw_variance") | (roles == "raw_constant"))
    ones = np.ones((count, 1))
    basis = np.c_[features, ones]

    def loss(vector: Array) -> tuple[float, Array]:
        values = np.exp(vector)
        scaled = features / values[lengthscale]
        halves = -0.5 * (scaled * scaled).sum(-1, keepdims=True)
        exponent = np.hstack([scaled, halves, ones]) @ np.hstack([scaled, ones, halves]).T
        correlation, slope = profile(exponent, values[alpha])
        matrix = correlation * values[signal]
        if len(affine):
            matrix += (basis * values[affine]) @ basis.T
        matrix.flat[:: count + 1] += values[noise] + values[discount] * outside
        factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError("the kernel matrix is not positive definite")
        weights = lapack.dpotrs(factor, targets, lower=True)[0]
        value = targets @ weights / 2 + np.log(factor.diagonal()).sum()

        # d loss = sum(sensitivity * d matrix) / 2
        lower_inverse = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
        sensitivity = lower_inverse + lower_inverse.T
        sensitivity.flat[:: count + 1] /= 2
        sensitivity -= np.outer(weights, weights)
        gradient = np.empty_like(vector)
        gradient[noise] = sensitivity.trace()
        gradient[discount] = sensitivity.diagonal() @ outside
        gradient[signal] = np.vdot(sensitivity, correlation)
        if len(affine):
            gradient[affine] = (basis * (sensitivity @ basis)).sum(0)
        if len(alpha):
            base = slope / correlation
            by_alpha = correlation * (np.log(base) + 1 - base)
            gradient[alpha] = values[signal].item() * np.vdot(sensitivity, by_alpha)
        gradient *= values / 2
        sensitivity *= slope
        moments = sensitivity @ np.hstack([scaled, ones])
        spread = (scaled * (scaled * moments[:, -1:] - moments[:, :-1])).sum(0)
        gradient[lengthscale] = values[signal] * spread
        return float(value + count * np.log(2 * np.pi) / 2), gradient

    return loss
