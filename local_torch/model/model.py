"""The learnt model of the plant: prior plus GP residual."""

import warnings
from functools import cached_property
from typing import Any

import numpy as np
import torch
from gpytorch.models import ExactGP
from torch import Tensor

from local_torch.checks import Array, as_rows, as_vector, whole
from local_torch.diagnostics.error_estimate import expected_squares, variance_over_region
from local_torch.diagnostics.process import process_models_at
from local_torch.diagnostics.verdict import Printed, Verdict
from local_torch.dynamics import tensors
from local_torch.dynamics.dynamics import Dynamics
from local_torch.dynamics.interaction import pairs_text
from local_torch.dynamics.operating_point import holding_input
from local_torch.dynamics.process_model import ProcessModel
from local_torch.dynamics.response import Response
from local_torch.errors import LocalTorchError, RiskWarning
from local_torch.estimation.holds import stale_readings
from local_torch.estimation.kalman import filtered
from local_torch.learning.data import Data
from local_torch.learning.learnt import Learnt
from local_torch.model.arguments import (
    as_points,
    as_tensor,
    holds_tracked,
    operating_point,
    state_size,
    whole_points,
)
from local_torch.model.botorch_view import BotorchView
from local_torch.model.state_space import state_space
from local_torch.numerics.threads import single_thread
from local_torch.pid import PID
from local_torch.posterior.joint import JointCovariance
from local_torch.posterior.posterior import Posterior
from local_torch.tuning.design import VALVE_NOISE, Design
from local_torch.wording import parameter_text

_MOST_VISITED = 100
_LONGEST_RESPONSE = 10_000


class Model:
    """The model after a given set of transitions. It never changes; learning makes a new one.

    It depends on the transitions alone, not on when anyone looked at it. Under lags or a
    delay, `x` in its methods is the model's state: see `state_after`. Where those were found, `x`
    may be the outputs alone, of a plant at rest, and the results are about the outputs alone too.
    A model for one plan may add a `disturbance`, (outputs,), to every next reading, and may let
    acquisitions count the points `visited` as seen.
    """

    every = 1  # periods per step: see `ThinnedModel`
    period: float | None = None  # in seconds, for the verdict alone

    def __init__(
        self, learnt: Learnt, disturbance: Array | None = None, visited: Array | None = None
    ) -> None:
        self.learnt, self._disturbance, self._visited = learnt, disturbance, visited
        self.problem, self.fit, self.data = learnt.problem, learnt.fit, learnt.data
        self._regressors = learnt.problem.regressors

    def __len__(self) -> int:
        """The number of transitions learnt from."""
        return len(self.learnt)

    def __reduce__(self) -> tuple[Any, ...]:
        return Model, (self.learnt, self._disturbance, self._visited)  # the rest is cached

    def __repr__(self) -> str:
        parts = [
            f"transitions={len(self)}",
            f"states={self.problem.output_dim}",
            f"inputs={self.problem.input_dim}",
            self.learnt.learner.settings.gp_text,
            f"estimated_error={self.estimated_error:.3g}",
            f"noise_std=[{', '.join(f'{std:.3g}' for std in self.noise_std)}]",
        ]
        if self.sensor_std.any():
            parts.append(f"sensor_std=[{', '.join(f'{std:.3g}' for std in self.sensor_std)}]")
        if self._regressors.span:
            parts.append(f"lags={self.problem.lags}, delay={self.problem.delay}")
        if self.every > 1:
            parts.append(f"every={self.every}")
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
        size = points.shape[-1] - self.problem.input_dim
        mean, std = tensors.predict(self.dynamics, whole_points(self.problem, points))
        return mean[..., :size], std[..., :size]

    @single_thread()
    def state_after(self, readings: Any, inputs: Any) -> Array:
        """The model's state after `readings`, (k + 1, outputs), with `inputs` between them.

        It begins with the present outputs. Where readings are noisy or missing it is filtered, and
        gains from up to 40 readings more than the lags and the delay need.
        """
        readings, inputs = self._as_stretch(readings, inputs)
        if (lacking := self._regressors.span - len(inputs)) > 0 and self.problem.hides_past:
            readings, inputs = self._after_a_rest(readings, inputs, lacking)
        elif lacking > 0:
            raise LocalTorchError(
                f"lags={self.problem.lags} and delay={self.problem.delay} need at least "
                f"{self._regressors.span + 1} readings, got {len(readings)}"
            )
        begins = np.arange(len(readings)) == 0
        readings[stale_readings(readings, begins, self.learnt.holds)] = np.nan
        return filtered(self.dynamics, np.c_[readings[:-1], inputs], readings[-1]).state

    def _as_stretch(self, readings: Any, inputs: Any) -> tuple[Array, Array]:
        readings = self.problem.as_readings("readings", readings)
        if np.size(inputs) == 0:
            inputs = np.empty((0, self.problem.input_dim))
        inputs = as_rows("inputs", inputs, self.problem.input_dim)
        if len(readings) != len(inputs) + 1:
            raise LocalTorchError(
                f"there must be one reading more than inputs, got {len(readings)} and {len(inputs)}"
            )
        return readings, inputs

    def _after_a_rest(self, readings: Array, inputs: Array, steps: int) -> tuple[Array, Array]:
        outputs, middle = np.split(self.problem.region.centre, [self.problem.output_dim])
        first = torch.tensor(np.where(np.isnan(readings[0]), outputs, readings[0]))
        applied = torch.tensor(inputs[0] if len(inputs) else middle)
        held = tensors.resting_input(self.dynamics, first, applied, is_tracked=False)
        return np.r_[readings[[0] * steps], readings], np.r_[[held.numpy()] * steps, inputs]

    def linearize(self, x: Any, u: Any) -> tuple[Tensor, Tensor]:
        """A (..., states, states) and B (..., states, inputs): the Jacobians of the mean."""
        points = as_points(self.problem, x, u)
        size = points.shape[-1] - self.problem.input_dim
        jacobian = tensors.jacobian if size == self._regressors.size else tensors.jacobian_at_rest
        slopes = jacobian(self.dynamics, points, holds_tracked([x, u]))
        return slopes[..., :size], slopes[..., size:]

    def rollout(self, x: Any, inputs: Any) -> tuple[Tensor, Tensor]:
        """The distribution of the state after each of `inputs`, (steps, inputs), from `x`.

        Returns means (steps, states) and covariances (steps, states, states), which include the
        process noise and are differentiable.
        """
        state, plan = as_tensor("x", x), as_tensor("inputs", inputs)
        states, width = state_size(self.problem, state), self.problem.input_dim
        # Stand-ins of the same shape, since a tracked tensor has no values to check.
        state = state.reshape(as_vector("x", np.zeros(state.shape), states).shape)
        plan = plan.reshape(as_rows("inputs", np.zeros(plan.shape), width).shape)
        if not len(plan):
            return state.new_zeros(0, states), state.new_zeros(0, states, states)
        is_tracked = holds_tracked([x, inputs])
        if states < self._regressors.size:
            held = tensors.resting_input(self.dynamics, state, plan[0], is_tracked)
            state = self._regressors.at_rest(torch.cat([state, held]))[: self._regressors.size]
        means, covariances = tensors.rollout(self.dynamics, state, plan, is_tracked)
        return means[:, :states], covariances[:, :states, :states]

    @single_thread()
    def holding_input(self, x: Any, disturbance: Any = None) -> Array:
        """The input under which the outputs stay at `x`. For one with levels, its mean over time.

        Raises LocalTorchError where the model is sure that no input within the limits does.
        """
        return holding_input(self.dynamics, x, disturbance)

    @single_thread()
    def step_response(self, x: Any, u: Any, steps: int) -> tuple[Tensor, Tensor]:
        """How the outputs change after a unit step in each input, in the linearisation at x and u.

        Returns the mean and its deviation after each step, both (steps, outputs, inputs), without
        noise. Under lags, `x` may be the outputs at rest.
        """
        response = Response.at(self.dynamics.halting, operating_point(self.problem, x, u))
        mean, std = response.to_steps(whole("steps", steps, 1, _LONGEST_RESPONSE))
        return torch.tensor(mean), torch.tensor(std)

    @single_thread()
    def process_model(self, x: Any, u: Any) -> list[list[ProcessModel]]:
        """[output][input]: gain, time constants and dead time near `x` and `u`, in steps."""
        found = process_models_at(self.learnt, operating_point(self.problem, x, u))
        return [[one.in_periods(self.every) for one in row] for row in found]

    @single_thread()
    def to_pid(
        self,
        x: Any = None,
        output: int | str = 0,
        input: int | str = 0,
        robustness: float = 1.6,
        derivative: bool = True,
        valve_noise: float = VALVE_NOISE,
    ) -> PID:
        """The PID with the least error after a load step, and a peak sensitivity of `robustness`.

        That bound holds at the outputs `x`, or else over the region. The loops of the best pairing
        are tuned to work together, so call it for each. Any other pair is tuned to work alone.
        """
        design, pair = Design.of(self.learnt, self.every, x), self.problem.pair((output, input))
        pairs = design.pairs if pair in design.pairs else [pair]
        if len(pairs) < len(design.pairs):
            warnings.warn(
                f"this PID is tuned for the other inputs in manual; to close all loops, control "
                f"{pairs_text(self.problem, design.pairs)}",
                RiskWarning,
                stacklevel=3,
            )
        tuning = design.tuned(pairs, robustness, derivative, valve_noise)
        return tuning.loops(tuning.gains, self.problem.output_dim)[pairs.index(pair)]

    def to_control(self, x: Any, u: Any, dt: float) -> Any:
        """The linearisation at `x` and `u` as a python-control `StateSpace` with the period `dt`.

        Its signals are deviations from that point. Under lags, `x` may be the outputs at rest.
        """
        return state_space(self.dynamics.halting, x, u, dt)

    def summary(self) -> str:
        """Prints, and returns, a verdict on the model in words, with its errors and findings."""
        print(text := Printed(Verdict.of(self.learnt, self.every).text(self.period)))
        return text

    def to_botorch(self) -> BotorchView:
        """A BoTorch model over points (..., q, states + inputs), with one output per state.

        Its posterior is joint over the q points, and has the means and deviations of `predict`.
        """
        return BotorchView(self.dynamics, range(self.problem.output_dim))

    @cached_property
    @single_thread()
    def estimated_error(self) -> float:
        """The RMSE over the region that the model expects of itself."""
        variance = variance_over_region(self.learnt)[1]
        return float(np.sqrt(expected_squares(self.learnt, variance).mean()))

    @property
    def lags(self) -> int:
        """How many readings and inputs it sees, whether found or given."""
        return self._regressors.lags

    @property
    def delay(self) -> Array:
        """(outputs, inputs): how many steps late each input acts on each output."""
        return self._regressors.delays.copy()

    @property
    def reference(self) -> Array:
        """The points that stand for the region in an acquisition."""
        return self.learnt.reference

    @property
    def sensor_std(self) -> Array:
        """The sensor noise per output, learnt or given; zeros while the sensors count as exact."""
        return self.dynamics.sensor_std.copy()

    @property
    def noise_std(self) -> Array:
        """The process noise per state, learnt or given."""
        return self.dynamics.noise_std

    @property
    def prior_parameters(self) -> dict[str, Tensor]:
        """Under `learn_prior`, the values learnt, by their names in the Module."""
        physics, values = self.learnt.learner.fitter.physics, self.fit.prior_values
        return {} if physics is None or values is None else physics.named(values)

    @property
    def prior_parameter_std(self) -> dict[str, Tensor]:
        """Their standard deviations."""
        physics, spread = self.learnt.learner.fitter.physics, self.posterior.spread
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
        return [gp.eval() for gp in self.learnt.gps()]

    @property
    def target_scale(self) -> Array:
        return self.fit.target_scale.copy()

    # The rest serves strategies and acquisitions.

    @cached_property
    def dynamics(self) -> Dynamics:
        return self.learnt.dynamics.plus(self._disturbance)

    @property
    def posterior(self) -> Posterior:
        return self.dynamics.posterior

    def step(self, points: Array) -> Array:
        return self.dynamics.halting.step(points)

    @cached_property
    def joint(self) -> JointCovariance:
        """Covariances with the reference points. Steps that hit a stop count as visited."""
        posterior, data = self.posterior, self.data
        if (stops := posterior.extrapolation.proven_stops) is not None:
            hit = stops.touched_by(data.next_states) & (data.steps >= self.fit.first)
            posterior = posterior.visited(data.points[hit][-_MOST_VISITED:])
        if self._visited is not None and (is_finite := np.isfinite(self._visited).all(1)).any():
            posterior = posterior.visited(self._visited[is_finite][-_MOST_VISITED:])
        return JointCovariance(posterior, self.reference)

    def updated(self, data: Data, *, refit_once: bool = False) -> "Model":
        """See `Learnt.updated`."""
        learnt = self.learnt.updated(data, refit_once=refit_once)
        return self if learnt is self.learnt else Model(learnt)
