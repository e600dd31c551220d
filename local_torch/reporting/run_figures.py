"""The figures of the model of a single run, ask/tell folder or fit."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from local_torch.checks import Array
from local_torch.diagnostics.held_out import HeldOut
from local_torch.diagnostics.steady_state import SteadyState
from local_torch.diagnostics.verdict import Verdict
from local_torch.reporting.figures import COLOURS, legend_below, literal, panels_of
from local_torch.reporting.strips import cuts_of, frame, gapped, on_turn, plot, strips
from local_torch.thresholds import NORMAL_95

_BLUE, _PINK = COLOURS[0], COLOURS[3]
_MOST_RESPONSES = 6


def _band(axes: Any, steps: Array, mean: Array, std: Array, cuts: Any = (), **style: Any) -> None:
    edges = gapped(list(cuts), steps, mean - NORMAL_95 * std, mean + NORMAL_95 * std)
    axes.fill_between(*edges, color=_BLUE, alpha=0.2, lw=0, label="95% band", **style)


@np.errstate(all="ignore")
def forecasts(test: HeldOut, period: float | None = None) -> Figure:
    problem = test.model.problem
    figure, panels, dt = strips(problem.labels[: problem.output_dim], 1.6, period, test.steps[-1])
    styles = {"no change": ("0.6", 0.8), "linear": (_PINK, 0.8), "model": (_BLUE, 1.2)}
    shown = [on_turn(problem, run.readings) for run in test.forecasts.values()]
    for column, axes in enumerate(panels):
        for (first, run), readings in zip(test.forecasts.items(), shown, strict=True):
            times, band = dt * (first + np.arange(len(readings))), NORMAL_95 * run.std[:, column]
            for name, (colour, width) in styles.items():
                path = on_turn(problem, run.predicted[name])[:, column]
                cuts = cuts_of(problem, column, path)
                plot(axes, times, path, cuts, color=colour, lw=width, label=name)
            edges = (
                np.insert(v.astype(float), cuts, np.nan) for v in (times, path - band, path + band)
            )
            axes.fill_between(*edges, color=_BLUE, alpha=0.2, lw=0, label="95% band")
            axes.plot(times, readings[:, column], ".", color="black", ms=3, label="measured")
        frame(axes, np.concatenate(shown)[:, column])
    return legend_below(figure)


def stored_free_run(names: list[str], table: Array) -> Figure:
    """Of a fit's `predictions.csv`."""
    figure, panels, _ = strips(names, 1.6, below=["row"])
    rows = table[:, 0]
    cuts = np.flatnonzero(np.diff(rows) != 1) + 1
    for axes, (measured, ours, std) in zip(
        panels, table[:, 1:].T.reshape(len(names), 3, -1), strict=True
    ):
        _band(axes, rows, ours, std, cuts)
        plot(axes, rows, measured, cuts, color="black", lw=0.7, label="measured")
        plot(axes, rows, ours, cuts, color=_BLUE, lw=1, label="model")
        frame(axes, measured)
    return legend_below(figure)


def step_responses(steady: SteadyState, period: float | None = None) -> Figure:
    """A row per output and a column per input, of the first few."""
    problem, steps = steady.model.problem, np.arange(steady.response.telling_steps + 1)
    mean, std = (
        np.insert(part, 0, 0, axis=0)[:, :_MOST_RESPONSES, :_MOST_RESPONSES]
        for part in steady.response.to_steps(steps[-1])
    )
    outputs, inputs = problem.labels[: mean.shape[1]], problem.labels[problem.output_dim :]
    below = [f"{{}} after a step in {name}" for name in inputs[: mean.shape[2]]]
    figure, panels, dt = strips(outputs, 1.5, period, steps[-1], below)
    for axes, pair in zip(panels, np.ndindex(mean.shape[1:]), strict=True):
        _band(axes, dt * steps, mean[:, *pair], std[:, *pair])
        axes.plot(dt * steps, mean[:, *pair], color=_BLUE, lw=1, label="model")
    return legend_below(figure)


def residuals(test: HeldOut, period: float | None = None) -> Figure:
    problem = test.model.problem
    figure, panels, dt = strips(problem.labels[: problem.output_dim], 1.4, period, test.steps[-1])
    times = dt * test.steps
    for axes, misses, std in zip(panels, -test.misses["model"].T, test.std.T, strict=True):
        _band(axes, times, np.zeros_like(std), std, step="mid")
        for chosen, colour, label in [
            (test.is_near, "black", "counted"),
            (~test.is_near, "0.65", "far from the region"),
        ]:
            if chosen.any():
                axes.plot(times[chosen], misses[chosen], ".", color=colour, ms=3, label=label)
        reach = 1.3 * np.fmax.reduce(
            np.abs(misses[test.is_near]), initial=NORMAL_95 * np.median(std)
        )
        axes.set_ylim(-reach, reach)
    return legend_below(figure)


def unsure(verdict: Verdict) -> Figure:
    model, problem = verdict.model, verdict.model.problem
    acting = problem.regressors.acting
    figure, panels = panels_of(len(problem.region), (2.1, 1.9))
    points, shares = on_turn(problem, verdict.points[:, acting]), 100 * verdict.unsureness
    visited = on_turn(problem, model.trusted.used.points[-2000:, acting])
    rug = np.full(len(visited), -0.04 * shares.max())
    for axes, name, places, data in zip(panels, problem.labels, points.T, visited.T, strict=True):
        axes.plot(places, shares, ".", color=_BLUE, ms=2, label="a point of the region")
        axes.set(xlim=axes.get_xlim(), ylim=(-0.08 * shares.max(), 1.05 * shares.max() + 1e-12))
        axes.plot(data, rug, "|", color="0.3", ms=4, mew=0.4, label="a transition")
        axes.set_xlabel(literal(name, 28))
    figure.supylabel("deviation, % of the half width", fontsize="medium")
    return legend_below(figure)
