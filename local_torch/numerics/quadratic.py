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
    wide, kept = np.diag(np.r_[np.zeros(size), penalties, 0]), np.r_[:size, size + count]
    wide[np.ix_(kept, kept)] = gram
    slacks = np.eye(len(rows), count, count - len(rows))
    low, high = np.insert(low, [size] * count, -np.inf), np.insert(high, [size] * count, np.inf)
    solution = solve_qp(wide, low, high, np.c_[rows, slacks])
    return None if solution is None else solution[:size]
