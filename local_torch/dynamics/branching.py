"""What linearisation misses where nearby trajectories part ways, as they do at a saddle.

Fixed draws of the model's errors are run through the mean model and through its linearisation.
Where the nonlinear runs spread clearly further than the linear ones, the excess widens the band.
"""

import numpy as np
import torch
from torch import Tensor

from local_torch.dynamics.dynamics import Dynamics
from local_torch.dynamics.propagation import errors_along, free_slopes
from local_torch.dynamics.spreading import BLOCK, Errors

_PAIRS = 64
_CLEARLY = 1.2  # times the linear variance
_JITTER = 1e-6


def missed_variance(dynamics: Dynamics, means: Tensor, plan: Tensor) -> Tensor:
    """`max(E[actual**2] - _CLEARLY E[linear**2], 0)`, over the runs' offsets from the mean.

    (steps, states), for the means (steps + 1, states) along `plan`. Differentiable.
    """
    states, rows = means.shape[1], torch.cat([means[:-1], plan], dim=-1)
    prior, posterior = dynamics.prior, dynamics.posterior
    slopes, free = (
        free_slopes(prior, posterior, rows)[..., :states],
        prior(rows) + posterior.mean(rows),
    )
    actual = linear = means.new_zeros(2 * _PAIRS, states)  # offsets from the mean
    missed = []
    for step, row in enumerate(rows):
        if step % BLOCK == 0:
            ahead = slice(step, step + BLOCK)
            draws = _drawn(errors_along(posterior, rows[None, ahead], free[None, ahead]), step)
        error = torch.nn.functional.pad(draws[step % BLOCK], (0, states - draws.shape[-1]))
        points = row + torch.nn.functional.pad(actual, (0, plan.shape[1]))
        if not prior.is_identity:  # a draw may leave the prior's domain
            is_defined = prior(points.detach()).isfinite().all(-1, keepdim=True)
            points = torch.where(is_defined, points, row)
        actual = dynamics.step(points) - means[step + 1] + error
        linear = linear @ slopes[step].mT + error
        missed.append(actual.square().mean(0) - _CLEARLY * linear.square().mean(0))
    return torch.stack(missed).nan_to_num(nan=0, posinf=torch.inf).clamp_min(0)


def _drawn(errors: Errors, seed: int) -> Tensor:
    """(steps, draws, outputs). A longer plan has the same draws for the steps that it shares."""
    covariance, loadings = errors.covariance[0], errors.loadings[0]
    (outputs, steps, parameters), variances = loadings.shape, covariance.diagonal(0, -2, -1)
    root, failed = torch.linalg.cholesky_ex(covariance + (_JITTER * variances).diag_embed())
    root = torch.where(failed[:, None, None] > 0, variances.sqrt().diag_embed(), root)
    own = np.random.default_rng(seed).standard_normal((steps, outputs, _PAIRS)).swapaxes(0, 1)
    shared = np.random.default_rng(list(b"parameters")).standard_normal((parameters, _PAIRS))
    half = root @ torch.tensor(own) + loadings @ torch.tensor(shared)
    return torch.cat([half, -half], dim=-1).permute(1, 2, 0)
