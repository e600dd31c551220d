"""How well the setpoints that an explorer was given were followed."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from local_torch.checks import Array
from local_torch.explorer import Explorer
from local_torch.learning.screening.sensor_faults import false_readings
from local_torch.problem.schedules import from_step
from local_torch.storage.journal import UNASKED
from local_torch.strategies.options import TrackOptions

_BAND, _NOISE = 0.05, 4.0  # settled is within this share of the step, or these deviations of noise
_SHORTEST_PHASE = 10  # steps for which a reference must rest, on both sides, for a jump to be one


@dataclass(frozen=True)
class Tracked:
    """One stretch under `Track`."""

    names: list[str]  # of the outputs, then the inputs
    steps: Array
    reference: Array  # (steps, outputs): for the reading at each, NaN where it is free
    misses: Array  # NaN also where the reading was false
    moves: Array  # (steps, inputs): from the input before; NaN for a disturbance

    def final_errors(self) -> dict[str, float]:
        """The RMS over the last quarter."""
        last = self.misses[3 * len(self.misses) // 4 :].T
        return {
            name: float(np.sqrt(np.nanmean(misses**2)))
            for name, misses in zip(self.names, last, strict=False)
            if not np.isnan(misses).all()
        }

    def phases(self) -> list["Tracked"]:
        """Split where the reference jumps from one setpoint to the next."""
        reference = np.nan_to_num(self.reference, nan=np.inf)
        jumps = 1 + np.flatnonzero((reference[1:] != reference[:-1]).any(1))
        is_long = np.diff(jumps, prepend=0, append=len(reference)) >= _SHORTEST_PHASE
        columns = self.steps, self.reference, self.misses, self.moves
        parts = (np.split(column, jumps[is_long[:-1] & is_long[1:]]) for column in columns)
        return [Tracked(self.names, *part) for part in zip(*parts, strict=True)]

    def figures(self) -> list[dict[str, Any]]:
        """A row per output that has a setpoint, and per input that can be set."""
        span, rows = f"{self.steps[0]} to {self.steps[-1]}", []
        for name, wanted, misses in zip(self.names, self.reference.T, self.misses.T, strict=False):
            if not np.isnan(misses).all():
                rows.append({"steps": span, "signal": name} | _response(wanted, misses))
        for name, moves in zip(self.names[self.misses.shape[1] :], self.moves.T, strict=True):
            if not np.isnan(moves).all():
                rows.append({"steps": span, "signal": name, "input_travel": np.abs(moves).sum()})
        return rows


def _response(wanted: Array, misses: Array) -> dict[str, Any]:
    """Overshoot and settling time are those of a step, so a moving reference has none."""
    figures: dict[str, Any] = {"integral_absolute_error": float(np.nansum(np.abs(misses)))}
    if (wanted != wanted[0]).any():
        return {"setpoint": "moving"} | figures
    true = misses[~np.isnan(misses)]
    changes = np.diff(true[len(true) // 2 :], n=2)
    # Second differences, so that a slow approach or a slow swing does not pass for noise.
    noise = 1.48 * np.median(np.abs(changes)) / np.sqrt(6) if len(changes) else 0.0
    step = -true[0]
    figures = {"setpoint": float(wanted[0])} | figures
    if abs(step) <= max(_NOISE * noise, _BAND * np.abs(true).max()):
        return figures  # it was there already
    band = max(_BAND * abs(step), min(_NOISE * noise, abs(step) / 4))
    settled = 1 + int(np.flatnonzero(np.abs(misses) > band)[-1])
    return figures | {
        "overshoot_%": 100 * max(float((true / step).max()), 0.0),
        "settling_steps": settled if settled < len(misses) - 2 else "not settled",
    }


def tracking_of(explorer: Explorer) -> Tracked | None:
    """Since the last switch, if that was to `Track`."""
    progress = explorer.loop.progress
    if not isinstance(explorer.strategy, TrackOptions):
        return None
    return _tracked(explorer, explorer.strategy, progress.switched_at, len(progress.history))


def all_tracking_of(explorer: Explorer) -> list[Tracked]:
    stretches = [
        _tracked(explorer, TrackOptions(**past["options"]), past["first"], past["end"])
        for past in explorer.loop.progress.tracked
    ]
    return [one for one in [*stretches, tracking_of(explorer)] if one and len(one.steps)]


def _tracked(explorer: Explorer, track: TrackOptions, first: int, end: int) -> Tracked:
    problem, history = explorer.problem, explorer.loop.progress.history
    steps = first + np.flatnonzero(~np.isin(history.sources[first:end], UNASKED))
    reference = from_step(track.for_problem(problem).reference, 0, len(steps))
    readings, inputs = np.split(history.entries().points, [problem.output_dim], axis=1)
    misses = problem.difference(readings[steps], reference)
    is_false = np.roll(false_readings(history.data), 1, axis=0)
    misses[is_false[steps] & (steps > 0)[:, None]] = np.nan
    moves = np.where(problem.settable, inputs[steps] - inputs[np.maximum(steps - 1, 0)], np.nan)
    return Tracked(problem.labels, steps, reference, misses, moves)
