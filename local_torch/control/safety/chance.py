"""Chance constraints on the outputs, from the uncertainty propagated along a plan."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from local_torch.checks import Array
from local_torch.control.prediction import Prediction
from local_torch.dynamics.dynamics import Dynamics
from local_torch.numerics.analytic import Differentiated
from local_torch.problem.regions import Box

# A penalty settles just outside its constraint, so it aims this far inside, in region scales.
_CUSHION = 0.02
_PENALTY = 200.0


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
    # From this step on the uncertainty stops growing, since new plans will correct for errors.
    corrected_from: int | None = None

    @property
    def _scale(self) -> Array:
        return self.dynamics.posterior.features.scale[: len(self.limits)]

    @np.errstate(all="ignore")
    def check(self, prediction: Prediction) -> ConstraintCheck:
        later = np.s_[:, 1:, : len(self.limits)]
        std = np.sqrt(prediction.variances[later])
        if (first := self.corrected_from) is not None:
            std[:, first:] = np.minimum(std[:, first:], std[:, :first].max(1, keepdims=True))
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

    def penalty(self, margins: Array, trajectory: Array) -> Differentiated:
        """`_PENALTY |excess / scale|**2`, (batch,), for the excess over the tightened limits.

        The margins are held fixed while the inputs move.
        """
        low, high, width = self.limits.low, self.limits.high, len(self.limits)
        states = self.dynamics.problem.near_limits(trajectory[:, 1:, :width])
        kept = np.minimum(margins + _CUSHION * self._scale, (high - low) / 2)
        excess = (states - np.minimum(np.maximum(states, low + kept), high - kept)) / self._scale
        gradient = np.zeros_like(trajectory)
        gradient[:, 1:, :width] = 2 * _PENALTY * excess / self._scale
        return _PENALTY * np.square(excess).sum((1, 2)), lambda: gradient
