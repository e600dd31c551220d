"""How much of the user's prior model an export can hold."""

import numpy as np

from local_torch.checks import Array
from local_torch.dynamics.dynamics import Dynamics

PRIOR_AS_ARGUMENT = (
    "The prior model cannot be included: pass its value f(x, u) as a third argument, `prior`."
)


def affine_prior(dynamics: Dynamics) -> tuple[Array, Array] | None:
    """(matrix, offset) if the prior is `matrix @ (x, u) + offset`, in the region and far beyond."""
    states, width = dynamics.problem.output_dim, dynamics.problem.regressors.width
    if dynamics.prior.is_identity:
        return np.eye(states, width), np.zeros(states)
    scale, centre = dynamics.posterior.features.scale, dynamics.posterior.features.centre
    rng = np.random.default_rng(0)
    offsets = np.concatenate([reach * rng.uniform(-1, 1, (200, width)) for reach in (1, 10, 100)])
    with np.errstate(all="ignore"):
        values = dynamics.prior(centre + offsets * scale)
    if not np.isfinite(values).all():
        return None
    basis = np.c_[offsets, np.ones(len(offsets))]
    weights = np.linalg.lstsq(basis, values)[0]
    if (np.abs(basis @ weights - values) > 1e-12 * np.abs(values).max(0)).any():
        return None
    matrix = weights[:-1].T / scale
    return matrix, weights[-1] - matrix @ centre


def describe_affine(dynamics: Dynamics) -> str:
    if dynamics.prior.is_identity:
        return "The default prior model, f(x, u) = x, is included."
    return "The prior model is affine, and is included as a matrix and an offset."
