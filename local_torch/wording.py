"""How values are put in a line of text. Free of torch, so that stored results show at once."""

import math
from typing import Any

import numpy as np


def parameter_text(name: str, learnt: dict[str, Any]) -> str:
    """Of a parameter of the prior model, from its `value` and `std`."""
    return f"{name}: {_numbers(learnt['value'], '.5g')} +- {_numbers(learnt['std'], '.2g')}"


def _numbers(values: Any, style: str) -> str:
    if np.ndim(values) == 0:
        return format(values, style)
    return f"[{', '.join(_numbers(value, style) for value in values)}]"


def ranges_text(numbers: Any, step: int = 1, most: int = 8) -> str:
    """Rising whole numbers, such as "3, 7 to 9 and 2 more"."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) != step) + 1)
    shown = [
        f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs[:most] if len(run)
    ]
    rest = sum(map(len, runs[most:]))
    return ", ".join(shown) + (f" and {rest} more" if rest else "")


def step_text(every: int, period: float | None) -> str:
    """Of a model that was fitted to a log."""
    rows = "one row" if every == 1 else f"{every} rows"
    lasts = f", a period of {period:g}" if period else ""
    return f"A step of the model is {rows} of the log{lasts}. Run it at that period only."


def cell_text(value: Any) -> str:
    if value is None:
        return ""
    if not isinstance(value, float):
        return str(value)
    return "never" if math.isinf(value) else f"{value:.0f}" if value >= 1000 else f"{value:.3g}"


def as_text(rows: list[dict[str, Any]], columns: list[str]) -> str:
    """An aligned Markdown table."""
    from tabulate import tabulate  # only when needed: it is slow to import

    cells = [[cell_text(row.get(column)) for column in columns] for row in rows]
    headers = [column.replace("_", " ") for column in columns]
    return tabulate(cells, headers, tablefmt="github", disable_numparse=True)


_COUNTED = {
    "steps_outside_limits": "steps were outside the limits",
    "risky_plans": "plans could not keep the limits at the requested probability",
    "failed_fits": "fits failed, and kept the last good hyperparameters",
    "doubted_readings": "readings were not believed; the plan began at the predicted state",
    "failed_plans": "plans failed, and the fallback took over; their records say why",
    "overruns": "steps overran the period",
}


def events(summary: dict[str, Any]) -> list[str]:
    """What happened in a run that its user should know of."""
    lines = [f"{summary[key]} {text}" for key, text in _COUNTED.items() if summary.get(key)]
    if set(sources := summary.get("sources", {})) - {"asked", "told", "log"}:
        lines.append(f"steps by source: {', '.join(f'{name} {n}' for name, n in sources.items())}")
    if summary.get("depends_on_timing"):
        lines.append("under a deadline the inputs depend on timing, so it will not repeat exactly")
    if errors := summary.get("tracking_error"):
        listed = ", ".join(f"{name} {error:.3g}" for name, error in errors.items())
        lines.append(f"RMS distance from the setpoint, over the last quarter of tracking: {listed}")
    return lines
