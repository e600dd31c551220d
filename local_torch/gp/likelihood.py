"""The noise model, for our ExactGP and for a user's."""

from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.likelihoods.noise_models import HomoskedasticNoise
from linear_operator.operators import DenseLinearOperator, DiagLinearOperator, LinearOperator
from torch import Tensor

from local_torch.errors import LocalTorchError
from local_torch.gp.fused import FusedKernel, FusedObservations
from local_torch.gp.priors import LogScale

# Relative to the targets' mean square. Lower, and float64 cannot factor the kernel matrix.
NOISE_FLOOR = 1e-8


class DiscountingLikelihood(GaussianLikelihood):
    """Gaussian noise that grows away from the region: `noise + discount * outside`.

    `outside` holds one value per training point, zero inside the region. What the kernel
    cannot explain far away is then put down to noise instead of bending the fit inside.

    Noisy sensors add `sensor * own + others`, two banded matrices in `shared`: from the sensor of
    this GP's own output, at a variance of 1, and from all the others. See `sensors.py`. `sensor`
    is trained only once its raw value requires a gradient.

    `nuisance`, (points, effects), may hold effects of standard normal size that training is to
    allow for, such as those of a physical model's uncertain parameters.

    Args:
        like: a user's likelihood, whose noise, with its constraint and priors, replaces ours.
    """

    def __init__(self, like: Any = None) -> None:
        super().__init__(noise_constraint=LogScale(NOISE_FLOOR, 10.0))
        self.raw_discount = torch.nn.Parameter(torch.zeros(1))
        self.register_constraint("raw_discount", LogScale(1e-12, 1e3))
        self.raw_sensor = torch.nn.Parameter(torch.tensor([-4.0]), requires_grad=False)
        self.register_constraint("raw_sensor", LogScale(NOISE_FLOOR, 100.0))
        self.shared: Tensor | None = None
        self.outside = torch.zeros(0, dtype=torch.float64)
        self.nuisance: Tensor | None = None
        if like is not None:
            self.noise_covar = like.noise_covar
            for name, module, *prior in like.named_priors():
                if module is like:
                    self.register_prior(name, *prior)

    @property
    def discount(self) -> Tensor:
        return self.raw_discount.exp()

    @property
    def sensor(self) -> Tensor:
        return self.raw_sensor.exp()

    def _at_training_points(self, shape: torch.Size, params: tuple[Any, ...]) -> bool:
        """In eval mode an ExactGP passes its training inputs as a list; test points come bare."""
        is_conditioning = bool(params) and isinstance(params[0], list | tuple)
        return shape[-1] == len(self.outside) and (self.training or is_conditioning)

    def get_fantasy_likelihood(self, **kwargs: Any) -> "DiscountingLikelihood":
        """Fantasy points come as a list too, and may be as many as the training points."""
        fantasy = super().get_fantasy_likelihood(**kwargs)
        fantasy.outside, fantasy.shared, fantasy.nuisance = self.outside[:0], None, None
        return fantasy

    def _white_and_dense(self) -> tuple[Tensor, Tensor | None]:
        dense = None
        if self.shared is not None:
            dense = torch.addcmul(self.shared[1], self.sensor, self.shared[0])
        if self.nuisance is not None and self.training:
            effects = self.nuisance @ self.nuisance.T
            dense = effects if dense is None else dense + effects
        return torch.addcmul(self.noise, self.discount, self.outside), dense

    def training_noise(self) -> LinearOperator:
        """The covariance of the noise at the training points."""
        white, dense = self._white_and_dense()
        if dense is None:
            return DiagLinearOperator(white)
        return DenseLinearOperator(dense + white.diag())

    def marginal(self, function_dist: Any, *params: Any, **kwargs: Any) -> Any:
        mean, prior = function_dist.mean, function_dist.lazy_covariance_matrix
        if "noise" in kwargs or not self._at_training_points(mean.shape, params):
            return super().marginal(function_dist, *params, **kwargs)
        if isinstance(prior, LazyEvaluatedKernelTensor) and type(prior.kernel) is FusedKernel:
            return FusedObservations(prior.kernel, prior.x1, *self._white_and_dense())
        covariance = prior + self.training_noise()
        # A plain matrix is factored without the jitter that would hide a failure from the search.
        return MultivariateNormal(mean, covariance.to_dense() if self.training else covariance)


def check_likelihood(likelihood: Any) -> None:
    """Refuse a likelihood whose noise model `DiscountingLikelihood` cannot take over."""
    methods = ["marginal", "forward", "_shaped_noise_covar"]
    if not (
        isinstance(likelihood, GaussianLikelihood)
        and all(getattr(type(likelihood), m) is getattr(GaussianLikelihood, m) for m in methods)
        and type(likelihood.noise_covar) is HomoskedasticNoise
        and [parameter.shape for parameter in likelihood.parameters()] == [(1,)]
    ):
        raise LocalTorchError(
            "the gp's likelihood must be a GaussianLikelihood with one noise level, got "
            f"{type(likelihood).__name__}; for a known noise, set noise_std"
        )
