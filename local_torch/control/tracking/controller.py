"""The optimal control problem of following a reference.

With the outputs y and the inputs u in half widths of the region, over a horizon of N steps:

    stage      sum_(0 < t < N) weights (y_t - r_t)**2 + _EFFORT sum_(t < N) (u_t - u_s)**2
    move       sum_(t < N) move_weights huber(u_t - u_(t-1))
    terminal   the cost-to-go from (x_N, u_(N-1)) to the steady-state target (y_s, u_s)

The cost-to-go is that of the LQR with the same stage cost and squared moves. For an output with a
zone, the stage counts the distance from that, and the cost-to-go nothing. With zones, targets or
prices there is no effort either, so that nothing but a setpoint or a zone moves an input; `economy`
then sees to the targets and prices.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from local_torch.checks import Array
from local_torch.control.costs import Objective, Terminal, Zone, input_units, squares_with_moves
from local_torch.control.feedback import Feedback, cost_to_go
from local_torch.control.forecast import filled
from local_torch.control.mpc import Situation
from local_torch.control.ocp import CUSHION, ControlProblem
from local_torch.control.policies import SetpointFeedback
from local_torch.control.tracking.economy import economy
from local_torch.control.tracking.horizon import has_preview, horizon_for
from local_torch.control.tracking.receding import replanned
from local_torch.control.tracking.rti import SMALL_STEP, RealTimeIteration, Trajectory
from local_torch.dynamics.operating_point import OperatingPoint
from local_torch.problem.bounds import Bounds, beyond
from local_torch.problem.goal import Goal, nearest_in, on_turn_of
from local_torch.problem.projection import Projection
from local_torch.problem.schedules import after, from_step
from local_torch.settings import MAX_HORIZON

_EFFORT = 1e-4  # it only decides among inputs that do equally well
_TERMINAL_STEPS = 256
_NEAR = 3.0  # the cost-to-go below which a linear controller would do
_NEAR_A_ZONE = 0.3  # and the distance from a zone, in half widths of the region
_LOOSE = 1e-3  # at the target, the weight of an output with a zone beside one with a setpoint
_BACK_OFF = 2.0  # deviations of the noise, by which a price or a target stays off a zone's edge
_REDESIGN = 0.05  # the relative change of the model at the target that brings a new terminal cost


class TrackingStep:
    """The plan aims no further than `reach`, (2, quantities): see the governor."""

    def __init__(self, situation: Situation, goal: Goal, reach: Array | None = None) -> None:
        self._situation, self._goal, self._reach = situation, goal, reach
        self._problem = problem = situation.problem
        self._dynamics = dynamics = situation.predictor.dynamics
        self._reading = situation.predictor.state[: problem.output_dim]
        last: dict[str, Any] = next((s for s in situation.solver_states if "design" in s), {})
        self._last, self._is_pulled = last, not (goal.has_zones or goal.has_economy)
        self._has_preview = has_preview(situation, goal.zone, goal.targets, goal.prices)
        ahead = self._horizon(last["design"]["horizon"] if last else situation.horizon)
        self._zone = self._coming(ahead)
        self._is_set = np.equal(*self._zone[-1])
        self._setpoint = nearest_in(self._zone[-1], self._reading, problem.angles)
        is_free = np.concatenate([np.ones(problem.output_dim, dtype=bool), problem.adjustable])
        weights = goal.weights * np.where(self._is_set | ~self._is_set.any(), 1, _LOOSE)
        parts = self._guess(ahead), is_free, self._setpoint, weights, SMALL_STEP
        self.target = OperatingPoint.near(dynamics, *parts, self._bounds_at(ahead))
        # The weights in the user's units.
        per_input = problem.adjustable / input_units(dynamics) ** 2
        self._outputs = goal.weights / dynamics.scale[: problem.output_dim] ** 2
        self._effort = _EFFORT * per_input * self._is_pulled
        self._moves = (goal.move_weights + _EFFORT * (not self._is_pulled)) * per_input
        is_same = last and self._is_like(last["design"])
        self._design = last["design"] if is_same else self._designed()

    @property
    def is_near(self) -> bool:
        previous, point = self._situation.previous_input, self.target.point
        state = self._situation.predictor.state
        now = np.concatenate([state, point[len(state) :] if previous is None else previous])
        off = self._problem.regressors.difference(now, point)
        outside = (
            np.abs(self._setpoint - self._reading) / self._dynamics.scale[: len(self._reading)]
        )
        is_far = (outside[~self._is_set] > _NEAR_A_ZONE).any()
        return bool(off @ self._design["to_go"] @ off < _NEAR and not is_far)

    def cost(self, horizon: int) -> Objective:
        problem, (low, high) = self._problem, self._over(horizon).swapaxes(0, 1)
        aims = self.target.steady[None].repeat(horizon, 0)
        aims[:, : problem.output_dim] = np.where(low == high, low, np.nan)
        aims[-1, : problem.output_dim] = np.nan  # the cost-to-go counts that
        weights = np.concatenate([self._outputs, self._effort])
        terms = [
            squares_with_moves(self._situation.predictor, aims, weights, self._moves),
            Terminal(problem.regressors, self.target.point, self._design["to_go"]),
        ]
        if not self._goal.has_zones:
            return Objective(problem.regressors, terms)
        ends = np.where(low < high, [low, high], [[[-np.inf]], [[np.inf]]])
        return Objective(problem.regressors, terms, Zone(ends, self._outputs))

    def solved(self) -> tuple[Trajectory, dict[str, Any], bool]:
        """As `replanned`."""
        situation, horizon = self._situation, self._horizon(self._design["horizon"])
        open_steps = situation.length + self._design["reaction"]
        task = replace(situation.control_problem, horizon=horizon, open_steps=open_steps)
        parts = task, self.cost(horizon), self.target.point, self.is_near
        best, carried, is_provisional = replanned(situation, *parts)
        own = {"design": self._design, "steady": self.target.steady, "margins": best.margins}
        if self._goal.has_economy:
            best = self._economical(task, best)
            own["economical"] = {"inputs": best.inputs, "outputs": best.outputs}
        return best, carried | own, is_provisional

    def _economical(self, task: ControlProblem, first: Trajectory) -> Trajectory:
        situation, last = self._situation, self._last.get("economical")
        start, paths = (first.inputs, first.outputs), [first.outputs]
        if last is not None:
            since = max(situation.step - self._last["step"], 0)
            start = from_step(last["inputs"], since, task.horizon), after(last["outputs"], since)
        if last is not None and self._goal.has_zones:
            means = self._dynamics.mean_paths(
                task.predictor.state, filled(self._problem, start[0], task.predictor.forecast)[None]
            )
            paths.append(means[0, 1:, : self._problem.output_dim])
        cost = economy(
            situation, self._goal, self._over(task.horizon), np.array(paths), self._moves
        )
        found = RealTimeIteration(task, cost).improved(*start, situation.answer_by)
        is_as_safe = found.shortfall <= first.shortfall + CUSHION**2
        return found if is_as_safe and np.isfinite(found.cost) else first

    def feedback(self) -> SetpointFeedback:
        """An LQR that follows the reference and the disturbance estimate by itself."""
        dynamics, (by_disturbance, by_setpoint) = self._dynamics, self.target.sensitivities()
        rows = min(max(len(self._goal.zone) - self._situation.step - 1, 1), 100 * MAX_HORIZON)
        coming = nearest_in(self._coming(rows), self._reading, self._problem.angles)
        changes = np.nan_to_num(self._problem.difference(coming, self._setpoint))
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
        q = np.r_[regressors.padded(self._outputs * self._is_set), self._effort]
        to_go = cost_to_go(a, b, np.diag(q * scale**2), _TERMINAL_STEPS) / np.outer(scale, scale)
        horizon, reaction = horizon_for(self._problem, slopes, self._has_preview)
        design = {"slopes": slopes, "to_go": to_go, "horizon": horizon, "reaction": reaction}
        return design | {"premises": self._premises}

    @property
    def _premises(self) -> list[bool]:
        return [self._has_preview, *self._is_set.tolist()]

    def _is_like(self, design: dict[str, Any]) -> bool:
        if design.get("premises") != self._premises:
            return False
        scale, designed = self._dynamics.posterior.features.scale, design["slopes"]
        sizes = np.abs(designed - np.eye(*designed.shape)) / scale[: len(designed), None]
        changes = np.abs(self.target.slopes - designed) / scale[: len(designed), None]
        return not (changes.max(0) > _REDESIGN * sizes.max(0) + 1e-3 / scale).any()

    def _horizon(self, designed: int) -> int:
        return max(self._situation.settings.horizon or designed, self._situation.length)

    def _over(self, horizon: int) -> Array:
        return self._zone if len(self._zone) == horizon else self._coming(horizon)

    def _coming(self, steps: int) -> Array:
        """The goal's zone, kept as far from the limits as the last plan had to keep."""
        problem, outputs = self._problem, self._problem.output_dim
        coming = from_step(self._goal.zone, self._situation.step + 1, steps)
        if self._goal.has_zones and self._goal.has_economy:
            noise = np.hypot(self._dynamics.noise_std, self._dynamics.sensor_std)
            room = CUSHION * self._dynamics.scale[:outputs] + _BACK_OFF * noise
            coming = coming + np.minimum(room, np.diff(coming, axis=1) / 4) * [[1], [-1]]
        if problem.is_limited:
            bounds = problem.output_bounds
            low, high = bounds.ends_along(self._situation.predictor.elapsed, steps)[
                :, :, None, :outputs
            ]
            margins = self._last.get("margins")
            margins = np.fmin(0 if margins is None else margins[:outputs], (high - low) / 2)
            coming = self._governed(self._near_limits(coming))
            coming = np.minimum(np.maximum(coming, low + margins), high - margins)
        return on_turn_of(self._reading, coming, problem.angles) if self._goal.has_zones else coming

    def _near_limits(self, zone: Array) -> Array:
        """With both sides of an angle's band on the same turn."""
        if not self._problem.angles:
            return zone
        middle = np.where(np.isfinite(zone).all(1), zone.mean(1), 0)[:, None]
        return zone + (self._problem.near_limits(middle) - middle)

    def _governed(self, zone: Array) -> Array:
        problem, outputs, previous = (
            self._problem,
            self._problem.output_dim,
            self._situation.previous_input,
        )
        if self._reach is None:
            return zone
        bounds, governed = problem.output_bounds, zone.clip(*self._reach[:, :outputs])
        # A zone is only ever widened, towards the plant: to narrow it would ask for a move.
        if self._goal.has_zones:
            ends = np.minimum(zone, governed)[:, 0], np.maximum(zone, governed)[:, 1]
            governed = np.where(zone[:, :1] < zone[:, 1:], np.stack(ends, 1), governed)
        zone = governed
        if len(bounds) == outputs or previous is None:
            return zone
        is_set = zone[:, 0] == zone[:, 1]
        aims = np.where(is_set, zone[:, 0], self._reading)
        rows = np.concatenate([aims, previous[None].repeat(len(zone), 0)], axis=1)
        if not beyond(bounds.at(rows), self._reach).any():
            return zone
        box = np.where(
            np.pad(is_set, [(0, 0), (0, len(previous))]), [[[-np.inf]], [[np.inf]]], rows
        )
        rows = Projection(bounds, problem.levels, problem.units).nearest(
            rows, box, self._reach[:, None]
        )
        return np.where(is_set[:, None], rows[:, None, :outputs], zone)

    def _bounds_at(self, ahead: int) -> Bounds | None:
        """Those of the operating point, if the limits alone do not keep it feasible."""
        if not self._problem.constraints:
            return None
        bounds, margins = self._problem.bounds, self._last.get("margins")
        low, high = bounds.ends_at(self._situation.predictor.elapsed + ahead)
        kept = np.zeros(len(bounds))
        if margins is not None:
            kept[bounds.has_outputs] = margins[: bounds.has_outputs.sum()]
        kept = np.fmin(kept, (high - low) / 2)
        return bounds.within(np.array([low + kept, high - kept]))

    def _guess(self, ahead: int) -> Array:
        problem, predictor, outputs = self._problem, self._situation.predictor, len(self._setpoint)
        if (guess := self._last.get("steady")) is None:
            wanted = np.where(np.isnan(self._setpoint), self._reading, self._setpoint)
            guess = np.r_[wanted, problem.middle_input]
        guess = guess.copy()
        if not self._is_pulled and predictor.previous_input is not None:
            guess[outputs:] = predictor.previous_input
        if (forecast := predictor.forecast) is not None:
            guess[outputs:][~problem.settable] = from_step(forecast, ahead - 1, 1)[0]
        return guess
