"""What an explorer warns of."""

import itertools
import warnings
from collections import Counter, deque

import numpy as np

from local_torch.checks import Array
from local_torch.diagnostics.findings import Finding
from local_torch.errors import DataWarning, FitWarning, RiskWarning
from local_torch.explorer.active import PlanRecord
from local_torch.explorer.progress import Progress
from local_torch.learning.data import Data
from local_torch.problem import Problem
from local_torch.thresholds import NOTICEABLE

_TOO_OFTEN, _RECENT = 3, 10  # an input is disobeyed if it was off in so many of so many steps
_LONGEST_WAITING, _LONGEST_LATE = 20, 100  # steps in a row without a plan
_STALL, _MOSTLY = 30, 0.8  # steps, and the backup controller's share of them


def marks_of(finding: Finding) -> set[str]:
    """What makes it new. Each bad stretch of readings is; a stop that is hit again is not."""
    if finding.is_lasting:
        return {finding.kind}
    steps = set(finding.steps)
    return {f"{finding.kind} {step}" for step in steps if step - 1 not in steps}


def warn_of_new(findings: list[Finding], warned: set[str]) -> None:
    for finding in findings:
        if new := marks_of(finding) - warned:
            warned |= new
            warnings.warn(f"{finding.kind}: {finding.message}", DataWarning, stacklevel=4)


def warn_without_windows(known: Data, new: Data, problem: Problem) -> None:
    span = problem.regressors.span
    is_due = len(known) < _RECENT + 2 * span <= len(known) + len(new) or len(new) > 1
    if is_due and not new.usable.any() and not known.usable.any():
        warnings.warn(
            f"nothing can be learnt yet: lags and delay need {span + 1} transitions in a row, "
            "each with the x_next of the one before as its x, and there are none such",
            FitWarning,
            stacklevel=5,
        )


def warn_of_risk(record: PlanRecord, progress: Progress) -> None:
    if record.failure is not None:
        message = f"planning failed ({record.failure}), so the fallback takes over"
    elif record.safe or record.reason == "warmup":
        return
    elif record.endangered is not None:
        if (mark := f"{record.endangered} {progress.switched_at}") in progress.warned:
            return
        progress.warned.add(mark)
        message = (
            f"no plan keeps {record.endangered} within its bounds at the requested probability; "
            "taking the least risky one that the constraints on inputs allow, whatever the goal"
        )
    elif record.source == "feedback":
        message = (
            "a plan is late, and no input of the feedback that stands in keeps the state within "
            "its limits at the requested probability; taking the least risky one"
        )
    elif record.source == "fallback":
        message = (
            "the fallback has taken over, but under the model not even that keeps the state "
            "within its limits at the requested probability (see `plans` for the risk)"
        )
    else:
        message = (
            "no plan keeps the state within its limits at the requested probability; "
            "taking the least risky one (see `plans` for each such plan and its risk)"
        )
    warnings.warn(message, RiskWarning, stacklevel=8)


def warn_once(message: str | None, progress: Progress) -> None:
    """Per strategy that the explorer was given."""
    if message is not None and (mark := f"strategy {progress.switched_at}") not in progress.warned:
        progress.warned.add(mark)
        warnings.warn(message, RiskWarning, stacklevel=8)


def warn_of_conflict(inputs: Array, progress: Progress) -> None:
    """Once, if a constraint on inputs cannot be kept, or only against a rate limit or a hold."""
    problem, previous = progress.model.problem, progress.previous_input
    if (bounds := problem.input_bounds) is None or "conflict" in progress.warned:
        return
    row = np.concatenate([np.zeros(problem.output_dim), inputs])
    projection = problem.actuators.projection
    is_broken = projection.violation(row, bounds.ends_at(progress.elapsed)) > 0
    is_hasty = problem.actuators.admissible(inputs, previous) != inputs
    if problem.min_hold and previous is not None:
        locked = problem.levels.locked_after(
            progress.history.data.points[:, problem.regressors.size :]
        )
        is_hasty |= (locked > 0) & (inputs != problem.levels.nearest(previous))
    if is_broken.any():
        names = " and ".join(bounds.labels[is_broken])
        message = f"at this disturbance no input keeps the bounds on {names}; taking the nearest"
    elif is_hasty.any():
        name = problem.labels[problem.output_dim + is_hasty.argmax()]
        message = f"the rate limit or hold of {name} is given up for a constraint on the inputs"
    else:
        return
    progress.warned.add("conflict")
    warnings.warn(message, RiskWarning, stacklevel=3)


def warn_of_lateness(record: PlanRecord, steps: int, progress: Progress) -> None:
    """Once per strategy, if what `record` describes has stood in for so many steps."""
    is_waiting, mark = record.source == "waiting", f"late {progress.switched_at} {record.source}"
    if steps >= (_LONGEST_WAITING if is_waiting else _LONGEST_LATE) and mark not in progress.warned:
        progress.warned.add(mark)
        instead = "the warm-up's random inputs go on" if is_waiting else "feedback stands in"
        warnings.warn(
            f"a plan is late by {steps} steps, and {instead} (see `sources`); if plans do not "
            "arrive, lengthen the period or the deadline, or start from a log",
            RiskWarning,
            stacklevel=7,
        )


def warn_of_stall(progress: Progress) -> None:
    """Once per strategy, if the backup controller has chosen most of the latest steps."""
    sources, mark = progress.history.sources, f"stalled {progress.switched_at}"
    if len(sources) - progress.switched_at < _STALL or mark in progress.warned:
        return
    if (count := sources[-_STALL:].count("fallback")) < _MOSTLY * _STALL:
        return
    progress.warned.add(mark)
    recent = itertools.takewhile(lambda r: r.step >= len(sources) - _STALL, progress.records[::-1])
    records = [*recent, *([progress.active.record] if progress.active else [])]
    causes = Counter(_cause_of_stall(r) for r in records if r.source == "fallback")
    warnings.warn(
        f"the fallback has chosen {count} of the last {_STALL} inputs, so the strategy is stalled: "
        + max(causes, key=causes.__getitem__, default=_cause_of_stall(records[-1])),
        RiskWarning,
        stacklevel=3,
    )


def _cause_of_stall(record: PlanRecord) -> str:
    if record.failure is not None:
        return f"planning fails ({record.failure})"
    if record.late:
        return "plans come too late; lengthen the period or the deadline"
    if not record.safe:
        return (
            "under the model, even the fallback alone may cross a limit; move its setpoint away "
            "from the limits, start from a log, or lower `safety`"
        )
    return (
        "under the model, any departure from the fallback may cross a limit; widen the limits, "
        "start from a log, or lower `safety`"
    )


class Obedience:
    """Notices when the inputs that act are not those that were asked for."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._differed: deque[Array] = deque(maxlen=_RECENT)

    def note(self, asked: Array, applied: Array, warned: set[str]) -> None:
        problem = self._problem
        if not problem.is_limited or "disobeyed" in warned:
            return
        reach = problem.reachable_region.half_width[problem.output_dim :]
        tolerance = NOTICEABLE * np.where(reach > 0, reach, problem.inputs.half_width)
        self._differed.append(differs := (np.abs(applied - asked) > tolerance) & problem.settable)
        if not differs.any():
            return
        if len(inputs := np.flatnonzero(np.sum(self._differed, axis=0) >= _TOO_OFTEN)):
            warned.add("disobeyed")
            warnings.warn(
                f"the input told keeps differing from the one asked for (index {inputs[0]}), so "
                "the promise on the limits does not hold: plans are checked with inputs that do "
                "not act. Tell the problem why: `disturbances` for an input that cannot be set, "
                "`levels` for one that takes only some values, `max_input_change` for a slow "
                "one, or narrower `inputs`",
                RiskWarning,
                stacklevel=3,
            )
