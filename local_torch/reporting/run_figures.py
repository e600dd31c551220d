"""The figures of a single run, ask/tell folder or fit."""

from collections.abc import Sequence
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
from local_torch.reporting.figures import COLOURS, legend_below, literal, panels_of

_BLUE, _RED, _GREEN, _PINK, _AMBER = COLOURS[:5]
_REGION = {"color": "#fdf0e0", "zorder": 0, "label": "region"}
_MOST_RESPONSES = 6


def _strips(
    names: list[str], height: float, below: Sequence[str] = ("step",)
) -> tuple[Figure, Any]:
    """A row of panels per name and a column per label `below`, all over the same steps."""
    figure = Figure(figsize=(8.5, height * len(names) + 0.8), layout="constrained")
    panels = figure.subplots(len(names), len(below), sharex=True, squeeze=False)
    for axes, name in zip(panels[:, 0], names, strict=True):
        axes.set_ylabel(literal(name, 18))
    for axes, label in zip(panels[-1], below, strict=True):
        axes.set_xlabel(literal(label, 120 // len(below)))
    return figure, panels.ravel()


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


def _gapped(cuts: Any, *series: Array) -> list[Array]:
    return [np.insert(values.astype(float), cuts, np.nan) for values in series]


def _plot(axes: Any, steps: Array, values: Array, cuts: Any, **style: Any) -> None:
    """A value without a neighbour, which a line would not show, is a dot."""
    steps, values = _gapped(cuts, steps, values)
    is_gap = np.r_[True, np.isnan(values), True]
    axes.plot(steps, values, **style)
    axes.plot(steps, values, ".", color=style["color"], ms=3, markevery=is_gap[:-2] & is_gap[2:])


def _band(axes: Any, steps: Array, mean: Array, std: Array, cuts: Any = (), **style: Any) -> None:
    edges = _gapped(list(cuts), steps, mean - NORMAL_95 * std, mean + NORMAL_95 * std)
    axes.fill_between(*edges, color=_BLUE, alpha=0.2, lw=0, label="95% band", **style)


def _frame(axes: Any, values: Any, margin: float = 0.25) -> None:
    """Around these values, so that absurd ones do not flatten them."""
    if len(values := np.array(values)[np.isfinite(values)]):
        room = margin * np.ptp(values) or 1.0
        axes.set_ylim(values.min() - room, values.max() + room)


def _mark(axes: Any, steps: Array, values: Array, marker: str, colour: str, **style: Any) -> None:
    if len(steps):
        axes.plot(steps, values[steps], marker, color=colour, ms=4, **style)


def signals(explorer: Explorer, model: Learnt | None) -> Figure:
    problem, data = explorer.loop.progress.model.problem, explorer.loop.progress.history.data
    figure, panels = _strips(problem.labels, 1.25)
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
        ends = [problem.region.low[column], problem.region.high[column]]
        axes.axhspan(*ends, **_REGION)
        style = {"color": _BLUE, "lw": 0.9}
        if column < problem.output_dim:
            box, place = problem.limits, column
            read = np.where(is_missing[:, column], np.nan, values)
            _plot(axes, steps, read, _cuts(problem, column, values, breaks), **style)
            for tracked in stretches:
                if not np.isnan(wanted := _shown(problem, tracked.reference)[:, column]).all():
                    axes.plot(tracked.steps, wanted, color=_GREEN, lw=1.2, label="setpoint")
                    ends += list(wanted)
        else:
            box, place = problem.inputs, column - problem.output_dim
            _plot(axes, steps, values, breaks, drawstyle="steps-post", **style)
            _mark(axes, by_backup, values, ".", _AMBER, label="not as planned")
        for limit in [] if box is None else filter(np.isfinite, [box.low[place], box.high[place]]):
            axes.axhline(limit, color=_RED, lw=0.9, ls="--", label="limit")
            ends.append(limit)
        _frame(axes, [*ends, *values[trusted]], 0.08)
        at_edge = values.clip(*axes.get_ylim())
        _mark(axes, aside, at_edge, "x", "black", clip_on=False, label="set aside")
        if len(breaks):  # short, so that many do not hide the signal
            marks = {"transform": axes.get_xaxis_transform(), "label": "reset or gap"}
            axes.vlines(breaks - 0.5, 0, 0.15, color="0.4", lw=0.8, **marks)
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


def stored_free_run(names: list[str], table: Array) -> Figure:
    """Of a fit's `predictions.csv`."""
    figure, panels = _strips(names, 1.6, ["row"])
    rows = table[:, 0]
    cuts = np.flatnonzero(np.diff(rows) != 1) + 1
    for axes, (measured, ours, std) in zip(
        panels, table[:, 1:].T.reshape(len(names), 3, -1), strict=True
    ):
        _band(axes, rows, ours, std, cuts)
        _plot(axes, rows, measured, cuts, color="black", lw=0.7, label="measured")
        _plot(axes, rows, ours, cuts, color=_BLUE, lw=1, label="model")
        _frame(axes, measured)
    return legend_below(figure)


def step_responses(steady: SteadyState) -> Figure:
    """A row per output and a column per input, of the first few."""
    problem, steps = steady.model.problem, np.arange(steady.steps_to_show + 1)
    mean, std = (
        np.insert(part, 0, 0, axis=0)[:, :_MOST_RESPONSES, :_MOST_RESPONSES]
        for part in steady.response.to_steps(steps[-1])
    )
    outputs, inputs = problem.labels[: mean.shape[1]], problem.labels[problem.output_dim :]
    below = [f"steps after a step in {name}" for name in inputs[: mean.shape[2]]]
    figure, panels = _strips(outputs, 1.5, below)
    for axes, pair in zip(panels, np.ndindex(mean.shape[1:]), strict=True):
        _band(axes, steps, mean[:, *pair], std[:, *pair])
        axes.plot(steps, mean[:, *pair], color=_BLUE, lw=1, label="model")
    return legend_below(figure)


def residuals(test: HeldOut) -> Figure:
    problem = test.model.problem
    figure, panels = _strips(problem.labels[: problem.output_dim], 1.4)
    for axes, misses, std in zip(panels, -test.misses["model"].T, test.std.T, strict=True):
        _band(axes, test.steps, np.zeros_like(std), std, step="mid")
        for chosen, colour, label in [
            (test.is_near, "black", "counted"),
            (~test.is_near, "0.65", "far from the region"),
        ]:
            if chosen.any():
                axes.plot(test.steps[chosen], misses[chosen], ".", color=colour, ms=3, label=label)
        reach = 1.3 * np.fmax.reduce(
            np.abs(misses[test.is_near]), initial=NORMAL_95 * np.median(std)
        )
        axes.set_ylim(-reach, reach)
    return legend_below(figure)


def unsure(verdict: Verdict) -> Figure:
    model, problem = verdict.model, verdict.model.problem
    acting = problem.regressors.acting
    figure, panels = panels_of(len(problem.region), (2.1, 1.9))
    points, shares = _shown(problem, verdict.points[:, acting]), 100 * verdict.unsureness
    visited = _shown(problem, model.trusted.used.points[-2000:, acting])
    rug = np.full(len(visited), -0.04 * shares.max())
    for axes, name, places, data in zip(panels, problem.labels, points.T, visited.T, strict=True):
        axes.plot(places, shares, ".", color=_BLUE, ms=2, label="a point of the region")
        axes.set(xlim=axes.get_xlim(), ylim=(-0.08 * shares.max(), 1.05 * shares.max() + 1e-12))
        axes.plot(data, rug, "|", color="0.3", ms=4, mew=0.4, label="a transition")
        axes.set_xlabel(literal(name, 28))
    figure.supylabel("deviation, % of the half width", fontsize="medium")
    return legend_below(figure)
