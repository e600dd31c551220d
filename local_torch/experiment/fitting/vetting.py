"""An explorer whose region is the box around a log's believable rows, and what it finds."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from local_torch.checks import Array
from local_torch.diagnostics.findings import Finding, Naming, findings
from local_torch.errors import DataWarning, FitWarning
from local_torch.experiment.fitting.gaps import interpolated, with_held_values
from local_torch.explorer import Explorer
from local_torch.explorer.alerts import marks_of
from local_torch.learning.fit import ENDS_BADLY, Cause
from local_torch.learning.screening.signatures import absurd_entries, spoilt_by
from local_torch.logs.log import Log
from local_torch.problem import Problem
from local_torch.problem.regions import Box

HOLDS_BAD_READING = (*ENDS_BADLY, Cause.SPOILT, Cause.THAWING)
ANY_CAUSE = (*HOLDS_BAD_READING, Cause.STOP, Cause.STEP)
_SAME_BOX = 0.01
_PILOT_POINTS = 200


def problem_around(log: Log, lags: int = 1, delay: Any = 0, **options: Any) -> Problem:
    """Its structure is fixed, so that no explorer searches for another."""
    points = np.hstack([interpolated(log).x, log.u])
    region, inputs = Box(points.min(0), points.max(0)), Box(log.u.min(0), log.u.max(0))
    return Problem(region, inputs, names=log.names, lags=lags, delay=delay, **options)


def without_sentinels(log: Log) -> Log:
    """Among blanks, a sentinel becomes one more."""
    readings = log.readings
    for output in log.intermittent:
        read = np.flatnonzero(~np.isnan(readings[:, output]))
        values = readings[None, read, output]
        if len(read) > 1:
            before, after = absurd_entries(values[:, :-1], values[:, 1:], np.zeros(1))
            readings[read[np.r_[before[0, :1], after[0]]], output] = np.nan
    log = log.with_readings(readings)
    whole = interpolated(log)
    befores, afters = np.c_[whole.x, log.u].T, np.c_[whole.x_next, np.roll(log.u, -1, axis=0)].T
    before, after = absurd_entries(befores, afters, np.zeros(len(befores)))
    is_absurd = before.any(0) | after[: log.x.shape[1]].any(0)
    return log[~is_absurd] if is_absurd.any() else log


def set_aside(explorer: Explorer, causes: tuple[Cause, ...]) -> Array:
    """Per transition."""
    model = explorer.model
    return np.isin(np.zeros(len(model)) if model.fit.causes is None else model.fit.causes, causes)


def taught(problem: Problem, log: Log, settings: dict[str, Any]) -> Explorer:
    """It does not warn of findings until `findings_of` has, since most are only tried."""
    explorer = Explorer(problem, **settings)
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        explorer.tell_many(log.x, log.u, log.x_next, log.continues)
    return explorer


def explorer_around(log: Log, options: dict[str, Any], settings: dict[str, Any]) -> Explorer:
    """`options` are those of its `Problem`."""
    believed = without_sentinels(log) if settings.get("robust", True) else log
    log = with_held_values(log) if settings.get("robust", True) else log
    options = options | {"intermittent": log.intermittent}
    problem = problem_around(believed, **options)
    explorer = taught(problem, log, settings)
    if (bad := set_aside(explorer, HOLDS_BAD_READING)).any() and not bad.all():
        smaller = problem_around(log[~bad], **options)
        if (smaller.region.half_width < (1 - _SAME_BOX) * problem.region.half_width).any():
            return taught(smaller, log, settings)
    return explorer


def with_readings_mended(log: Log, angles: Sequence[int]) -> Log:
    """With a plain model's prediction for each lone spike, and without the other bad readings.

    A break at each spike would cut the free runs short by which models are compared.
    """
    rows_per_lag = 10 * (log.x.shape[1] + log.u.shape[1])
    lags = 1 + int(len(log.x) >= 2 * rows_per_lag and log.depths.max() > 4)
    settings = {"sensor_std": 0, "max_points": _PILOT_POINTS}
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        pilot = explorer_around(log, {"angles": angles, "lags": lags}, settings)
    model, bad = pilot.model, set_aside(pilot, HOLDS_BAD_READING)
    if log.intermittent:
        is_read = model.learnt.trusted.is_read
        readings = log.readings
        readings[~log.begins] = np.where(is_read, log.x_next, np.nan)
        return log.with_readings(readings)[~bad]
    spikes = set_aside(pilot, (Cause.READING,))
    lone = spikes & ~np.r_[False, bad[:-1]] & ~np.r_[spikes[1:], False] & model.data.usable
    x, x_next, rows = log.x.copy(), log.x_next.copy(), np.flatnonzero(lone)
    if len(rows):
        x_next[rows] = model.step(model.data.points[rows])[:, : x.shape[1]]
    sequels = np.flatnonzero(np.r_[False, lone[:-1]] & log.continues)
    x[sequels] = x_next[sequels - 1]
    is_mended = spoilt_by(lone, model.data, lags) & (lone | ~set_aside(pilot, ENDS_BADLY))
    return replace(log, x=x, x_next=x_next)[~bad | is_mended]


def findings_of(
    explorer: Explorer,
    log: Log,
    find: Callable[..., list[Finding]] = findings,
    more: Sequence[Finding] = (),
) -> list[Finding]:
    """In terms of the log's names and rows, and each with a warning."""
    found = [*more, *find(explorer.model.learnt, Naming(log.names, log.rows, log.every))]
    explorer.loop.progress.warned.update(*map(marks_of, found))
    for finding in found:
        warnings.warn(f"{finding.kind}: {finding.message}", DataWarning, stacklevel=3)
    return found


def as_dicts(found: list[Finding], log: Log) -> list[dict[str, Any]]:
    return [finding.to_dict() | {"rows": log.rows[finding.steps].tolist()} for finding in found]
