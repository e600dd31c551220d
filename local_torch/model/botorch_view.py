"""The learnt model as a BoTorch model, for BoTorch's acquisitions and samplers."""

from collections.abc import Sequence
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model as BotorchModel
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import BlockDiagLinearOperator, DenseLinearOperator
from torch import Tensor

from local_torch.checks import whole
from local_torch.dynamics import tensors
from local_torch.dynamics.dynamics import Dynamics
from local_torch.dynamics.propagation import errors_along
from local_torch.errors import LocalTorchError
from local_torch.model.arguments import as_tensor, whole_points

# The rounding error of a posterior covariance, as a share of the prior variance. Adding it keeps
# close points apart, where GPyTorch would add a jitter that takes no account of the units.
_ROUNDING = 1e-13


class BotorchView(BotorchModel):
    """Maps (state, input) points in the user's units to the next state, with one output per state.

    Args:
        outputs: the states that it predicts.
    """

    def __init__(self, dynamics: Dynamics, outputs: Sequence[int]) -> None:
        super().__init__()
        self._dynamics, self._outputs = dynamics, list(outputs)

    @property
    def num_outputs(self) -> int:
        return len(self._outputs)

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

    def subset_output(self, idcs: list[int]) -> "BotorchView":
        indices = [whole("an output index", i, 0, self.num_outputs - 1) for i in idcs]
        return BotorchView(self._dynamics, [self._outputs[index] for index in indices])

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Any:
        """The joint distribution at X, (..., q, states + inputs), with values (..., q, outputs).

        `observation_noise` adds the process noise, or the variances that it holds.
        """
        if output_indices is not None:
            subset = self.subset_output(output_indices)
            return subset.posterior(X, None, observation_noise, posterior_transform)
        regressors, outputs = self._dynamics.problem.regressors, self._outputs
        X = whole_points(self._dynamics.problem, X)
        if X.ndim < 2 or X.shape[-1] != regressors.width:
            raise LocalTorchError(
                f"X must have shape (..., q, {regressors.width}), got {(*X.shape,)}"
            )
        mean, std = tensors.predict(self._dynamics, as_tensor("X", X))
        mean = mean[..., outputs]
        if isinstance(observation_noise, Tensor):
            noise = observation_noise.double()
        else:
            noise = torch.tensor(self._dynamics.posterior.noise[outputs] * observation_noise)
        covariance = self._covariance(X.double(), noise.expand(mean.shape))
        distribution = (
            MultivariateNormal(mean[..., 0], covariance)
            if len(outputs) == 1
            else MultitaskMultivariateNormal(mean, covariance, interleaved=False)
        )
        posterior = _Posterior(distribution, std[..., outputs].square() + noise)
        return posterior if posterior_transform is None else posterior_transform(posterior)

    def _covariance(self, points: Tensor, noise: Tensor) -> Any:
        """Over the outputs, and within each over the q points."""
        posterior, prior, outputs = self._dynamics.posterior, self._dynamics.prior, self._outputs
        batch, sets = points.shape[:-2], points.reshape(-1, *points.shape[-2:])

        def chosen(per_output: Tensor) -> Tensor:
            return per_output[:, outputs].reshape(*batch, len(outputs), *per_output.shape[2:])

        rows = sets.flatten(0, 1)
        means = (prior(rows) + posterior.mean(rows)).unflatten(0, sets.shape[:2])
        errors = errors_along(posterior, sets, means, is_noisy=False)
        blocks, loadings = chosen(errors.covariance), chosen(errors.loadings)
        before = posterior.for_bands.covariance.diagonal(posterior.features(rows))
        sizes = chosen(before.unflatten(1, sets.shape[:2]).transpose(0, 1))
        sizes = sizes + blocks.diagonal(0, -2, -1) + loadings.square().sum(-1)
        blocks = (blocks + blocks.mT) / 2 + (_ROUNDING * sizes + noise.mT).diag_embed()
        covariance = (
            DenseLinearOperator(blocks[..., 0, :, :])
            if len(outputs) == 1
            else BlockDiagLinearOperator(DenseLinearOperator(blocks))
        )
        if posterior.spread is None:
            return covariance
        # The prior model's parameters are shared, so they correlate the states.
        loadings = loadings.flatten(-3, -2)
        return DenseLinearOperator(covariance.to_dense() + loadings @ loadings.mT)


class _Posterior(GPyTorchPosterior):
    """GPyTorch would raise any variance to 1e-10, which is a lot in some units."""

    def __init__(self, distribution: MultivariateNormal, variance: Tensor) -> None:
        super().__init__(distribution)
        self._variance = variance

    @property
    def variance(self) -> Tensor:
        return self._variance
