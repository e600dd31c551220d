"""The learnt model of the plant: prior plus GP residual."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from local_torch.checks import Array, as_array, as_rows, as_vector, one_of
from local_torch.errors import LocalTorchError
from local_torch.gp.residual import ResidualGP
from local_torch.model.learner import Fit, Learner
from local_torch.model.moments import MomentMatching
from local_torch.model.propagation import Linearisation, propagate
from local_torch.numerics.threads import single_thread, with_gradients
from local_torch.posterior.joint import JointCovariance
from local_torch.posterior.posterior import Posterior

_PREDICTION_CHUNK = 4096


class Model:
    """The model after a given set of transitions. It never changes; learning makes a new one.

    It depends on the transitions alone, not on when anyone looked at it.
    """

    def __init__(self, learner: Learner, fit: Fit, points: Array, targets: Array) -> None:
        self._learner, self.fit = learner, fit
        self._points, self._targets = points, targets
        self.problem, self.prior = learner.problem, learner.prior
        self.reference = learner.reference

    def __len__(self) -> int:
        """The number of transitions learnt from."""
        return len(self._points)

    def predict(self, x: Any, u: Any) -> tuple[Tensor, Tensor]:
        """Mean and standard deviation of the next state, without the process noise.

        `x` is (..., states) and `u` is (..., inputs); leading dimensions broadcast. Both results
        are (..., states) and differentiable. Angles continue from the prior's value, unwrapped.
        """
        points = self._as_points(x, u)
        rows = points.reshape(-1, points.shape[-1])
        chunks = [self.posterior.moments_of_tensor(c) for c in rows.split(_PREDICTION_CHUNK)]
        shape = (*points.shape[:-1], self.problem.state_dim)
        residual, variance = (
            torch.cat(parts).reshape(shape) for parts in zip(*chunks, strict=True)
        )
        return self.prior.of_tensor(points) + residual, variance.sqrt()

    def linearize(self, x: Any, u: Any) -> tuple[Tensor, Tensor]:
        """A (..., states, states) and B (..., states, inputs): the Jacobians of the mean."""
        points = self._as_points(x, u).detach().numpy()
        jacobian = self.jacobian(points.reshape(-1, points.shape[-1]))
        whole = torch.tensor(jacobian.reshape(*points.shape[:-1], *jacobian.shape[1:]))
        return whole[..., : self.problem.state_dim], whole[..., self.problem.state_dim :]

    def rollout(self, x: Any, inputs: Any, method: str = "linear") -> tuple[Tensor, Tensor]:
        """The distribution of the state after each of `inputs`, (steps, inputs), from `x`.

        Returns means (steps, states) and covariances (steps, states, states), which include the
        process noise. `method` is "linear", or "moments" for the SE kernel.
        """
        state = as_vector("x", x, self.problem.state_dim)
        plan = as_rows("inputs", inputs, self.problem.input_dim)
        means, covariances = self.propagate(state, plan[None], method)
        return torch.from_numpy(means[0, 1:]), torch.from_numpy(covariances[0, 1:])

    @cached_property
    @single_thread()
    def estimated_error(self) -> float:
        """The RMSE over the region that the model expects of itself."""
        return float(np.sqrt(self.posterior.variance(self._learner.estimate_points).mean()))

    @property
    def noise_std(self) -> Array:
        """The process noise per state, learnt or given."""
        return np.sqrt(self.posterior.noise)

    @cached_property
    def gps(self) -> list[ResidualGP]:
        """The ExactGPs, one per state, in eval mode and on the points that the model keeps.

        Their inputs are `posterior.features(points)` and their targets the residuals divided
        by `target_scale`.
        """
        return [gp.eval() for gp in self._learner.gps(self.fit, self._points, self._targets)]

    @property
    def target_scale(self) -> Array:
        return self.fit.target_scale.copy()

    @cached_property
    @single_thread()
    def posterior(self) -> Posterior:
        posterior = self._learner.posterior(self.fit, self._points, self._targets)
        return self._catch_up(posterior, self.fit.count)

    @cached_property
    def joint(self) -> JointCovariance:
        """Covariances with the reference points."""
        return JointCovariance(self.posterior, self.reference)

    def step(self, points: Array) -> Array:
        """The mean next state on arrays: (rows, states + inputs) -> (rows, states)."""
        return self.prior(points) + self.posterior.mean(points)

    def jacobian(self, points: Array) -> Array:
        """Of `step`: (rows, states, states + inputs)."""
        return self.prior.jacobian(points) + self.posterior.mean_jacobian(points)

    def propagate(
        self, state: Array, plans: Array, method: str, covariance: Array | None = None
    ) -> tuple[Array, Array]:
        """`rollout` for a batch of plans, (batch, steps, inputs), with the start included."""
        linear = one_of("propagation method", method, ["linear", "moments"]) == "linear"
        transition = Linearisation(self.prior, self.posterior) if linear else self._moment_matching
        return propagate(transition, state, plans, covariance)

    @cached_property
    def _moment_matching(self) -> MomentMatching:
        return MomentMatching(self.prior, self.posterior)

    @single_thread()
    @with_gradients()
    def updated(self, points: Array, targets: Array, *, refit_once: bool = False) -> "Model":
        """The model for longer data that begin with this one's.

        Every refit that fell due on the way is made; `refit_once` makes one, on all the data.
        """
        if len(points) == len(self):
            return self
        fit = self._learner.refit(self.fit, points, targets) if refit_once else self.fit
        while (due := self._learner.next_refit(fit)) <= len(points):
            fit = self._learner.refit(fit, points[:due], targets[:due])
        model = Model(self._learner, fit, points, targets)
        if fit is self.fit and "posterior" in vars(self):
            model.posterior = model._catch_up(self.posterior, len(self))
        return model

    def _catch_up(self, posterior: Posterior, known: int) -> Posterior:
        if known == len(self):
            return posterior
        return posterior.extended(self._points[known:], self._targets[known:])

    def _as_points(self, x: Any, u: Any) -> Tensor:
        parts = []
        for name, value, size in [
            ("x", x, self.problem.state_dim),
            ("u", u, self.problem.input_dim),
        ]:
            checked = torch.from_numpy(as_array(name, value))
            part = torch.atleast_1d(value.double() if isinstance(value, Tensor) else checked)
            if part.shape[-1] != size:
                raise LocalTorchError(f"{name} must have shape (..., {size}), got {(*part.shape,)}")
            parts.append(part)
        try:
            batch = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        except ValueError:
            shapes = " and ".join(str((*part.shape,)) for part in parts)
            raise LocalTorchError(f"the shapes of x and u do not broadcast: {shapes}") from None
        return torch.cat([part.expand(*batch, part.shape[-1]) for part in parts], dim=-1)
