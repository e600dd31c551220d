"""The process model and the pairing of loops, in words."""

from typing import Any

import numpy as np

from local_torch.checks import Array
from local_torch.diagnostics.excitation import Excitation
from local_torch.diagnostics.steady_state import responses_at
from local_torch.dynamics.interaction import pairing, pairs_text
from local_torch.dynamics.output_error import Stretch
from local_torch.dynamics.process_model import ProcessModel, process_models
from local_torch.dynamics.response import Response
from local_torch.learning.learnt import Learnt
from local_torch.thresholds import FEWEST_IN_TIME, MOST_TESTED
from local_torch.wording import as_text

_UNKNOWN = ProcessModel(
    np.nan, intervals={"gain": (-np.inf, np.inf), "dead_time": (0, np.inf), "time_constants": []}
)


def process_models_at(model: Learnt, point: Array) -> list[list[ProcessModel]]:
    """[output][input], in the model's steps."""
    [response] = responses_at(model, [point])
    return _process_models(model, point, response)


def _process_models(model: Learnt, point: Array, response: Response) -> list[list[ProcessModel]]:
    found = process_models(response, _stretches(model, point))
    lacking = Excitation.of(model).lacking
    return [[_UNKNOWN if j in lacking else one for j, one in enumerate(row)] for row in found]


def _stretches(model: Learnt, point: Array) -> list[Stretch | None]:
    """The one with most learnt rows, for each output whose noise is mainly its sensor's."""
    data, problem, dynamics = model.trusted, model.problem, model.dynamics
    begins = np.arange(len(data)) - data.linked
    first = np.bincount(begins, data.usable, minlength=1).argmax()
    learnt = np.flatnonzero((begins == first) & data.usable)
    if len(learnt) < (fewest := FEWEST_IN_TIME * problem.input_dim):
        return []
    data = data[max(first, learnt[-1] + 1 - MOST_TESTED) : learnt[-1] + 1]
    newest, outputs = problem.regressors.newest, problem.output_dim
    rows = problem.difference(data.points[:, newest], point[newest])
    following = problem.difference(data.next_states, point[:outputs])
    # What acted before the stretch is not known.
    is_used = data.is_read.T & data.usable & (np.arange(len(data)) >= problem.regressors.span)
    return [
        Stretch(rows[:, outputs:], np.r_[rows[0, i], following[:, i]], is_used[i])
        if dynamics.sensor_std[i] > dynamics.noise_std[i] and is_used[i].sum() >= fewest
        else None
        for i in range(outputs)
    ]


def process_table(
    model: Learnt, point: Array, every: int, period: float | None
) -> tuple[str, list[dict[str, Any]]]:
    """A sentence, and a row per output and input."""
    problem, names, time = model.problem, model.problem.labels, "s" if period else "step"
    [response] = responses_at(model, [point])
    pairs, relative_gains = pairing(problem, response, model.dynamics.scale)
    columns, rows = np.flatnonzero(problem.adjustable).tolist(), []
    for output, found in enumerate(_process_models(model, point, response)):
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


def process_text(model: Learnt, point: Array, every: int, period: float | None) -> str:
    sentence, rows = process_table(model, point, every, period)
    return f"{sentence}\n\n{as_text(rows, list(dict.fromkeys(key for row in rows for key in row)))}"


def _cells(one: ProcessModel, time: str) -> dict[str, Any]:
    if np.isnan(one.gain):
        return {"gain": "cannot be known", "time_constants": ""}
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
