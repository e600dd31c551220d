"""How values are put in a line of text. Free of torch, so that stored results show at once."""

from typing import Any

import numpy as np


def parameter_text(name: str, learnt: dict[str, Any]) -> str:
    """Of a parameter of the prior model, from its `value` and `std`."""
    return f"{name}: {_numbers(learnt['value'], '.5g')} +- {_numbers(learnt['std'], '.2g')}"


def _numbers(values: Any, style: str) -> str:
    if np.ndim(values) == 0:
        return format(values, style)
    return f"[{', '.join(_numbers(value, style) for value in values)}]"


def ranges_text(numbers: Any, most: int = 8) -> str:
    """Rising whole numbers, such as "3, 7 to 9 and 2 more"."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)
    shown = [
        f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs[:most] if len(run)
    ]
    rest = sum(map(len, runs[most:]))
    return ", ".join(shown) + (f" and {rest} more" if rest else "")
