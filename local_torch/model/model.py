"""The learnt model of the plant: prior plus GP residual."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from gpytorch.models import ExactGP
from torch import Tensor

from local_torch.checks import Array, as_rows, as_vector, one_of
from local_torch.diagnostics.baseline import state_space
from local_torch.diagnostics.residuals import Change, Past, pattern
from local_torch.diagnostics.verdict import Printed, Verdict
from local_torch.dynamics.branching import missed_variance
from local_torch.dynamics.moments import MomentMatching
from local_torch.dynamics.operating_point import holding_input
from local_torch.dynamics.prior import Prior
from local_torch.dynamics.propagation import (
    Linearised,
    following,
    jacobian_of_tensor,
    linearised_of_tensors,
    mean_paths,
    padded,
)
from local_torch.dynamics.reachable import reachable_points
from local_torch.dynamics.region_points import spread_over
from local_torch.errors import LocalTorchError
from local_torch.estimation.kalman import estimate
from local_torch.learning.data import Data
from local_torch.learning.fit import Fit
from local_torch.learning.incremental import IncrementalPosterior
from local_torch.learning.learner import Learner
from local_torch.model.arguments import as_points, as_tensor, holds_tracked
from local_torch.model.botorch_view import BotorchView
from local_torch.numerics.threads import single_thread, with_gradients
from local_torch.numerics.transforms import outside_transforms
from local_torch.posterior.joint import JointCovariance
from local_torch.posterior.posterior import Posterior
from local_torch.wording import parameter_text

_PREDICTION_CHUNK = 4096
_ESTIMATE_POINTS = 512
_MOST_VISITED = 100
_METHODS = ["linear", "moments"]


class Model:
    """The model after a given set of transitions. It never changes; learning makes a new one.

    It depends on the transitions alone, not on when anyone looked at it. Under lags or a
    delay, `x` in its methods is the model's state: see `state_after`.
    """

    def __init__(self, learner: Learner, fit: Fit, data: Data) -> None:
        self._learner, self.fit, self.data = learner, fit, data
        self.problem, self._regressors = learner.problem, learner.problem.regressors

    def __len__(self) -> int:
        """The number of transitions learnt from."""
        return len(self.data)

    def __reduce__(self) -> tuple[Any, ...]:
        return Model, (self._learner, self.fit, self.data)  # the rest is cached

    def __repr__(self) -> str:
        parts = [
            f"transitions={len(self)}",
            f"states={self.problem.output_dim}",
            f"inputs={self.problem.input_dim}",
            self._learner.settings.gp_text,
            f"estimated_error={self.estimated_error:.3g}",
            f"noise_std=[{', '.join(f'{std:.3g}' for std in self.noise_std)}]",
        ]
        if self.sensor_std.any():
            parts.append(f"sensor_std=[{', '.join(f'{std:.3g}' for std in self.sensor_std)}]")
        if self._regressors.span:
            parts.append(f"lags={self.problem.lags}, delay={self.problem.delay}")
        if self.prior_parameters:
            shown = (parameter_text(*item) for item in self.prior_report().items())
            parts.append(f"prior_parameters={{{', '.join(shown)}}}")
        return f"Model({', '.join(parts)})"

    def predict(self, x: Any, u: Any) -> tuple[Tensor, Tensor]:
        """Mean and standard deviation of the next state, without the process noise.

        `x` is (..., states) and `u` is (..., inputs); leading dimensions broadcast. Both results
        are (..., states) and differentiable. Angles continue from the prior's value, unwrapped.
        """
        points = as_points(self.problem, x, u)
        rows = points.reshape(-1, points.shape[-1])
        priors = self.prior.of_tensor(points).reshape(-1, self.problem.output_dim)
        pairs = zip(rows.split(_PREDICTION_CHUNK), priors.split(_PREDICTION_CHUNK), strict=True)
        chunks = [self.posterior.predicted(*pair) for pair in pairs]
        shape = (*points.shape[:-1], self.problem.output_dim)
        mean, variance = (torch.cat(parts).reshape(shape) for parts in zip(*chunks, strict=True))
        return following(self._regressors, points, mean), padded(self._regressors, variance.sqrt())

    @single_thread()
    def state_after(self, readings: Any, inputs: Any) -> Array:
        """The model's state after `readings`, (k + 1, outputs), with `inputs` between them.

        It begins with the present outputs. Where the sensors are noisy it is filtered, and gains
        from up to 40 readings more than the lags and the delay need.
        """
        readings = as_rows("readings", readings, self.problem.output_dim)
        if np.size(inputs) == 0:
            inputs = np.empty((0, self.problem.input_dim))
        inputs = as_rows("inputs", inputs, self.problem.input_dim)
        if len(readings) != len(inputs) + 1:
            raise LocalTorchError(
                f"there must be one reading more than inputs, got {len(readings)} and {len(inputs)}"
            )
        if len(inputs) < self._regressors.span:
            raise LocalTorchError(
                f"lags={self.problem.lags} and delay={self.problem.delay} need at least "
                f"{self._regressors.span + 1} readings, got {len(readings)}"
            )
        return estimate(self, np.c_[readings[:-1], inputs], readings[-1])[0]

    def linearize(self, x: Any, u: Any) -> tuple[Tensor, Tensor]:
        """A (..., states, states) and B (..., states, inputs): the Jacobians of the mean."""
        points = as_points(self.problem, x, u)
        rows = points.reshape(-1, points.shape[-1])
        if holds_tracked([x, u]):
            jacobian = jacobian_of_tensor(self.prior, self.posterior, rows)
        else:
            jacobian = torch.tensor(outside_transforms(lambda z: self.jacobian(z.numpy()), rows))
        whole = jacobian.reshape(*points.shape[:-1], *jacobian.shape[1:])
        return whole[..., : self._regressors.size], whole[..., self._regressors.size :]

    def rollout(self, x: Any, inputs: Any, method: str = "linear") -> tuple[Tensor, Tensor]:
        """The distribution of the state after each of `inputs`, (steps, inputs), from `x`.

        Returns means (steps, states) and covariances (steps, states, states), which include the
        process noise and are differentiable. `method` is "linear", or "moments" for the SE kernel.
        """
        states, width = self._regressors.size, self.problem.input_dim
        state, plan = as_tensor("x", x), as_tensor("inputs", inputs)
        # Stand-ins of the same shape, since a tracked tensor has no values to check.
        state = state.reshape(as_vector("x", np.zeros(state.shape), states).shape)
        plan = plan.reshape(as_rows("inputs", np.zeros(plan.shape), width).shape)
        if not len(plan):
            return state.new_zeros(0, states), state.new_zeros(0, states, states)
        if one_of("propagation method", method, _METHODS) == "moments":
            beliefs = self._moment_matching(state, plan, state.new_zeros(states, states))
        elif holds_tracked([x, inputs]):
            beliefs = linearised_of_tensors(self.prior, self.posterior, state, plan)
        else:
            means, covariances = outside_transforms(
                lambda a, b: self.propagate(a.numpy(), b.numpy()[None], method), state, plan
            )
            beliefs = torch.from_numpy(means[0]), torch.from_numpy(covariances[0])
        spreads = beliefs[1][1:]
        if method == "linear":
            missed = missed_variance(self.prior, self.posterior, beliefs[0], plan)
            spreads = spreads + missed.diag_embed()
        return beliefs[0][1:], spreads

    @single_thread()
    def holding_input(self, x: Any, disturbance: Any = None) -> Array:
        """The input under which the outputs stay at `x`. For one with levels, its mean over time.

        Raises LocalTorchError where the model is sure that no input within the limits does.
        """
        return holding_input(self, x, disturbance)

    def to_control(self, x: Any, u: Any, dt: float) -> Any:
        """The linearisation at `x` and `u` as a python-control `StateSpace` with the period `dt`.

        Its signals are deviations from that point. Under lags, `x` may be the outputs at rest.
        """
        return state_space(self, x, u, dt)

    def summary(self) -> str:
        """Prints, and returns, a verdict on the model in words, with its errors and findings."""
        print(text := Printed(Verdict.of(self).text()))
        return text

    def to_botorch(self) -> BotorchView:
        """A BoTorch model over points (..., q, states + inputs), with one output per state.

        Its posterior is joint over the q points, and has the means and deviations of `predict`.
        """
        return BotorchView(self, range(self.problem.output_dim))

    @cached_property
    @single_thread()
    def estimated_error(self) -> float:
        """The RMSE over the region that the model expects of itself."""
        # Not the reference points: plans aim at those, so the error there would flatter.
        points = self.region_points(_ESTIMATE_POINTS, seed=1)
        return float(np.sqrt(self.variance(points).mean()))

    @cached_property
    def reference(self) -> Array:
        """The points that stand for the region in an acquisition."""
        points = self._learner.reference
        if points is None:
            points = self.region_points(self._learner.settings.reference_points, seed=0)
        if (stops := self.posterior.extrapolation.proven_stops) is None:
            return points
        # Data from beyond a stop would only be set aside.
        is_free = (stops.beyond(self.step(points)[:, : self.problem.output_dim]) < 0).all(1)
        return points[is_free] if is_free.any() else points

    def region_points(self, count: int, seed: int) -> Array:
        if self._regressors.span:
            return reachable_points(self, count, seed)
        return spread_over(self.problem, self.problem.region, count, seed)

    @property
    def sensor_std(self) -> Array:
        """The sensor noise per output, learnt or given; zeros while the sensors count as exact."""
        sensor = self.fit.sensor
        return np.zeros(self.problem.output_dim) if sensor is None else np.sqrt(sensor)

    @property
    def noise_std(self) -> Array:
        """The process noise per state, learnt or given."""
        return np.sqrt(self.posterior.noise)

    @property
    def prior_parameters(self) -> dict[str, Tensor]:
        """Under `learn_prior`, the values learnt, by their names in the Module."""
        physics, values = self._learner.physics, self.fit.prior_values
        return {} if physics is None or values is None else physics.named(values)

    @property
    def prior_parameter_std(self) -> dict[str, Tensor]:
        """Their standard deviations."""
        physics, spread = self._learner.physics, self.posterior.spread
        return (
            {} if physics is None or spread is None else physics.named(spread.std * physics.scale)
        )

    def prior_report(self) -> dict[str, dict[str, Any]]:
        """Both, as plain values."""
        std = self.prior_parameter_std
        return {
            name: {"value": value.tolist(), "std": std[name].tolist()}
            for name, value in self.prior_parameters.items()
        }

    @cached_property
    def gps(self) -> list[ExactGP]:
        """The ExactGPs, one per state, in eval mode and on the points that the model keeps.

        Their inputs are `posterior.features(points)` and their targets the residuals divided
        by `target_scale`. Beyond `max_points` they know fewer data than `predict` does.
        """
        return [gp.eval() for gp in self._learner.gps(self.fit, self.trusted)]

    @property
    def target_scale(self) -> Array:
        return self.fit.target_scale.copy()

    @property
    def signature(self) -> Array:
        return self._learner.signature(self.fit)

    @cached_property
    def prior(self) -> Prior:
        return outside_transforms(partial(self._learner.prior, self.fit.prior_values))

    @property
    def posterior(self) -> Posterior:
        return self._incremental.posterior

    @cached_property
    @single_thread()
    def _incremental(self) -> IncrementalPosterior:
        return outside_transforms(
            lambda: IncrementalPosterior.at_fit(
                self._learner, self.fit, self.prior, self.data
            ).extended(self.data)
        )

    @cached_property
    @single_thread()
    @with_gradients()
    def pattern(self) -> Past | Change | None:
        """In the residuals of the last fit."""
        seen = self.fit.trusted(self.data[: self.fit.count])
        return outside_transforms(partial(pattern, self._learner, self.fit, seen))

    @cached_property
    def joint(self) -> JointCovariance:
        """Covariances with the reference points. Steps that hit a stop count as visited."""
        return JointCovariance(self._with_stops_visited(), self.reference)

    def about_to_visit(self, points: Array) -> "Model":
        """The same, but that acquisitions count these points as visited."""
        if not len(points := points[np.isfinite(points).all(1)][-_MOST_VISITED:]):
            return self
        model = self._twin()
        model.joint = JointCovariance(self._with_stops_visited().visited(points), self.reference)
        return model

    def with_offset(self, offset: Array) -> "Model":
        """For one plan: the same, with this added to every next reading."""
        model = self._twin()
        model.prior = self.prior.plus(offset)
        vars(model).pop("_moment_matching", None)
        return model

    def _twin(self) -> "Model":
        model = Model(self._learner, self.fit, self.data)
        vars(model).update(vars(self), _incremental=self._incremental)
        return model

    def _with_stops_visited(self) -> Posterior:
        if (stops := self.posterior.extrapolation.proven_stops) is None:
            return self.posterior
        hit = stops.touched_by(self.data.next_states) & (self.data.steps >= self.fit.first)
        return self.posterior.visited(self.data.points[hit][-_MOST_VISITED:])

    @cached_property
    def trusted(self) -> Data:
        """The data, with only the rows usable that the posterior holds."""
        return replace(self.data, usable=self._incremental.learnt)

    def variance(self, points: Array) -> Array:
        """Of `step`'s readings, (rows, outputs), without the process noise."""
        variance = self.posterior.variance(points)
        if not self.posterior.extrapolation:
            return variance
        means = self.step(points)[:, : self.problem.output_dim]
        return variance + self.posterior.extrapolation_variance(points, means)

    def step(self, points: Array) -> Array:
        """The mean next state on arrays: (rows, states + inputs) -> (rows, states)."""
        return self._regressors.following(points, self.prior(points) + self.posterior.mean(points))

    def jacobian(self, points: Array) -> Array:
        """Of `step`: (rows, states, states + inputs)."""
        slopes = self.prior.jacobian(points) + self.posterior.mean_jacobian(points)
        return self._regressors.following_slopes(slopes)

    def propagate(
        self, state: Array, plans: Array, method: str, covariance: Array | None = None
    ) -> tuple[Array, Array]:
        """`rollout` for a batch of plans, with the start, and without `missed_variance`."""
        if one_of("propagation method", method, _METHODS) == "linear":
            means = mean_paths(self.prior, self.posterior, state, plans)
            along = Linearised.along(self.prior, self.posterior, means, plans, covariance)
            return means, along.covariances
        start = np.zeros((len(state), len(state))) if covariance is None else covariance
        with torch.no_grad():
            beliefs = [self._moment_matching(*map(torch.tensor, (state, p, start))) for p in plans]
        means, covariances = (torch.stack(parts).numpy() for parts in zip(*beliefs, strict=True))
        return means, covariances

    @cached_property
    def _moment_matching(self) -> MomentMatching:
        if self._regressors.span:
            raise LocalTorchError(
                'moment matching does not work with lags or a delay; use "linear"'
            )
        return MomentMatching(self.prior, self.posterior)

    def updated(self, data: Data, *, refit_once: bool = False) -> "Model":
        """The model for longer data that begin with this one's.

        Every refit that fell due on the way is made; `refit_once` makes one, on all the data.
        """
        if len(data) == len(self):
            return self
        return outside_transforms(partial(self._updated, data, refit_once))

    @single_thread()
    @with_gradients()
    def _updated(self, data: Data, refit_once: bool) -> "Model":
        learner, model = self._learner, self
        if refit_once:
            model = Model(learner, learner.refit(self.fit, data), data)
        while len(model) < len(data):
            last = model.fit
            model = model._extended(data[: learner.refits.scheduled(last)])
            innovations, holding = model._incremental.innovations, model._incremental.holding
            if (due := learner.refits.due(last, innovations, holding)) is not None:
                fit = learner.refit(last, data[:due], innovations[:, : due - last.count])
                model = Model(learner, fit, data[:due])
        return model

    def without(self, rows: Array) -> "Model":
        """With the same hyperparameters, but blind to the transitions where `rows` is True."""
        return Model(self._learner, self.fit, replace(self.data, usable=self.data.usable & ~rows))

    def _extended(self, data: Data) -> "Model":
        """With the same fit."""
        model = Model(self._learner, self.fit, data)
        model.prior = self.prior
        if "pattern" in vars(self):
            model.pattern = self.pattern
        model._incremental = self._incremental.extended(data)
        return model
