"""Judges one sensor at one step: is it healthy, or is its reading an outlier, stuck or offset?

Each reading is compared with two predictions: one that has trusted the sensor, and a wary one that
has not since the doubt began. An outlier is a jump that the next reading does not bear out, a stuck
sensor repeats its reading exactly, and an offset one follows the wary prediction at a distance.

The innovations alone cannot convict a sensor, however small their false-alarm rate. A push, an end
stop and static friction are as unlikely under the model as any fault, since it knows none of them.
So the innovations raise the doubt, and only what no plant would do makes it a failure.
"""

import math
from dataclasses import dataclass, replace
from enum import IntEnum

from local_torch.estimation.habits import Habits
from local_torch.thresholds import (
    ABSURD,
    FALSE_ALARM,
    FEWEST_SCREENED,
    GAIN_MARGIN,
    GATE,
    INCREDIBLE,
    RARE,
    STRANGE,
)

_FEWEST_MOVES = 2  # before a standstill means anything
_DIVERGING = 2.0  # deviations between the two explanations, from which both count
_FIRM_PUSH = 0.2  # of the largest step so far: static friction would have given way
_FAR_APART = 0.5  # half widths of the region
_LONGEST_DOUBT = 5  # steps, after which a jump that nothing else speaks against is believed
_LONGEST_SHIFT = 10  # steps, after which a jump that stays counts as a push
_LONG_STANDSTILL = 8  # steps, after which a sensor is named though the model is unsure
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
    variance: float = 0.0  # of that sum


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

    @property
    def least_score(self) -> float:
        return min(self.score, self.wary_score)


HEALTHY = Sensor(is_settled=True)


def judged(last: Sensor, seen: Evidence, habits: Habits, is_tracking: bool) -> Sensor:
    """The sensor after this reading."""
    if last.health == Health.FAILED:
        return _after_failure(last, seen, habits)
    is_absurd = habits.strangeness(seen.reading) > ABSURD
    if not seen.change or (last.is_ignored and is_absurd) or _is_dead_but_noisy(last, seen, habits):
        return _standing(last, seen, habits, is_tracking)
    if _refutes_the_last(last, seen):
        return Sensor(Health.RECOVERED, is_settled=True)
    before = seen.reading - seen.change
    has_left = habits.strangeness(seen.reading) > STRANGE > habits.strangeness(before)
    is_unheard_of = abs(seen.miss) > habits.largest_step
    if is_absurd and has_left and is_unheard_of:
        return Sensor(Health.SPIKE, True, True, jumped_to=seen.reading)
    if last.shift is not None and (sensor := _shifted(last.shift, seen)) is not None:
        return sensor
    if seen.least_score <= GATE:
        return HEALTHY

    is_spike = seen.least_score > INCREDIBLE
    if last.health in (Health.JUMP, Health.SPIKE):
        # A jump that is not taken back was a true push, but cannot vouch for one that dwarfs it.
        is_spike &= is_unheard_of and abs(seen.miss) > GATE * abs(seen.miss - seen.wary_miss)
        if not (is_spike and last.health == Health.JUMP and last.shift is None):
            return Sensor()
    else:
        # After one miss, the fault may lie in the readings that this one is predicted from.
        is_spike &= last.is_settled or has_left
        is_spike &= is_unheard_of or habits.moves >= FEWEST_SCREENED
        # Under a controller, it may be the move that was asked for, at another gain.
        gain = seen.change / seen.push if seen.push else 0
        if not is_spike or (is_tracking and 1 / GAIN_MARGIN < gain < GAIN_MARGIN):
            return Sensor(Health.JUMP)
    # A reading has not shifted if it was the prediction that leapt.
    shift = Shift(seen.wary_miss) if 2 * abs(seen.change) > abs(seen.wary_miss) else None
    return Sensor(Health.SPIKE, is_unheard_of, jumped_to=seen.reading, shift=shift)


def _refutes_the_last(last: Sensor, seen: Evidence) -> bool:
    """Whether this reading shows that the wary explanation was right."""
    # A reading that comes back from a jump lies nearer to the wary prediction than to the last one.
    is_back = (last.health == Health.SPIKE or last.shift) and abs(seen.wary_miss) < abs(seen.change)
    if last.is_ignored and (is_back or seen.least_score <= GATE):
        return True
    has_stood = last.health in (Health.STOP, Health.STUCK) or (last.repeats and last.is_doubted)
    # A model that is too sure may miss under both explanations, but by far less under one.
    factor = 2 if seen.wary_score <= GATE else 4 if last.is_doubted else 10
    is_nearer = seen.score > GATE and factor * abs(seen.wary_miss) < abs(seen.miss)
    return bool(has_stood or is_back) and is_nearer


def corroborated(sensors: list[Sensor], seen: list[Evidence]) -> list[Sensor]:
    """If several readings leap at once and then go on moving, it was the plant that leapt."""
    if sum(evidence.score > INCREDIBLE for evidence in seen) < 2:
        return sensors
    return [replace(s, shift=None) if s.health == Health.SPIKE else s for s in sensors]


def unread(last: Sensor, age: int, habits: Habits) -> Sensor:
    """The sensor after a step without a reading, the last of `age` such steps in a row."""
    if age > habits.longest_silence and not habits.hold.is_locked:
        return Sensor(Health.FAILED, True, True)
    return HEALTHY if last.health == Health.RECOVERED else last


def _shifted(last: Shift, seen: Evidence) -> Sensor | None:
    """A pushed plant drifts back as the model says, and a shifted reading does not."""
    misses = last.misses + seen.change - seen.push
    shift = Shift(last.size, last.steps + 1, misses, last.variance + seen.std**2)
    unexplained = abs(seen.wary_miss - shift.size)
    if unexplained > GATE * math.hypot(seen.wary_std, seen.noise) or shift.steps > _LONGEST_SHIFT:
        return None
    if abs(shift.misses) > max(GATE * math.sqrt(shift.variance), 3 * unexplained):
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
    """After a repeat, which may be chance, a plant that is held, or a sensor that has failed."""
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
    has_leapt = has_jumped and not is_at_stop  # to a precise model, a stop begins with a spike
    is_strange = has_leapt and habits.strangeness(seen.reading) > STRANGE
    # A plant that is held may show any one of these signs, but not two.
    has_failed = (
        repeats + has_leapt >= 3 and sum([is_lively, pushes >= 2, has_leapt, is_strange]) > 1
    )
    if has_failed or _has_lost_its_noise(sensor, habits):
        return replace(sensor, health=Health.FAILED, is_doubted=True, is_ignored=True)

    apart = abs(seen.wary_miss) - habits.quantum / 2
    has_parted = apart > _DIVERGING * seen.wary_std
    is_clear = is_lively or pushes >= 3 or apart > _FAR_APART * seen.scale
    is_named = repeats >= 3 and apart > GATE * seen.wary_std and is_clear
    # A young model may be too unsure to contradict anything, so the inputs themselves must. Far
    # from its data an old one is as unsure, and its bands may grow as fast as the gap does.
    is_young = has_never_stood and habits.moves <= FEWEST_SCREENED + 2
    is_defiant = is_young and repeats >= 4 and seen.swing >= _WIDE_SWING
    if repeats >= _LONG_STANDSTILL:
        is_named |= is_young or (is_lively and has_parted and not is_at_stop)
    # An explorer must learn of a stop, or it would go on pressing against it.
    is_stop = is_at_stop and (last.health == Health.STOP or not is_tracking)
    if last.health == Health.STUCK or is_defiant or (is_named and not is_stop):
        health = Health.STUCK
    elif last.health == Health.STOP or is_named:
        health = Health.STOP
    elif has_never_stood or has_jumped or has_parted:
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
        habits.moves * chance**habits.longest_standstill > RARE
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
