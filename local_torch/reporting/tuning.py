"""What `tune` prints and draws."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from local_torch.checks import Array
from local_torch.experiment.rehearsal import Rehearsal, Take
from local_torch.problem import Problem
from local_torch.problem.pairs import Pair
from local_torch.reporting.figures import COLOURS, legend_below
from local_torch.reporting.strips import frame, strips
from local_torch.tuning.design import Tuning
from local_torch.wording import as_text, cell_text

NEW, IN_USE, TRACK = "new", "in use", "Track"
_WRONG_TOOL = 2.0  # times the error of `Track`


def loop_text(
    problem: Problem, tuning: Tuning, loop: int, sets: dict[str, Array], period: float | None
) -> str:
    """A column for each set of gains."""
    output, index = tuning.pairs[loop]
    reading, valve = problem.labels[output], problem.labels[problem.output_dim + index]
    seconds, time, unit = period or 1, "s" if period else "steps", f"{valve} per {reading}"
    units = {
        "ideal form: Kp": unit,
        "Ti": time,
        "Td": time,
        "parallel form: Kp": unit,
        "Ki": f"{unit}, per {'s' if period else 'step'}",
        "Kd": f"{unit}, times {time}",
        "setpoint weight": "",
        "peak sensitivity": "",
        "the same, at worst": "",
        "gain margin, up": "times",
        "gain margin, down": "times",
        "phase margin": "degrees",
        "delay margin": time,
        "move from noise": f"{valve} per period",
    }
    columns = {}
    for name, gains in sets.items():
        (kp, ti, td), peaks = gains[loop] * [1, seconds, seconds], tuning.peak_sensitivity(gains)
        down, up, phase, delay = tuning.margins(gains)[loop]
        margins = [up, down or np.inf, phase, delay * seconds] if peaks[0] < np.inf else [None] * 4
        columns[name] = [
            *map(_number, [kp, ti, td, kp, kp / ti, kp * td]),
            _number(tuning.setpoint_weights[loop] if name == NEW else 1),
            *(_number(peak, "unstable") for peak in peaks),
            *(_number(margin, "any") for margin in margins),
            _number(tuning.valve_noise(gains)[loop]),
        ]
    rows = [
        {"": label} | {name: cells[row] for name, cells in columns.items()} | {"unit": unit}
        for row, (label, unit) in enumerate(units.items())
    ]
    is_reverse = tuning.gains[loop, 0] > 0
    action = "Reverse action" if is_reverse else "Direct action"
    return (
        f"{reading} is controlled with {valve}. {action}: {valve} "
        f"{'falls' if is_reverse else 'rises'} when {reading} rises."
        + " If your controller has a switch for that, enter the gains without their sign."
        * (not is_reverse)
        + f"\n\n{as_text(rows, list(rows[0]))}"
    )


def _number(value: Any, infinite: str = "none") -> str:
    return "" if value is None else infinite if np.isinf(value) else f"{value:.4g}"


def comparison(takes: dict[str, Take], problem: Problem) -> str:
    errors = ", ".join(
        f"{name} {cell_text(take.error) if take.error < np.inf else 'runs away'}"
        for name, take in takes.items()
    )
    lines = [
        "On the model, through a setpoint step and a load, the integral absolute errors in half "
        f"widths of the region are: {errors}."
    ]
    new, track = takes.get(NEW), takes[TRACK]
    if new is None or new.error > _WRONG_TOOL * track.error + track.floor:
        lines.append(
            f"A PID is the wrong tool here: Track would have an error of {track.error:.3g}"
            + (f" instead of {new.error:.3g}" if new else "")
            + ". `local-torch export --format c` writes it for a microcontroller."
        )
    if new and (problem.is_limited or problem.constraints):
        lines.append("A PID knows nothing of the limits and constraints; Track keeps them.")
    return "\n".join(lines)


def responses(
    rehearsal: Rehearsal, takes: dict[str, Take], pairs: Sequence[Pair], period: float | None
) -> Figure:
    problem, (outputs, inputs) = rehearsal.problem, np.transpose(pairs)
    shown, count = np.r_[outputs, problem.output_dim + inputs], len(rehearsal.zones)
    figure, panels, dt = strips([problem.labels[i] for i in shown], 1.6, period, count)
    times = dt * np.arange(count)
    for axes, signal in zip(panels, shown, strict=True):
        paths = {name: np.c_[take.outputs, take.inputs][:, signal] for name, take in takes.items()}
        is_output = signal < problem.output_dim
        for (name, path), colour in zip(paths.items(), COLOURS, strict=False):
            style = "default" if is_output else "steps-post"
            axes.plot(times + dt * is_output, path, color=colour, lw=1, ds=style, label=name)
        if is_output:
            axes.step(times, rehearsal.setpoints[:, signal], "k--", lw=0.7, label="setpoint")
        axes.axvline(dt * rehearsal.loaded_from, color="0.6", lw=0.7, label="the load begins")
        frame(axes, [path for name, path in paths.items() if name != IN_USE])
    return legend_below(figure)
