"""The predictive safety filter. It turns a plan into a policy, and every input passes it.

A plan is checked under the likelier estimate when it is made, and its rest again at each step. An
input that no such check vouches for must pass the one of `Recovery`: that of a policy which stands
in for a late plan, and any while a sensor is in doubt. If it fails, it is moved towards the
recovery controller's until it passes.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from local_torch.checks import Array
from local_torch.control.backup import BackupController, Lqr
from local_torch.control.feedback import held_to
from local_torch.control.mpc import Situation
from local_torch.control.policies import BackupOffset, OpenLoop, PathFeedback, Policy
from local_torch.control.prediction import Prediction, Predictor
from local_torch.control.safety.chance import ChanceConstraint, ConstraintCheck
from local_torch.estimation.health import Health
from local_torch.explorer.active import ActivePlan, Tube
from local_torch.explorer.context import Context
from local_torch.explorer.safety.offsets import RECOVERY_STEPS, Departure, OffsetLimiter
from local_torch.explorer.safety.projection import nearest_safe
from local_torch.explorer.safety.recovery import Recovery
from local_torch.numerics.threads import single_thread
from local_torch.problem import Problem
from local_torch.settings import Settings, is_controller
from local_torch.thresholds import FALSE_ALARM, FEWEST_SCREENED

_BACKUP_STEPS = 2  # of the backup controller alone, before a plan is tried again
# The bands know nothing of a load that comes while the sensor is out.
_LONGEST_COASTING = 30  # steps, where there is a `safe_input`
_STAND_IN_RECOVERY = 6  # steps; a whole recovery would take longer than a short deadline
_VOUCHED_STEPS = 10  # of a stand-in; a check at each would leave the worker no time


@dataclass(frozen=True)
class Certified:
    policy: Policy
    inputs: Array  # (steps, inputs): those that it expects to apply, and those after them
    length: int  # the steps for which it is vouched
    risk: float | None
    share: float | None = None  # beside a backup controller: see `Departure`


class SafetyFilter:
    def __init__(self, problem: Problem, settings: Settings) -> None:
        self._problem, self._settings = problem, settings
        has_backup = is_controller(settings.fallback)
        self.backup = BackupController(problem, settings.fallback) if has_backup else None
        self.deviations = float(ndtri((1 + settings.safety) / 2))  # of a two-sided margin

    def certify(
        self, inputs: Array, risk: float | None, is_checked: bool, situation: Situation
    ) -> Certified:
        """A plan, (steps, inputs), as a policy that keeps the limits.

        Unless its strategy has checked it, it is first changed as far as the limits need.
        """
        predictor, length = situation.predictor, min(situation.length, len(inputs))
        if self.backup is not None:
            return self.beside_backup(self.limiter(situation).plan(inputs[:length]), inputs)
        if not is_checked and self._problem.is_limited:
            safe, length = nearest_safe(situation, inputs[:length])
            inputs, risk = predictor.admissible(safe.inputs), safe.risk
        if self._settings.deadline is None or situation.answer_by is not None:
            return Certified(OpenLoop(inputs), inputs, length, risk)
        # Feedback keeps the plant on the plan's path for as long as the next plan is late.
        means = predictor.dynamics.mean_paths(predictor.state, inputs[None])[0]
        policy = PathFeedback(self._problem, *held_to(predictor.dynamics, means, inputs), length)
        return Certified(policy, inputs, length, risk)

    def most_at_risk(self, certified: Certified, situation: Situation) -> str:
        """The name of the output or the constraint."""
        chance = ChanceConstraint(situation.predictor, self._settings.safety)
        prediction = certified.policy.predict(situation.predictor, 0, len(certified.inputs))
        return str(chance.bounds.labels[np.nan_to_num(chance.check(prediction).risks[0]).argmax()])

    def limiter(self, situation: Situation) -> OffsetLimiter:
        assert self.backup is not None
        parts = situation.predictor, situation.model.learnt, self._settings.safety
        return OffsetLimiter(self.backup, *parts, situation.horizon)

    def beside_backup(self, departure: Departure, inputs: Array) -> Certified:
        assert self.backup is not None
        offsets = departure.offsets if departure.share else departure.offsets[:_BACKUP_STEPS]
        policy = BackupOffset(self.backup, offsets)
        return Certified(policy, inputs, len(offsets), departure.risk, departure.share)

    def holding(self, context: Context) -> Policy:
        """For as long as there is no plan: the backup controller, or the last trusted state."""
        if self.backup is not None:
            return BackupOffset(self.backup, np.empty((0, self._problem.input_dim)))
        feedback = _at_last_trusted(context).feedback
        point = np.r_[feedback.state, feedback.inputs]
        return PathFeedback(self._problem, point[None], feedback.gain[None])

    def last_resort(self, context: Context) -> Policy:
        """`safe_input`, or else the input that holds the last trusted state."""
        problem = self._problem
        if problem.safe_input is not None:
            return OpenLoop(problem.safe_input[None])
        inputs = problem.middle_input  # as in the warm-up
        if context.known.learnt.trusted.usable.sum() >= FEWEST_SCREENED:
            inputs = _at_last_trusted(context).feedback.inputs
        # Levels take turns, so that their mean is that input.
        steps = 1000 if problem.levels else 1
        return OpenLoop(problem.levels.following(np.tile(inputs, (steps, 1))))

    @single_thread()
    def is_still_safe(self, active: ActivePlan, context: Context) -> bool:
        """Whether the rest of a safe plan keeps the limits from where the plant really is.

        A miss towards a limit may use up the margin long before it is a surprise. Beside a backup
        controller, the tube is no wider than the margins.
        """
        record, applied = active.record, len(context.data) - active.record.step
        if self.backup is not None or record.risk is None or not record.safe:
            return True
        predictor = replace(context.predictor(context.belief.estimate, 1), cautious_steps=0)
        steps = min(active.length - applied, _VOUCHED_STEPS)
        return self._safe_path(active.policy, applied, steps, predictor) is not None

    @np.errstate(all="ignore")
    def applied(
        self, active: ActivePlan, context: Context, is_vouched: bool
    ) -> tuple[Array | None, ActivePlan, bool]:
        """The plan's input for this step, or None if only `last_resort` is left.

        Also the plan with what the checks have found, and whether a doubt has changed the input.
        """
        belief, problem, wanted = context.belief, self._problem, context.wanted_by(active)
        if not is_vouched and problem.is_limited and self.backup is None:
            wanted, active = self._standing_in(wanted, active, context)
        inputs: Array | None = wanted
        if active.record.source == "safe":
            pass
        elif belief.blind_steps > _LONGEST_COASTING and problem.safe_input is not None:
            inputs = None
        elif belief.is_lost and context.previous_input is not None:  # it may be anywhere
            inputs = context.admissible(context.previous_input)
        elif problem.is_limited and (belief.is_blind or belief.is_ambiguous):
            # A spike may be the first reading of a sensor that clips.
            is_lasting = belief.is_suspect or Health.SPIKE in belief.health
            inputs = self._in_doubt(wanted, context, is_lasting)
        return inputs, active, inputs is None or bool((inputs != wanted).any())

    def _safe_path(
        self, policy: Policy, first: int, steps: int, predictor: Predictor
    ) -> Prediction | None:
        """Of these steps of a policy until they have shown, unless it breaks a margin."""
        prediction = policy.predict(predictor, first, steps + self._problem.regressors.span)
        if not self._problem.is_limited:
            return prediction
        constraint = ChanceConstraint(predictor, self._settings.safety)
        return None if constraint.check(prediction).shortfall[0] else prediction

    def _standing_in(
        self, wanted: Array, active: ActivePlan, context: Context
    ) -> tuple[Array, ActivePlan]:
        """The policy is checked some steps ahead, and single inputs only where that fails."""
        recovery, estimate = Recovery(context, None), context.belief.estimate

        def near_the_data(inputs: Array) -> Array:
            """A model that lags behind the plant cannot vouch for inputs far beyond its own."""
            return context.admissible(np.clip(inputs, *context.known.learnt.near_inputs()))

        def shortfall(inputs: Array, steps: int) -> Array:
            return recovery.after(inputs, estimate, steps, self._settings.safety).shortfall

        allowed = near_the_data(wanted)
        # Disturbances may change before a reading shows it.
        if context.forecast is None and np.array_equal(allowed, wanted):
            active = self._looked_ahead(active, context)
            if active.ahead is not None:
                return wanted, active
        if not shortfall(allowed[None], _STAND_IN_RECOVERY)[0]:
            return allowed, active
        candidates = near_the_data(recovery.candidates(allowed, [estimate]))
        # The recovery controller itself may be at fault, far from its operating point.
        if (missing := shortfall(candidates, _STAND_IN_RECOVERY)).all():
            missing = shortfall(candidates, 0)
        if missing.all():
            active = replace(active, record=replace(active.record, safe=False))
        return candidates[missing.argmin()], active

    def _looked_ahead(self, active: ActivePlan, context: Context) -> ActivePlan:
        step, estimate, tube = len(context.data), context.belief.estimate, active.ahead
        age = _VOUCHED_STEPS if active.looked_ahead_at is None else step - active.looked_ahead_at
        if age < _VOUCHED_STEPS and (not tube or tube.holds(self._problem, estimate.reading, age)):
            return active
        predictor, first = context.predictor(estimate, _VOUCHED_STEPS), step - active.record.step
        path = self._safe_path(active.policy, first, _VOUCHED_STEPS + _STAND_IN_RECOVERY, predictor)
        tube = None if path is None else Tube.around(path, predictor.dynamics, self.deviations)
        return replace(active, ahead=tube, looked_ahead_at=step)

    def _in_doubt(self, wanted: Array, context: Context, is_lasting: bool) -> Array | None:
        """A lasting doubt needs a whole recovery; any other is over with the next reading."""
        belief, recovery, safety = (
            context.belief,
            Recovery(context, self.backup),
            self._settings.safety,
        )
        wary = belief.wary or belief.estimate
        # Unread, the errors of all steps go together, so the risk of each must be smaller.
        demand = (RECOVERY_STEPS, max(safety, 1 - FALSE_ALARM)) if is_lasting else (0, safety)

        def checks(inputs: Array) -> tuple[ConstraintCheck, Array]:
            of_wary = recovery.after(inputs, wary, *demand)
            if not belief.is_ambiguous:
                return of_wary, np.zeros(len(inputs))
            return of_wary, recovery.after(inputs, belief.trusting, 0, safety).shortfall

        of_wary, of_trusting = checks(wanted[None])
        if not (of_wary.shortfall[0] or of_trusting[0]):
            return wanted
        candidates = recovery.candidates(
            wanted, [wary, belief.trusting][: 1 + bool(of_trusting[0])]
        )
        of_wary, of_trusting = checks(candidates)
        best = np.lexsort((of_trusting, of_wary.shortfall))[0]
        if not belief.is_suspect:
            if not (of_wary.shortfall[best] or of_trusting[best]):
                return candidates[best]
            return self._in_doubt(wanted, context, False) if is_lasting else wanted
        if not of_wary.shortfall[best] or of_wary.ends_inside[best]:
            return candidates[best]
        # Not even the recovery ends inside: the plant is unstable, or the bands are too wide.
        return None if belief.is_named else wanted


def _at_last_trusted(context: Context) -> Lqr:
    dynamics = context.dynamics_under(context.belief.estimate)
    return Lqr.at(dynamics, context.belief.last_trusted, context.forecast)
