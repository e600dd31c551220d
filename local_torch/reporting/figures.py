"""The paper's figures, and a map of the error over the region."""

import math
import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from local_torch.checks import Array
from local_torch.errors import LocalTorchError
from local_torch.problem import Problem
from local_torch.reporting.groups import Group
from local_torch.reporting.runs import StoredRun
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
MOST_PANELS = 12
# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7F6000"]
_MOST_POINTS = 3000
_BINS = 7
_PLANE_SIZE = {False: (3.4, 2.8), True: (2.4, 2.3)}  # inches, by whether panels are many


def _literal(text: str, width: int = 34) -> dict[str, Any]:
    """Arguments that keep matplotlib from reading a user's text as mathematics."""
    return {"label": textwrap.fill(text, width), "parse_math": False}


def label_axis(setter: Callable[..., Any], name: str, width: int) -> None:
    setter(textwrap.fill(name, width), parse_math=False)


def legend_below(figure: Figure) -> Figure:
    """Of every label in its panels, once."""
    pairs = (zip(*axes.get_legend_handles_labels(), strict=True) for axes in figure.axes)
    handles = {label: handle for found in pairs for handle, label in found}
    figure.legend(list(handles.values()), list(handles), loc="outside lower center", ncols=6)
    return figure


def panels_of(count: int, most_columns: int, size: tuple[float, float]) -> tuple[Figure, list[Any]]:
    rows = math.ceil(count / most_columns)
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


def _quartiles(curves: list[list[tuple[int, float]]]) -> tuple[Array, Array]:
    """A run that ended early keeps its last value."""
    steps = np.unique([step for curve in curves for step, _ in curve])
    values = [np.interp(steps, *np.transpose(curve)) for curve in curves]
    return steps, np.percentile(values, [25, 50, 75], axis=0)


def learning_curves(systems: dict[str, list[Group]], with_estimate: bool) -> Figure:
    """Median and quartiles against plant steps, and dotted the model's own estimate."""
    figure, panels = panels_of(len(systems), 4, (2.4, 2.3) if len(systems) > 2 else (3.6, 2.8))
    styles = _line_styles([group for groups in systems.values() for group in groups])
    for axes, (system, groups) in zip(panels, systems.items(), strict=True):
        for group in groups:
            runs, style = [run for run in group.ended if run.scores], styles[group.name]
            steps, (low, median, high) = _quartiles([run.curve() for run in runs])
            axes.plot(steps, median, linewidth=1.3, **style)
            axes.fill_between(steps, low, high, color=style["color"], alpha=0.16, linewidth=0)
            if with_estimate:
                own = [[(s.step, s.estimated_error) for s in run.scores if s.step] for run in runs]
                if all(own):
                    steps, estimate = _quartiles(own)
                    axes.plot(steps, estimate[1], ":", color=style["color"], linewidth=1.3)
        measure = "estimated RMSE" if groups[0].ended[0].is_estimate else "RMSE"
        axes.set(xlabel="plant steps", ylabel=f"{measure} in the region", yscale="log")
        axes.set_title(**_literal(system))
        axes.grid(alpha=0.25, linewidth=0.5)
    handles = {name: Line2D([], [], **style) for name, style in styles.items()}
    if with_estimate:
        handles["own estimate"] = Line2D([], [], color="0.25", linestyle=":")
    longest = max(map(len, handles))
    columns = max(1, int(figure.get_figwidth() / (0.6 + 0.065 * longest)))
    figure.set_figheight(figure.get_figheight() + 0.18 * (len(handles) // columns))
    legend = figure.legend(
        list(handles.values()), list(handles), loc="outside lower center", ncols=columns
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure


def _plane(run: StoredRun) -> tuple[Problem, list[int]]:
    """The two coordinates to draw: the last two states, or the only state and an input."""
    problem = Problem.from_dict(run.summary["problem"])
    first = max(problem.output_dim - 2, 0)
    return problem, [first, first + 1]


def _label(axes: Any, run: StoredRun, plane: list[int], title: str) -> None:
    axes.set_title(**_literal(title))
    axes.set_xlabel(run.summary["names"][plane[0]], parse_math=False)
    axes.set_ylabel(run.summary["names"][plane[1]], parse_math=False)


def visited_points(groups: list[Group]) -> Figure:
    """For the first seed of each group, over the outline of the region."""
    figure, panels = panels_of(len(groups), 4, _PLANE_SIZE[len(groups) > 2])
    for axes, group in zip(panels, groups, strict=True):
        run = group.ended[0]
        problem, plane = _plane(run)
        region = problem.region
        points = read_journal(
            run.path / files.JOURNAL, problem.output_dim, problem.input_dim
        ).points
        shown = np.arange(0, len(points), 1 + len(points) // _MOST_POINTS)
        x, y = (region.centre + problem.difference(points[shown], region.centre))[:, plane].T
        corner, (width, height) = region.low[plane], 2 * region.half_width[plane]
        axes.add_patch(
            Rectangle(tuple(corner), width, height, fc="#fdf0e0", ec="#D55E00", zorder=0)
        )
        axes.plot(x[:1], y[:1], "x", color="black", markersize=6)
        dots = axes.scatter(x, y, c=shown, s=5, linewidths=0)
        _label(axes, run, plane, group.name)
    figure.colorbar(dots, ax=panels, label="step", shrink=0.8, aspect=30, ticks=MaxNLocator(5))
    return figure


def _binned_error(group: Group) -> tuple[Array, Array, Array]:
    """The cells' edges, and the RMSE in each, over all seeds and the other coordinates."""
    problem, plane = _plane(group.ended[0])
    try:
        tables = [np.loadtxt(r.path / files.ERRORS, delimiter=",", skiprows=1) for r in group.ended]
    except (OSError, ValueError) as error:
        raise LocalTorchError(f"cannot read the errors of {group.name}: {error}") from None
    rows = np.concatenate(tables)
    bins = np.where(problem.region.half_width[plane] > 0, _BINS, 1).tolist()
    counts, x_edges, y_edges = np.histogram2d(rows[:, plane[0]], rows[:, plane[1]], bins)
    sums = np.histogram2d(rows[:, plane[0]], rows[:, plane[1]], bins, weights=rows[:, -1] ** 2)[0]
    return x_edges, y_edges, np.sqrt(sums / np.where(counts, counts, np.nan)).T.clip(min=1e-16)


def error_map(groups: list[Group]) -> Figure:
    figure, panels = panels_of(len(groups), 4, _PLANE_SIZE[len(groups) > 2])
    binned = [_binned_error(group) for group in groups]
    errors = [error for *_, error in binned]
    scale = LogNorm(min(map(np.nanmin, errors)), 1.01 * max(map(np.nanmax, errors)))
    for axes, group, cells in zip(panels, groups, binned, strict=True):
        mesh = axes.pcolormesh(*cells, norm=scale, cmap="magma_r")
        _label(axes, group.ended[0], _plane(group.ended[0])[1], group.name)
    figure.colorbar(mesh, ax=panels, label="final RMSE", shrink=0.8, aspect=30)
    return figure
