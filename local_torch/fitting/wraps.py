"""Outputs that wrap around, as an encoder's counter does."""

from collections.abc import Sequence

import numpy as np

from local_torch.checks import Array
from local_torch.logs.log import Log


def turns_of(log: Log, angles: Sequence[int]) -> dict[int, float]:
    """Per output that wraps, and is no declared angle: by how much."""
    found = {i: _turn(column, log.begins) for i, column in enumerate(log.readings.T)}
    return {
        output: turn
        for output, turn in found.items()
        if turn and output not in np.ravel(angles).tolist()
    }


def unwrapped(log: Log, turns: dict[int, float]) -> Log:
    readings = log.readings
    for output, turn in turns.items():
        is_read = ~np.isnan(readings[:, output])
        readings[is_read, output] = np.unwrap(readings[is_read, output], period=turn)
    return log.with_readings(readings) if turns else log


def _turn(column: Array, begins: Array) -> float | None:
    """A round number, by which each jump across the range becomes a step like those beside it."""
    values, stretches = column[~np.isnan(column)], np.cumsum(begins)[~np.isnan(column)]
    steps = np.diff(values)[np.diff(stretches) == 0]
    is_jump = np.abs(steps) > np.ptp(values) / 2 if len(steps) else steps > 0
    if not 0 < is_jump.sum() < len(steps) / 4:
        return None
    places = np.arange(len(steps))
    usual = np.interp(places[is_jump], places[~is_jump], steps[~is_jump])
    sizes, bends = np.abs(steps[is_jump] - usual), np.abs(np.diff(steps[~is_jump]))
    # A switch or a spike crosses the range too, but the readings do not fill it.
    if len(np.unique(np.floor(8 * (values - values.min()) / np.ptp(values)))) < 8:
        return None
    size, tolerance = np.median(sizes), 2 * np.quantile(bends, 0.99)
    for turn in [2.0 ** np.round(np.log2(size)), 2 * np.pi, float(f"{size:.2g}")]:
        if turn >= np.ptp(values) and np.abs(sizes - turn).max() <= tolerance < turn / 4:
            return float(turn)
    return None
