"""How values are put in a line of text. Free of torch, so that stored results show at once."""

import math
from typing import Any

import numpy as np

LOG_TIMES = "If the log's time column holds numbers in another unit, read that unit for seconds."


def parameter_text(name: str, learnt: dict[str, Any]) -> str:
    """Of a parameter of the prior model, from its `value` and `std`."""
    value, std = np.array(learnt["value"]), np.array(learnt["std"])
    low, high = (_numbers((value + side * 1.96 * std).tolist(), ".5g") for side in (-1, 1))
    spread = f"+- {_numbers(learnt['std'], '.2g')} (95%: {low} to {high})"
    return f"{name}: {_numbers(learnt['value'], '.5g')} {spread}"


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


def time_unit(seconds: float) -> tuple[int, str]:
    """In which so long a time is easy to read: its seconds, and its name."""
    return (1, "s") if seconds <= 7200 else (60, "min") if seconds <= 6 * 3600 else (3600, "h")


def duration_text(seconds: float) -> str:
    size, unit = time_unit(seconds)
    return f"{seconds / size:.4g} {unit}"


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


# The figures of a summary that have a value per signal.
TRACKING = {
    "tracking_error": "RMS distance from the setpoint or zone, over the last quarter of tracking",
    "integral_absolute_error": "integral absolute error",
    "input_travel": "input travel",
    "cost": "cost at the prices",
}
_COUNTED = {
    "risky_plans": "plans could not keep the limits at the requested probability",
    "failed_fits": "fits failed, and kept the last good hyperparameters",
    "doubted_readings": "readings were not believed; the plan began at the predicted state",
    "failed_plans": "plans failed, and the fallback took over; their records say why",
    "overruns": "steps overran the period",
}


def events(summary: dict[str, Any]) -> list[str]:
    """What happened in a run that its user should know of."""
    lines = [f"{summary[key]} {text}" for key, text in _COUNTED.items() if summary.get(key)]
    if outside := summary.get("steps_outside_limits"):
        which = f": {_listed(crossed)}" if (crossed := summary.get("limits_crossed")) else ""
        lines.insert(0, f"{outside} steps were outside the limits{which}")
    if set(sources := summary.get("sources", {})) - {"asked", "told", "log"}:
        lines.append(f"steps by source: {', '.join(f'{name} {n}' for name, n in sources.items())}")
    if summary.get("depends_on_timing"):
        lines.append("under a deadline the inputs depend on timing, so it will not repeat exactly")
    return lines + [
        f"{text}: {_listed(summary[k])}" for k, text in TRACKING.items() if summary.get(k)
    ]


def _listed(values: dict[str, Any]) -> str:
    return ", ".join(f"{name} {cell_text(value)}" for name, value in values.items())
