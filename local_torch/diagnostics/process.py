"""The process model and the pairing of loops, in words."""

from typing import Any

import numpy as np

from local_torch.dynamics.interaction import pairing, pairs_text
from local_torch.dynamics.process_model import ProcessModel, process_models
from local_torch.dynamics.response import Response
from local_torch.learning.learnt import Learnt
from local_torch.wording import as_text


def process_table(
    model: Learnt, response: Response, every: int, period: float | None
) -> tuple[str, list[dict[str, Any]]]:
    """A sentence, and a row per output and input."""
    problem, names, time = model.problem, model.problem.labels, "s" if period else "step"
    pairs, relative_gains = pairing(problem, response, model.dynamics.scale)
    columns, rows = np.flatnonzero(problem.adjustable).tolist(), []
    for output, found in enumerate(process_models(response)):
        for index, one in enumerate(found):
            pair = {"output": names[output], "input": names[problem.output_dim + index]}
            row = pair | _cells(one.in_periods(every, period or 1), time)
            if len(pairs) > 1 and index in columns:
                row["relative_gain"] = float(relative_gains[output, columns.index(index)])
            rows.append(row)
    sentence = (
        f"The process model has its times in {'seconds' if period else 'steps'}, and 95% intervals "
        "in brackets. The mismatch is its largest distance from the learnt step response."
    )
    if len(pairs) > 1:
        sentence += f" By the relative gains, control {pairs_text(problem, pairs)}."
    return sentence, rows


def process_text(model: Learnt, response: Response, every: int, period: float | None) -> str:
    sentence, rows = process_table(model, response, every, period)
    return f"{sentence}\n\n{as_text(rows, list(dict.fromkeys(key for row in rows for key in row)))}"


def _cells(one: ProcessModel, time: str) -> dict[str, Any]:
    gain = _within(one.gain, one.intervals["gain"]) + f" per {time}" * one.is_integrating
    if not (one.time_constants or one.is_integrating):
        return {"gain": gain, "time_constants": "no effect has shown"}
    parts = ["integrator"] * one.is_integrating
    for value, ends in zip(one.time_constants, one.intervals["time_constants"], strict=True):
        is_pair = one.period is not None and np.isclose(2 * np.pi * value, one.period)
        kind = f" with damping {one.damping:.2g}" if is_pair else " unstable" * (value < 0)
        parts.append(_within(value, ends) + kind)
    return {
        "gain": gain,
        "time_constants": ", ".join(parts + [f"lead {one.lead:.3g}"] * bool(one.lead)),
        "dead_time": _within(one.dead_time, one.intervals["dead_time"]),
        "mismatch": f"{one.mismatch:.1%}",
    }


def _within(*values: Any) -> str:
    value, low, high = (f"{float(f'{v:.3g}'):g}" for v in np.hstack(values))
    return f"{value} ({low} to {high})"
