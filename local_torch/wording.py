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
