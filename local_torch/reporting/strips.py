"""Panels above each other over the same time, and lines with gaps to draw in them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from local_torch.checks import Array
from local_torch.problem import Problem
from local_torch.reporting.figures import literal
from local_torch.wording import time_unit

_ROUND = {"min": [1, 1.5, 3, 6, 10], "h": [1, 1.2, 2.4, 3, 4.8, 6, 10]}  # parts of an hour or a day


def strips(
    names: list[str],
    height: float,
    period: float | None = None,
    steps: int = 0,
    below: Sequence[str] = ("{}",),
) -> tuple[Figure, Any, float]:
    """A row of panels per name and a column per label `below`, and the length of a step in them.

    They span about so many `steps`. A label has the unit in place of its first braces.
    """
    figure = Figure(figsize=(8.5, height * len(names) + 0.8), layout="constrained")
    panels = figure.subplots(len(names), len(below), sharex=True, squeeze=False)
    for axes, name in zip(panels[:, 0], names, strict=True):
        axes.set_ylabel(literal(name, 18))
    size, unit = time_unit(steps * (period or 0))
    for axes, label in zip(panels[-1], below, strict=True):
        text = label.replace("{}", f"time ({unit})" if period else "steps", 1)
        axes.set_xlabel(literal(text, 120 // len(below)))
        if unit in _ROUND:
            axes.xaxis.set_major_locator(MaxNLocator("auto", steps=_ROUND[unit], integer=True))
    return figure, panels.ravel(), period / size if period else 1


def on_turn(problem: Problem, values: Array) -> Array:
    """With angles on the turn of the region."""
    centre = problem.region.centre[: values.shape[-1]]
    return centre + problem.difference(values, centre)


def cuts_of(problem: Problem, column: int, values: Array, breaks: Any = ()) -> Array:
    """Where a line has a gap: at each break, and where an angle comes round."""
    cuts = np.isin(range(len(values)), breaks)
    if column in problem.angles:
        cuts[1:] |= np.abs(np.diff(values)) > np.pi
    return np.flatnonzero(cuts)


def gapped(cuts: Any, *series: Array) -> list[Array]:
    return [np.insert(values.astype(float), cuts, np.nan) for values in series]


def plot(axes: Any, steps: Array, values: Array, cuts: Any, **style: Any) -> None:
    """A value without a neighbour, which a line would not show, is a dot."""
    steps, values = gapped(cuts, steps, values)
    is_gap = np.r_[True, np.isnan(values), True]
    axes.plot(steps, values, **style)
    axes.plot(steps, values, ".", color=style["color"], ms=3, markevery=is_gap[:-2] & is_gap[2:])


def frame(axes: Any, values: Any, margin: float = 0.25) -> None:
    """Around these values, so that absurd ones do not flatten them."""
    if len(values := np.array(values)[np.isfinite(values)]):
        room = margin * np.ptp(values) or 1.0
        axes.set_ylim(values.min() - room, values.max() + room)
