"""The linearisation at a point, with the uncertainty that the posterior gives its slopes.

    x' = A x + B u        gain = C inverse(I - A) B        time constant = -1 / log max |eig A|

The slopes are differences of the model across the point, so they are jointly Gaussian. What follows
from them is not, and is found from samples.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from local_torch.checks import Array
from local_torch.dynamics.dynamics import Dynamics
from local_torch.dynamics.propagation import errors_along
from local_torch.problem.pairs import Pair
from local_torch.problem.regressors import Regressors
from local_torch.thresholds import NORMAL_95, SIGNIFICANCE

_SAMPLES, _SAMPLES_OF_POLES = 1000, 200
_REACH = 3e-3  # to either side, in half widths of the region
_SLOW = 1.01  # a growth per step
_ENDS = np.array([SIGNIFICANCE / 2, 1 - SIGNIFICANCE / 2])


@dataclass(frozen=True)
class Response:
    regressors: Regressors
    slopes: Array  # (1 + samples, outputs, width): the mean first

    @staticmethod
    def at(dynamics: Dynamics, point: Array) -> "Response":
        """For an input with levels, the difference is that from its lowest to its highest."""
        problem, regressors = dynamics.problem, dynamics.problem.regressors
        reach = _REACH * dynamics.scale[regressors.quantity]
        low, high, is_wide = point - reach, point + reach, np.zeros(len(point), dtype=bool)
        for index, levels in problem.levels.items():
            is_wide |= (columns := regressors.quantity == regressors.outputs + index)
            low[columns], high[columns] = min(levels), max(levels)
        is_moved = np.eye(len(point), dtype=bool)
        stencil = np.r_[np.where(is_moved, high, point), np.where(is_moved, low, point)]
        differences = np.c_[is_moved, -1 * is_moved] / (high - low)[:, None]

        following = dynamics.step(stencil)
        across = (differences @ following[:, : regressors.outputs]).T
        mean = np.where(is_wide, across, dynamics.linearised(point[None])[1][0])
        free = replace(dynamics, halts=False).step(stencil)
        errors = errors_along(dynamics.posterior, stencil[None], free[None], 0, is_noisy=False)
        variances, directions = np.linalg.eigh(differences @ errors.covariance[0] @ differences.T)
        roots = directions * variances.clip(0)[:, None] ** 0.5
        loadings = differences @ errors.loadings[0]

        rng = np.random.default_rng(0)
        offsets = np.matvec(roots, rng.standard_normal((_SAMPLES // 2, *mean.shape)))
        offsets += np.matvec(loadings, rng.standard_normal((_SAMPLES // 2, 1, loadings.shape[-1])))
        return Response(regressors, mean + np.r_[0 * offsets[:1], offsets, -offsets])

    def widened(self, factor: float) -> "Response":
        return Response(self.regressors, self.slopes[0] + factor * (self.slopes - self.slopes[0]))

    @cached_property
    def matrices(self) -> list[Array]:
        return np.split(self.regressors.following_slopes(self.slopes), [self.regressors.size], -1)

    def thinned(self, samples: int) -> "Response":
        return Response(self.regressors, self.slopes[: 1 + samples])

    @np.errstate(all="ignore")
    def paths(self, steps: int) -> Array:
        """(1 + samples, steps, outputs, inputs): the outputs after a unit step in each input."""
        (a, b), outputs = self.matrices, []
        states = np.zeros_like(b)
        for _ in range(steps):
            states = a @ states + b
            outputs.append(states[:, : self.regressors.outputs])
        return np.stack(outputs, axis=1)

    def transfer(self, z: Array) -> Array:
        """(1 + samples, len(z), outputs, inputs): the transfer function at these points."""
        regressors = self.regressors
        is_own = regressors.quantity[:, None] == np.arange(regressors.quantity.max() + 1)
        delays = (z[:, None] ** -(1.0 + regressors.age))[..., None] * is_own
        own, driven = np.split(self.slopes[:, None] @ delays, [regressors.outputs], axis=-1)
        return np.linalg.solve(np.eye(regressors.outputs) - own, driven)

    @property
    def slow_gains(self) -> Array:
        """(outputs, inputs): the mean's gains or, if it does not settle, those to a slow change."""
        return self.thinned(0)._growing(1 if self.is_stable else _SLOW)[0]

    @cached_property
    def directions(self) -> Array:
        """(1 + samples, outputs, inputs): the signs with which a controller must reckon.

        An unstable plant's gain has the other sign, so they are taken beyond its poles.
        """
        return np.sign(self._growing(1 if self.is_stable else _SLOW * max(self.radius[0], 1)))

    def _growing(self, factor: float) -> Array:
        """The gains to an input that grows by this factor per step."""
        return self.transfer(np.array([factor]))[:, 0]

    def against(self, signs: dict[Pair, int] | None) -> list[Pair]:
        """The pairs at which the mean has the other sign."""
        return [pair for pair, sign in (signs or {}).items() if self.directions[0, *pair] == -sign]

    def given(self, signs: dict[Pair, int] | None) -> "Response":
        """With the samples that have these signs, unless the mean has not."""
        if not signs or self.against(signs):
            return self
        agree = np.all([self.directions[1:, *pair] != -sign for pair, sign in signs.items()], 0)
        kept = np.resize(self.slopes[1:][agree], self.slopes[1:].shape)
        return Response(self.regressors, np.r_[self.slopes[:1], kept]) if agree.any() else self

    @property
    def is_stable(self) -> bool:
        return bool(self.radius.max() < 1)

    @property
    def telling_steps(self) -> int:
        """Over which a step response shows what there is to see."""
        if self.is_stable:
            steps = np.clip(5 * self.time_constant[0], 10, 500)
        else:
            steps = np.clip(4 / np.log(max(self.radius[0], 1 + 1e-9)), 10, 40)
        return int(steps) + self.regressors.span

    @np.errstate(all="ignore")
    def to_steps(self, steps: int) -> tuple[Array, Array]:
        """The mean's outputs after a unit step in each input, and their deviations.

        Both are (steps, outputs, inputs). 1.96 deviations are half the samples' 95% range.
        """
        paths = self.paths(steps)
        low, high = np.quantile(paths[1:], _ENDS, axis=0)
        return paths[0], np.nan_to_num((high - low) / (2 * NORMAL_95), nan=np.inf)

    @cached_property
    def radius(self) -> Array:
        """Of the slowest mode: the mean's, and the ends of its 95% interval."""
        poles = np.linalg.eigvals(self.matrices[0][: 1 + _SAMPLES_OF_POLES])
        return _with_interval(np.abs(poles).max(1))

    @property
    def time_constant(self) -> Array:
        """As `radius`, in steps. Only for a plant that is stable throughout that interval."""
        return -1 / np.log(np.maximum(self.radius, 1e-300))

    @cached_property
    def settled(self) -> Array:
        """(1 + samples, outputs, outputs): the outputs' gain from an error in every step."""
        outputs, readings = self.regressors.outputs, self.regressors.readings
        at_rest = self.slopes[..., :readings].reshape(len(self.slopes), outputs, -1, outputs).sum(2)
        return np.linalg.pinv(np.eye(outputs) - at_rest)

    @property
    def sampled_gains(self) -> Array:
        """(1 + samples, outputs, inputs)"""
        regressors = self.regressors
        inputs = regressors.quantity[:, None] == regressors.quantity[regressors.size :]
        return self.settled @ self.slopes @ inputs

    @property
    def gains(self) -> Array:
        """(3, outputs, inputs), as `radius`. The intervals hold all together, after Bonferroni."""
        return _with_interval(self.sampled_gains)


def _with_interval(samples: Array) -> Array:
    tail = _ENDS[0] / samples[0].size
    return np.r_[samples[:1], np.quantile(samples[1:], [tail, 1 - tail], axis=0)]
