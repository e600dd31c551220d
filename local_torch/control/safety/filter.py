"""The predictive safety filter. It turns a plan into a policy, and every input passes it.

A plan is checked under the likelier estimate, when it is made. While a sensor is in doubt, each
input is also checked as it is applied: under every explanation of the readings, a recovery
controller must keep the limits from where that input leaves the plant. If it would not, the input
is moved towards that controller's until it does. The same holds for each input of a policy that
stands in for a late plan.
"""

from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from local_torch.checks import Array
from local_torch.control.backup import BackupController, Controller, Lqr
from local_torch.control.feedback import held_to
from local_torch.control.forecast import Outlook, filled
from local_torch.control.memory import BackupWithMemory
from local_torch.control.policies import BackupOffset, OpenLoop, PathFeedback, Policy
from local_torch.control.prediction import Prediction, Predictor
from local_torch.control.safety.chance import ChanceConstraint, ConstraintCheck
from local_torch.control.safety.offsets import RECOVERY_STEPS, SHARES, Departure, OffsetLimiter
from local_torch.estimation.belief import Belief
from local_torch.estimation.health import Health
from local_torch.estimation.kalman import Estimate
from local_torch.estimation.thresholds import FALSE_ALARM, FEWEST_SCREENED
from local_torch.learning.learnt import Learnt
from local_torch.pid import Loops
from local_torch.problem import Problem
from local_torch.problem.regions import Box
from local_torch.settings import Settings, has_memory

_BACKUP_STEPS = 2  # of the backup controller alone, before a plan is tried again
# The bands know nothing of a load that comes while the sensor is out.
_LONGEST_COASTING = 30  # steps, where there is a `safe_input`
_STAND_IN_RECOVERY = 6  # steps; a whole recovery would take longer than a short deadline
_CENTRAL: WeakKeyDictionary[Learnt, Lqr] = WeakKeyDictionary()  # a worker may fill it beforehand


@dataclass(frozen=True)
class Certified:
    policy: Policy
    length: int  # the steps for which it is vouched
    departure: Departure | None = None  # from the backup controller, if there is one


@dataclass(frozen=True)
class Conditions:
    """Of one step."""

    learnt: Learnt
    belief: Belief
    previous_input: Array | None
    forecast: Array | None
    locked: Array | None  # under `min_hold`
    backup_state: Array | None

    def predictor(self, estimate: Estimate, steps: int) -> Predictor:
        """For inputs of which `steps` are applied before the disturbances are read again."""
        outlook = None if self.forecast is None else Outlook.of(self.learnt, self.forecast, steps)
        covariance = estimate.covariance if estimate.covariance.any() else None
        dynamics = self.learnt.dynamics.plus(estimate.offset)
        parts = self.previous_input, outlook, self.locked, None, self.backup_state
        cautious_steps = steps + dynamics.problem.regressors.span
        return Predictor(dynamics, estimate.state, covariance, *parts, cautious_steps)


class SafetyFilter:
    def __init__(self, problem: Problem, settings: Settings) -> None:
        self._problem, self._settings = problem, settings
        self.backup = _backup(problem, settings.fallback)

    def certified(
        self,
        inputs: Array,
        length: int,
        predictor: Predictor,
        learnt: Learnt,
        horizon: int,
        is_held: bool,
    ) -> Certified:
        """For a plan, (steps, inputs), of which `length` are applied. The MPC has checked it.

        If it `is_held`, feedback keeps the plant on its path for as long as the next plan is late.
        """
        if self.backup is not None:
            return self.beside_backup(
                self.limiter(predictor, learnt, horizon).plan(inputs[:length])
            )
        if not is_held:
            return Certified(OpenLoop(inputs), length)
        means = predictor.dynamics.mean_paths(predictor.state, inputs[None])[0]
        path, gains = held_to(predictor.dynamics, means, inputs)
        return Certified(PathFeedback(self._problem, path, gains, length), length)

    def limiter(self, predictor: Predictor, learnt: Learnt, horizon: int) -> OffsetLimiter:
        assert self.backup is not None
        return OffsetLimiter(self.backup, predictor, learnt, self._settings.safety, horizon)

    def beside_backup(self, departure: Departure) -> Certified:
        assert self.backup is not None
        offsets = departure.offsets if departure.share else departure.offsets[:_BACKUP_STEPS]
        return Certified(BackupOffset(self.backup, offsets), len(offsets), departure)

    def holding(self, now: Conditions) -> Policy:
        """For as long as there is no plan: the backup controller, or the last trusted state."""
        if self.backup is not None:
            return BackupOffset(self.backup, np.empty((0, self._problem.input_dim)))
        feedback = self._at_last_trusted(now).feedback
        point = np.r_[feedback.state, feedback.inputs]
        return PathFeedback(self._problem, point[None], feedback.gain[None])

    def last_resort(self, now: Conditions) -> Policy:
        """`safe_input`, or else the input that holds the last trusted state."""
        if self._problem.safe_input is not None:
            return OpenLoop(self._problem.safe_input[None])
        inputs = self._problem.reachable_region.centre[self._problem.output_dim :]  # as in warm-up
        if now.learnt.trusted.usable.sum() >= FEWEST_SCREENED:
            inputs = self._at_last_trusted(now).feedback.inputs
        # Levels take turns, so that their mean is that input.
        return OpenLoop(
            self._problem.levels.following(
                np.tile(inputs, (1000 if self._problem.levels else 1, 1))
            )
        )

    def admissible(self, wanted: Array, now: Conditions) -> Array:
        """(..., inputs) as the actuators can take them, with the disturbances filled in."""
        inputs = self._problem.admissible_step(wanted, now.previous_input, now.locked)[0]
        return filled(self._problem, inputs[..., None, :], now.forecast)[..., 0, :]

    def input(self, wanted: Array, now: Conditions) -> Array | None:
        """What to apply for a policy's admissible input; None if only `last_resort` is left."""
        belief, limits = now.belief, self._problem.limits
        if belief.blind_steps > _LONGEST_COASTING and self._problem.safe_input is not None:
            return None
        if belief.is_lost and now.previous_input is not None:  # the plant may be anywhere
            return self.admissible(now.previous_input, now)
        if limits is None or not (belief.is_blind or belief.is_ambiguous):
            return wanted
        with np.errstate(all="ignore"):
            # A spike may be the first reading of a sensor that clips.
            is_lasting = belief.is_suspect or Health.SPIKE in belief.health
            return self._under_every_explanation(wanted, now, limits, is_lasting)

    @property
    def checks_stand_ins(self) -> bool:
        return self._problem.limits is not None and self.backup is None

    def near_the_data(self, wanted: Array, now: Conditions) -> Array:
        """A model that lags behind the plant cannot vouch for inputs far beyond its own."""
        return self.admissible(np.clip(wanted, *now.learnt.near_inputs()), now)

    def ahead(self, policy: Policy, first: int, steps: int, now: Conditions) -> Prediction | None:
        """The prediction for these steps of a stand-in, if it keeps the limits well beyond them."""
        assert self._problem.limits is not None
        predictor = now.predictor(now.belief.estimate, steps)
        steps += self._problem.regressors.span + _STAND_IN_RECOVERY
        prediction = policy.predict(predictor, first, steps)
        constraint = ChanceConstraint(
            predictor.dynamics, self._problem.limits, self._settings.safety
        )
        return None if constraint.check(prediction).shortfall[0] else prediction

    @np.errstate(all="ignore")
    def standing_in(self, wanted: Array, now: Conditions) -> tuple[Array, bool]:
        """What to apply for a stand-in's admissible input, and whether that keeps the limits."""
        limits = self._problem.limits
        assert limits is not None
        estimate, probability = now.belief.estimate, self._settings.safety

        def shortfall(inputs: Array, steps: int) -> Array:
            return self._recovered(now, estimate, inputs, steps, limits, probability).shortfall

        if not shortfall(wanted[None], _STAND_IN_RECOVERY)[0]:
            return wanted, True
        candidates = self.near_the_data(self._towards_recovery(wanted, [estimate], now), now)
        # The recovery controller itself may be at fault, far from its operating point.
        if (missing := shortfall(candidates, _STAND_IN_RECOVERY)).all():
            missing = shortfall(candidates, 0)
        return candidates[missing.argmin()], not missing.all()

    def recovery(self, learnt: Learnt) -> Controller:
        """The backup controller, or else an LQR in the middle of the region and the limits."""
        if self.backup is not None:
            return self.backup
        if learnt not in _CENTRAL:
            problem = self._problem
            outputs = problem.region.columns(range(problem.output_dim))
            if problem.limits is not None and not problem.angles:
                outputs = outputs.clipped(problem.limits.low, problem.limits.high)
            _CENTRAL[learnt] = Lqr.at(learnt.dynamics, outputs.centre, None)
        return _CENTRAL[learnt]

    def _recovered(
        self,
        now: Conditions,
        estimate: Estimate,
        inputs: Array,
        steps: int,
        limits: Box,
        probability: float,
    ) -> ConstraintCheck:
        """Of each of these inputs, (batch, inputs), with the recovery controller after it.

        That gets `steps` beyond those in which the input shows.
        """
        recovery, predictor = self.recovery(now.learnt), now.predictor(estimate, 2)
        offsets = (inputs - recovery.on(estimate.state, now.backup_state))[:, None]
        sensed = np.array([not sensor.is_watched for sensor in now.belief.sensors])
        steps += self._problem.regressors.span + 1
        prediction = recovery.predict(predictor, offsets, steps, sensed)
        return ChanceConstraint(predictor.dynamics, limits, probability).check(prediction)

    def _towards_recovery(self, wanted: Array, estimates: list[Estimate], now: Conditions) -> Array:
        """Inputs from `wanted` to the recovery controller's, under each of the estimates."""
        states = np.array([estimate.state for estimate in estimates])
        anchors = self.recovery(now.learnt).on(states, now.backup_state)
        anchors = np.where(np.isnan(anchors), wanted, anchors)
        shares = np.r_[SHARES, 0][:, None, None]
        return self.admissible(np.concatenate(wanted + (1 - shares) * (anchors - wanted)), now)

    def _at_last_trusted(self, now: Conditions) -> Lqr:
        dynamics = now.learnt.dynamics.plus(now.belief.estimate.offset)
        return Lqr.at(dynamics, now.belief.last_trusted, now.forecast)

    def _under_every_explanation(
        self, wanted: Array, now: Conditions, limits: Box, is_lasting: bool
    ) -> Array | None:
        belief, wary = now.belief, now.belief.wary or now.belief.estimate
        # Unread, the errors of all steps go together, so the risk of each must be smaller.
        unread = max(self._settings.safety, 1 - FALSE_ALARM)

        def check(estimate: Estimate, inputs: Array, is_lasting: bool) -> ConstraintCheck:
            """A lasting doubt needs a whole recovery; any other is over with the next reading."""
            steps = RECOVERY_STEPS * is_lasting
            probability = unread if is_lasting else self._settings.safety
            return self._recovered(now, estimate, inputs, steps, limits, probability)

        def checks(inputs: Array) -> tuple[ConstraintCheck, Array]:
            of_wary = check(wary, inputs, is_lasting)
            if not belief.is_ambiguous:
                return of_wary, np.zeros(len(inputs))
            return of_wary, check(belief.trusting, inputs, False).shortfall

        of_wary, of_trusting = checks(wanted[None])
        if not (of_wary.shortfall[0] or of_trusting[0]):
            return wanted
        explanations = [wary, belief.trusting][: 1 + bool(of_trusting[0])]
        candidates = self._towards_recovery(wanted, explanations, now)
        of_wary, of_trusting = checks(candidates)
        best = np.lexsort((of_trusting, of_wary.shortfall))[0]
        if not belief.is_suspect:
            if not (of_wary.shortfall[best] or of_trusting[best]):
                return candidates[best]
            return (
                self._under_every_explanation(wanted, now, limits, False) if is_lasting else wanted
            )
        if not of_wary.shortfall[best] or of_wary.ends_inside[best]:
            return candidates[best]
        # Not even the recovery ends inside: the plant is unstable, or the bands are too wide.
        return None if belief.is_named else wanted


def _backup(problem: Problem, fallback: Any) -> BackupController | None:
    if isinstance(fallback, tuple):
        return BackupWithMemory(problem, Loops(fallback, problem))
    if has_memory(fallback):
        return BackupWithMemory(problem, fallback)
    return BackupController(problem, fallback) if callable(fallback) else None
