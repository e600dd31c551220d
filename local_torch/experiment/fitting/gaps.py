"""Logs with readings that are blank, or only held."""

from dataclasses import replace

import numpy as np

from local_torch.errors import LocalTorchError
from local_torch.estimation.holds import Hold, carried_on, hold_of, stale_readings
from local_torch.logs.log import Log


def check_readings(log: Log, where: str) -> None:
    for output in np.flatnonzero(np.isnan(log.x_next).all(0)):
        raise LocalTorchError(f"{log.names[output]!r} has no reading in {where}")


def holds_in(log: Log) -> list[Hold]:
    moves = np.count_nonzero(np.diff(log.u, axis=0, prepend=log.u[:1]), axis=1) > 0
    moves = np.insert(moves, np.flatnonzero(~log.continues), False)
    columns = zip(carried_on(log.readings).T, np.isnan(log.readings).T, strict=True)
    return [hold_of(values, log.begins, is_blank, moves) for values, is_blank in columns]


def without_held_values(log: Log, holds: list[Hold]) -> Log:
    """With a blank for each."""
    if not (held := tuple(output for output, hold in enumerate(holds) if hold.period > 1)):
        return log
    is_stale = stale_readings(carried_on(log.readings), log.begins, holds)
    return replace(log.with_readings(np.where(is_stale, np.nan, log.readings)), held=held)


def with_held_values(log: Log) -> Log:
    """As it was logged, for a model that is to know its sensors' habits."""
    if not log.held:
        return log
    is_held = np.isin(range(log.x.shape[1]), log.held)
    return log.with_readings(np.where(is_held, carried_on(log.readings), log.readings))


def interpolated(log: Log, angles: tuple[int, ...] = ()) -> Log:
    """With straight lines across the blanks. Angles come unwrapped if they have any."""
    readings = log.readings
    for output in log.intermittent:
        if len(read := np.flatnonzero(~np.isnan(readings[:, output]))):
            values = readings[read, output]
            values = np.unwrap(values) if output in angles else values
            readings[:, output] = np.interp(np.arange(len(readings)), read, values)
    return log.with_readings(readings)


def usual_gap(log: Log) -> int:
    """The steps from one reading to the next, of the output that is read least."""
    is_read = ~np.isnan(log.x_next)
    return round(len(is_read) / max(is_read.sum(0).min(), 1))
