"""The optimal control problem of following a reference.

With the outputs y and the inputs u in half widths of the region, over a horizon of N steps:

    stages     sum_(t < N) weights (y_(t+1) - r_(t+1))**2 + _EFFORT (u_t - u_s)**2
    moves      sum_(t < N) move_weights huber(u_t - u_(t-1))
    end        the cost-to-go from (x_N, u_(N-1)) to the steady-state target (y_s, u_s)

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
        self._problem, self._dynamics = problem, dynamics = (
            situation.problem,
            situation.predictor.dynamics,
        )
        self._last = last = next((s for s in situation.solver_states if "design" in s), {})
        ahead = self._horizon(last["design"]["horizon"] if last else situation.horizon)
        self._setpoint = self._coming(ahead, 1)[0]
        is_free = np.concatenate([np.ones(len(weights), dtype=bool), problem.adjustable])
        self.target = OperatingPoint.near(
            dynamics, self._guess(ahead), is_free, self._setpoint, weights, SMALL_STEP
        )
        # The weights in the user's units.
        of_outputs, of_inputs = np.split(dynamics.scale[: len(is_free)], [len(weights)])
        self._units = np.maximum(of_inputs, problem.levels.gaps / _LARGE_MOVE)
        per_input = problem.adjustable / self._units**2
        self._stage = np.concatenate([weights / of_outputs**2, _EFFORT * per_input])
        self._moves = move_weights * per_input
        self._design = (
            last["design"] if last and self._is_like(last["design"]) else self._designed()
        )

    @property
    def is_near(self) -> bool:
        previous, point = self._situation.previous_input, self.target.point
        state = self._situation.predictor.state
        now = np.concatenate([state, point[len(state) :] if previous is None else previous])
        off = self._problem.regressors.difference(now, point)
        return bool(off @ self._design["terminal"] @ off + self._final @ off**2 < _NEAR)

    def cost(self, horizon: int) -> Objective:
        problem, previous = self._problem, self._situation.previous_input
        aims, moves = np.tile(self.target.steady, (horizon, 1)), np.tile(self._moves, (horizon, 1))
        aims[:, : problem.output_dim], before = self._coming(1, horizon), np.zeros_like(moves)
        if previous is None:
            moves[0] = 0
        else:
            before[0] = previous
        terms = [
            Squares("stages", finite(aims), self._stage * ~np.isnan(aims), problem.angles),
            Squares("moves", before, moves, linear_beyond=_LARGE_MOVE * self._units),
            Terminal(problem.regressors, self.target.point, self._design["terminal"]),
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
        changes = np.nan_to_num(self._problem.difference(self._coming(1, rows), self._setpoint))
        targets = self.target.steady + changes @ by_setpoint.T
        if dynamics.prior.offset is not None:
            targets -= by_disturbance @ dynamics.prior.offset
        gain = Feedback.at(dynamics, self.target.point).gain
        return SetpointFeedback(self._problem, targets, by_disturbance, gain)

    @property
    def _final(self) -> Array:
        """(width,): the stage's weights at the target."""
        outputs, inputs = np.split(self._stage, [len(self._setpoint)])
        outputs = self._problem.regressors.padded(outputs * ~np.isnan(self._setpoint))
        return np.concatenate([outputs, inputs])

    def _designed(self) -> dict[str, Any]:
        """What follows from the model's Jacobian at the target, for the state `(x, u_(t-1))`."""
        regressors, scale = self._problem.regressors, self._dynamics.posterior.features.scale
        size, slopes, final = regressors.size, self.target.slopes, self._final
        a = np.r_[regressors.following_slopes(slopes), np.eye(len(scale))[size:]]
        a, moves = a * scale / scale[:, None], (self._moves + final[size:]) * scale[size:] ** 2
        b = a[:, size:] / np.sqrt(np.where(moves > 0, moves, np.inf))
        whole = (
            cost_to_go(a, b, np.diag(final * scale**2), _TERMINAL_STEPS) / scale / scale[:, None]
        )
        horizon, reaction = horizon_for(self._problem, slopes)
        terminal = whole - np.diag(final)  # the last stage has counted that
        return {"slopes": slopes, "terminal": terminal, "horizon": horizon, "reaction": reaction}

    def _is_like(self, design: dict[str, Any]) -> bool:
        scale, designed = self._dynamics.posterior.features.scale, design["slopes"]
        sizes = np.abs(designed - np.eye(*designed.shape)) / scale[: len(designed), None]
        changes = np.abs(self.target.slopes - designed) / scale[: len(designed), None]
        return not (changes.max(0) > _REDESIGN * sizes.max(0) + 1e-3 / scale).any()

    def _horizon(self, designed: int) -> int:
        return max(self._situation.settings.horizon or designed, self._situation.length)

    def _coming(self, first: int, steps: int) -> Array:
        """The reference, kept as far from the limits as the last plan had to keep."""
        coming = from_step(self._reference, self._situation.step + first, steps)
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
