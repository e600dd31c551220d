"""One more term beside a trained GP, such as an error that wanders in time, and its evidence."""

from dataclasses import replace

import numpy as np
from scipy.signal import lfilter

from local_torch.checks import Array
from local_torch.estimation.disturbance import LOAD_LASTS
from local_torch.numerics.arrays import plus_diagonal
from local_torch.posterior.factors import ExactFactor, inverse_cholesky

_SIZES = np.r_[0, np.logspace(-1, 12, 40)][:, None]  # of a term's variance, against the model's
_SMOOTH = np.array([2, 8, 32, 128])  # lengthscales, in steps
_LIKELY = 2.0  # nats


def rough(steps: Array) -> Array:
    """The kernel in time of a load that steps at random."""
    return np.exp(-np.abs(steps[:, None] - steps) / LOAD_LASTS)


def wanderings(steps: Array) -> Array:
    """Kernels in time: Matérn 3/2 ones, from a few steps to a whole run, and a rough one."""
    scaled = np.abs(steps[:, None] - steps) / _SMOOTH[:, None, None]
    return np.r_[(1 + scaled) * np.exp(-scaled), rough(steps)[None]]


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


def beside(factor: ExactFactor, kernels: Array) -> ExactFactor:
    """With these covariances, (outputs, rows, rows), added to the noise."""
    step = inverse_cholesky(plus_diagonal(factor.whitener @ kernels @ factor.whitener.mT, 1))
    return replace(factor, whitener=step @ factor.whitener, weights=np.matvec(step, factor.weights))


def beside_likeliest(factor: ExactFactor, kernels: Array) -> ExactFactor | None:
    """With the likeliest of these errors in each output's noise; None if none has one."""
    added = np.zeros_like(factor.whitener)
    for output, own in enumerate(added):
        found = [evidence(factor, output, kernel) for kernel in kernels]
        nats, size = max(found)
        if nats > evidence(factor, output, own)[0] + _LIKELY:
            own += size * kernels[found.index((nats, size))]
    return beside(factor, added) if added.any() else None
