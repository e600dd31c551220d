"""The fixed-interval smoother, as one banded least-squares problem in the readings."""

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded

from local_torch.checks import Array


def smoothed(
    slots: Array, effects: Array, misses: Array, weights: Array, offsets: Array, precisions: Array
) -> tuple[Array, Array]:
    """The corrections d to the readings, and their variances, both (readings, outputs).

    They minimise, over the transitions t and the readings i,

        sum_t weights_t (misses_t + sum_k effects_t[k] d[slots_t[k]])**2
        + sum_i precisions_i (d_i - offsets_i)**2

    Args:
        slots: (rows, 1 + lags), the numbers of each row's readings, from the next one back.
        effects: (rows, outputs, 1 + lags, outputs), of these readings on the row's misses.
        misses, weights: (rows, outputs), the next reading less its prediction, and one over the
            variance of that.
        offsets, precisions: (readings, outputs), what is known of each reading by itself.
    """
    outputs, roots = misses.shape[1], np.sqrt(weights)
    equations = np.arange(misses.size).reshape(*misses.shape, 1, 1)
    unknowns = (slots[:, None, :, None] * outputs) + np.arange(outputs)
    places = [part.ravel() for part in np.broadcast_arrays(equations, unknowns)]
    values = (effects * roots[..., None, None]).ravel()
    system = sparse.csr_array((values, places), shape=(misses.size, offsets.size))
    normal, width = system.T @ system, min(slots.shape[1] * outputs, offsets.size)
    band = np.array([np.pad(normal.diagonal(-below), (0, below)) for below in range(width)])
    band[0] += precisions.ravel()
    factor = cholesky_banded(band, lower=True)
    wanted = (precisions * offsets).ravel() - system.T @ (roots * misses).ravel()
    corrections = cho_solve_banded((factor, True), wanted)
    return corrections.reshape(offsets.shape), _inverse_diagonal(factor).reshape(offsets.shape)


def _inverse_diagonal(factor: Array) -> Array:
    """Of `L L'`, from the band of L, by Takahashi's recursion from the last row up."""
    width, size = factor.shape
    columns, diagonal = (factor[1:] / factor[0]).T, factor[0] ** -2.0
    block = np.zeros((width, width))  # the inverse, from the present row and column on
    for row in reversed(range(size)):
        block[1:, 1:] = block[:-1, :-1]
        block[0, 1:] = block[1:, 0] = -block[1:, 1:] @ columns[row]
        block[0, 0] = diagonal[row] = diagonal[row] - block[0, 1:] @ columns[row]
    return diagonal
