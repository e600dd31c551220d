"""The inputs before there is a model to plan with."""

from dataclasses import dataclass

import numpy as np

from local_torch.checks import Array
from local_torch.control.mpc import Situation
from local_torch.learning.data import Data
from local_torch.learning.proposal import LONGEST_DELAY
from local_torch.problem import Problem
from local_torch.problem.bounds import Bounds
from local_torch.strategies.base import Plan, Strategy

PROBE_STEPS = 4  # between two looks at the outputs
# Amplitudes, in half widths of the region's inputs: the first on a plant that is running, the usual
# one under limits, and the largest.
_FIRST, _GENTLE, _LARGEST = 0.03, 0.25, 0.7
_SLOWEST = 4  # the most by which a probe's holds are lengthened
_QUICKLY, _SLOWLY = 1.4, 1.15  # its growth per probe, where that is clearly harmless and elsewhere
_CALM = 0.2  # the share of their distance from the limits that the outputs may swing by
_FLIP, _LONGEST_LEAD = 0.3, 5  # the chance per step; the steps by which one side may lead
_RECENT, _AHEAD = 30, 8  # steps: of the outputs' trend, and for which it is extended


@dataclass(frozen=True)
class Warmup(Strategy):
    """Random inputs around `centre`, by default the middle of the region's."""

    centre: Array | None = None
    uses_model = False

    def plan(self, situation: Situation) -> Plan:
        problem = situation.problem
        reach = _unit(problem) * (_GENTLE if problem.is_limited else 1)
        noise = situation.rng.uniform(-1, 1, (situation.horizon, problem.input_dim))
        # Levels take turns so that their mean follows: a run of one level is not gentle.
        return Plan(situation.predictor.on_levels(_centre(problem, self.centre) + reach * noise))


@dataclass(frozen=True)
class Probe(Strategy):
    """A random binary signal around `centre`, which needs no model to keep clear of the limits.

    Its strength grows while the outputs swing by little of their room, and shrinks otherwise: first
    as its amplitude, and then as the length of its holds, which a slow plant needs. It grows
    slowly, since a dead time may hide the last moves. Neither side leads for long, so an integrator
    does not wander off. `data` are the steps since the plant was found.
    """

    centre: Array | None
    data: Data
    uses_model = False

    def plan(self, situation: Situation) -> Plan:
        problem, rng = situation.problem, situation.rng
        centre, unit = _centre(problem, self.centre), _unit(problem)
        rows = rows_until(problem, self.data, situation.state[: problem.output_dim], centre)
        strength = self._strength(problem, rows, situation.predictor.elapsed)
        amplitude, slowness = min(strength, _LARGEST), max(strength / _LARGEST, 1)
        offsets = (self.data.points[:, problem.regressors.size :] - centre) * problem.adjustable
        side, lead = np.sign(offsets[-1:].sum(0)), offsets.sum(0) / (amplitude * unit + 1e-300)
        side, plan = np.where(side, side, rng.choice([-1, 1], len(side))), []
        for _ in range(situation.horizon):
            must_flip = side * lead >= _LONGEST_LEAD * slowness
            side = np.where(must_flip | (rng.random(len(side)) < _FLIP / slowness), -side, side)
            lead = lead + side
            plan.append(side)
        return Plan(situation.predictor.on_levels(centre + amplitude * unit * np.array(plan)))

    def _strength(self, problem: Problem, rows: Array, elapsed: int) -> float:
        """Its whole course follows from the readings, whatever the actuators made of it."""
        bounds = problem.output_bounds
        began, scale = elapsed + 1 - len(rows), bounds.scale(problem.units)
        room = (_room(bounds, bounds.at(rows[:1]), began) / scale).min().clip(0, 1)
        strengths = [_FIRST if self.centre is not None else max(_GENTLE * room, _FIRST)]
        for end in range(1 + PROBE_STEPS, len(rows) + 1, PROBE_STEPS):
            last, recent = strengths[-1], strengths[-_RECENT // PROBE_STEPS :]
            spare = _CALM / max(swing_of(problem, rows[:end], began + end - 1), 1e-300)
            # Behind a dead time, the swing is that of the oldest strength.
            is_clear = last < _GENTLE and spare > 2
            is_clear |= end > LONGEST_DELAY and _QUICKLY * last < 2 * spare * recent[0]
            wanted = min(last * (_QUICKLY if is_clear else _SLOWLY), spare * max(recent))
            strengths.append(float(np.clip(wanted, max(last / 2, _FIRST / 2), _LARGEST * _SLOWEST)))
        return strengths[-1]


def rows_until(problem: Problem, data: Data, reading: Array, inputs: Array) -> Array:
    """Those of the data, and then the reading with the last input, or else with `inputs`."""
    rows = data.points[:, problem.regressors.newest]
    return np.r_[rows, np.r_[reading, rows[-1, len(reading) :] if len(rows) else inputs][None]]


def swing_of(problem: Problem, rows: Array, elapsed: int) -> float:
    """The largest share of its room by which a bounded quantity swings around its trend.

    The room is that which the trend leaves some steps from now. From 1 on, a limit is in reach.
    """
    bounds = problem.output_bounds
    readings = bounds.at(rows[-_RECENT:])
    times = np.c_[np.ones(len(readings)), np.arange(1 - len(readings), 1)]
    line = (
        np.linalg.lstsq(times, readings)[0]
        if len(readings) > 2
        else readings[[-1, -1]] * [[1], [0]]
    )
    room = _room(bounds, np.array([line[0], line[0] + _AHEAD * line[1], readings[-1]]), elapsed)
    swing = np.abs(readings - times @ line).max(0)
    return float((swing / room).max()) if (room > 0).all() else np.inf


def _room(bounds: Bounds, values: Array, elapsed: int) -> Array:
    """(quantities,): the least distance of these values from the bounds of the next steps."""
    low, high = bounds.tightest(elapsed, _AHEAD)
    return np.minimum(values - low, high - values).min(0)


def _centre(problem: Problem, found: Array | None) -> Array:
    """An input with levels is between them only on average, which one step does not show."""
    middle = problem.middle_input
    return middle if found is None else np.where(problem.levels.gaps > 0, middle, found)


def _unit(problem: Problem) -> Array:
    """A side of zero width would excite nothing."""
    reach = problem.reachable_region.half_width[problem.output_dim :]
    return reach.clip(min=0.1 * problem.inputs.half_width)
