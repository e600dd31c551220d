"""The figures of a single run, ask/tell folder or fit."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from local_torch.checks import Array
from local_torch.diagnostics.free_run import NORMAL_95
from local_torch.diagnostics.held_out import HeldOut
from local_torch.diagnostics.steady_state import SteadyState
from local_torch.diagnostics.verdict import Verdict
from local_torch.experiment.tracking import all_tracking_of
from local_torch.explorer import Explorer
from local_torch.learning.learnt import Learnt
from local_torch.learning.readings import Readings
from local_torch.learning.screening.sensor_faults import sensor_faults
from local_torch.problem import Problem
from local_torch.reporting.figures import COLOURS, label_axis, legend_below, panels_of

_BLUE, _RED, _GREEN, _PINK, _AMBER = COLOURS[:5]
_REGION = {"color": "#fdf0e0", "zorder": 0, "label": "region"}
_MOST_MARKS, _MOST_RESPONSES = 200, 6


def _strips(names: list[str], height: float = 1.25) -> tuple[Figure, list[Any]]:
    """One above the other, over the same steps."""
    figure = Figure(figsize=(8.5, height * len(names) + 0.8), layout="constrained")
    panels = list(figure.subplots(len(names), sharex=True, squeeze=False)[:, 0])
    for axes, name in zip(panels, names, strict=True):
        label_axis(axes.set_ylabel, name, 18)
    panels[-1].set_xlabel("step")
    return figure, panels


def _shown(problem: Problem, values: Array) -> Array:
    """With angles on the turn of the region."""
    centre = problem.region.centre[: values.shape[-1]]
    return centre + problem.difference(values, centre)


def _cuts(problem: Problem, column: int, values: Array, breaks: Any = ()) -> Array:
    """Where a line has a gap: at each break, and where an angle comes round."""
    cuts = np.isin(range(len(values)), breaks)
    if column in problem.angles:
        cuts[1:] |= np.abs(np.diff(values)) > np.pi
    return np.flatnonzero(cuts)


def _plot(axes: Any, steps: Array, values: Array, cuts: Array, **style: Any) -> None:
    axes.plot(*(np.insert(v.astype(float), cuts, np.nan) for v in (steps, values)), **style)


def signals(explorer: Explorer, model: Learnt | None) -> Figure:
    problem, data = explorer.loop.progress.model.problem, explorer.loop.progress.history.data
    figure, panels = _strips(problem.labels)
    steps, rows = data.steps, _shown(problem, data.points[:, problem.regressors.newest])
    breaks = np.flatnonzero(data.depths == 0)[1:]
    aside, readings = steps[:0], Readings(problem, data)
    is_missing = readings.is_missing(None if model is None else model.fit.holds)[readings.ends - 1]
    if model is not None:
        aside = np.flatnonzero(
            (data.depths >= problem.regressors.span)
            & ~model.trusted.usable
            & (~data.skipped | (sensor_faults(data, problem.lags) > 0))
            & (steps >= model.fit.first)
        )
    by_backup = np.flatnonzero(
        np.isin(explorer.sources, ["fallback", "feedback", "waiting", "doubted", "blind", "safe"])
    )
    trusted, stretches = np.setdiff1d(steps, aside), all_tracking_of(explorer)
    for column, (axes, values) in enumerate(zip(panels, rows.T, strict=True)):
        is_output, ends = (
            column < problem.output_dim,
            [problem.region.low[column], problem.region.high[column]],
        )
        axes.axhspan(*ends, **_REGION)
        style = {"color": _BLUE, "lw": 0.9, "drawstyle": "default" if is_output else "steps-post"}
        cuts = _cuts(problem, column, values, breaks if len(breaks) <= _MOST_MARKS else [])
        if is_output and is_missing[:, column].any():
            read = ~is_missing[:, column]
            axes.plot(steps[read], values[read], ".", color=_BLUE, ms=3)
        else:
            _plot(axes, steps, values, cuts, **style)
        box, place = (
            (problem.limits, column) if is_output else (problem.inputs, column - problem.output_dim)
        )
        for limit in [] if box is None else [box.low[place], box.high[place]]:
            if math.isfinite(limit):
                axes.axhline(limit, color=_RED, lw=0.9, ls="--", label="limit")
                ends.append(limit)
        for tracked in stretches if is_output else []:
            if np.isnan(tracked.reference[:, column]).all():
                continue
            wanted = _shown(problem, tracked.reference)[:, column]
            axes.plot(tracked.steps, wanted, color=_GREEN, lw=1.2, label="setpoint")
            ends += [np.nanmin(wanted), np.nanmax(wanted)]
        # An absurd reading must not flatten the rest: it is drawn at the edge.
        low, high = min([*ends, *values[trusted]]), max([*ends, *values[trusted]])
        room = 0.08 * (high - low) or 1.0
        axes.set_ylim(low - room, high + room)
        if len(aside):
            at_edge = values[aside].clip(low - room, high + room)
            axes.plot(aside, at_edge, "x", color="black", ms=4, clip_on=False, label="set aside")
        if len(by_backup) and not is_output:
            axes.plot(by_backup, values[by_backup], ".", color=_AMBER, ms=3, label="not as planned")
        if 0 < len(breaks) <= _MOST_MARKS:
            across = axes.get_xaxis_transform()
            axes.vlines(
                breaks - 0.5, 0, 1, transform=across, color="0.55", lw=0.6, label="reset or gap"
            )
    return legend_below(figure)


@np.errstate(all="ignore")
def forecasts(test: HeldOut) -> Figure:
    problem = test.model.problem
    figure, panels = _strips(problem.labels[: problem.output_dim], 1.6)
    styles = {"no change": ("0.6", 0.8), "linear": (_PINK, 0.8), "model": (_BLUE, 1.2)}
    shown = [_shown(problem, run.readings) for run in test.forecasts.values()]
    for column, axes in enumerate(panels):
        for (first, run), readings in zip(test.forecasts.items(), shown, strict=True):
            times, band = first + np.arange(len(readings)), NORMAL_95 * run.std[:, column]
            for name, (colour, width) in styles.items():
                path = _shown(problem, run.predicted[name])[:, column]
                cuts = _cuts(problem, column, path)
                _plot(axes, times, path, cuts, color=colour, lw=width, label=name)
            edges = (
                np.insert(v.astype(float), cuts, np.nan) for v in (times, path - band, path + band)
            )
            axes.fill_between(*edges, color=_BLUE, alpha=0.2, lw=0, label="95% band")
            axes.plot(times, readings[:, column], ".", color="black", ms=3, label="measured")
        _frame(axes, np.concatenate(shown)[:, column])
    return legend_below(figure)


def _frame(axes: Any, values: Array) -> None:
    if not len(values := values[~np.isnan(values)]):
        return
    room = 0.25 * np.ptp(values) or 1.0
    axes.set_ylim(values.min() - room, values.max() + room)


def stored_free_run(names: list[str], table: Array) -> Figure:
    """Of a fit's `predictions.csv`."""
    figure, panels = _strips(names, 1.6)
    rows = table[:, 0]
    cuts = np.flatnonzero(np.diff(rows) != 1) + 1
    for axes, (measured, ours, std) in zip(
        panels, table[:, 1:].T.reshape(len(names), 3, -1), strict=True
    ):
        edges = ours - NORMAL_95 * std, ours + NORMAL_95 * std
        axes.fill_between(rows, *edges, color=_BLUE, alpha=0.2, lw=0, label="95% band")
        style = {"marker": ".", "ms": 3} if np.isnan(measured).any() else {}
        _plot(axes, rows, measured, cuts, color="black", lw=0.7, label="measured", **style)
        _plot(axes, rows, ours, cuts, color=_BLUE, lw=1, label="model")
        _frame(axes, measured)
    panels[-1].set_xlabel("row")
    return legend_below(figure)


def step_responses(steady: SteadyState) -> Figure:
    """A row per output and a column per input, of the first few."""
    problem, steps = steady.model.problem, np.arange(steady.steps_to_show + 1)
    mean, std = (
        np.insert(part, 0, 0, axis=0)[:, :_MOST_RESPONSES, :_MOST_RESPONSES]
        for part in steady.response.to_steps(steps[-1])
    )
    rows, columns = mean.shape[1:]
    figure = Figure(figsize=(min(4 * columns, 8.5), 1.5 * rows + 0.9), layout="constrained")
    panels = figure.subplots(rows, columns, sharex=True, squeeze=False)
    for (output, index), axes in np.ndenumerate(panels):
        line, band = mean[:, output, index], NORMAL_95 * std[:, output, index]
        axes.fill_between(
            steps, line - band, line + band, color=_BLUE, alpha=0.2, lw=0, label="95% band"
        )
        axes.plot(steps, line, color=_BLUE, lw=1, label="model")
    for axes, name in zip(panels[:, 0], problem.labels, strict=False):
        label_axis(axes.set_ylabel, name, 18)
    for axes, name in zip(panels[-1], problem.labels[problem.output_dim :], strict=False):
        label_axis(axes.set_xlabel, f"steps after a step in {name}", 36 if columns < 4 else 22)
    return legend_below(figure)


def residuals(test: HeldOut) -> Figure:
    problem = test.model.problem
    figure, panels = _strips(problem.labels[: problem.output_dim], 1.4)
    for axes, misses, std in zip(panels, -test.misses["model"].T, test.std.T, strict=True):
        band = NORMAL_95 * std
        axes.fill_between(
            test.steps, -band, band, step="mid", color=_BLUE, alpha=0.2, lw=0, label="95% band"
        )
        for chosen, colour, label in [
            (test.is_near, "black", "counted"),
            (~test.is_near, "0.65", "far from the region"),
        ]:
            if chosen.any():
                axes.plot(test.steps[chosen], misses[chosen], ".", color=colour, ms=3, label=label)
        reach = 1.3 * np.fmax.reduce(np.abs(misses[test.is_near]), initial=np.median(band))
        axes.set_ylim(-reach, reach)
    return legend_below(figure)


def unsure(verdict: Verdict) -> Figure:
    model, problem = verdict.model, verdict.model.problem
    figure, panels = panels_of(len(problem.region), 4, (2.1, 1.9))
    points, shares = verdict.points[:, problem.regressors.acting], 100 * verdict.unsureness
    visited = _shown(problem, model.trusted.used.points[-2000:, problem.regressors.acting])
    for column, (axes, name) in enumerate(zip(panels, problem.labels, strict=True)):
        axes.plot(
            _shown(problem, points)[:, column],
            shares,
            ".",
            color=_BLUE,
            ms=2,
            label="a point of the region",
        )
        axes.set(xlim=axes.get_xlim(), ylim=(-0.08 * shares.max(), 1.05 * shares.max() + 1e-12))
        axes.plot(
            visited[:, column],
            np.full(len(visited), -0.04 * shares.max()),
            "|",
            color="0.3",
            ms=4,
            mew=0.4,
            label="a transition",
        )
        label_axis(axes.set_xlabel, name, 28)
    figure.supylabel("deviation, % of the half width", fontsize="medium")
    return legend_below(figure)
