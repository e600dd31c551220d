"""The one place where readings become a belief. Each step costs the same, however long the run."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from local_torch.checks import Array
from local_torch.dynamics.dynamics import Dynamics
from local_torch.estimation import kalman
from local_torch.estimation.belief import Belief
from local_torch.estimation.disturbance import Disturbance
from local_torch.estimation.habits import Habits
from local_torch.estimation.health import (
    HEALTHY,
    Evidence,
    Health,
    Sensor,
    corroborated,
    judged,
    unread,
)
from local_torch.estimation.kalman import Estimate
from local_torch.thresholds import ABSURD, GATE, STRANGE

_HOVERING = 8  # steps in which a reading must have gone to and fro, for its noise to count as seen


class Knowledge(Protocol):
    @property
    def dynamics(self) -> Dynamics: ...
    @property
    def habits(self) -> list[Habits]: ...
    @property
    def changed_at(self) -> int: ...


@dataclass(frozen=True)
class Predicted:
    """A belief one step on, before the reading."""

    belief: Belief
    point: Array  # (width,): where the trusting explanation took the step from
    trusting: Estimate
    wary: Estimate


@dataclass(frozen=True)
class Estimator:
    """It keeps no state: a belief goes in, and the next comes out."""

    judges_sensors: bool
    estimates_disturbance: bool

    def start(self, known: Knowledge, past: Array, reading: Array) -> Belief:
        """At `reading`, to which the rows `past`, (rows, outputs + inputs), led without a break."""
        outputs = len(reading)
        readings = np.r_[past[:, :outputs], reading[None]]
        first = kalman.start(known.dynamics, readings[0])
        nothing = np.empty((0, known.dynamics.problem.regressors.width + outputs))
        belief = Belief(
            first, first, None, (Sensor(),) * outputs, first.reading, nothing, first.reading
        )
        for inputs, following in zip(past[:, outputs:], readings[1:], strict=True):
            belief = self.update(known, self.predict(known, belief, inputs), following)
        return belief

    def predict(self, known: Knowledge, belief: Belief, inputs: Array) -> Predicted:
        """With the input that acted, (inputs,)."""

        def ahead(estimate: Estimate) -> Estimate:
            if self.estimates_disturbance and not estimate.adds_to(known.changed_at):
                fresh = Disturbance.none(known.dynamics, known.changed_at)
                estimate = replace(estimate, disturbance=fresh)
            elif not self.estimates_disturbance and estimate.disturbance is not None:
                estimate = replace(estimate, disturbance=None)
            return kalman.predict(known.dynamics, estimate, inputs)

        trusting = ahead(belief.trusting)
        wary = trusting if belief.wary is None else ahead(belief.wary)
        return Predicted(belief, np.concatenate([belief.trusting.as_read, inputs]), trusting, wary)

    def update(self, known: Knowledge, predicted: Predicted, reading: Array) -> Belief:
        """With the reading after that step, (outputs,). NaN stands for one that is missing."""
        dynamics, last = known.dynamics, predicted.belief
        raw, reading, ages = _fresh(known, last, reading)
        sensors = last.sensors
        if self.judges_sensors:
            if (reading == last.raw).any():
                predicted = _doubting_the_arrival(known, predicted, reading == last.raw)
            sensors = self._judged(known, predicted, reading, ages)

        def corrected(estimate: Estimate, left_out: Array) -> Estimate:
            return kalman.update(dynamics, estimate, reading, ~left_out)

        is_refuted = any(s.is_ignored or s.health == Health.RECOVERED for s in sensors)
        trusting, recent = predicted.wary if is_refuted else predicted.trusting, last.recent
        estimate, trusting, wary = _explained(
            sensors, corrected, predicted.wary, trusting, predicted.wary
        )
        if is_refuted and (last.is_suspect or last.wary is not None):
            recent = recent[:0]
        elif not is_refuted and trusting.depth > dynamics.problem.regressors.span:
            row = np.concatenate([predicted.point, trusting.reading])
            recent = np.concatenate([recent[1 - _HOVERING :], row[None]])
        is_clear = not any(Health.OK < s.health < Health.RECOVERED for s in sensors)
        trusted = estimate.state[: len(reading)] if is_clear else last.last_trusted
        is_lost = last.is_lost and bool(np.isnan(reading).all())
        is_blind = is_lost or any(s.health == Health.FAILED for s in sensors)
        blind_steps = (last.blind_steps + 1) * is_blind
        parts = sensors, raw, recent, trusted, predicted.wary, blind_steps
        return Belief(estimate, trusting, wary, *parts, ages=ages, is_lost=is_lost)

    def at(self, known: Knowledge, belief: Belief, reading: Array) -> Belief:
        """For a reading that comes without a step: the last one again, or one after a gap."""
        dynamics = known.dynamics
        has_changed = ~dynamics.problem.same_readings(reading, belief.raw)
        if not has_changed.any() and not belief.was_reset:
            return belief
        is_lost = (belief.was_reset or belief.is_lost) and bool(np.isnan(reading).all())
        is_held = np.array([habits.hold.period > 1 for habits in known.habits])
        is_missing = np.isnan(reading) | (is_held & ~has_changed)
        reading = np.where(is_missing, belief.raw, reading)
        likelier = belief.estimate
        gap = dynamics.problem.difference(reading, likelier.reading)
        sensors = tuple(
            self._after_gap(known, belief, output, reading[output], gap[output])
            if has_changed[output] or not (last.is_watched or is_missing[output])
            else last
            for output, last in enumerate(belief.sensors)
        )
        # A state that the prior model cannot take is refused, here as in `tell`.
        if not _is_defined_at(dynamics, reading):
            sensors = tuple(s if s.health == Health.FAILED else Sensor() for s in sensors)

        def moved(estimate: Estimate, left_out: Array) -> Estimate:
            return _moved(dynamics, estimate, reading, left_out | is_missing, belief.was_reset)

        estimates = _explained(sensors, moved, likelier, likelier, belief.wary or likelier)
        now, is_clear = estimates[0], not any(s.is_watched for s in sensors)
        return Belief(
            *estimates,
            sensors,
            raw=reading,
            recent=belief.recent if now is likelier else belief.recent[:0],
            last_trusted=now.reading if is_clear else belief.last_trusted,
            blind_steps=belief.blind_steps,
            gap=dynamics.problem.difference(now.reading, likelier.reading),
            ages=belief.ages * ~has_changed,
            is_lost=is_lost and self.estimates_disturbance,
        )

    def _after_gap(
        self, known: Knowledge, belief: Belief, output: int, reading: float, gap: float
    ) -> Sensor:
        """The plant may have been moved by hand, so only a strange reading is doubted."""
        if not self.judges_sensors or abs(gap) <= GATE * _step_noise(known.dynamics)[output]:
            return Sensor()
        strangeness = known.habits[output].strangeness(reading)
        if strangeness > (ABSURD if belief.was_reset else STRANGE):
            return Sensor(Health.SPIKE, True, strangeness > ABSURD, jumped_to=float(reading))
        return Sensor() if belief.was_reset else Sensor(Health.JUMP)

    def _judged(
        self, known: Knowledge, predicted: Predicted, reading: Array, ages: Array
    ) -> tuple[Sensor, ...]:
        dynamics, last = known.dynamics, predicted.belief
        trusting, wary = predicted.trusting, predicted.wary
        changes = dynamics.problem.difference(reading, last.raw)
        misses, std = kalman.innovation(dynamics, trusting, reading)
        is_plain = (np.abs(misses) <= GATE * std) & (changes != 0)
        if is_plain.all() and not any(sensor.is_watched for sensor in last.sensors):
            return (HEALTHY,) * len(reading)
        pushes, noise = changes - misses, _step_noise(dynamics)
        if trusting.offset is not None:
            pushes = pushes - trusting.offset + (0 if wary.offset is None else wary.offset)
        is_inside = np.array([not h.outward(y) for h, y in zip(known.habits, reading, strict=True)])
        # Process noise shakes no plant that rests against a stop.
        jitter = np.maximum(dynamics.sensor_std, _jitter(known, last.recent) * is_inside)
        swings = [_swing(dynamics, last.recent[-sensor.repeats - 1 :]) for sensor in last.sensors]
        columns = reading, changes, misses, std, *kalman.innovation(dynamics, wary, reading)
        rows = np.transpose(
            [*columns, pushes, noise, jitter, swings, dynamics.scale[: len(reading)]]
        )
        seen = [Evidence(*row) for row in rows.tolist()]
        sensors = [
            unread(sensor, age, habits)
            if np.isnan(evidence.reading)
            else judged(sensor, evidence, habits, self.estimates_disturbance)
            for sensor, evidence, age, habits in zip(
                last.sensors, seen, ages, known.habits, strict=True
            )
        ]
        return tuple(corroborated(sensors, seen))


def _explained(
    sensors: tuple[Sensor, ...],
    corrected: Callable[[Estimate, Array], Estimate],
    likelier: Estimate,
    trusting: Estimate,
    wary: Estimate,
) -> tuple[Estimate, Estimate, Estimate | None]:
    """A belief's estimates. Each gives an infinite variance to the readings that it leaves out."""
    ignored, doubted, watched = np.array(
        [(s.is_ignored, s.is_doubted, s.is_watched) for s in sensors], dtype=bool
    ).T
    trusting = corrected(trusting, ignored)
    likelier = corrected(likelier, doubted) if (doubted > ignored).any() else trusting
    return likelier, trusting, corrected(wary, watched) if (watched > ignored).any() else None


def _fresh(known: Knowledge, last: Belief, reading: Array) -> tuple[Array, Array, Array]:
    """`Belief.raw`, the reading with NaN also for a value that is only held, and `Belief.ages`."""
    is_blank = np.isnan(reading)
    raw = np.where(is_blank, last.raw, reading)
    if not (is_old := raw == last.raw).any():
        return raw, reading, np.zeros(len(raw), dtype=int)
    holds = [habits.hold for habits in known.habits]
    ages = (last.ages + 1) * (is_blank | (is_old & [hold.period > 1 for hold in holds]))
    is_stale = [hold.is_stale(age) for hold, age in zip(holds, ages, strict=True)]
    return raw, np.where(is_stale, np.nan, reading), ages


def _doubting_the_arrival(known: Knowledge, predicted: Predicted, repeats: Array) -> Predicted:
    """The reading at which a standstill begins may be clipped already, so take it back."""
    last, dynamics = predicted.belief, known.dynamics
    watched = np.array([sensor.is_watched for sensor in last.sensors])
    arrived = repeats & ~watched & [habits.longest_standstill < 2 for habits in known.habits]
    if last.prior is None or not arrived.any():
        return predicted
    wary = kalman.update(dynamics, last.prior, last.raw, ~(watched | arrived))
    inputs = predicted.point[dynamics.problem.regressors.size :]
    return replace(predicted, wary=kalman.predict(dynamics, wary, inputs))


def _step_noise(dynamics: Dynamics) -> Array:
    """(outputs,): the deviation of the step between two readings at rest."""
    return np.hypot(dynamics.noise_std, np.sqrt(2) * dynamics.sensor_std)


def _jitter(known: Knowledge, recent: Array) -> Array:
    """(outputs,): the noise of readings that have lately hovered at one place, and else 0."""
    dynamics, outputs = known.dynamics, len(known.habits)
    if len(recent) < _HOVERING:
        return np.zeros(outputs)
    steps = dynamics.problem.difference(recent[:, -outputs:], recent[:, :outputs])
    turns = (steps[1:] * steps[:-1] < 0).sum(0)
    size = np.median(np.abs(steps), axis=0)
    is_hovering = (turns >= _HOVERING // 3) & (size < GATE / 2 * _step_noise(dynamics))
    # The least noise can tip a coarse reading by a whole quantum.
    return (size - [habits.quantum / 2 for habits in known.habits]) * is_hovering


def _swing(dynamics: Dynamics, rows: Array) -> float:
    problem = dynamics.problem
    inputs = rows[:, problem.regressors.size : problem.regressors.width]
    widths = np.where(problem.inputs.half_width > 0, 2 * problem.inputs.half_width, np.inf)
    return float((np.ptp(inputs, axis=0) / widths).max()) if len(rows) else 0.0


def _is_defined_at(dynamics: Dynamics, reading: Array) -> bool:
    problem = dynamics.problem
    row = np.r_[reading, problem.reachable_region.centre[len(reading) :]]
    with np.errstate(all="ignore"):
        return bool(np.isfinite(dynamics.prior(row[problem.regressors.quantity][None])).all())


def _moved(
    dynamics: Dynamics, estimate: Estimate, reading: Array, left_out: Array, was_reset: bool
) -> Estimate:
    """Started again at `reading`. An output that is left out keeps its estimate."""
    reading = np.where(left_out, estimate.reading, reading)
    if not was_reset and left_out.any() and np.array_equal(reading, estimate.reading):
        return estimate
    started, regressors = kalman.start(dynamics, reading), dynamics.problem.regressors
    if estimate.disturbance is not None and not was_reset:  # a push leaves a load as it was
        started = replace(started, disturbance=estimate.disturbance.detached())
    if not left_out.any():
        return started
    variances = estimate.covariance.diagonal()[: len(reading)]
    variances = variances + was_reset * dynamics.scale[: len(reading)] ** 2
    spread = regressors.quantity[: regressors.size, None] == np.arange(len(reading))
    covariance = started.covariance + (spread * variances * left_out) @ spread.T
    effect = spread @ (estimate.error_effect[: len(reading)] * left_out[:, None])
    return replace(
        started, covariance=covariance, error_effect=effect, coasted=estimate.coasted + 1
    )
