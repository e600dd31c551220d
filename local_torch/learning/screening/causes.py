"""Gives a cause to each transition that fails the leave-one-out test, by fault signatures."""

from dataclasses import dataclass

import numpy as np

from local_torch.checks import Array
from local_torch.learning.fit import Cause
from local_torch.learning.screening.leave_one_out import LeaveOneOut
from local_torch.learning.screening.signatures import Standstill, spoilt_by
from local_torch.posterior.extrapolation import Stops
from local_torch.problem import Problem
from local_torch.thresholds import GATE

_FAR_OUTSIDE = 1.0  # half widths
_PERSISTENT = 4  # odd rows close together, besides those that one reading can spoil


@dataclass
class Attribution:
    causes: Array  # per row: a `Cause`
    unproven: Array  # the rows that bear no fault's signature, and may be true surprises
    stops: list[Array]  # a row of `Stops` each

    def mark(self, rows: Array, cause: Cause, proven: bool = True) -> None:
        rows = rows & (self.causes == Cause.NONE)
        self.causes[rows] = cause
        self.unproven[rows] = not proven


def attribute(
    problem: Problem, test: LeaveOneOut, known: Array, stills: list[Standstill]
) -> Attribution:
    """`test` has not learnt the suspects, and `known` holds the causes that need no model."""
    data = test.data
    found = Attribution(known.copy(), np.zeros(len(data), dtype=bool), [])
    # What the plant did before it changed is no fault, and must not pass for a stop.
    is_tested = (data.depths >= problem.regressors.span) & (data.steps >= test.fit.change)
    is_odd = (test.scores > GATE) & (~data.usable & is_tested)[:, None]

    def mark_reading(ending: Array, cause: Cause, spoilt: Cause, proven: bool = True) -> None:
        found.mark(ending, cause, proven)
        found.mark(spoilt_by(ending, data, problem.lags), spoilt, proven)

    def unexplained() -> Array:
        return np.flatnonzero(is_odd.any(1) & (found.causes == Cause.NONE))

    sequels = {row: test.sequel(row, is_odd[row]) for row in unexplained()}
    standing = np.zeros(len(data), dtype=bool)
    for still in stills:
        standing |= spoilt_by(still.rows, data, problem.lags)
    for row, sequel in sequels.items():
        if sequel.false_readings and found.causes[row] == Cause.NONE:
            burst = (data.steps >= row) & (data.steps < row + sequel.false_readings)
            if not standing[burst].any():
                mark_reading(burst, Cause.READING, Cause.SPOILT)
    stops = _stops(problem, test, is_odd, found.causes == Cause.NONE)
    for stop, rows in stops:
        if Stops.is_proven(stop):
            found.mark(rows, Cause.STOP)
            found.stops.append(stop)
    for still in stills:
        scores = test.scores[still.rows, still.output]
        if (still.is_unique or np.mean(scores**2) > 4) and not (
            found.causes[still.rows] == Cause.STOP
        ).any():
            mark_reading(still.rows, Cause.FROZEN, Cause.THAWING)
    # Far outside the region a true surprise is likely, and the discount keeps it from doing harm.
    is_odd[(test.remoteness > _FAR_OUTSIDE) & (data.depths > 0)] = False
    is_odd[_persistent(problem, test, unexplained())] = False
    for stop, rows in stops:
        if not Stops.is_proven(stop) and np.isin(unexplained(), np.flatnonzero(rows)).any():
            found.mark(rows, Cause.STOP, proven=False)
            found.stops.append(stop)
    for row in unexplained():
        if sequels[row].is_followed:
            found.mark(data.steps == row, Cause.STEP, proven=False)
        elif found.causes[row] == Cause.NONE:
            mark_reading(data.steps == row, Cause.READING, Cause.SPOILT, proven=False)
    return found


def _stops(
    problem: Problem, test: LeaveOneOut, is_odd: Array, among: Array
) -> list[tuple[Array, Array]]:
    """Where readings end at their extreme though the model expects more, and in which rows."""
    data, found = test.data, []
    for output in np.setdiff1d(range(problem.output_dim), problem.angles):
        for side in (1, -1):
            readings, odd = side * data.next_states[:, output], is_odd[:, output]
            held_back = -side * test.misses[:, output]
            believed = among & ~(odd & (held_back < 0))
            tolerance = 5 * test.noise[output]
            near = believed & (readings >= readings[believed].max(initial=-np.inf) - tolerance)
            hits = near & odd
            if not hits.any():
                continue
            level = np.quantile(readings[hits], 0.5, method="higher")
            exact = among & (readings == level)
            if exact.sum() > 1 and exact[hits].mean() > 0.5:
                # Friction or a coarse sensor may hold a reading anywhere, also at a turning point.
                is_still = data.repeats[:, output]
                arrivals = (exact & ~is_still).sum()
                is_opposite = readings == readings[among].min()
                elsewhere = (is_still & among & ~exact & ~is_opposite).sum()
                proven = arrivals > 1 or elsewhere <= len(data) // 100
                rows, tolerance = exact, 1e-12 * abs(level)
            else:
                rows = near & (readings + held_back > level)
                proven = hits.sum() > 2 and np.ptp(held_back[hits]) > 3 * np.ptp(readings[hits])
            # A bounce, or a sensor at the end of its range, also spoils the steps that leave.
            rows = rows | (spoilt_by(rows, data, problem.lags) & is_odd.any(1) & among)
            effects = np.linalg.norm(test.misses[hits], axis=0) / np.linalg.norm(held_back[hits])
            stop = Stops.row(output, side, side * level, tolerance / 2, proven, effects)
            found.append((stop, rows))
    return found


def _persistent(problem: Problem, test: LeaveOneOut, rows: Array) -> Array:
    """The `rows` in long runs of misses the size of a usual step: a new area or a changed plant."""
    groups = np.split(rows, np.flatnonzero(np.diff(rows) > 3) + 1)
    sizes = np.abs(test.misses / test.fit.target_scale).max(1)
    long = [g for g in groups if len(g) > _PERSISTENT + problem.lags and np.median(sizes[g]) < 2]
    return np.concatenate([rows[:0], *long])
