"""How the model's errors along a trajectory add up in the state.

The model errs alike at nearby points. With `P_i` the Jacobian of a later state in the error of
step i, and `S_d` the covariance of output d's errors at the visited points, that state has the
covariance `sum_d sum_ij P_i[:, d] S_d[i, j] P_j[:, d]'`. Learnt parameters add `G G'`, with
`G = sum_i P_i l_i` for their loadings l. Step by step, with the slope A and the new error e:

    cov(A x + e) = A cov(x) A' + cov(e) + cov(A x, e) + cov(e, A x)

The code serves arrays and tensors alike, with any leading dimensions.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

# The work grows with the square of the steps, so errors further apart count as independent.
BLOCK = 500


@dataclass(frozen=True)
class Errors:
    """The model's errors in the next readings, at the points of a trajectory."""

    covariance: Any  # (..., outputs, steps, steps): S, with the process noise
    loadings: Any  # (..., outputs, steps, parameters)


class Spreading:
    """Keeps P and G while the steps are taken in order."""

    def __init__(self, states: int, outputs: int, like: Any) -> None:
        self._library: Any = torch if isinstance(like, torch.Tensor) else np
        self._entry = self._library.eye(states, outputs, dtype=like.dtype)
        self._effects: Any = None  # (..., outputs, states, steps so far)
        self._loadings: Any = None  # (..., states, parameters)

    def fresh(self, errors: Errors, step: int) -> Any:
        """cov(e), (..., states, states)"""
        entry = self._entry
        loadings = entry @ errors.loadings[..., step, :]
        variance = errors.covariance[..., None, :, step, step]
        return (entry * variance) @ entry.T + loadings @ loadings.mT

    def repeated(self, slope: Any, errors: Errors, step: int) -> Any:
        """cov(A x, e) + cov(e, A x), (..., states, states). Also advances P and G by one step."""
        library, entry, loadings = self._library, self._entry, errors.loadings[..., step, :]
        own = library.broadcast_to(entry.T[..., None], (*slope.shape[:-2], *entry.T.shape, 1))
        if not step:
            self._effects, self._loadings = own, entry @ loadings
            return library.zeros_like(slope)
        effects, carried = slope[..., None, :, :] @ self._effects, slope @ self._loadings
        earlier = errors.covariance[..., :step, step, None]
        shared = entry @ ((effects @ earlier)[..., 0] + loadings @ carried.mT)
        self._effects = library.concatenate([effects, own], axis=-1)
        self._loadings = carried + entry @ loadings
        return shared + shared.mT
