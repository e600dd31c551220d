"""The plant as the model has it: `y' = f(z) + g(z) + w`, with the prior f and the GPs' g.

A point `z`, of shape (..., width), holds the regressors: the model's state, then the input.
What takes tensors is differentiable to any order in them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from local_torch import compiled
from local_torch.checks import Array
from local_torch.dynamics.prior import Prior
from local_torch.dynamics.propagation import Linearised, following
from local_torch.numerics.arrays import Values
from local_torch.posterior.posterior import Posterior
from local_torch.problem import Problem


@dataclass(frozen=True, eq=False)
class Dynamics:
    prior: Prior
    posterior: Posterior
    sensor_std: Array  # (outputs,): zeros while the sensors count as exact
    scale: Array  # see `feature_scale`
    halts: bool = False  # see `halting`

    @property
    def problem(self) -> Problem:
        return self.posterior.features.problem

    @property
    def noise_std(self) -> Array:
        """(outputs,): of the process noise w."""
        return np.sqrt(self.posterior.noise)

    def plus(self, disturbance: Array | None) -> "Dynamics":
        """With this constant, (outputs,), added to every next reading."""
        return self if disturbance is None else replace(self, prior=self.prior.plus(disturbance))

    @property
    def halting(self) -> "Dynamics":
        """With a mean that halts at the proven stops, as predictions do.

        Plans and the estimator must see how far beyond a stop a step would lead, and do without.
        """
        return replace(self, halts=self.posterior.extrapolation.proven_stops is not None)

    def _halted(self, means: Values) -> Values:
        return self.posterior.extrapolation.halted(means) if self.halts else means

    def step(self, points: Values) -> Values:
        """The mean next state: (rows, width) -> (rows, states)."""
        outputs = self._halted(self.prior(points) + self.posterior.mean(points))
        return following(self.problem.regressors, points, outputs)

    def jacobian(self, points: Values) -> Values:
        """The Jacobian of `step`: (rows, width) -> (rows, states, width)."""
        if isinstance(points, Tensor):
            return torch.func.jacrev(lambda z: self.step(z).sum(0))(points).transpose(0, 1)
        return self.problem.regressors.following_slopes(self.linearised(points)[1])

    def linearised(self, points: Array) -> tuple[Array, Array]:
        """The mean next readings, (rows, outputs), and their Jacobians, (rows, outputs, width)."""
        mean, slopes = self.posterior.mean_and_jacobian(points)
        mean, slopes = self.prior(points) + mean, self.prior.jacobian(points) + slopes
        halted = self._halted(mean)
        return halted, slopes * (halted == mean)[..., None] if self.halts else slopes

    def variance(self, points: Array) -> Array:
        """Posterior plus extrapolation variance, without w: (rows, width) -> (rows, outputs)."""
        variance = self.posterior.variance(points)
        if not self.posterior.extrapolation:
            return variance
        means = self.prior(points) + self.posterior.mean(points)
        return variance + self.posterior.extrapolation_variance(points, means)

    def band_std(self, points: Array) -> Array:
        """The same under the cautious hyperparameters, as a deviation: that of `Model.predict`."""
        return self.posterior.predicted(points, self.prior(points))[1]

    def mean_paths(self, state: Values, plans: Values) -> Values:
        """`step`, repeated: (batch, steps, inputs) -> (batch, steps + 1, states)."""
        if not isinstance(plans, Tensor):
            return self.rolled_out(state, plans)[0][..., : len(state)].swapaxes(0, 1)
        means = [state.expand(len(plans), -1)]
        for inputs in plans.unbind(1):
            means.append(self.step(torch.cat([means[-1], inputs], dim=-1)))
        return torch.stack(means, dim=1)

    @np.errstate(all="ignore")
    def rolled_out(
        self,
        state: Array,
        plans: Array,
        with_jacobians: bool = False,
        adjust: Callable[[Array], None] | None = None,
    ) -> tuple[Array, Array]:
        """The points along plans, (steps + 1, batch, width), of which the last repeats the input.

        Also the readings' Jacobians, (steps, batch, outputs, width), or else an empty array.
        `adjust` may change each step's inputs, in its points.
        """
        (batch, steps, _), regressors = plans.shape, self.problem.regressors
        states, outputs, width = regressors.size, regressors.outputs, regressors.width
        points = np.zeros((steps + 1, batch, width))
        points[0, :, :states], points[:-1, :, states:] = state, plans.swapaxes(0, 1)
        jacobians = np.zeros((steps, batch, outputs, width * with_jacobians))
        arguments, offset = self.posterior.compiled_mean, self.prior.offset
        if arguments is not None and self.prior.is_identity and adjust is None and not self.halts:
            offset = np.zeros(outputs) if offset is None else np.ascontiguousarray(offset)
            compiled.roll_out(points, jacobians, offset, regressors.shifts, *arguments)
        else:
            for step, now in enumerate(points[:-1]):
                if adjust is not None:
                    adjust(now)
                if with_jacobians and arguments is not None:
                    mean, jacobians[step] = self.posterior.mean_and_jacobian(now)
                else:
                    mean = self.posterior.mean(now)
                readings = self._halted(self.prior(now) + mean)
                points[step + 1, :, :states] = regressors.following(now, readings)
            if with_jacobians and arguments is None:  # autograd is quicker with all steps at once
                rows = points[:-1].reshape(-1, width)
                jacobians += self.posterior.mean_jacobian(rows).reshape(jacobians.shape)
        if with_jacobians:
            jacobians += self.prior.jacobian(points[:-1])
        if steps:
            points[-1, :, states:] = points[-2, :, states:]
        return points, jacobians

    def propagate(
        self, state: Values, plans: Values, covariance: Array | None = None
    ) -> tuple[Values, Values]:
        """The means of `mean_paths`, and their covariances, (batch, steps + 1, states, states)."""
        means = self.mean_paths(state, plans)
        along = Linearised.along(self.prior, self.posterior, means, plans, covariance)
        return means, along.covariances
