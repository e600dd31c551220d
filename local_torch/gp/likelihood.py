"""The noise model, for our ExactGP and for a user's."""

from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.likelihoods.noise_models import HomoskedasticNoise
from linear_operator.operators import DenseLinearOperator, DiagLinearOperator
from torch import Tensor

from local_torch.errors import LocalTorchError
from local_torch.gp.fused import Fused, FusedObservations
from local_torch.gp.priors import LogNormal, LogScale, believe
from local_torch.numerics.gaussian import log_density

# Relative to the targets' mean square. Lower, and float64 cannot factor the kernel matrix.
NOISE_FLOOR = 1e-8
LITTLE_NOISE = LogNormal(1e-2, 3.0)
# What fitted equations leave is noise until the data show otherwise, or the GP would trace it.
MOSTLY_NOISE = LogNormal(1.0, 1.2)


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
        belief: the prior on our noise variance.
    """

    def __init__(self, like: Any = None, belief: LogNormal = LITTLE_NOISE) -> None:
        super().__init__(noise_constraint=LogScale(NOISE_FLOOR, 10.0))
        self.raw_discount = torch.nn.Parameter(torch.zeros(1))
        self.register_constraint("raw_discount", LogScale(1e-12, 1e3))
        self.raw_sensor = torch.nn.Parameter(torch.tensor([-4.0]), requires_grad=False)
        self.register_constraint("raw_sensor", LogScale(NOISE_FLOOR, 100.0))
        self.shared: Tensor | None = None
        self.outside = torch.zeros(0, dtype=torch.float64)
        self.nuisance: Tensor | None = None
        beliefs = {"raw_discount": LogNormal(1e-3, 3.0)}
        if like is None:
            beliefs["noise_covar.raw_noise"] = belief
        else:
            self.noise_covar = like.noise_covar
            for name, prior in like._priors.items():
                self.register_prior(name, *prior)
        believe(self, beliefs)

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

    def _white(self) -> Tensor:
        return torch.addcmul(self.noise, self.discount, self.outside)

    def _banded(self) -> Tensor | None:
        if self.shared is None:
            return None
        return torch.addcmul(self.shared[1], self.sensor, self.shared[0])

    def _shaped_noise_covar(self, base_shape: torch.Size, *params: Any, **kwargs: Any) -> Any:
        if "noise" in kwargs or not self._at_training_points(base_shape, params):
            return super()._shaped_noise_covar(base_shape, *params, **kwargs)
        if (banded := self._banded()) is None:
            return DiagLinearOperator(self._white())
        return DenseLinearOperator(banded + self._white().diag())

    def marginal(self, function_dist: Any, *params: Any, **kwargs: Any) -> Any:
        mean = function_dist.mean
        is_training = self.training and "noise" not in kwargs and mean.shape == self.outside.shape
        if not is_training or mean.dtype != torch.float64:
            return super().marginal(function_dist, *params, **kwargs)
        covariance = function_dist.lazy_covariance_matrix
        white, dense = self._white(), self._banded()
        if self.nuisance is not None:
            effects = self.nuisance @ self.nuisance.T
            dense = effects if dense is None else dense + effects
        if isinstance(covariance, LazyEvaluatedKernelTensor) and type(covariance.kernel) is Fused:
            return FusedObservations(covariance.kernel, covariance.x1, white, dense)
        matrix = covariance.to_dense() + white.diag()
        return _Observations(mean, DenseLinearOperator(matrix if dense is None else matrix + dense))


class _Observations(MultivariateNormal):
    """A normal whose density is exact at any size, and several times quicker to differentiate."""

    def log_prob(self, value: Tensor) -> Tensor:
        if value.ndim != 1 or self.loc.ndim != 1:
            return super().log_prob(value)
        return log_density(value - self.loc, self.lazy_covariance_matrix.to_dense())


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
