"""LocAL's quadratic tracking cost, and the choices of its weight matrix Q."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from local_torch.checks import Array
from local_torch.control.mpc import Cost
from local_torch.dynamics.dynamics import Dynamics
from local_torch.numerics.analytic import Analytic, Differentiated
from local_torch.posterior.posterior import Posterior, outside_weight
from local_torch.problem import Problem
from local_torch.problem.regressors import wrap
from local_torch.thresholds import APART

_DIFFERENCE_STEP = 1e-3  # in region scales
# Getting to the target takes inputs far outside the region, so they must be cheap.
_INPUT_WEIGHT = 0.03
_WASTED = 1e4  # a discount over the noise, at which a step counts as lost right beyond the edge


def target_cost(
    dynamics: Dynamics,
    target: Array,
    weights: Array,
    tracking: str,
    wastes_outside: bool = False,
    limited_angles: Sequence[int] = (),
) -> Cost:
    """The logarithm of a mean over the steps of `(z_t - target)' Q (z_t - target)`.

    "sum" is the paper's arithmetic mean. "closest" is the harmonic mean, which is ruled by the
    nearest steps: most targets are no operating points, but a plant can pass through them.
    `_straying` is added. For `limited_angles`, the way to the target leads through the region.
    """
    power = {"sum": 1, "closest": -1}[tracking]
    floor = weights.diagonal() @ (APART * dynamics.posterior.features.scale) ** 2
    straying = _straying(dynamics.posterior, wastes_outside)

    def cost(points: Array) -> Differentiated:
        error = _error(dynamics.problem, points, target, limited_angles)
        weighted = error @ weights
        distance = np.vecdot(error, weighted) + floor
        terms = distance**power
        total = terms.sum(1, keepdims=True)
        share = terms / (distance * total)
        lost, lost_gradient = straying(points)
        value = np.log(total[:, 0]) / power + lost
        return value, lambda: 2 * weighted * share[..., None] + lost_gradient()

    return Analytic(cost)


def _error(problem: Problem, points: Array, target: Array, limited_angles: Sequence[int]) -> Array:
    error = problem.regressors.difference(points, target)
    for angle in limited_angles:
        centre, lags = problem.region.centre[angle], problem.regressors.quantity == angle
        present = np.unwrap(wrap(points[..., angle] - centre)) - wrap(target[angle] - centre)
        error[..., lags] = present[..., None] + wrap(error[..., lags] - error[..., [angle]])
    return error


def _straying(posterior: Posterior, is_wasted: bool) -> Callable[[Array], Differentiated]:
    """The nats that a step loses beyond the region, as a mean over the steps and the outputs.

    That is `log(1 + discount * remoteness**2 / noise) / 2`. `is_wasted` says that the fit sets such
    steps aside, which its discount does not show. A target is often out of reach without a full
    turn or large inputs. So angles are free, and so are inputs unless such steps teach nothing.
    """
    features, problem = posterior.features, posterior.features.problem
    ratio = (posterior.discount / posterior.observation_noise)[:, None, None]
    is_discounted, ratio = ratio.any(), np.maximum(ratio, _WASTED * is_wasted)
    columns = features.bounded_outputs
    if ratio.max() >= _WASTED:
        columns += tuple(range(problem.output_dim, len(problem.region)))

    def lost(points: Array) -> Differentiated:
        excess = features.excess(points, columns)
        if not (is_discounted and excess.any()):
            return np.zeros(len(points)), lambda: np.zeros(1)
        remoteness, share = np.vecdot(excess, excess), 1 / (len(ratio) * points.shape[1])
        inflation = 1 + ratio * outside_weight(remoteness)

        def gradient() -> Array:
            slope = 2 * share * remoteness * (ratio / inflation).sum(0)
            return slope[..., None] * excess / features.scale

        return share / 2 * np.log(inflation).sum((0, 2)), gradient

    return lost


def target_weights(
    choice: Any, acquisition: Callable[[Tensor], Tensor], dynamics: Dynamics, target: Array
) -> Array:
    """Q for the setting `weights`."""
    if choice == "region":
        return region_weights(dynamics)
    if choice == "lengthscales":
        return lengthscale_weights(dynamics, target)
    if choice == "curvature":
        return curvature_weights(acquisition, dynamics, target)
    spread = np.eye(len(target))[dynamics.problem.regressors.acting]
    return spread.T @ np.array(choice) @ spread


def region_weights(dynamics: Dynamics) -> Array:
    """Every output counts the same, in units of the region, however little the model knows.

    Under lags, so does the step from the reading before, in units of the usual step.
    """
    problem, regressors, scale = (
        dynamics.problem,
        dynamics.problem.regressors,
        dynamics.posterior.features.scale,
    )
    weights = np.zeros(regressors.width)
    weights[regressors.acting] = np.where(regressors.acting < regressors.outputs, 1, _INPUT_WEIGHT)
    matrix = np.diag(weights / scale**2)
    if regressors.lags > 1:
        now, before = np.eye(regressors.width)[: 2 * regressors.outputs].reshape(
            2, regressors.outputs, -1
        )
        steps = (now - before) / dynamics.scale[len(problem.region) :, None]
        matrix += steps.T @ steps
    return matrix


def lengthscale_weights(dynamics: Dynamics, target: Array) -> Array:
    """The paper's `Q = sum_d sigma_d diag(l_d ** -2)`, with sigma_d in the user's units.

    It is computed as the prior variance of each partial derivative at the target, over sigma_d.
    For the SE kernel the two are the same, and this form needs no lengthscales.
    """
    posterior = dynamics.posterior
    steps = _DIFFERENCE_STEP * posterior.features.scale
    shifts = np.diag(steps / 2)
    pairs = posterior.features(target + np.stack([shifts, -shifts], axis=1))
    kernel = posterior.covariance.matrix(pairs, pairs)
    slope_variance = (kernel[..., 0, 0] + kernel[..., 1, 1] - 2 * kernel[..., 0, 1]) / steps**2
    return np.diag((np.maximum(slope_variance, 0) / np.sqrt(kernel[..., 0, 0])).sum(0))


def curvature_weights(
    acquisition: Callable[[Tensor], Tensor], dynamics: Dynamics, target: Array
) -> Array:
    """Minus half the acquisition's Hessian at the target, projected to be positive semi-definite.

    On the region's edge the acquisition may curve upwards in every direction. Nothing is then
    left to steer by, and the region weights stand in.
    """
    scale = dynamics.posterior.features.scale
    shifts = np.diag(_DIFFERENCE_STEP * scale)
    points = torch.tensor(target + np.concatenate([shifts, -shifts]), requires_grad=True)
    gradients = torch.autograd.grad(acquisition(points.unsqueeze(1)).sum(), points)[0].numpy()
    ahead, behind = np.split(gradients * scale, 2)
    hessian = (ahead - behind) / (2 * _DIFFERENCE_STEP)
    values, vectors = np.linalg.eigh(-(hessian + hessian.T) / 4)
    if values.max() <= 0:
        return region_weights(dynamics)
    return (vectors * np.maximum(values, 0)) @ vectors.T / np.outer(scale, scale)
