"""Chance constraints on the outputs, from the uncertainty propagated along a plan."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.special import ndtr, ndtri

from local_torch.checks import Array
from local_torch.control.prediction import Prediction, Predictor
from local_torch.problem.bounds import Bounds


@dataclass(frozen=True)
class ConstraintCheck:
    """How a batch of plans meets the chance constraint."""

    margins: (
        Array  # (batch, horizon, quantities): the distance that the mean must keep from a bound
    )
    shortfall: Array  # (batch,): the weighted violation of the margins; zero for a safe plan
    risks: Array  # (batch, quantities): the largest chance, at any step, of each being outside
    ends_inside: Array  # (batch,): whether the last step keeps its margins

    @property
    def risk(self) -> Array:
        return self.risks.max(-1)


@lru_cache(maxsize=16)
def _quantiles(bounds: Bounds, probability: float) -> Array:
    return ndtri(1 - (1 - probability) / np.maximum(bounds.sides, 1))


@dataclass(frozen=True)
class ChanceConstraint:
    """Each quantity of the problem's `output_bounds` keeps them at each step with `probability`.

    With the normal quantile function q, and the risk shared between a quantity's finite `sides`:

        low + margin <= mean <= high - margin
        margin = q(1 - (1 - probability) / sides) std + allowance

    A function's deviation is that of its linearisation.
    """

    predictor: Predictor
    probability: float

    @cached_property
    def bounds(self) -> Bounds:
        return self.predictor.dynamics.problem.output_bounds

    @cached_property
    def scale(self) -> Array:
        """(quantities,): what a half width of the region makes of each."""
        return self.bounds.scale(self.predictor.dynamics.scale)

    @np.errstate(all="ignore")
    def check(self, prediction: Prediction, further: Array | float = 0.0) -> ConstraintCheck:
        """With `further` allowances, (batch, horizon, quantities)."""
        bounds, outputs = self.bounds, slice(self.bounds.outputs)
        slopes = bounds.slopes_along(prediction.means, prediction.inputs)[..., outputs]
        variances = np.vecdot(slopes @ prediction.covariances[:, 1:, outputs, outputs], slopes)
        allowances = np.vecdot(np.abs(slopes), prediction.allowances[:, 1:, None, outputs])
        means = bounds.along(prediction.means, prediction.inputs)
        return self.of_quantities(means, np.sqrt(np.maximum(variances, 0)), allowances + further)

    def margins(self, std: Array, allowances: Array) -> Array:
        return std * _quantiles(self.bounds, self.probability) + allowances

    def of_quantities(self, means: Array, std: Array, allowances: Array) -> ConstraintCheck:
        """Each (batch, horizon, quantities)."""
        low, high = self.bounds.ends_along(self.predictor.elapsed, means.shape[1])
        below, above, margins = low - means, means - high, self.margins(std, allowances)
        missing = np.maximum(np.maximum(below, above) + margins, 0) / self.scale
        # Early steps weigh most: later ones will be planned again.
        shortfall = missing.sum(-1) @ (1 / np.arange(1, means.shape[1] + 1) ** 2)
        chances = ndtr((below + allowances) / std) + ndtr((above + allowances) / std)
        if not np.isfinite(shortfall.sum() + margins.sum()):
            shortfall, margins = np.nan_to_num(shortfall, nan=np.inf), np.nan_to_num(margins)
        risks = np.fmin(chances.max(1), 1)
        return ConstraintCheck(margins, shortfall, risks, (missing[:, -1] == 0).all(-1))
