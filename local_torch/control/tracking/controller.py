"""One step of the tracking MPC: the target, the real-time iteration, and at times a wide search."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from local_torch.checks import Array
from local_torch.control.feedback import Feedback
from local_torch.control.forecast import from_step
from local_torch.control.mpc import Situation
from local_torch.control.policies import SetpointFeedback
from local_torch.control.tracking.cost import TrackingCost, Weights, terminal_weights
from local_torch.control.tracking.horizon import horizon_for
from local_torch.control.tracking.rti import RealTimeIteration, Trajectory, best_of
from local_torch.dynamics.operating_point import OperatingPoint
from local_torch.errors import LocalTorchError
from local_torch.settings import MAX_HORIZON

_NEAR = 3.0  # the cost-to-go below which the nearest optimum is taken for the best
_REDESIGN = 0.05  # the relative change of the model at the target that brings a new terminal cost
_SEARCHED_STEPS, _FLOOR = 30, 1e-4  # so small a cost is as good as none
_LONGEST_PAUSE, _BETTER = 64, 0.99  # between searches that find nothing better by this factor


@dataclass(frozen=True)
class Carried:
    """What one plan leaves for the next. A checkpoint holds its fields."""

    step: int  # as in `Situation`
    inputs: Array  # of the trajectory
    outputs: Array
    steady: Array  # the target
    slopes: Array  # the Jacobian that the next three were designed for
    terminal: Array
    horizon: int
    reaction: int
    margins: Array | None = None
    next_search: int = 0  # a step
    pause: int = 1


class TrackingStep:
    """`reference` has a row per step since the strategy began, and NaN where an output is free.

    The plan aims no further than `reach`, the lowest and the highest outputs.
    """

    def __init__(
        self,
        situation: Situation,
        carried: list[Carried],
        reference: Array,
        weights: Array,
        move_weights: Array,
        reach: tuple[Array, Array] | None = None,
    ) -> None:
        self._reach = reach
        self._situation, self._carried, self._reference = situation, carried, reference
        self._predictor, self._problem = situation.predictor, situation.problem
        self._dynamics = dynamics = situation.predictor.dynamics
        last = carried[0] if carried else None
        self._margins = None if last is None else last.margins
        ahead = self._horizon(situation.horizon if last is None else last.horizon)
        self._setpoint = self._coming(ahead, 1)[0]
        is_free = np.r_[[True] * len(weights), self._problem.adjustable]
        self.target = OperatingPoint.near(
            dynamics, self._guess(last, ahead), is_free, self._setpoint, weights, 0.05
        )
        scaled = Weights.of(dynamics, weights, move_weights)
        if last is None or self._has_changed(last.slopes):
            slopes, nothing = self.target.slopes, np.empty((0, 0))
            final = replace(scaled, outputs=scaled.outputs * (self._setpoint == self._setpoint))
            design = (
                slopes,
                terminal_weights(dynamics, slopes, final),
                *horizon_for(self._problem, slopes),
            )
            last = Carried(situation.step, nothing, nothing, self.target.steady, *design)
        self._last, regressors = last, self._problem.regressors
        self.cost = TrackingCost(
            regressors,
            scaled,
            self._coming(1, self._horizon(last.horizon)),
            situation.previous_input,
            self.target.steady[regressors.quantity],
            last.terminal,
        )
        self._open_steps = situation.length + last.reaction
        self._iteration = RealTimeIteration(
            self._predictor, self.cost, situation.settings.safety, self._open_steps
        )

    @property
    def is_near(self) -> bool:
        """Whether the plant is so near its target that a linear controller would do."""
        point = np.concatenate([self._predictor.state, self._last_input])
        return self.cost.to_go(point) < _NEAR

    def solved(self) -> tuple[Trajectory, Carried, bool]:
        """With what to carry on, and whether there was no time for a search that is due."""
        situation, last = self._situation, self._last
        found = [self._iteration.improved(start, situation.answer_by) for start in self._starts()]
        best, is_hurried = best_of(*found), situation.answer_by is not None
        next_search, pause = max([(c.next_search, c.pause) for c in self._carried], default=(0, 1))
        is_due = situation.step >= next_search and not (best.is_settled and self.is_near)
        is_due |= not np.isfinite(best.cost)
        if is_due and not is_hurried:
            best = best_of(best, *self._searched(best))
        if best.shortfall < found[0].shortfall or best.cost < _BETTER * found[0].cost:
            next_search, pause = situation.step + 1, 1
        elif is_due and not is_hurried:
            next_search, pause = situation.step + pause, min(2 * pause, _LONGEST_PAUSE)
        if not np.isfinite(best.inputs).all():
            raise LocalTorchError(f"no plan from x = {situation.state.tolist()} has a finite cost")
        design = last.slopes, last.terminal, last.horizon, last.reaction
        path = situation.step, best.inputs, best.outputs, self.target.steady
        carried = Carried(*path, *design, best.margins, next_search, pause)
        return best, carried, is_due and is_hurried

    def feedback(self) -> SetpointFeedback:
        """An LQR that follows the reference and the disturbance estimate by itself."""
        dynamics, steady = self._dynamics, self.target.steady
        by_disturbance, by_setpoint = self.target.sensitivities()
        rows = min(max(len(self._reference) - self._situation.step - 1, 1), 100 * MAX_HORIZON)
        changes = np.nan_to_num(self._problem.difference(self._coming(1, rows), self._setpoint))
        targets = steady + changes @ by_setpoint.T
        if dynamics.prior.offset is not None:
            targets -= by_disturbance @ dynamics.prior.offset
        gain = Feedback.at(dynamics, self.cost.target).gain
        return SetpointFeedback(self._problem, targets, by_disturbance, gain)

    @property
    def _last_input(self) -> Array:
        previous = self._situation.previous_input
        return self.target.steady[self._problem.output_dim :] if previous is None else previous

    def _horizon(self, designed: int) -> int:
        return max(self._situation.settings.horizon or designed, self._situation.length)

    def _coming(self, first: int, steps: int) -> Array:
        """The reference, kept as far from the limits as the last plan had to keep."""
        coming = from_step(self._reference, self._situation.step + first, steps)
        if (limits := self._problem.limits) is None:
            return coming
        margins = 0 if self._margins is None else self._margins
        margins = np.fmin(margins, (limits.high - limits.low) / 2)
        coming = self._problem.near_limits(coming)
        if self._reach is not None:
            coming = coming.clip(*self._reach)
        return np.minimum(np.maximum(coming, limits.low + margins), limits.high - margins)

    def _guess(self, last: Carried | None, ahead: int) -> Array:
        problem, outputs = self._problem, self._problem.output_dim
        if last is None:
            guess = np.r_[
                self._predictor.state[:outputs], problem.reachable_region.centre[outputs:]
            ]
            guess[:outputs] = np.where(np.isnan(self._setpoint), guess[:outputs], self._setpoint)
        else:
            guess = last.steady.copy()
        if (forecast := self._predictor.forecast) is not None:
            guess[outputs:][~problem.settable] = from_step(forecast, ahead - 1, 1)[0]
        return guess

    def _has_changed(self, designed: Array) -> bool:
        scale, slopes = self._dynamics.posterior.features.scale, self.target.slopes
        sizes = np.abs(designed - np.eye(*designed.shape)) / scale[: len(designed), None]
        changes = np.abs(slopes - designed) / scale[: len(designed), None]
        return bool((changes.max(0) > _REDESIGN * sizes.max(0) + 1e-3 / scale).any())

    def _starts(self) -> list[Trajectory]:
        situation, start = self._situation, self._iteration.start
        if self._carried:
            return [
                start(c.inputs, c.outputs, max(situation.step - c.step, 0)) for c in self._carried
            ]
        rest = situation.warm_start
        return [start(self._last_input[None] if rest is None or not len(rest) else rest)]

    def _searched(self, known: Trajectory) -> tuple[Trajectory, ...]:
        """What the multi-start MPC finds; and the iteration from that, and from the target."""
        situation, horizon, target = self._situation, len(known.inputs), self.cost.target
        steps, lqr = min(horizon, _SEARCHED_STEPS), Feedback.at(self._dynamics, target, False)
        wide = replace(
            situation,
            horizon=steps + 1,
            warm_start=known.inputs,
            corrected_from=self._open_steps,
            feedback=lqr if self.is_near else situation.feedback,
        )
        # The logarithm gives the cost the size that the penalty on the limits expects.
        plan = wide.whole.solve(
            lambda points: torch.log(self.cost.of_points(points) + _FLOOR)
        ).inputs

        def then_lqr(step: int, states: Array) -> Array:
            if step < steps:
                return plan[None, step]
            return lqr.inputs + np.nan_to_num(lqr.push(self._dynamics, states))

        raw = self._iteration.simulated(self._predictor.paths(then_lqr, horizon)[1][0])
        outputs, inputs = np.split(self.target.steady[None], [self._problem.output_dim], axis=1)
        starts = map(self._iteration.start, [raw.inputs, inputs], [raw.outputs, outputs])
        return raw, *map(self._iteration.improved, starts)
