"""Lets inputs depart from the backup controller only as far as the data and the limits allow.

The model cannot predict the effect of inputs far beyond those in its data: it may not even know
that they act. So a departure at most doubles the largest one in the data. Under limits, a
departure is also cut until the backup controller can keep the limits afterwards, and the plant
goes at most halfway from the furthest reading so far to a limit.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from local_torch.checks import Array
from local_torch.control.backup import BackupController
from local_torch.control.prediction import Prediction, Predictor
from local_torch.control.safety.chance import ChanceConstraint
from local_torch.learning.learnt import Learnt
from local_torch.problem import Problem
from local_torch.problem.bounds import beyond

# In half widths of the region's inputs: the first dither, and one that ends the warm-up.
_FIRST, _ENOUGH = 0.02, 0.25
_GROWTH = 2.0
_CALM = 0.1  # the readings' range, as a share of their distance from the limits
_LONGEST_DITHER = 40  # steps, on a plant that never allows enough
SHARES = np.array([1, 0.75, 0.5, 0.25, 0.1])
RECOVERY_STEPS = 20  # at least, for which the backup controller alone must keep the limits


@dataclass(frozen=True)
class Departure:
    offsets: Array  # (steps, inputs): what is added to the backup
    share: float  # of what was wanted; 0 where the backup takes over
    risk: float | None = None


def input_unit(problem: Problem) -> Array:
    reach = problem.reachable_region.half_width[problem.output_dim :]
    return np.where(reach > 0, reach, 0.1 * problem.inputs.half_width) * problem.settable


@dataclass(frozen=True)
class OffsetLimiter:
    backup: BackupController
    predictor: Predictor
    learnt: Learnt
    safety: float
    horizon: int

    @cached_property
    def _departures(self) -> Array:
        return self.backup.departures(self.learnt.trusted)

    @cached_property
    def _reach(self) -> Array:
        """The largest departure that may come next, per input."""
        problem = self.predictor.dynamics.problem
        grown = np.maximum(
            _GROWTH * self._departures.max(0, initial=0), _FIRST * input_unit(problem)
        )
        return np.maximum(grown, problem.levels.gaps)

    def is_warm(self, steps: int) -> bool:
        """Whether the data hold `steps` steps of dither, and the dither has grown large enough."""
        unit = input_unit(self.predictor.dynamics.problem)
        dithered = (self._departures > _FIRST * unit / 4).any(1).sum()
        is_large = (self._departures.max(0, initial=0) >= _ENOUGH * unit).all()
        return bool(dithered >= steps and (is_large or dithered >= _LONGEST_DITHER))

    def dither(self, steps: int, rng: np.random.Generator) -> Departure:
        """Random offsets with balanced signs, so that the plant does not drift away."""
        problem = self.predictor.dynamics.problem
        signs = np.tile((-1.0) ** np.arange(steps)[:, None], problem.input_dim)
        signs = rng.permuted(signs, axis=0) * rng.choice([-1, 1], problem.input_dim)
        size = np.minimum(self._reach, np.maximum(input_unit(problem), problem.levels.gaps))
        unchecked = Departure(signs * size * (problem.levels.gaps == 0), 1.0)
        if not self.learnt.fit.count:
            return unchecked
        departure = self.allowed(signs * size)
        is_mistaken = not departure.share and (departure.risk or 0) > 1 - self.safety
        return unchecked if is_mistaken and self._has_held_well() else departure

    def _has_held_well(self) -> bool:
        """Then a model that distrusts the backup is wrong, and only a dither will teach it."""
        problem, data = self.predictor.dynamics.problem, self.learnt.trusted.used
        if not problem.is_limited or len(data) < RECOVERY_STEPS:
            return False
        seen = self._seen[-min(2 * RECOVERY_STEPS, len(data)) - 1 :]
        low, high = problem.output_bounds.tightest(self.predictor.elapsed, RECOVERY_STEPS)
        room = np.minimum(seen.min(0) - low, high - seen.max(0))
        return bool((np.ptp(seen, axis=0) < _CALM * room).all())

    @cached_property
    def _chance(self) -> ChanceConstraint:
        return ChanceConstraint(self.predictor, self.safety)

    @cached_property
    def _seen(self) -> Array:
        """The bounded quantities at the trusted readings, the next ones, and the present one."""
        problem, data = self.predictor.dynamics.problem, self.learnt.trusted.used
        previous, rows = self.predictor.previous_input, data.points[:, problem.regressors.newest]
        now = np.r_[
            self.predictor.state[: problem.output_dim],
            problem.middle_input if previous is None else previous,
        ]
        following = np.c_[data.next_states, rows[:, problem.output_dim :]]
        return self._chance.bounds.at(np.r_[rows, following, now[None]])

    def plan(self, inputs: Array) -> Departure:
        """These inputs as offsets from the backup along their mean path: pre-stabilised."""
        means, inputs = self.predictor.paths(lambda step, _: inputs[None, step], len(inputs))
        wanted = inputs[0] - self.backup.along(
            means[0, :-1], inputs[0], self.predictor.backup_state
        )
        wanted = np.nan_to_num(wanted) * self.predictor.dynamics.problem.settable
        if self.learnt.is_contradicted:  # either the model or the reading is wrong
            return Departure(0 * wanted, 0.0)
        departure = self.allowed(wanted)
        is_lost = not departure.share and (departure.risk or 0) > 1 - self.safety
        return (is_lost and self._rescue(wanted)) or departure

    def _rescue(self, wanted: Array) -> Departure | None:
        """A controller that takes over without a bump may brake later than the plan."""
        if not len(self.backup.initial) or not self.predictor.dynamics.problem.is_limited:
            return None
        if self._has_held_well():  # there is nothing to brake, so the bound on the offsets stays
            wanted = self._within_reach(wanted) * wanted
        steps = len(wanted) + max(self.horizon, RECOVERY_STEPS)
        prediction = self.backup.predict(self.predictor, np.array([wanted, 0 * wanted]), steps)
        check = self._chance.check(prediction)
        is_better = check.shortfall[0] < check.shortfall[1] / 2
        # Narrower bands alone make a plan look better, even one that speeds towards a limit.
        planned, alone = self._past_halfway(prediction)
        is_braking = is_better and (planned <= alone).all()
        return Departure(wanted, 1.0, float(check.risk[0])) if is_braking else None

    def _past_halfway(self, prediction: Prediction) -> Array:
        """Twice the most by which each path passes halfway to a bound, (batch, quantities)."""
        values = self._chance.bounds.along(prediction.means, prediction.inputs)
        low, high = self._chance.bounds.ends_along(self.predictor.elapsed, values.shape[1])
        outside = np.maximum(low - values, values - high)
        return (outside + self._beyond_data(prediction)).max(1, initial=0)

    def _within_reach(self, wanted: Array) -> Array:
        """The share of these offsets that keeps the bound, per input."""
        largest = np.abs(self.backup.accumulated(wanted)).max(0)
        return np.divide(
            self._reach, largest, out=np.ones(len(largest)), where=largest > self._reach
        )

    def allowed(self, wanted: Array) -> Departure:
        """The most of these offsets that is safe: all of them scaled, or only the first steps."""
        problem, most = self.predictor.dynamics.problem, self._within_reach(wanted)
        if not problem.is_limited:
            return Departure(most * wanted, float(most.min()))
        kept = (
            np.tri(len(wanted))[[len(wanted) // 2 - 1, 0]] if len(wanted) > 1 else np.empty((0, 1))
        )
        factors = np.r_[np.outer(SHARES, np.ones(len(wanted))), kept]
        factors = factors[np.argsort(-factors.mean(1), kind="stable")]
        factors = np.r_[factors, np.zeros((1, len(wanted)))]
        offsets = factors[..., None] * most * wanted
        steps = len(wanted) + max(self.horizon, RECOVERY_STEPS)
        for tried in np.split(np.arange(len(offsets)), [1]):  # usually the first will do
            prediction = self.backup.predict(self.predictor, offsets[tried], steps)
            further = self._beyond_data(prediction) * factors[tried].any(1)[:, None, None]
            risks = self._chance.check(prediction, further).risk
            if len(safe := np.flatnonzero(risks <= 1 - self.safety)):
                best = tried[safe[0]]
                share = factors[best].mean() * most.min()
                return Departure(offsets[best], float(share), float(risks[safe[0]]))
        return Departure(offsets[-1], 0.0, float(risks[-1]))

    def _beyond_data(self, prediction: Prediction) -> Array:
        """How far the predicted quantities lie outside the range of the trusted ones."""
        values = self._chance.bounds.along(prediction.means, prediction.inputs)
        return np.abs(beyond(values, (self._seen.min(0), self._seen.max(0))))
