"""Judges one sensor at one step, by innovation gating and by the signatures of its faults.

A sensor that freezes, clips or drops to a constant repeats its reading exactly, and a spike is a
jump that the next reading does not bear out. A push, an end stop, static friction and a coarse
sensor at rest begin in the same ways. So a reading is first compared with two predictions: one
that has trusted the sensor, and a wary one that has not since the doubt began.
"""

import math
from dataclasses import dataclass, replace
from enum import IntEnum

from local_torch.estimation.habits import Habits
from local_torch.estimation.thresholds import (
    ABSURD,
    FALSE_ALARM,
    FEWEST_SCREENED,
    GAIN_MARGIN,
    GATE,
    INCREDIBLE,
    STRANGE,
)

_FEWEST_MOVES = 2  # before a standstill means anything
_DIVERGING = 2.0  # deviations between the two explanations, from which both count
_FIRM_PUSH = 0.2  # of the largest step so far: static friction would have given way
_FAR_APART = 0.5  # half widths of the region
_LONGEST_DOUBT = 5  # steps, after which a jump that nothing else speaks against is believed
_LONGEST_SHIFT = 10  # steps, after which a jump that stays counts as a push
_LONGEST_EARLY_STOP, _LONGEST_EARLY_STANDSTILL = 10, 8  # steps
_WIDE_SWING = 0.5  # of an input's range: no static friction holds against that
_LIKELY_REPEAT = 0.35  # a chance, above which noise does not keep a reading moving


class Health(IntEnum):
    """The numbers are stored."""

    UNJUDGED = -1  # the estimator did not see it, or knew too little; a fit judges it
    OK = 0
    JUMP = 1  # beyond the gate
    SPIKE = 2  # incredibly far beyond it
    STILL = 3  # it repeats, and the model expects otherwise
    STOP = 4  # it goes on doing so at its extreme: clipped, or an end stop
    STUCK = 5  # it goes on doing so: frozen, or the plant is stuck or loaded
    FAILED = 6  # no plant would give these readings
    RECOVERED = 7  # this reading is true, and shows that those before were not


@dataclass(frozen=True)
class Shift:
    """After a spike: the explanation that the sensor goes on reading off by a constant."""

    size: float
    steps: int = 0
    misses: float = 0.0  # the sum of those that believing the sensor has brought since


@dataclass(frozen=True)
class Sensor:
    health: Health = Health.OK
    is_doubted: bool = False  # the wary explanation is the likelier one
    is_ignored: bool = False  # it is the only one
    is_settled: bool = False  # the last reading was within the gate
    repeats: int = 0
    pushes: int = 0  # of these, the steps in which the plant should clearly have moved
    jumped_to: float | None = None  # where a spike has left the reading
    shift: Shift | None = None
    jitter: float = 0.0  # the noise that it showed before it stood still
    is_returning: bool = False  # a failed one has changed, but not to what was expected

    @property
    def is_watched(self) -> bool:
        """Whether the wary explanation leaves it out."""
        return self.repeats > 0 or Health.OK < self.health < Health.RECOVERED


@dataclass(frozen=True)
class Evidence:
    reading: float
    change: float  # from the last reading
    miss: float  # reading less prediction, and its deviation
    std: float
    wary_miss: float  # the same for the wary prediction
    wary_std: float
    push: float  # how far it should have moved from the last reading, but for a new disturbance
    noise: float  # the deviation of a step at rest
    jitter: float  # of the readings at rest, if that is known
    swing: float  # the largest share of its range that an input has covered since it last moved
    scale: float  # the region's half width

    @property
    def score(self) -> float:
        return abs(self.miss) / self.std

    @property
    def wary_score(self) -> float:
        return abs(self.wary_miss) / self.wary_std

    def favours_wary(self, was_likelier: bool) -> bool:
        """A model that is too sure may miss under both explanations, but by far less under one."""
        factor = 2 if self.wary_score <= GATE else 4 if was_likelier else 10
        return self.score > GATE and factor * abs(self.wary_miss) < abs(self.miss)


HEALTHY = Sensor(is_settled=True)


def judged(last: Sensor, seen: Evidence, habits: Habits, is_tracking: bool) -> Sensor:
    """The sensor after this reading."""
    if last.health == Health.FAILED:
        return _after_failure(last, seen, habits)
    is_absurd = habits.strangeness(seen.reading) > ABSURD
    if not seen.change or (last.is_ignored and is_absurd) or _is_dead_but_noisy(last, seen, habits):
        return _standing(last, seen, habits, is_tracking)
    is_settled = min(seen.score, seen.wary_score) <= GATE
    # A reading that comes back from a jump lies nearer to the wary prediction than to the last one.
    is_back = (last.health == Health.SPIKE or last.shift) and abs(seen.wary_miss) < abs(seen.change)
    has_stood = last.health in (Health.STOP, Health.STUCK) or (last.repeats and last.is_doubted)
    was_suspect = has_stood or is_back
    is_refuted = last.is_ignored and (is_settled or is_back)
    if is_refuted or (was_suspect and seen.favours_wary(last.is_doubted)):
        return Sensor(Health.RECOVERED, is_settled=True)
    has_left = (
        habits.strangeness(seen.reading) > STRANGE > habits.strangeness(seen.reading - seen.change)
    )
    if is_absurd and has_left and abs(seen.miss) > habits.largest_step:
        return Sensor(Health.SPIKE, True, True, jumped_to=seen.reading)
    if last.shift is not None and (sensor := _shifted(last.shift, seen)) is not None:
        return sensor
    # A small jump by chance just before must not vouch for a spike that dwarfs it.
    is_new = abs(seen.miss) > max(habits.largest_step, GATE * abs(seen.miss - seen.wary_miss))
    is_new &= last.health == Health.JUMP and min(seen.score, seen.wary_score) > INCREDIBLE
    if is_new and last.shift is None:
        return _spiked(seen, is_doubted=True)
    if is_settled or last.health in (Health.JUMP, Health.SPIKE):
        return Sensor(is_settled=is_settled)  # a jump that is not taken back was a true push
    # After one miss, the fault may lie in the readings that this one is predicted from.
    is_incredible = min(seen.score, seen.wary_score) > INCREDIBLE and (last.is_settled or has_left)
    if is_tracking and seen.push and 1 / GAIN_MARGIN < seen.change / seen.push < GAIN_MARGIN:
        return Sensor(Health.JUMP)  # it is the move that was asked for, at another gain
    is_unheard_of = abs(seen.miss) > habits.largest_step
    if is_incredible and (is_unheard_of or habits.moves >= FEWEST_SCREENED):
        return _spiked(seen, is_doubted=is_unheard_of)
    return Sensor(Health.JUMP)


def _spiked(seen: Evidence, is_doubted: bool) -> Sensor:
    """A reading has not shifted if it was the prediction that leapt."""
    shift = Shift(seen.wary_miss) if 2 * abs(seen.change) > abs(seen.wary_miss) else None
    return Sensor(Health.SPIKE, is_doubted, jumped_to=seen.reading, shift=shift)


def corroborated(sensors: list[Sensor], seen: list[Evidence]) -> list[Sensor]:
    """If several readings leap at once and then go on moving, it was the plant that leapt."""
    if sum(evidence.score > INCREDIBLE for evidence in seen) < 2:
        return sensors
    return [replace(s, shift=None) if s.health == Health.SPIKE else s for s in sensors]


def unread(last: Sensor, age: int, habits: Habits) -> Sensor:
    """The sensor after a step without a reading, the last of `age` such steps in a row."""
    if age > habits.longest_silence and not habits.hold.is_locked:
        return Sensor(Health.FAILED, True, True)
    return Sensor(is_settled=True) if last.health == Health.RECOVERED else last


def _shifted(last: Shift, seen: Evidence) -> Sensor | None:
    """A pushed plant drifts back as the model says, and a shifted reading does not."""
    shift = Shift(last.size, last.steps + 1, last.misses + seen.change - seen.push)
    unexplained = abs(seen.wary_miss - shift.size)
    if unexplained > GATE * math.hypot(seen.wary_std, seen.noise) or shift.steps > _LONGEST_SHIFT:
        return None
    if abs(shift.misses) > max(GATE * seen.std * math.sqrt(shift.steps), 3 * unexplained):
        return Sensor(Health.FAILED, True, True, shift=shift)
    return Sensor(Health.JUMP, shift=shift)


def _stays_after_jump(last: Sensor, seen: Evidence) -> bool:
    return last.jumped_to is not None and abs(seen.reading - last.jumped_to) <= GATE * seen.noise


def _is_firm(seen: Evidence, habits: Habits, std: float) -> bool:
    least = _FIRM_PUSH * min(habits.largest_step, seen.scale)
    return abs(seen.push) - habits.quantum > max(GATE * std, least)


def _is_dead_but_noisy(last: Sensor, seen: Evidence, habits: Habits) -> bool:
    """A broken wire may still pick up noise."""
    return last.is_doubted and _stays_after_jump(last, seen) and _is_firm(seen, habits, seen.noise)


def _standing(last: Sensor, seen: Evidence, habits: Habits, is_tracking: bool) -> Sensor:
    has_jumped, repeats = last.jumped_to is not None, last.repeats + 1
    if habits.moves < _FEWEST_MOVES and not has_jumped:
        return Sensor(Health.UNJUDGED, is_settled=seen.score <= GATE)
    outward = 0 if has_jumped and last.is_doubted else habits.outward(seen.reading)
    is_at_stop = outward * seen.wary_miss < 0
    is_pushed = _is_firm(seen, habits, seen.noise if has_jumped else seen.std)
    pushes = last.pushes + (is_pushed and outward * seen.push <= 0)
    jitter = last.jitter if last.repeats else seen.jitter
    sensor = replace(
        last, repeats=repeats, pushes=pushes, jitter=jitter, shift=None, is_settled=True
    )
    # A lively sensor has moved in nearly every step, and by more than its resolution.
    has_never_stood = habits.longest_standstill < 2 and habits.quantum < seen.noise
    is_lively = has_never_stood and habits.moves >= FEWEST_SCREENED
    if has_jumped and not is_at_stop:  # to a precise model, the arrival at a stop is a spike
        is_strange = habits.strangeness(seen.reading) > STRANGE
        has_failed = repeats >= 2 and (is_lively or is_strange or last.is_ignored or pushes >= 2)
    else:
        has_failed = is_lively and repeats >= 3 and pushes >= 2
    if has_failed or _has_lost_its_noise(sensor, habits):
        return replace(sensor, health=Health.FAILED, is_doubted=True, is_ignored=True)

    apart = abs(seen.wary_miss) - habits.quantum / 2
    is_clear = is_lively or pushes >= 3 or apart > _FAR_APART * seen.scale
    is_contradicted = repeats >= 3 and apart > GATE * seen.wary_std and is_clear
    # A young model may be too unsure to contradict anything, and a fit could not find a stop yet.
    is_young = has_never_stood and habits.moves <= FEWEST_SCREENED + 2
    health: Health
    is_defiant = repeats >= 4 and seen.swing >= _WIDE_SWING
    has_lasted = repeats >= _LONGEST_EARLY_STANDSTILL and not is_at_stop
    # Far from its data an old model is as unsure, and its bands may grow as fast as the gap does.
    has_parted = is_lively and has_lasted and apart > _DIVERGING * seen.wary_std
    if last.health == Health.STUCK or (is_young and (is_defiant or has_lasted)) or has_parted:
        health = Health.STUCK
    elif last.health == Health.STOP:
        health = Health.STOP
    elif (
        is_at_stop
        and not is_tracking
        and (repeats >= _LONGEST_EARLY_STOP if is_young else is_contradicted)
    ):
        health = Health.STOP  # an explorer must learn of it, or it would go on pressing against it
    elif is_contradicted and not (is_at_stop and not is_tracking):
        health = Health.STUCK
    elif has_never_stood or has_jumped or apart > _DIVERGING * seen.wary_std:
        health = Health.STILL
    else:
        health = Health.OK
    # Tracking from the model presses gently on a true stop, and winds nothing up on a clipped one.
    is_doubted = (has_jumped and last.is_doubted and repeats < _LONGEST_DOUBT) or (
        is_tracking and is_lively and is_at_stop
    )
    return replace(sensor, health=health, is_doubted=is_doubted)


def _has_lost_its_noise(sensor: Sensor, habits: Habits) -> bool:
    """At resolution q and noise s, a repeat has at most the chance `q / (2 sqrt(pi) s)`."""
    variance = sensor.jitter**2 - habits.quantum**2 / 12
    if variance <= 0 or sensor.repeats < 3:
        return False
    chance = habits.resolution / math.sqrt(4 * math.pi * variance)
    if chance > _LIKELY_REPEAT:
        return False
    has_stood_by_chance = habits.longest_standstill < 2 or (
        habits.moves * chance**habits.longest_standstill > math.sqrt(FALSE_ALARM)
    )
    return has_stood_by_chance and chance**sensor.repeats < FALSE_ALARM


def _after_failure(last: Sensor, seen: Evidence, habits: Habits) -> Sensor:
    is_far = abs(seen.wary_miss) > GATE * seen.noise
    is_absurd = habits.strangeness(seen.reading) > ABSURD
    # A plant that has changed can pass for a shift, but its miss does not stay the same.
    is_shifted = last.shift is not None and abs(seen.wary_miss - last.shift.size) < min(
        abs(seen.wary_miss), max(abs(last.shift.size) / 2, GATE * seen.wary_std)
    )
    if not seen.change or is_absurd or is_shifted or (is_far and _stays_after_jump(last, seen)):
        return replace(last, is_returning=False)
    if seen.wary_score <= GATE or last.is_returning:
        return Sensor(Health.RECOVERED)
    return replace(last, is_returning=True)
