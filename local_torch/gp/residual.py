"""The ExactGP of one output, on unit-free features and targets: ours, or the user's own."""

import copy
import inspect
from typing import Any

import torch
from botorch.models.transforms import Standardize
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import ZeroMean
from gpytorch.models import ExactGP
from torch import Tensor

from local_torch import registry
from local_torch.errors import LocalTorchError
from local_torch.gp.likelihood import DiscountingLikelihood, check_likelihood
from local_torch.gp.priors import LogNormal, believe

LITTLE_NOISE = LogNormal(1e-2, 3.0)
# What fitted equations leave is noise until the data show otherwise, or the GP would trace it.
MOSTLY_NOISE = LogNormal(1.0, 1.2)


class ResidualGP(ExactGP):
    """A zero-mean exact GP for what the prior model leaves unexplained in one output."""

    def __init__(self, kernel: Kernel, likelihood: DiscountingLikelihood) -> None:
        super().__init__(None, None, likelihood)
        self.mean_module = ZeroMean()
        self.covar_module = kernel

    def forward(self, features: Tensor) -> MultivariateNormal:
        mean = features.new_zeros(features.shape[:-1])
        return MultivariateNormal(mean, self.covar_module(features))


def with_noise_priors(gp: ExactGP, noise: LogNormal | None) -> ExactGP:
    """They go on the GP, so that another can share its likelihood without them."""
    beliefs = {"likelihood.raw_discount": LogNormal(1e-3, 3.0)}
    believe(gp, beliefs if noise is None else beliefs | {"likelihood.noise_covar.raw_noise": noise})
    return gp


def users_gp(choice: Any, features: int, noise_is_known: bool) -> ExactGP:
    """What the user's factory makes of stand-in data, with our noise model around its noise."""
    options: dict[str, Any] = {}
    if isinstance(choice, registry.Named):
        choice, options = registry.find("gp", choice.name), dict(choice.options)
    likelihood = inspect.signature(choice).parameters.get("likelihood")
    if likelihood is not None and likelihood.default is likelihood.empty:
        options["likelihood"] = GaussianLikelihood()
    train_x = torch.rand(16, features, dtype=torch.float64)
    train_y = torch.randn(16, dtype=torch.float64)
    train_y = (train_y - train_y.mean()) / train_y.std()
    try:
        gp = choice(train_x, train_y, **options)
    except Exception as error:
        try:
            gp = choice(train_x, train_y.unsqueeze(-1), **options)  # as BoTorch's models want it
        except Exception:
            raise error from None
    if not isinstance(gp, ExactGP):
        raise LocalTorchError(f"gp must return a GPyTorch ExactGP, got {type(gp).__name__}")
    check_likelihood(gp.likelihood)
    return _adopted(gp, noise_is_known)


def _adopted(given: ExactGP, noise_is_known: bool) -> ExactGP:
    gp = copy.deepcopy(given).train()  # a factory may hand out modules that its author keeps
    transform = getattr(gp, "outcome_transform", None)
    if isinstance(transform, Standardize):
        del gp.outcome_transform  # the targets are scaled already
    elif transform is not None:
        raise LocalTorchError(
            f"the gp has the outcome transform {type(transform).__name__}, which is not supported"
        )
    gp.likelihood = DiscountingLikelihood(None if noise_is_known else gp.likelihood)
    return with_noise_priors(gp, LITTLE_NOISE if noise_is_known else None)
