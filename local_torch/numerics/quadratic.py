"""Small dense quadratic programs, by the dual active-set solver DAQP."""

import daqp
import numpy as np

from local_torch.checks import Array

_FAR = 1e20  # DAQP's stand-in for no bound
_MOST_ITERATIONS = 2000


def solve_qp(gram: Array, low: Array, high: Array, rows: Array | None = None) -> Array | None:
    """Minimise `[z, 1]' gram [z, 1]` with `low <= [z, rows z] <= high`; None if that fails.

    `gram`, (size + 1, size + 1), must be positive definite in z. `rows` is (constraints, size).
    """
    size = len(gram) - 1
    rows = np.empty((0, size)) if rows is None else np.ascontiguousarray(rows)
    if not np.isfinite(gram.sum() + rows.sum()):
        return None
    bounds = np.fmin(high, _FAR), np.fmax(low, -_FAR)
    hessian, gradient = gram[:size, :size].copy(), gram[size, :size].copy()
    solution, _, status, _ = daqp.solve(
        hessian, gradient, rows, *bounds, iter_limit=_MOST_ITERATIONS
    )
    return solution if status > 0 else None


def solve_soft_qp(
    gram: Array, low: Array, high: Array, rows: Array, penalties: Array
) -> Array | None:
    """As `solve_qp`, but the last rows may be off by slacks s, for `sum(penalties * s**2)`."""
    size, count = len(gram) - 1, len(penalties)
    wide, free = np.zeros((size + count + 1,) * 2), np.full(count, np.inf)
    wide[:size, :size], wide[-1, :size] = gram[:-1, :-1], gram[-1, :-1]
    np.fill_diagonal(wide[size:-1, size:-1], penalties)
    low, high = (
        np.concatenate([end[:size], way * free, end[size:]]) for way, end in [(-1, low), (1, high)]
    )
    slacks = np.eye(len(rows), count, count - len(rows))
    solution = solve_qp(wide, low, high, np.concatenate([rows, slacks], axis=1))
    return None if solution is None else solution[:size]
