"""Minimises a smooth loss within bounds by L-BFGS-B, from several starts in turn."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import torch
from linear_operator.utils.errors import NanError, NotPSDError
from scipy.optimize import Bounds, minimize

from local_torch.checks import Array
from local_torch.numerics.threads import right_of_way

_EVALUATIONS = 60
_NEAR = 1.0  # in every coordinate: as good as the same optimum


class _Known(Exception):
    pass


@dataclass
class Search:
    """Keeps the best point that any start visits.

    Args:
        tolerance: the gradient at which to stop, over the root of `curvature`.
        curvature: a guess at the Hessian's diagonal. A fair one saves many evaluations.
    """

    loss: Callable[[Array], tuple[float, Array]]
    low: Array
    high: Array
    tolerance: float
    curvature: Array | float = 1.0
    best: Array | None = None
    best_value: float = np.inf
    failure: str = ""  # why the loss last could not be computed

    def descend(self, start: Array, until_known: bool = False) -> None:
        """With `until_known`, give up on coming near the best point of the earlier starts."""
        known, known_value = self.best if until_known else None, self.best_value
        start, stretch = np.clip(start, self.low, self.high), np.sqrt(self.curvature)
        pending = [self._evaluate(start)]
        # L-BFGS-B's first step is the gradient over `curvature`, which this cuts to a length of 1.
        damping = max(np.abs(pending[0][1] / self.curvature).max(), 1.0)

        def objective(stretched: Array) -> tuple[float, Array]:
            point = np.clip(stretched / stretch, self.low, self.high)
            value, gradient = pending.pop() if pending else self._evaluate(point)
            if known is not None and value >= known_value and np.abs(point - known).max() < _NEAR:
                raise _Known
            if not np.isfinite(value):
                # A finite wall, so that the line search backs off instead of giving up.
                return min(self.best_value, 1e9) / damping + 10, gradient
            return value / damping, gradient / (damping * stretch)

        options = {"maxfun": _EVALUATIONS, "maxcor": 20, "ftol": 1e-5}
        with suppress(_Known):
            minimize(
                objective,
                start * stretch,
                jac=True,
                method="L-BFGS-B",
                bounds=Bounds(self.low * stretch, self.high * stretch),
                options=options | {"gtol": self.tolerance / damping},
            )

    def _evaluate(self, point: Array) -> tuple[float, Array]:
        right_of_way.give()
        try:
            value, gradient = self.loss(point)
        except (ValueError, torch.linalg.LinAlgError, NotPSDError, NanError) as error:
            value, gradient, self.failure = np.nan, point, str(error)
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return np.inf, np.zeros_like(point)
        if value < self.best_value:
            self.best_value, self.best = value, point.copy()
        return value, gradient
