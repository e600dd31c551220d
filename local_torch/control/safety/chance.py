"""Chance constraints on the outputs, from the uncertainty propagated along a plan."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from local_torch.checks import Array
from local_torch.control.prediction import Prediction
from local_torch.dynamics.dynamics import Dynamics
from local_torch.problem.regions import Box


@dataclass(frozen=True)
class ConstraintCheck:
    """How a batch of plans meets the chance constraint."""

    margins: Array  # (batch, horizon, outputs): the distance that the mean must keep from a limit
    shortfall: Array  # (batch,): the weighted violation of the margins; zero for a safe plan
    risk: Array  # (batch,): the largest chance, at any step, of one output being outside
    ends_inside: Array  # (batch,): whether the last step keeps its margins


@dataclass(frozen=True)
class ChanceConstraint:
    """Each output stays inside `limits` at each step with at least `probability`.

    With the normal quantile function q, and the risk shared between an output's finite `sides`:

        low + margin <= mean <= high - margin
        margin = q(1 - (1 - probability) / sides) std + allowance
    """

    dynamics: Dynamics
    limits: Box
    probability: float

    @property
    def _scale(self) -> Array:
        return self.dynamics.posterior.features.scale[: len(self.limits)]

    @np.errstate(all="ignore")
    def check(self, prediction: Prediction) -> ConstraintCheck:
        later = np.s_[:, 1:, : len(self.limits)]
        std = np.sqrt(prediction.variances[later])
        return self.of_readings(prediction.means[later], std, prediction.allowances[later])

    @cached_property
    def _quantiles(self) -> Array:
        sides = np.isfinite(self.limits.low).astype(int) + np.isfinite(self.limits.high)
        return ndtri(1 - (1 - self.probability) / np.maximum(sides, 1))

    def margins(self, std: Array, allowances: Array) -> Array:
        return std * self._quantiles + allowances

    def of_readings(self, means: Array, std: Array, allowances: Array) -> ConstraintCheck:
        """Each (batch, horizon, outputs)."""
        means, margins = self.dynamics.problem.near_limits(means), self.margins(std, allowances)
        below, above = self.limits.low - means, means - self.limits.high
        missing = np.maximum(np.maximum(below, above) + margins, 0) / self._scale
        # Early steps weigh most: later ones will be planned again.
        shortfall = missing.sum(-1) @ (1 / np.arange(1, means.shape[1] + 1) ** 2)
        chances = ndtr((below + allowances) / std) + ndtr((above + allowances) / std)
        if not np.isfinite(shortfall.sum() + margins.sum()):
            shortfall, margins = np.nan_to_num(shortfall, nan=np.inf), np.nan_to_num(margins)
        risk = np.fmin(chances.max((1, 2)), 1)
        return ConstraintCheck(margins, shortfall, risk, (missing[:, -1] == 0).all(-1))
