"""How well an explorer's goals were met, and its limits kept."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from local_torch.checks import Array
from local_torch.explorer import Explorer
from local_torch.explorer.stretches import stretches_of
from local_torch.learning.screening.sensor_faults import false_readings
from local_torch.problem.goal import nearest_in
from local_torch.problem.schedules import from_step
from local_torch.strategies.goals import per_input
from local_torch.thresholds import GATE
from local_torch.wording import duration_text

_BAND = 0.05  # settled is within this share of the step, or within the noise
_SHORTEST_REST = 10  # steps, of a reference on both sides of a jump, and of a settled output


@dataclass(frozen=True)
class Tracked:
    """One stretch under `Track`, or under `Minimize` with a price."""

    names: list[str]  # of the outputs, then the inputs
    steps: Array
    zone: Array  # (steps, 2, outputs): for the reading at each; see `Goal`
    misses: Array  # (steps, outputs): from the zone; NaN without one, or for a false reading
    inputs: Array  # (steps, inputs), as are the next three
    moves: Array  # from the input before; NaN for a disturbance
    targets: Array  # NaN where there is none
    prices: Array  # the same
    is_load_new: Array  # (steps,): whether the estimator has just found one

    @property
    def reference(self) -> Array:
        """(steps, outputs): the setpoints, and NaN for the rest."""
        return np.where(self.zone[:, 0] == self.zone[:, 1], self.zone[:, 0], np.nan)

    def final_errors(self) -> dict[str, float]:
        """The RMS over the last quarter."""
        last = self.misses[3 * len(self.misses) // 4 :].T
        return {
            name: float(np.sqrt(np.nanmean(misses**2)))
            for name, misses in zip(self.names, last, strict=False)
            if not np.isnan(misses).all()
        }

    def sums(self) -> dict[str, dict[str, float]]:
        """Over the steps: by figure, and then by signal."""
        inputs = self.names[self.misses.shape[1] :]
        terms = {
            "integral_absolute_error": (
                self.names,
                np.abs(np.c_[self.misses, self.inputs - self.targets]),
            ),
            "input_travel": (inputs, np.abs(self.moves)),
            "cost": (inputs, self.prices * self.inputs),
        }
        return {
            figure: {
                name: float(np.nansum(column))
                for name, column in zip(names, columns.T, strict=True)
                if not np.isnan(column).all()
            }
            for figure, (names, columns) in terms.items()
        }

    def phases(self) -> list["Tracked"]:
        """Split where the reference jumps from one setpoint to the next."""
        reference = np.nan_to_num(self.reference, nan=np.inf)
        jumps = 1 + np.flatnonzero((reference[1:] != reference[:-1]).any(1))
        is_long = np.diff(jumps, prepend=0, append=len(reference)) >= _SHORTEST_REST
        names, *columns = vars(self).values()
        parts = (np.split(column, jumps[is_long[:-1] & is_long[1:]]) for column in columns)
        return [Tracked(names, *part) for part in zip(*parts, strict=True)]

    def figures(self, period: float | None = None) -> list[dict[str, Any]]:
        """A row per output that has a setpoint or a zone, and per input that can be set."""
        span, sums, rows = f"{self.steps[0]} to {self.steps[-1]}", self.sums(), []
        for index, name in enumerate(self.names):
            if not (own := {key: of[name] for key, of in sums.items() if name in of}):
                continue
            is_output = index < self.misses.shape[1]
            rows.append(
                {"steps": span, "signal": name}
                | (self._of_output(index, period) if is_output else {})
                | own
            )
        return rows

    def _of_output(self, index: int, period: float | None) -> dict[str, Any]:
        """Overshoot and settling time are those of a step, so nothing else has them."""
        zone, misses = self.zone[..., index], self.misses[:, index]
        (low, high), is_moving = zone[0], (zone != zone[0]).any()
        if (zone[:, 0] < zone[:, 1]).any():
            return {
                "setpoint": "moving zone" if is_moving else f"{low:g} to {high:g}",
                "steps_outside_zone": int((np.abs(misses) > 0).sum()),
            }
        if is_moving:
            return {"setpoint": "moving"}
        return {"setpoint": float(low)} | _response(misses, self.is_load_new, period)


def _response(misses: Array, is_load_new: Array, period: float | None) -> dict[str, Any]:
    """To a step. It ends once the output has come to rest, or else where a load is found.

    The rest must last half as long as the approach, which a swing through the band does not.
    """
    true = misses[~np.isnan(misses)]
    if not len(true):
        return {}
    changes = np.diff(true[len(true) // 2 :], n=2)
    # Second differences, so that a slow approach or a slow swing does not pass for noise.
    noise = 1.48 * np.median(np.abs(changes)) / np.sqrt(6) if len(changes) else 0.0
    if abs(step := -true[0]) <= GATE * noise:
        return {}  # it was there already
    band = max(_BAND * abs(step), min(GATE * noise, abs(step) / 4))
    outside = np.flatnonzero(np.abs(misses) > band)
    rested = outside + 1 + np.maximum(_SHORTEST_REST, outside // 2)
    end = rested[np.argmax(rested <= np.r_[outside[1:], np.inf])]
    response, settled = misses[:end], 1 + int(outside[outside < end][-1])
    if abs(step) <= _BAND * np.nanmax(np.abs(response)):
        return {}  # it was there too, for all that came after
    key = "settling_steps" if period is None else "settling_time"
    if is_load_new[1:settled].any():
        return {key: "cut short by a load"}
    response = response[: 1 + np.argmax(np.r_[is_load_new[1 : len(response)], True])]
    time = settled if period is None else duration_text(settled * period)
    return {
        "overshoot_%": 100 * max(float(np.nanmax(response / step)), 0.0),
        key: time if settled < len(misses) - 2 else "not settled",
    }


def all_tracking_of(explorer: Explorer) -> list[Tracked]:
    problem, history, found = explorer.problem, explorer.loop.progress.history, []
    readings, inputs = np.split(history.entries().points, [problem.output_dim], axis=1)
    is_false = np.zeros(readings.shape, dtype=bool)
    is_false[1:] = false_readings(history.data)[:-1]
    readings = np.where(is_false, np.nan, readings)
    moves = np.where(problem.settable, np.diff(inputs, axis=0, prepend=inputs[:1]), np.nan)
    is_load_new = np.diff(history.data.loaded.astype(int), prepend=0) > 0
    for stretch in stretches_of(explorer.loop.progress, explorer.strategy):
        steps, zone = stretch.steps, stretch.zone(problem)
        wanted = nearest_in(zone, readings[steps], problem.angles)
        targets, prices = (
            from_step(per_input(key, stretch.goal.get(key), problem), 0, len(steps))
            for key in ["input_target", "price"]
        )
        of_outputs = zone, problem.difference(readings[steps], wanted)
        of_inputs = inputs[steps], moves[steps], targets, prices
        found.append(Tracked(problem.labels, steps, *of_outputs, *of_inputs, is_load_new[steps]))
    return found


def tracking_figures(explorer: Explorer) -> dict[str, Any]:
    """For a summary: since the last switch, if that was to a goal."""
    for last in all_tracking_of(explorer)[-1:]:
        if last.steps[0] >= explorer.loop.progress.switched_at:
            figures = {"tracking_error": last.final_errors()} | last.sums()
            return {key: by_signal for key, by_signal in figures.items() if by_signal}
    return {}


def limit_figures(
    explorer: Explorer, is_counted: Array, true_outputs: Sequence[Array] = ()
) -> dict[str, Any]:
    """For a summary. `true_outputs` are those after the counted transitions, if they are known."""
    progress = explorer.loop.progress
    # A false reading says nothing of where the plant was.
    outputs = np.where(false_readings(progress.history.data), np.nan, explorer.transitions[2])
    if len(true_outputs):
        outputs[is_counted] = true_outputs
    crossed = {name: at[is_counted] for name, at in progress.crossings(outputs).items()}
    return {
        "steps_outside_limits": int(np.any(list(crossed.values()), axis=0).sum()),
        "limits_crossed": {name: int(at.sum()) for name, at in crossed.items() if at.any()},
    }
