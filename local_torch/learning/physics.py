"""Fits the parameters of a prior model that is a torch Module, for `learn_prior`.

The search runs over each parameter's change from the user's value, in units of that value's size
(or of 1, for a zero). The prior of a change c is `exp(-asinh(c)**2 / 2)`: a guess may well be
off by its own size, and with good reason by orders of magnitude.
"""

import copy
from collections.abc import Callable
from functools import partial

import gpytorch
import numpy as np
import torch
from scipy.optimize import least_squares
from torch import Tensor

from local_torch.checks import Array
from local_torch.dynamics.prior import Prior
from local_torch.dynamics.region_points import sobol_points
from local_torch.errors import LocalTorchError
from local_torch.learning.data import Data
from local_torch.posterior.spread import Sensitivity
from local_torch.problem import Problem
from local_torch.problem.regions import Box

MAX_PARAMETERS = 128
_STEP = 1e-4  # of the central differences, which work for any code and under any transform
_EVALUATIONS = 30
_CANDIDATES, _STARTS = 64, 3
_WALL = 1e30  # stands for a residual that is not finite


class PhysicalModel:
    """Values are flat vectors of all the parameters that require a gradient."""

    def __init__(self, problem: Problem, given: Prior) -> None:
        module = problem.prior
        if not isinstance(module, torch.nn.Module) or given.function is module:
            raise LocalTorchError(
                "learn_prior needs a prior that is a torch Module and can be deep-copied, "
                f"got {module!r:.80}"
            )
        if isinstance(module, gpytorch.Module) and any(module.named_priors()):
            raise LocalTorchError(
                "learn_prior cannot use GPyTorch priors on the prior's parameters"
            )
        self._problem, self._given = problem, given
        self._shapes = {n: p.shape for n, p in module.named_parameters() if p.requires_grad}
        count = sum(shape.numel() for shape in self._shapes.values())
        if not 1 <= count <= MAX_PARAMETERS:
            raise LocalTorchError(
                f"learn_prior fits 1 to {MAX_PARAMETERS} numbers, and the prior has {count} in "
                "parameters that require a gradient"
            )
        first = [given.function.get_parameter(name).flatten() for name in self._shapes]
        self.first = torch.cat(first).numpy()
        self.scale = np.where(self.first == 0, 1.0, np.abs(self.first))

    def named(self, values: Array) -> dict[str, Tensor]:
        parts = torch.tensor(values).split([shape.numel() for shape in self._shapes.values()])
        return {n: p.view(s).clone() for (n, s), p in zip(self._shapes.items(), parts, strict=True)}

    def prior(self, values: Array) -> Prior:
        module = copy.deepcopy(self._given.function)
        for name, value in self.named(values).items():
            module.get_parameter(name).data = value
        return self._given.calling(module)

    def sensitivity(self, values: Array) -> Sensitivity:
        """The derivatives of the prior model in the changes of its parameters."""
        shifts = np.diag(_STEP * self.scale)
        pairs = [(self.prior(values + shift), self.prior(values - shift)) for shift in shifts]
        return partial(_differences, pairs)

    def precision(self, values: Array) -> Array:
        """(parameters,): `1 / (1 + c**2)`, the prior precision of each change c, linearised."""
        return 1 / (1 + ((values - self.first) / self.scale) ** 2)

    def fit_alone(self, data: Data, weights: Array, last: Array, restart: bool) -> Array:
        """The values that explain the data best with white noise, whose size per output is fitted.

        The changes c minimise `rows sum_d log(rms_d(c)) + |asinh(c)|**2 / 2`, where `rms_d` is the
        weighted RMS residual of output d. The physics goes first, so that the GPs are left with
        what the physics cannot explain.
        """
        root_weights = np.sqrt(weights / weights.mean())[:, None]
        # Few points can be matched exactly, which must not outweigh all else.
        least = np.abs(self._problem.difference(data.next_states, self._states(data))).mean(0)
        least = np.maximum(least * max(0.3 ** len(data), 1e-9), 1e-100)

        def noise(changes: Array) -> Array:
            residuals = self._residuals(data, changes) * root_weights
            return np.hypot(np.sqrt(np.mean(residuals**2, axis=0)), least)

        def cost(changes: Array) -> float:
            return (
                len(data) * np.log(noise(changes)).sum() + np.square(np.arcsinh(changes)).sum() / 2
            )

        def refined(changes: Array) -> Array:
            for _ in range(3):
                before, scale = cost(changes), root_weights / noise(changes)
                changes = self._solve(data, partial(np.multiply, scale), changes)
                if before - cost(changes) < 1:
                    break
            return changes

        starts = [(last - self.first) / self.scale]
        if restart:
            # From half to twice each guess, and a little more.
            box = Box(np.full_like(last, -1), np.ones_like(last))
            factors = np.exp(sobol_points(box, _CANDIDATES, seed=len(data)))
            candidates = (factors - 1) * np.where(self.first < 0, -1, 1)
            starts += sorted(candidates, key=cost)[:_STARTS]
        return self.first + self.scale * min(map(refined, starts), key=cost)

    def fit_beside(self, data: Data, whitener: Array, trend: Array | float, start: Array) -> Array:
        """The values that maximise the GPs' summed marginal likelihood at their hyperparameters.

        The changes c minimise `sum_d |whitener_d (residuals_d(c) - trend_d)|**2 + |asinh(c)|**2`,
        with `whitener` of shape (outputs, rows, rows).
        """
        changes = (start - self.first) / self.scale
        solved = self._solve(data, lambda r: np.matvec(whitener, (r - trend).T), changes)
        return self.first + self.scale * solved

    def _states(self, data: Data) -> Array:
        return data.points[:, : self._problem.output_dim]

    def _residuals(self, data: Data, changes: Array) -> Array:
        try:
            with np.errstate(all="ignore"):
                predicted = self.prior(self.first + self.scale * changes)(data.points)
                residuals = self._problem.difference(data.next_states, predicted)
        except LocalTorchError:  # the user's code refuses these values
            residuals = np.full_like(data.next_states, np.nan)
        return np.nan_to_num(residuals, nan=_WALL).clip(-_WALL, _WALL)

    def _solve(self, data: Data, whiten: Callable[[Array], Array], start: Array) -> Array:
        def stacked(offsets: Array) -> Array:
            changes = start + offsets
            return np.r_[whiten(self._residuals(data, changes)).ravel(), np.arcsinh(changes)]

        with np.errstate(all="ignore"):
            result = least_squares(stacked, np.zeros_like(start), ftol=1e-5, max_nfev=_EVALUATIONS)
        return start + result.x


def _differences(pairs: list[tuple[Prior, Prior]], points: Tensor) -> Tensor:
    columns = [ahead(points) - behind(points) for ahead, behind in pairs]
    return torch.stack(columns, dim=-1).transpose(0, 1) / (2 * _STEP)
