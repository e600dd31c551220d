"""The optimal control problem of following a reference.

With the outputs y and the inputs u in half widths of the region, over a horizon of N steps:

    stage      sum_(0 < t < N) weights (y_t - r_t)**2 + _EFFORT sum_(t < N) (u_t - u_s)**2
    move       sum_(t < N) move_weights huber(u_t - u_(t-1))
    terminal   the cost-to-go from (x_N, u_(N-1)) to the steady-state target (y_s, u_s)

The cost-to-go is that of the LQR with the same stage cost and squared moves. With the Huber loss,
the weight that keeps the inputs calm at rest does not hold back the few large moves of a step.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from local_torch.checks import Array, finite
from local_torch.control.costs import Objective, Squares, Terminal
from local_torch.control.feedback import Feedback, cost_to_go
from local_torch.control.forecast import from_step
from local_torch.control.mpc import Situation
from local_torch.control.policies import SetpointFeedback
from local_torch.control.tracking.horizon import horizon_for
from local_torch.control.tracking.receding import replanned
from local_torch.control.tracking.rti import SMALL_STEP, Trajectory
from local_torch.dynamics.operating_point import OperatingPoint
from local_torch.settings import MAX_HORIZON

_EFFORT = 1e-4  # it only decides among inputs that do equally well
_LARGE_MOVE = 0.3  # where the Huber loss turns linear; a step to the next level counts as no more
_TERMINAL_STEPS = 256
_NEAR = 3.0  # the cost-to-go below which a linear controller would do
_REDESIGN = 0.05  # the relative change of the model at the target that brings a new terminal cost


class TrackingStep:
    """`reference` has a row per step since the strategy began, and NaN where an output is free.

    The plan aims no further than `reach`, the lowest and the highest outputs.
    """

    def __init__(
        self,
        situation: Situation,
        reference: Array,
        weights: Array,
        move_weights: Array,
        reach: tuple[Array, Array] | None = None,
    ) -> None:
        self._situation, self._reference, self._reach = situation, reference, reach
        self._problem = problem = situation.problem
        self._dynamics = dynamics = situation.predictor.dynamics
        last: dict[str, Any] = next((s for s in situation.solver_states if "design" in s), {})
        self._last = last
        ahead = self._horizon(last["design"]["horizon"] if last else situation.horizon)
        self._aims = self._coming(ahead)
        self._setpoint = self._aims[-1]
        is_free = np.concatenate([np.ones(len(weights), dtype=bool), problem.adjustable])
        self.target = OperatingPoint.near(
            dynamics, self._guess(ahead), is_free, self._setpoint, weights, SMALL_STEP
        )
        # The weights in the user's units.
        scale = dynamics.scale[: len(is_free)]
        self._units = np.maximum(scale[len(weights) :], problem.levels.gaps / _LARGE_MOVE)
        per_input, self._outputs = (
            problem.adjustable / self._units**2,
            weights / scale[: len(weights)] ** 2,
        )
        self._effort, self._moves = _EFFORT * per_input, move_weights * per_input
        is_same = last and self._is_like(last["design"])
        self._design = last["design"] if is_same else self._designed()

    @property
    def is_near(self) -> bool:
        previous, point = self._situation.previous_input, self.target.point
        state = self._situation.predictor.state
        now = np.concatenate([state, point[len(state) :] if previous is None else previous])
        off = self._problem.regressors.difference(now, point)
        return bool(off @ self._design["to_go"] @ off < _NEAR)

    def cost(self, horizon: int) -> Objective:
        problem, previous = self._problem, self._situation.previous_input
        outputs, first_move = problem.output_dim, len(self.target.steady)
        aims = np.zeros((horizon, first_move + problem.input_dim))
        aims[:, :outputs] = self._aims if len(self._aims) == horizon else self._coming(horizon)
        aims[:, outputs:first_move] = self.target.steady[outputs:]
        aims[0, first_move:] = np.nan if previous is None else previous
        weights = np.concatenate([self._outputs, self._effort, self._moves]) * ~np.isnan(aims)
        weights[-1, :outputs] = 0  # the cost-to-go counts that
        linear_beyond = np.concatenate([np.full(first_move, np.inf), _LARGE_MOVE * self._units])
        terms = [
            Squares(finite(aims), weights, problem.angles, linear_beyond),
            Terminal(problem.regressors, self.target.point, self._design["to_go"]),
        ]
        return Objective(problem.regressors, terms)

    def solved(self) -> tuple[Trajectory, dict[str, Any], bool]:
        """As `replanned`."""
        situation, horizon = self._situation, self._horizon(self._design["horizon"])
        open_steps = situation.length + self._design["reaction"]
        task = replace(situation.control_problem, horizon=horizon, open_steps=open_steps)
        parts = task, self.cost(horizon), self.target.point, self.is_near
        best, carried, is_provisional = replanned(situation, *parts)
        own = {"design": self._design, "steady": self.target.steady, "margins": best.margins}
        return best, carried | own, is_provisional

    def feedback(self) -> SetpointFeedback:
        """An LQR that follows the reference and the disturbance estimate by itself."""
        dynamics, (by_disturbance, by_setpoint) = self._dynamics, self.target.sensitivities()
        rows = min(max(len(self._reference) - self._situation.step - 1, 1), 100 * MAX_HORIZON)
        changes = np.nan_to_num(self._problem.difference(self._coming(rows), self._setpoint))
        targets = self.target.steady + changes @ by_setpoint.T
        if dynamics.prior.offset is not None:
            targets -= by_disturbance @ dynamics.prior.offset
        gain = Feedback.at(dynamics, self.target.point).gain
        return SetpointFeedback(self._problem, targets, by_disturbance, gain)

    def _designed(self) -> dict[str, Any]:
        """What follows from the model's Jacobian at the target, for the state `(x, u_(t-1))`."""
        regressors, scale = self._problem.regressors, self._dynamics.posterior.features.scale
        size, slopes = regressors.size, self.target.slopes
        a = np.r_[regressors.following_slopes(slopes), np.eye(len(scale))[size:]]
        a, moves = a * scale / scale[:, None], (self._moves + self._effort) * scale[size:] ** 2
        b = a[:, size:] / np.sqrt(np.where(moves > 0, moves, np.inf))
        q = np.r_[regressors.padded(self._outputs * ~np.isnan(self._setpoint)), self._effort]
        to_go = cost_to_go(a, b, np.diag(q * scale**2), _TERMINAL_STEPS) / np.outer(scale, scale)
        horizon, reaction = horizon_for(self._problem, slopes)
        return {"slopes": slopes, "to_go": to_go, "horizon": horizon, "reaction": reaction}

    def _is_like(self, design: dict[str, Any]) -> bool:
        scale, designed = self._dynamics.posterior.features.scale, design["slopes"]
        sizes = np.abs(designed - np.eye(*designed.shape)) / scale[: len(designed), None]
        changes = np.abs(self.target.slopes - designed) / scale[: len(designed), None]
        return not (changes.max(0) > _REDESIGN * sizes.max(0) + 1e-3 / scale).any()

    def _horizon(self, designed: int) -> int:
        return max(self._situation.settings.horizon or designed, self._situation.length)

    def _coming(self, steps: int) -> Array:
        """The reference, kept as far from the limits as the last plan had to keep."""
        coming = from_step(self._reference, self._situation.step + 1, steps)
        if (limits := self._problem.limits) is None:
            return coming
        margins = self._last.get("margins")
        margins = np.fmin(0 if margins is None else margins, (limits.high - limits.low) / 2)
        coming = self._problem.near_limits(coming)
        if self._reach is not None:
            coming = coming.clip(*self._reach)
        return np.minimum(np.maximum(coming, limits.low + margins), limits.high - margins)

    def _guess(self, ahead: int) -> Array:
        problem, predictor, outputs = self._problem, self._situation.predictor, len(self._setpoint)
        if (guess := self._last.get("steady")) is None:
            wanted = np.where(np.isnan(self._setpoint), predictor.state[:outputs], self._setpoint)
            guess = np.r_[wanted, problem.reachable_region.centre[outputs:]]
        guess = guess.copy()
        if (forecast := predictor.forecast) is not None:
            guess[outputs:][~problem.settable] = from_step(forecast, ahead - 1, 1)[0]
        return guess
