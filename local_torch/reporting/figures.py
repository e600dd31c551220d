"""The paper's figures, and a map of the error over the region."""

import math
import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from local_torch.errors import LocalTorchError
from local_torch.problem import Problem
from local_torch.problem.constraints import without_own_code
from local_torch.reporting.groups import Group
from local_torch.storage import files
from local_torch.storage.journal import read_journal

STYLE: Any = {
    "font.size": 8,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
}
Drawing = tuple[str, str, str, Callable[[], Figure]]  # file name, title, caption, and how
# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7F6000"]
_BINS = 7


def literal(text: str, width: int = 34) -> str:
    """A user's text, wrapped, which matplotlib does not read as mathematics."""
    return textwrap.fill(text, width).replace("$", r"\$")


def legend_below(figure: Figure) -> Figure:
    """Of every label in its panels, once, in as many columns as fit."""
    pairs = (zip(*axes.get_legend_handles_labels(), strict=True) for axes in figure.axes)
    handles = {label: handle for found in pairs for handle, label in found}
    columns = max(1, int(figure.get_figwidth() / (0.6 + 0.065 * max(map(len, handles)))))
    figure.set_figheight(figure.get_figheight() + 0.18 * (len(handles) // columns))
    figure.legend(list(handles.values()), list(handles), loc="outside lower center", ncols=columns)
    return figure


def panels_of(count: int, size: tuple[float, float] | None = None) -> tuple[Figure, list[Any]]:
    """In rows of at most four. `size` is that of one, in inches."""
    rows, size = math.ceil(count / 4), size or ((2.4, 2.3) if count > 2 else (3.6, 2.8))
    columns = math.ceil(count / rows)
    figure = Figure(figsize=(size[0] * columns + 0.7, size[1] * rows + 0.5), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def _line_styles(groups: Sequence[Group]) -> dict[str, dict[str, Any]]:
    names = list(dict.fromkeys(group.name for group in groups))
    driven = [name for name in names if name.partition(",")[0] != "teleport"]
    colours: Any = COLOURS
    if len(driven) > len(colours):
        colours = matplotlib.colormaps["turbo"](np.linspace(0.05, 0.95, len(driven)))
    styles = {name: {"color": "0.25", "linestyle": "--"} for name in names}
    return styles | {name: {"color": c} for name, c in zip(driven, colours, strict=False)}


def learning_curves(systems: dict[str, list[Group]], with_estimate: bool) -> Figure:
    """Median and quartiles against plant steps, and dotted the model's own estimate."""
    figure, panels = panels_of(len(systems))
    styles = _line_styles([group for groups in systems.values() for group in groups])
    for axes, (system, groups) in zip(panels, systems.items(), strict=True):
        for group in groups:
            (steps, low, median, high), style = group.quartiles(), styles[group.name]
            axes.plot(steps, median, linewidth=1.3, label=literal(group.name, 80), **style)
            axes.fill_between(steps, low, high, color=style["color"], alpha=0.16, linewidth=0)
            if with_estimate:
                steps, _, median, _ = group.quartiles(of_estimate=True)
                axes.plot(steps, median, ":", color=style["color"], linewidth=1.3)
        measure = "estimated RMSE" if groups[0].ended[0].is_estimate else "RMSE"
        axes.set(title=literal(system), xlabel="plant steps", ylabel=f"{measure} in the region")
        axes.set_yscale("log")
        axes.grid(alpha=0.25, linewidth=0.5)
    if with_estimate:
        axes.plot([], [], ":", color="0.25", label="own estimate")
    return legend_below(figure)


def _planes(groups: list[Group]) -> tuple[Figure, list[tuple[Any, Group, Problem, list[int]]]]:
    """A panel per group, over the last two states, or over the only state and an input."""
    (figure, panels), planes = panels_of(len(groups)), []
    for axes, group in zip(panels, groups, strict=True):
        summary = group.ended[0].summary
        problem = Problem.from_dict(without_own_code(summary["problem"]))
        first = max(problem.output_dim - 2, 0)
        x, y = map(literal, summary["names"][first : first + 2])
        axes.set(title=literal(group.name), xlabel=x, ylabel=y)
        planes.append((axes, group, problem, [first, first + 1]))
    return figure, planes


def visited_points(groups: list[Group]) -> Figure:
    """For the first seed of each group, over the outline of the region."""
    figure, planes = _planes(groups)
    for axes, group, problem, plane in planes:
        region, journal = problem.region, group.ended[0].path / files.JOURNAL
        points = read_journal(
            journal, problem.output_dim, problem.input_dim, problem.intermittent
        ).points
        x, y = (region.centre + problem.difference(points, region.centre))[:, plane].T
        corner, (width, height) = tuple(region.low[plane]), 2 * region.half_width[plane]
        axes.add_patch(Rectangle(corner, width, height, fc="#fdf0e0", ec="#D55E00", zorder=0))
        axes.plot(x[:1], y[:1], "x", color="black", markersize=6)
        dots = axes.scatter(x, y, c=np.arange(len(x)), s=5, linewidths=0, rasterized=True)
    figure.colorbar(dots, ax=figure.axes, label="step", shrink=0.8, aspect=30, ticks=MaxNLocator(5))
    return figure


def error_map(groups: list[Group]) -> Figure:
    """The RMSE in each cell, over all seeds and the other coordinates."""
    (figure, planes), scale, cells = _planes(groups), LogNorm(), []
    for axes, group, problem, plane in planes:
        paths = [run.path / files.ERRORS for run in group.ended]
        try:
            rows = np.concatenate([np.loadtxt(path, delimiter=",", skiprows=1) for path in paths])
        except (OSError, ValueError) as error:
            raise LocalTorchError(f"cannot read the errors of {group.name}: {error}") from None
        bins = np.where(problem.region.half_width[plane] > 0, _BINS, 1).tolist()
        counts, edges = np.histogramdd(rows[:, plane], bins)
        sums = np.histogramdd(rows[:, plane], bins, weights=rows[:, -1] ** 2)[0]
        cells.append(np.sqrt(sums / np.where(counts, counts, np.nan)).T.clip(min=1e-16))
        mesh = axes.pcolormesh(*edges, cells[-1], norm=scale, cmap="magma_r")
    mesh.set_clim(min(map(np.nanmin, cells)), 1.01 * max(map(np.nanmax, cells)))
    figure.colorbar(mesh, ax=figure.axes, label="final RMSE", shrink=0.8, aspect=30)
    return figure
