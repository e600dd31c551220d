"""One more term beside a trained GP, such as an error that wanders in time, and its evidence."""

from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular
from scipy.signal import lfilter

from local_torch.checks import Array
from local_torch.posterior.factors import ExactFactor

_SIZES = np.r_[0, np.logspace(-1, 12, 40)][:, None]  # of a term's variance, against the model's
_SMOOTH, _ROUGH = np.array([2, 8, 32, 128]), 40  # lengthscales, in steps
_LIKELY = 2.0  # nats


def wanderings(steps: Array) -> Array:
    """Kernels in time: Matérn 3/2 ones, from a few steps to a whole run, and a rough one."""
    gaps = np.abs(steps[:, None] - steps)
    scaled = gaps / _SMOOTH[:, None, None]
    return np.r_[(1 + scaled) * np.exp(-scaled), np.exp(-gaps / _ROUGH)[None]]


def lost_modes(inputs: Array, steps: Array) -> Array:
    """Kernels for a lag from the inputs, (all steps, inputs), that the model merges with another.

    What is then left over is a high-pass of the input, so it adds nothing to the gain. Taken for
    noise, it would give the slower path too small a gain, and too narrow an interval.
    """
    moves = (inputs - inputs.mean(0)) / np.maximum(inputs.std(0), 1e-300)
    poles = np.exp(-1 / _SMOOTH[1:3])
    paths = np.array([lfilter([1, -1], [1, -pole], moves, axis=0)[steps] for pole in poles])
    return paths @ paths.mT


def evidence(factor: ExactFactor, output: int, kernel: Array) -> tuple[float, float]:
    """The log likelihood under `c (K + s kernel)` for the model's K and the best c and s; and s."""
    whitener, weights = factor.whitener[output], factor.weights[output]
    sizes, directions = np.linalg.eigh(whitener @ kernel @ whitener.T)
    largest = max(sizes[-1], 1e-290)
    variances = 1 + _SIZES * sizes.clip(0) / largest
    left = np.mean(np.square(weights @ directions) / variances, axis=1)
    costs = len(weights) * np.log(left + 1e-300) + np.log(variances).sum(1)
    nats = np.log(whitener.diagonal()).sum() - costs.min() / 2
    return float(nats), float(_SIZES[costs.argmin(), 0] / largest)


def beside_likeliest(factor: ExactFactor, kernels: Array) -> ExactFactor | None:
    """With the likeliest of these errors in each output's noise; None if none has one."""
    whitener, weights = factor.whitener.copy(), factor.weights.copy()
    for output, own in enumerate(factor.whitener):
        found = [evidence(factor, output, kernel) for kernel in kernels]
        nats, size = max(found)
        if nats > evidence(factor, output, 0 * own)[0] + _LIKELY:
            added = size * own @ kernels[found.index((nats, size))] @ own.T
            root = np.linalg.cholesky(np.eye(len(own)) + added)
            whitener[output] = solve_triangular(root, own, lower=True)
            weights[output] = solve_triangular(root, weights[output], lower=True)
    if np.array_equal(weights, factor.weights):
        return None
    return replace(factor, whitener=whitener, weights=weights)
