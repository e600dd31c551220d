"""What the user should know about the data, each in a sentence that says what to do."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from local_torch.checks import Array
from local_torch.diagnostics.residuals import Change, pattern_in
from local_torch.learning.fit import Cause
from local_torch.learning.learnt import Learnt
from local_torch.posterior.extrapolation import LEAST_EXCITATION, STILL, UnexcitedDirections
from local_torch.problem.regions import Points
from local_torch.wording import ranges_text

_FEWEST_LOADED = 10
_FEWEST_UNEXCITED = 20  # rows, before which an explorer has hardly begun


@dataclass(frozen=True)
class Finding:
    """`steps` are the transitions concerned, counted from 0 as in `Explorer.transitions`."""

    kind: str  # "outlier", "frozen", "unexcited", "hidden_state" or "drift"
    steps: list[int]
    message: str
    is_lasting: bool = True  # a property of the plant or the data, and no event

    def to_dict(self) -> dict[str, Any]:
        return {"kind": self.kind, "message": self.message, "steps": self.steps}

    def __repr__(self) -> str:
        return f"Finding({self.kind!r}, {self.message!r})"


@dataclass(frozen=True)
class Naming:
    """How messages call the quantities, and the transitions if these are a table's rows."""

    names: Sequence[str]
    rows: Any = None

    def of_quantities(self, indices: Array) -> str:
        return ", ".join(self.names[index] for index in indices.tolist())

    def of_steps(self, steps: Array, ending: bool = False) -> str:
        """With `ending`, of the readings that they end in."""
        several = "s" * (len(steps) > 1)
        if self.rows is not None:
            return f"in row{several} {ranges_text(self.rows[steps] + ending)}"
        return f"{'after' if ending else 'in'} step{several} {ranges_text(steps)}"


def findings(model: Learnt, naming: Naming | None = None, always: bool = False) -> list[Finding]:
    """None for a model that takes its data on trust, unless `always`."""
    if model.fit.causes is None and not always:
        return []
    naming = naming or Naming(model.problem.labels)
    found = [*_set_aside(model, naming), _unexcited(model, naming)]
    found.append(_loaded(model, naming) or _pattern(model, naming))
    return [finding for finding in found if finding is not None]


def _set_aside(model: Learnt, naming: Naming) -> list[Finding]:
    causes, data, found = model.fit.causes, model.data, []
    if causes is None:
        return []

    def steps(*wanted: Cause) -> Array:
        return np.flatnonzero(np.isin(causes, wanted))

    if len(bad := steps(Cause.READING, Cause.SPOILT, Cause.STEP)):
        readings, odd = steps(Cause.READING), steps(Cause.STEP)
        # An absurd input, or an absurd first reading, spoils steps without ending any.
        odd = np.union1d(odd, bad[(causes[bad] == Cause.SPOILT) & ~np.isin(bad - 1, bad)])
        parts = [f"the readings {naming.of_steps(readings, True)}"] * bool(len(readings))
        parts += [f"what happened {naming.of_steps(odd)}"] * bool(len(odd))
        message = (
            f"The other data contradict {' and '.join(parts)}, so {len(bad)} transition(s) are "
            "set aside; check the sensor or the log there, or set robust=False if they are true."
        )
        found.append(Finding("outlier", bad.tolist(), message, False))
    if len(stopped := steps(Cause.STOP)):
        table: Any = [] if model.fit.stops is None else model.fit.stops
        levels = " and ".join(f"{naming.names[int(stop[0])]} = {stop[2]:.4g}" for stop in table)
        message = (
            f"The plant hits a saturation or an end stop{f' at {levels}' if levels else ''} "
            f"{naming.of_steps(stopped)}; these transitions are set aside and the model does not "
            "hold beyond it, so keep the region and the limits clear of it."
        )
        found.append(Finding("outlier", stopped.tolist(), message))
    if len(frozen := steps(Cause.FROZEN)):
        stuck = data.next_states[frozen] == data.points[frozen, : model.problem.output_dim]
        repeats = stuck.sum(0)
        names = naming.of_quantities(np.flatnonzero(2 * repeats >= repeats.max()))
        message = (
            f"The reading of {names} is frozen {naming.of_steps(frozen, True)}, and these "
            "transitions are set aside; check the sensor and its connection."
        )
        found.append(Finding("frozen", steps(Cause.FROZEN, Cause.THAWING).tolist(), message, False))
    return found


def unexcited_directions(model: Learnt) -> UnexcitedDirections | None:
    """None also if the region, by a flat side or its examples, does not ask for them."""
    problem, unexcited = (
        model.problem,
        UnexcitedDirections.of(model.dynamics.posterior.features, model.trusted.used.points),
    )
    if unexcited and isinstance(problem.region, Points):
        offsets = model.dynamics.posterior.features(model.reference) - unexcited.centre
        if np.abs(offsets @ unexcited.directions).max() < 2 * LEAST_EXCITATION:
            return None
    # An input whose very limits have no width is that of a log in which it never moved.
    is_fixed = np.r_[np.zeros(problem.output_dim, dtype=bool), problem.inputs.half_width == 0]
    matters = (problem.region.half_width > 0) | is_fixed
    return (
        unexcited
        if unexcited and (unexcited.shares[: len(matters)][matters] > 0.01).any()
        else None
    )


def _unexcited(model: Learnt, naming: Naming) -> Finding | None:
    steps = model.trusted.used.steps
    if len(steps) < _FEWEST_UNEXCITED or (unexcited := unexcited_directions(model)) is None:
        return None
    outputs, present = model.problem.output_dim, len(model.problem.region)
    shares = unexcited.shares[:present]
    still, tied = (
        np.flatnonzero(shares > STILL),
        np.flatnonzero((shares > 0.01) & (shares <= STILL)),
    )
    parts, remedy = [], "let the inputs vary more, or shrink the region to what the plant can reach"
    if len(still):
        verb = "hardly moves" if len(still) == 1 else "hardly move"
        parts.append(f"{naming.of_quantities(still)} {verb}")
    if len(tied):
        parts.append(f"{naming.of_quantities(tied)} only move in step with the rest")
    if len(tied) and tied.max() >= outputs:
        parts[-1] += ", as in a closed loop"
        remedy = "add a signal of your own to the inputs, or let the explorer choose them"
    message = (
        f"In these data {' and '.join(parts)}, so the model knows nothing of other directions; "
        f"{remedy}."
    )
    return Finding("unexcited", steps.tolist(), message)


def _loaded(model: Learnt, naming: Naming) -> Finding | None:
    steps = np.flatnonzero(model.data.loaded(model.problem.regressors.span))
    if len(steps) < _FEWEST_LOADED:
        return None
    message = (
        f"A load that the model does not know acts {naming.of_steps(steps)}. Tracking makes up for "
        "it, and the model stays that of the plant without it; measure it as a disturbance, or set "
        "`memory` to learn the plant as it is now."
    )
    return Finding("drift", steps.tolist(), message)


def _pattern(model: Learnt, naming: Naming) -> Finding | None:
    found, problem, count = pattern_in(model), model.problem, len(model)
    if found is None:
        return None
    name = naming.names[found.output]
    if isinstance(found, Change):
        message = (
            f"The plant seems to have changed {naming.of_steps(np.array([found.step]))} or near "
            f"it, most in {name}, and the model mixes before and after; set "
            f"memory={max(count - found.step, 10)} to learn only from what came since."
        )
        return Finding("drift", list(range(found.step, count)), message)
    setting = f"lags={problem.lags + 1}"
    if found.ignores_sensors:
        setting += ", or sensor_std=auto if the readings are noisy"
    if found.later:
        delays = [delay + found.later + problem.lags - 1 for delay in problem.delays]
        setting = f"delay={delays[0] if len(set(delays)) == 1 else delays}, or else more lags"
    message = (
        f"The past still explains {found.share:.0%} of the errors in {name}, so a state is not "
        f"measured or an input acts late; try {setting}."
    )
    return Finding("hidden_state", list(range(model.fit.first, count)), message)
