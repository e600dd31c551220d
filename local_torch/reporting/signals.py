"""The figure of what a plant did, beside what it was asked for and allowed."""

from collections import Counter
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from local_torch.checks import Array
from local_torch.experiment.tracking import all_tracking_of
from local_torch.explorer import Explorer
from local_torch.explorer.progress import Progress
from local_torch.learning.learnt import Learnt
from local_torch.learning.readings import Readings
from local_torch.learning.screening.sensor_faults import sensor_faults
from local_torch.problem.goal import on_turn_of
from local_torch.reporting.figures import COLOURS, legend_below
from local_torch.reporting.strips import cuts_of, frame, on_turn, plot, strips

_BLUE, _RED, _GREEN, _PINK, _AMBER = COLOURS[:5]
_REGION = {"color": "#fdf0e0", "zorder": 0, "label": "region"}
_SIGNAL = {"color": _BLUE, "lw": 0.9}
_HELD = {"drawstyle": "steps-post"}
_UNPLANNED = ["fallback", "feedback", "waiting", "doubted", "blind", "safe"]


def signals(explorer: Explorer, model: Learnt | None, period: float | None = None) -> Figure:
    """A panel for each output, input and constraint."""
    progress = explorer.loop.progress
    problem, data = progress.model.problem, progress.history.data
    outputs, told = problem.output_dim, data.points[:, problem.regressors.newest]
    readings, aside = Readings(problem, data), _set_aside(progress, model)
    is_missing = readings.is_missing(None if model is None else model.fit.holds)[readings.ends - 1]
    read = np.where(np.pad(is_missing, [(0, 0), (0, problem.input_dim)]), np.nan, told)
    (limits, constraints), (zones, prices) = _bounds(progress, read), _goals(explorer)
    names = problem.labels + [label for label, _ in constraints]
    figure, panels, dt = strips(names, 1.25, period, len(data))
    times, breaks = dt * data.steps, np.flatnonzero(data.depths == 0)[1:]
    trusted = np.setdiff1d(data.steps, aside)
    unplanned = np.flatnonzero(np.isin(explorer.sources, _UNPLANNED))
    for column, (axes, values) in enumerate(zip(panels, on_turn(problem, told).T, strict=False)):
        region = [problem.region.low[column], problem.region.high[column]]
        axes.axhspan(*region, **_REGION)
        is_set = column >= outputs and problem.settable[column - outputs]
        shown = np.where(np.isnan(read[:, column]), np.nan, values)
        cuts = cuts_of(problem, column, values, breaks)
        plot(axes, times, shown, cuts, **_SIGNAL, **(_HELD if is_set else {}))
        _draw_limits(axes, times, limits[..., column])
        ends = np.r_[limits[..., column], zones[..., column]].ravel()
        frame(axes, np.r_[region, ends, values[trusted]], 0.08)
        _draw_goal(axes, times, zones[..., column], "target" if is_set else "setpoint")
        if is_set:
            _mark(axes, times[unplanned], values[unplanned], ".", _AMBER, label="not as planned")
            _draw_price(axes, times, prices[:, column - outputs])
        at_edge = values[aside].clip(*axes.get_ylim())
        _mark(axes, times[aside], at_edge, "x", "black", clip_on=False, label="set aside")
    for axes, rows in zip(panels[len(problem.labels) :], constraints.values(), strict=True):
        plot(axes, times, rows[:, 0], breaks, **_SIGNAL, **_HELD)
        _draw_limits(axes, times, rows[:, 1:])
        frame(axes, rows[trusted], 0.08)
    for axes in panels if len(breaks) else []:  # short, so that many do not hide the signal
        marks = {"transform": axes.get_xaxis_transform(), "label": "reset or gap"}
        axes.vlines(dt * (breaks - 0.5), 0, 0.15, color="0.4", lw=0.8, **marks)
    return legend_below(figure)


def _set_aside(progress: Progress, model: Learnt | None) -> Array:
    problem, data = progress.model.problem, progress.history.data
    if model is None:
        return data.steps[:0]
    return np.flatnonzero(
        (data.depths >= problem.regressors.span)
        & ~model.trusted.usable
        & (~data.skipped | (sensor_faults(data, problem.lags) > 0))
        & (data.steps >= model.fit.first)
    )


def _bounds(progress: Progress, rows: Array) -> tuple[Array, dict[tuple[str, int], Array]]:
    """Those of each step's time, and NaN where there are none.

    They are the limits, (steps, 2, signals), and each constraint's value, low and high, (steps, 3).
    """
    limits, constraints = np.full((len(rows), 2, rows.shape[1]), np.nan), {}
    for problem, steps, elapsed in progress.problems():
        if not len(steps):
            continue
        bounds, outputs, seen = problem.bounds, problem.output_dim, Counter[str]()
        ends, values = bounds.ends_at(elapsed).swapaxes(0, 1), bounds.at(rows[steps])
        limits[steps, :, :outputs] = ends[..., :outputs]
        box = [problem.inputs.low, problem.inputs.high]
        limits[steps, :, outputs:] = np.where(problem.settable, box, np.nan)
        for index, label in list(enumerate(bounds.labels.tolist()))[outputs:]:
            seen[label] += 1  # two may share a label
            if (key := (label, seen[label])) not in constraints:
                constraints[key] = np.full((len(rows), 3), np.nan)
            constraints[key][steps] = np.c_[values[:, index], ends[..., index]]
    return limits, constraints


def _goals(explorer: Explorer) -> tuple[Array, Array]:
    """Each signal's zone, (steps, 2, signals), and the prices. A target is a zone without width."""
    problem, count = explorer.problem, len(explorer.sources)
    zones = np.full((count, 2, len(problem.region)), np.nan)
    prices, outputs = np.full((count, problem.input_dim), np.nan), problem.output_dim
    for one in all_tracking_of(explorer):
        setpoints = on_turn(problem, one.reference)[:, None]
        bands = on_turn_of(problem.region.centre[:outputs], one.zone, problem.angles)
        zones[one.steps, :, :outputs] = np.where(np.isnan(setpoints), bands, setpoints)
        zones[one.steps, :, outputs:], prices[one.steps] = one.targets[:, None], one.prices
    return zones, prices


def _mark(axes: Any, times: Array, values: Array, marker: str, colour: str, **style: Any) -> None:
    if len(times):
        axes.plot(times, values, marker, color=colour, ms=4, **style)


def _draw_limits(axes: Any, times: Array, ends: Array) -> None:
    for side in ends.T[np.isfinite(ends).any(0)]:
        side = np.where(np.isfinite(side), side, np.nan)
        axes.plot(times, side, color=_RED, lw=0.9, ls="--", zorder=1.5, label="limit", **_HELD)


def _draw_goal(axes: Any, times: Array, zone: Array, label: str) -> None:
    low, high = zone.T
    if (low == high).any():
        wanted = np.where(low == high, low, np.nan)
        axes.plot(times, wanted, color=_GREEN, lw=1.2, zorder=1.8, label=label, **_HELD)
    if (low < high).any():
        style = {"color": _GREEN, "alpha": 0.25, "lw": 0, "step": "post", "label": "zone"}
        axes.fill_between(times, *zone.clip(*axes.get_ylim()).T, where=low < high, **style)


def _draw_price(axes: Any, times: Array, prices: Array) -> None:
    """On the input's own panel, so that one sees the input give way to it."""
    if np.isnan(prices).all():
        return
    twin = axes.twinx()
    twin.fill_between(times, prices, step="post", color=_PINK, alpha=0.22, lw=0, label="price")
    frame(twin, np.r_[0, prices], 0.08)
    twin.set_ylabel("price")
    twin.spines["right"].set_visible(True)
