"""What the user should know about the data, each in a sentence that says what to do."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from local_torch.checks import Array
from local_torch.diagnostics.excitation import Excitation
from local_torch.diagnostics.residuals import pattern_in
from local_torch.diagnostics.sampling import next_readings, oversampling
from local_torch.estimation.health import Health
from local_torch.learning.data import UNNOTICED, Data
from local_torch.learning.fit import Cause, Fit
from local_torch.learning.learnt import Learnt
from local_torch.learning.screening.sensor_faults import false_readings, sensor_faults
from local_torch.posterior.extrapolation import LEAST_EXCITATION, STILL, UnexcitedDirections
from local_torch.problem import Problem
from local_torch.problem.regions import Points
from local_torch.thresholds import FEWEST_TESTABLE
from local_torch.wording import ranges_text

_FEW_STEPS = 3  # odd steps, which may be pushes


@dataclass(frozen=True)
class Finding:
    """`steps` are the transitions concerned, counted from 0 as in `Explorer.transitions`."""

    kind: str  # see docs/findings.md
    steps: list[int]
    message: str
    is_lasting: bool = True  # a property of the plant or the data, and no event
    is_mended: bool = False  # what it names is allowed for, and the model stays sound

    def to_dict(self) -> dict[str, Any]:
        return {"kind": self.kind, "message": self.message, "steps": self.steps}

    def __repr__(self) -> str:
        return f"Finding({self.kind!r}, {self.message!r})"


@dataclass(frozen=True)
class Naming:
    """How messages call the quantities, and the transitions if these are a table's rows."""

    names: Sequence[str]
    rows: Any = None
    every: int = 1  # rows per transition
    unit: str = "row"

    def of_quantities(self, indices: Array) -> str:
        return ", ".join(self.names[index] for index in indices.tolist())

    def of_steps(self, steps: Array, ending: bool = False) -> str:
        """With `ending`, of the readings that they end in."""
        several = "s" * (len(steps) > 1)
        if self.rows is not None:
            rows = self.rows[steps] + ending * self.every
            return f"in {self.unit}{several} {ranges_text(rows, self.every)}"
        return f"{'after' if ending else 'in'} step{several} {ranges_text(steps)}"


def findings(model: Learnt, naming: Naming | None = None, examines: bool = False) -> list[Finding]:
    """Of a model that takes its data on trust, only those of its sensors, unless it `examines`."""
    naming = naming or Naming(model.problem.labels)
    found = [*of_sensors(model.problem, model.judged, naming, model.fit), *_missing(model, naming)]
    if examines or model.fit.causes is not None:
        finders = _oversampled, _unexcited, _changed, _loaded, _pattern
        found += filter(None, (find(model, naming) for find in finders))
    return found


def with_unknown_gains(
    model: Learnt, found: list[Finding], naming: Naming | None = None
) -> list[Finding]:
    """For a model that is to be used. While it explores, its inputs are still to come."""
    if (finding := unknown_gains(model, naming)) is None:
        return found
    return [finding, *(other for other in found if other.kind != finding.kind)]


def unknown_gains(model: Learnt, naming: Naming | None = None) -> Finding | None:
    problem, excitation = model.problem, Excitation.of(model)
    names = (naming.names if naming else problem.labels)[problem.output_dim :]
    parts = [excitation.sentence(j, names[j]) for j in excitation.lacking if problem.settable[j]]
    return (
        Finding("unexcited", model.trusted.used.steps.tolist(), " ".join(parts)) if parts else None
    )


def of_sensors(
    problem: Problem, data: Data, naming: Naming | None = None, fit: Fit | None = None
) -> list[Finding]:
    """What the estimator has found up to the last step, and what a fit has set aside."""
    naming, causes = naming or Naming(problem.labels), sensor_faults(data, problem.lags)
    if fit is not None and fit.causes is not None:
        # A fit that was made while a sensor was stuck has not seen the plant move on since.
        stale = sensor_faults(data[: fit.count], problem.lags) > 0
        causes[: fit.count] = np.where(causes[: fit.count] | stale, causes[: fit.count], fit.causes)
        # An odd step may be the onset of a load, which the next fit would call so.
        causes[(causes == Cause.STEP) & data.before_loads(or_pending=True)] = Cause.NONE
    stops = [] if fit is None or fit.stops is None else [(int(s[0]), s[2]) for s in fit.stops]
    found = (
        _outliers(data, causes, naming),
        _stopped(data, causes, stops, naming),
        _frozen(data, causes, naming),
    )
    return [finding for finding in found if finding is not None]


def _outliers(data: Data, causes: Array, naming: Naming) -> Finding | None:
    if not len(bad := np.flatnonzero(np.isin(causes, [Cause.READING, Cause.SPOILT, Cause.STEP]))):
        return None
    readings, odd = (np.flatnonzero(causes == cause) for cause in (Cause.READING, Cause.STEP))
    # An absurd input, or an absurd first reading, spoils steps without ending any.
    odd = np.union1d(odd, bad[(causes[bad] == Cause.SPOILT) & ~np.isin(bad - 1, bad)])
    parts = [f"the readings {naming.of_steps(readings, True)}"] * bool(len(readings))
    parts += [f"what happened {naming.of_steps(odd)}"] * bool(len(odd))
    sensors = naming.of_quantities(np.flatnonzero((data.health[bad] > Health.OK).any(0)))
    message = (
        f"The other data contradict {' and '.join(parts)}, so {len(bad)} transition(s) are set "
        f"aside; check the sensor {f'of {sensors}' if sensors else 'or the log'} there, or set "
        "robust=False if they are true."
    )
    if (causes == Cause.STEP).sum() > _FEW_STEPS:
        message += " If the plant meets a stop there, give that as `limits`."
    return Finding("outlier", bad.tolist(), message, False, is_mended=True)


def _stopped(
    data: Data, causes: Array, stops: list[tuple[int, float]], naming: Naming
) -> Finding | None:
    rows = causes == Cause.STOP
    for output in np.flatnonzero((data.health[-1:] == Health.STOP).any(0)):
        level = data.next_states[-1, output]
        rows, stops = rows | (data.next_states[:, output] == level), [*stops, (int(output), level)]
    if not len(stopped := np.flatnonzero(rows)):
        return None
    levels = " and ".join(dict.fromkeys(f"{naming.names[i]} = {level:.4g}" for i, level in stops))
    message = (
        f"The plant hits a saturation or an end stop{f' at {levels}' if levels else ''} "
        f"{naming.of_steps(stopped)}, or the sensor's range ends there; these transitions are set "
        "aside and the model does not hold beyond it, so keep the region and the limits clear "
        "of it."
    )
    return Finding("outlier", stopped.tolist(), message, is_mended=True)


def _frozen(data: Data, causes: Array, naming: Naming) -> Finding | None:
    if not len(frozen := np.flatnonzero(causes == Cause.FROZEN)):
        return None
    is_false = false_readings(data)[frozen]
    others = data[frozen[~is_false.any(1)]]
    repeats = (others.next_states == others.points[:, : is_false.shape[1]]).sum(0)
    names = naming.of_quantities(
        np.flatnonzero(is_false.any(0) | (2 * repeats >= max(repeats.max(), 1)))
    )
    stands = (data.next_states == data.points[:, : is_false.shape[1]])[frozen].any()
    fault = "is frozen" if stands else "has jumped, and is false"
    fault = "stands still" if Health.STUCK in data.health[-1] else fault
    if data.blank is not None and (data.blank[frozen, 1] & is_false).any(1).all():
        fault = "has stopped coming"
    message = (
        f"The reading of {names} {fault} {naming.of_steps(frozen, True)}, and these "
        "transitions are set aside; check the sensor, its range and its connection."
    )
    if Health.STUCK in data.health[-1]:
        message += (
            " The plant may also be stuck there, so any limits are kept under both explanations."
        )
    steps = np.flatnonzero(np.isin(causes, [Cause.FROZEN, Cause.THAWING]))
    return Finding("frozen", steps.tolist(), message, False, is_mended=True)


def _missing(model: Learnt, naming: Naming) -> list[Finding]:
    readings, is_read = model.readings, model.trusted.is_read
    if is_read.all():
        return []
    is_missing, parts = readings.is_missing(model.fit.holds)[readings.ends], []
    for output in np.flatnonzero(is_missing.any(0)).tolist():
        name, count = naming.names[output], is_missing[:, output].sum()
        if model.holds[output].period > 1:
            between = len(is_missing) / max(len(is_missing) - count, 1)
            unit = "steps" if naming.rows is None else f"{naming.unit}s"
            parts.append(
                f"The reading of {name} is new only about every {between:.2g} {unit}, so a "
                "repeated value is taken as held, and counts as missing."
            )
        else:
            parts.append(f"Of the {len(is_missing)} readings of {name}, {count} are missing.")
    parts.append("The model stands in for a missing reading, and learns nothing from it.")
    steps = np.flatnonzero(is_missing.any(1)).tolist()
    return [Finding("missing", steps, " ".join(parts), is_mended=True)] * bool(steps)


def _oversampled(model: Learnt, naming: Naming) -> Finding | None:
    used = model.trusted.used
    readings = next_readings(used, model.problem.angles)
    if (count := oversampling(readings, used.linked)) is None:
        return None
    remedy = f"a period about {count} times as long"
    if naming.rows is not None:
        remedy = f"--outputs with --every {count * naming.every}"
    message = (
        "From one step to the next the outputs move less than their noise, so the model may be "
        f"poor over longer spans, and may find a delay that is not there; try {remedy}."
    )
    return Finding("oversampled", used.steps.tolist(), message)


def unexcited_directions(model: Learnt) -> UnexcitedDirections | None:
    """None also if the region, by a flat side or its examples, does not ask for them."""
    problem, posterior = model.problem, model.dynamics.posterior
    unexcited = posterior.extrapolation.unexcited
    if model.fit.causes is None:  # such a posterior does not look for them
        unexcited = UnexcitedDirections.of(posterior.features, model.trusted.used.points)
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
    if len(steps) < FEWEST_TESTABLE or (unexcited := unexcited_directions(model)) is None:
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


def _changed(model: Learnt, naming: Naming) -> Finding | None:
    if not (step := model.fit.change):
        return None
    message = (
        "The plant has changed. The model describes it as it is now, from the data that begin "
        f"{naming.of_steps(np.array([step]))}, and has forgotten the earlier ones."
    )
    return Finding("drift", list(range(step, len(model))), message, False, is_mended=True)


def _loaded(model: Learnt, naming: Naming) -> Finding | None:
    fit = model.fit  # until it had followed a change, that passed for a load
    followed = fit.change if fit.adopted is None else fit.adopted[-1] + 1
    is_loaded = model.data.loaded & (model.data.steps >= followed)
    steps = np.flatnonzero(is_loaded & ~false_readings(model.judged).any(1))
    if len(steps) < UNNOTICED:
        return None
    message = (
        f"A load that the model does not know acts {naming.of_steps(steps)}. Tracking makes up for "
        "it, and the model stays that of the plant without it; if you can, measure it as a "
        "disturbance."
    )
    return Finding("drift", steps.tolist(), message, is_mended=True)


def _pattern(model: Learnt, naming: Naming) -> Finding | None:
    """Where the whole structure is searched for, this is a doubt of the verdict instead."""
    problem, count = model.problem, len(model)
    if len(problem.searched) == 2 or (found := pattern_in(model)) is None:
        return None
    name = naming.names[found.output]
    setting = f"lags={problem.lags + 1}"
    if found.order is not None:
        lags, delays = found.order.per_input
        setting = f"lags={lags} with delay={_delay_text(delays)}"
    elif model.learner.settings.sensor_std == 0:
        setting += ", or sensor_std=auto if the readings are noisy"
    message = (
        f"The past still explains {found.share:.0%} of the errors in {name}, so a state is not "
        f"measured or an input acts late; try {setting}, or leave both at auto."
    )
    return Finding("hidden_state", list(range(model.fit.first, count)), message)


def _delay_text(delays: Sequence[int]) -> str:
    return str(delays[0] if len(set(delays)) == 1 else list(delays))
