"""What the user wants learnt, and what the plant allows. Validated once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from local_torch.checks import Array, as_array, as_rows, as_vector, per_dimension, plain, whole
from local_torch.errors import LocalTorchError
from local_torch.problem.actuators import Actuators
from local_torch.problem.bounds import Bounds, beyond
from local_torch.problem.constraints import Constraint
from local_torch.problem.feasibility import check_constraints
from local_torch.problem.levels import Levels
from local_torch.problem.pairs import Pair, checked_signs, pair_of
from local_torch.problem.projection import Projection
from local_torch.problem.regions import Box, Points
from local_torch.problem.regressors import Regressors, wrap
from local_torch.problem.schedules import after

MAX_STATES = 24
MAX_INPUTS = 8
MAX_MODEL_STATE = 64
AUTO = "auto"
_DRAWS = 16  # for each point of the region that is kept, where some are forbidden


def point_columns(states: int, inputs: int) -> list[str]:
    return [f"x{index}" for index in range(states)] + [f"u{index}" for index in range(inputs)]


def checked_delay(delay: Any, inputs: int) -> int | tuple[int, ...]:
    """One number if all the inputs have the same."""
    per_dimension("delay", delay, inputs)
    given = delay.tolist() if hasattr(delay, "tolist") else delay
    steps = tuple(whole("delay", entry, 0) for entry in (given if np.ndim(given) else [given]))
    return steps[0] if len(set(steps)) == 1 else steps


def _checked_delays(delay: Any, outputs: int, inputs: int) -> Any:
    """As `checked_delay`, or a row of them per output if those differ."""
    if as_array("delay", delay).ndim != 2:
        return checked_delay(delay, inputs)
    if np.shape(delay) != (outputs, inputs):
        raise LocalTorchError(
            f"a delay per output and input must have shape {(outputs, inputs)}, "
            f"got {np.shape(delay)}"
        )
    rows = [checked_delay(row, inputs) for row in delay]
    return rows[0] if len(set(rows)) == 1 else (*map(tuple, np.array(delay, int).tolist()),)


def _indices(name: str, given: Any, kind: str, count: int) -> tuple[int, ...]:
    if np.ndim(given) != 1:
        raise LocalTorchError(f"{name} must be a list of {kind} indices, got {given!r}")
    listed = given.tolist() if hasattr(given, "tolist") else given
    return tuple(sorted({whole(f"an index in {name}", index, 0, count - 1) for index in listed}))


@dataclass(frozen=True, eq=False)
class Problem:
    """A plant `x' = prior(x, u) + g(x, u) + noise` whose `g` is to be learnt in a region.

    Args:
        region: where the model must be accurate, as a Box or as Points; states first, then inputs.
        inputs: what the actuators can do.
        prior: `f(x, u)` on batches of shape (rows, states) and (rows, inputs); default `x`.
        angles: indices of the states with period 2 pi.
        limits: a box over the states to stay within; sides may be infinite, or have a row per step.
        max_input_change: the largest change per step, for all inputs or for each.
        lags: how many readings and inputs the model sees, the present ones included. More than
            one makes up for states that are not measured; all else here speaks of those that are.
        delay: how many steps late an input acts: for all inputs, for each, or as a row per output.
            An explorer finds `lags` and `delay` itself, unless a number fixes them.
        disturbances: indices of the inputs that are measured and cannot be set.
        levels: for inputs that take only some values, `{index: values}`.
        names: of the states and then the inputs, for messages and plots.
        safe_input: what to apply while a sensor has failed and the model cannot stand in for it.
        min_hold: for inputs with levels, `{index: steps}`: how long each level is kept at least.
        intermittent: indices of the outputs whose reading may be missing, and is then NaN.
        constraints: a list of `Constraint`.
        signs: of the steady-state gains that are known, `{(output, input): +1 or -1}`.
    """

    region: Box
    inputs: Box
    prior: Callable[[Any, Any], Any] | None = None
    angles: Sequence[int] = ()
    limits: Box | None = None
    max_input_change: Any = None
    lags: Any = AUTO
    delay: Any = AUTO
    disturbances: Sequence[int] = ()
    levels: Any = None
    names: Sequence[str] | None = None
    safe_input: Any = None
    min_hold: Any = None
    intermittent: Sequence[int] = ()
    constraints: Sequence[Any] = ()
    signs: Any = None
    # Which of "lags" and "delay" are the explorer's to find; see `settled`.
    searched: tuple[str, ...] = field(default=(), init=False, repr=False)

    def __post_init__(self) -> None:
        self._check_boxes()
        if self.prior is not None and not callable(self.prior):
            raise LocalTorchError(f"prior must be a function f(x, u), got {self.prior!r:.80}")
        for name in ["angles", "intermittent"]:
            indices = _indices(name, getattr(self, name), "state", self.output_dim)
            object.__setattr__(self, name, indices)
        if isinstance(self.region, Points) and self.angles:
            object.__setattr__(self, "region", self.region.on_one_turn(self.angles))
        if self.names is not None:
            if np.shape(self.names) != (len(self.region),):
                raise LocalTorchError(
                    f"names must list the {self.output_dim} states and then the {self.input_dim} "
                    f"inputs, got {self.names!r:.80}"
                )
            object.__setattr__(self, "names", tuple(map(str, self.names)))
        if self.limits is not None:
            self._check_limits(self.limits)
        if self.max_input_change is not None:
            change = per_dimension("max_input_change", self.max_input_change, self.input_dim)
            if (change <= 0).any():
                raise LocalTorchError(f"max_input_change must be positive, got {change.tolist()}")
            object.__setattr__(self, "max_input_change", change)
        self._check_actuators()
        if self.safe_input is not None:
            object.__setattr__(self, "safe_input", self._checked_safe_input())
        self._check_structure()
        names = self.labels[: self.output_dim], self.labels[self.output_dim :]
        signs = None if self.signs is None else checked_signs(self.signs, *names)
        object.__setattr__(self, "signs", signs or None)
        if not isinstance(self.constraints, list | tuple):
            raise LocalTorchError(f"constraints must be a list, got {self.constraints!r:.80}")
        object.__setattr__(self, "constraints", tuple(map(Constraint.of, self.constraints)))
        if self.constraints:
            check_constraints(self)

    def _check_structure(self) -> None:
        values = {"lags": self.lags, "delay": self.delay}
        searched = [name for name, value in values.items() if isinstance(value, str)]
        for name in searched:
            if values[name] != AUTO:
                raise LocalTorchError(f'{name} must be "auto" or a number, got {values[name]!r}')
        object.__setattr__(self, "searched", tuple(searched))
        if "lags" not in searched:
            object.__setattr__(self, "lags", whole("lags", self.lags, 1))
        if "delay" not in searched:
            delay = _checked_delays(self.delay, self.output_dim, self.input_dim)
            object.__setattr__(self, "delay", delay)
        lags = 1 if self.lags == AUTO else self.lags
        size = lags * len(self.region) - self.input_dim + sum(self.delays)
        if size > MAX_MODEL_STATE:
            raise LocalTorchError(
                f"lags={self.lags} and delay={self.delay} give the model a state of {size} "
                f"readings and inputs, and {MAX_MODEL_STATE} is the most; sample more slowly"
            )

    def _check_boxes(self) -> None:
        for name, box in [("region", self.region), ("inputs", self.inputs)]:
            if not isinstance(box, Box) or (name == "inputs" and isinstance(box, Points)):
                raise LocalTorchError(f"{name} must be a Box, got {box!r:.80}")
            if as_array(name, [box.low, box.high]).ndim > 2:
                raise LocalTorchError(f"{name} must be a Box of flat lists, and no schedule")
        if self.output_dim < 1:
            raise LocalTorchError(
                f"region has {len(self.region)} dimensions and inputs has {self.input_dim}; "
                "the region must list the states first, then the inputs"
            )
        whole("the number of states", self.output_dim, 1, MAX_STATES)
        whole("the number of inputs", self.input_dim, 1, MAX_INPUTS)
        low, high = self.region.low[self.output_dim :], self.region.high[self.output_dim :]
        for index in np.flatnonzero((low > self.inputs.high) | (high < self.inputs.low)):
            raise LocalTorchError(
                f"the region misses the input limits: it asks for input {index} in "
                f"[{low[index]:g}, {high[index]:g}], but inputs allows "
                f"[{self.inputs.low[index]:g}, {self.inputs.high[index]:g}]"
            )

    def _check_actuators(self) -> None:
        measured = _indices("disturbances", self.disturbances, "input", self.input_dim)
        if len(measured) == self.input_dim:
            raise LocalTorchError("every input is a disturbance; at least one must be left to set")
        levels = Levels(self.levels, self.inputs.low, self.inputs.high, self.min_hold)
        for index in set(measured) & set(levels):
            raise LocalTorchError(f"input {index} is a disturbance, so it cannot have levels")
        inputs = slice(self.output_dim, None)
        levels.check(self.region.low[inputs], self.region.high[inputs], self.max_input_change)
        object.__setattr__(self, "disturbances", measured)
        object.__setattr__(self, "levels", levels)
        holds = {index: int(levels.holds[index]) for index in levels if levels.holds[index] > 1}
        object.__setattr__(self, "min_hold", holds or None)

    def _checked_safe_input(self) -> Array:
        inputs = self.whole_input("safe_input must hold", as_array("safe_input", self.safe_input))
        for index in np.flatnonzero(
            self.levels.nearest(inputs.clip(self.inputs.low, self.inputs.high)) != inputs
        ):
            raise LocalTorchError(
                f"safe_input gives input {index} the value {inputs[index]:g}, which is outside "
                "`inputs` or none of its levels"
            )
        return inputs

    def whole_input(self, demand: str, value: Any) -> Array:
        """From all inputs, or from those that can be set. A disturbance gets a stand-in."""
        given, inputs = np.atleast_1d(value), self.inputs.centre
        if given.shape not in [(self.input_dim,), (self.settable.sum(),)]:
            raise LocalTorchError(f"{demand} u of shape ({self.input_dim},), got {given.shape}")
        inputs[self.settable] = given[self.settable] if len(given) == len(inputs) else given
        return inputs

    def _check_limits(self, limits: Box) -> None:
        if (
            not isinstance(limits, Box)
            or isinstance(limits, Points)
            or len(limits) != self.output_dim
        ):
            raise LocalTorchError(f"limits must be a Box over the {self.output_dim} states")
        for index in np.nonzero(limits.low == limits.high)[-1]:
            raise LocalTorchError(f"limits leave no room for state {index}")
        states = slice(self.output_dim)
        distance = self.outside_limits(self.region.centre[states])
        for index in np.flatnonzero(distance > self.region.half_width[states]):
            raise LocalTorchError(f"the region lies wholly outside the limits of state {index}")

    @cached_property
    def bounds(self) -> Bounds:
        """The limits and the constraints."""
        return Bounds.of(self)

    @cached_property
    def output_bounds(self) -> Bounds:
        """Those that depend on the model. The outputs themselves come first."""
        return self.bounds[self.bounds.has_outputs].over_whole_steps

    @cached_property
    def is_limited(self) -> bool:
        """Whether outputs are, by `limits` or by a constraint."""
        return self.limits is not None or len(self.output_bounds) > self.output_dim

    @cached_property
    def actuators(self) -> Actuators:
        parts = self.inputs, self.max_input_change, self.levels, self.settable
        return Actuators(*parts, self.input_bounds, self.units)

    @cached_property
    def input_bounds(self) -> Bounds | None:
        """Those on inputs alone, if any. They close in no faster than the inputs can follow."""
        bounds = self.bounds[~self.bounds.has_outputs]
        if self.max_input_change is None or not len(bounds):
            return bounds or None
        sizes = np.abs(bounds.weights[:, self.output_dim :]) * self.adjustable
        change = np.minimum(self.max_input_change, 2 * self.inputs.half_width)
        return bounds.ramped(np.where(sizes > 0, sizes * change, np.inf).min(1))

    @cached_property
    def units(self) -> Array:
        """(outputs + inputs,): the half widths of the region and of the inputs, or else 1."""
        widths = np.r_[self.region.half_width[: self.output_dim], self.inputs.half_width]
        return np.where(widths > 0, widths, 1.0)

    def after(self, steps: int) -> "Problem":
        """With what is left of its schedules."""
        if len(self.bounds.schedule) == 1:
            return self
        limits = self.limits
        if limits is not None and limits.low.ndim > 1:
            limits = Box(after(limits.low, steps), after(limits.high, steps))
        return replace(self, limits=limits, constraints=[c.after(steps) for c in self.constraints])

    @cached_property
    def input_dim(self) -> int:
        return len(self.inputs)

    @cached_property
    def output_dim(self) -> int:
        return len(self.region) - len(self.inputs)

    def settled(self, lags: int = 1, delay: Any = 0) -> "Problem":
        """A model's problem: with these in place of "auto", and still open to a search."""
        if not self.searched:
            return self
        found = {"lags": lags, "delay": delay}
        problem = replace(self, **{name: found[name] for name in self.searched})
        object.__setattr__(problem, "searched", self.searched)
        return problem

    @property
    def hides_past(self) -> bool:
        """Whether the model has a past that was found, so that users' code cannot know its size."""
        return bool(self.searched and self.regressors.span)

    @cached_property
    def _delay_table(self) -> Array:
        delay = 0 if self.delay == AUTO else self.delay
        return np.broadcast_to(delay, (self.output_dim, self.input_dim))

    @property
    def delays(self) -> tuple[int, ...]:
        """The longest of each input."""
        return (*self._delay_table.max(0).tolist(),)

    @cached_property
    def settable(self) -> Array:
        """Per input, whether it is no disturbance."""
        return ~np.isin(range(self.input_dim), self.disturbances)

    @cached_property
    def adjustable(self) -> Array:
        """Per input, whether it can be set, and to more than one value."""
        return self.settable & (self.inputs.half_width > 0)

    @cached_property
    def regressors(self) -> Regressors:
        """What is "auto" counts as one lag, or no delay."""
        lags = 1 if self.lags == AUTO else self.lags
        return Regressors(self.output_dim, lags, self._delay_table, self.angles)

    @cached_property
    def reachable_region(self) -> Box:
        """The region, cut to the input limits."""
        free = np.full(self.output_dim, np.inf)
        return self.region.clipped(np.r_[-free, self.inputs.low], np.r_[free, self.inputs.high])

    @property
    def is_known_by_examples(self) -> bool:
        """Whether most of the box around the model's region is no part of it."""
        return bool(self.regressors.span) or isinstance(self.region, Points)

    @property
    def labels(self) -> list[str]:
        """`names`, or else x0, x1 and so on, then u0 and so on."""
        return list(self.names or point_columns(self.output_dim, self.input_dim))

    def pair(self, given: Any) -> Pair:
        return pair_of(given, self.labels[: self.output_dim], self.labels[self.output_dim :])

    def on_levels(self, points: Array, box: Box) -> Array:
        """Uniform points of a box that ends with the inputs, as the actuators can take them."""
        first = len(box) - self.input_dim
        if isinstance(box, Points):
            inputs = self.levels.nearest(points[..., first:])
        else:
            inputs = self.levels.shared_out(points[..., first:], box.low[first:], box.high[first:])
        return np.concatenate([points[..., :first], inputs], axis=-1)

    def allows(self, rows: Array) -> Array:
        """Per row of outputs and inputs, whether the limits and constraints ever do."""
        return np.all(beyond(self.bounds.at(rows), self.bounds.loosest.schedule[0]) == 0, axis=-1)

    def allowed_points(self, region: Box, fractions: Callable[[int], Array], count: int) -> Array:
        """Points of the region, on the levels, that are not forbidden at all times.

        `fractions` gives so many points of the unit cube. Where too few are allowed, the nearest
        to the others make up the number.
        """
        bounds = self.bounds.loosest
        for drawn in [count, _DRAWS * count]:
            points = self.on_levels(region.at(fractions(drawn)), region)
            if not (is_out := ~self.allows(points)).any():
                return points[:count]
        points = points[np.argsort(is_out, kind="stable")[:count]]
        box, ends = np.array([region.low, region.high])[:, None], bounds.ends_along(0, 1)
        return Projection(bounds, self.levels, self.units).nearest(points, box, ends)

    @cached_property
    def middle(self) -> Array:
        """Of the part of the region that is allowed, and allowed most of the time."""
        region, rng = self.reachable_region, np.random.default_rng(0)
        points = self.allowed_points(region, lambda n: rng.random((n, len(region))), _DRAWS**2)
        ends = self.bounds.ends_at(rng.integers(len(self.bounds.schedule), size=_DRAWS**2))
        shares = (beyond(self.bounds.at(points)[:, None], ends) == 0).all(-1).mean(1)
        return points[shares == shares.max()].mean(0)

    @property
    def middle_input(self) -> Array:
        """The region's, unless a constraint has inputs."""
        is_shared = self.bounds.has_inputs.any()
        return (self.middle if is_shared else self.reachable_region.centre)[self.output_dim :]

    def difference(self, a: Array, b: Array) -> Array:
        """`a - b` for states or for (state, input) points, with angles the short way round."""
        difference = a - b
        for index in self.angles:
            difference[..., index] = wrap(difference[..., index])
        return difference

    def mean_reading(self, readings: Array) -> Array:
        """Of those that are there, with angles the short way round."""
        is_read = ~np.isnan(readings)
        first = readings[is_read.argmax(0), range(self.output_dim)]
        return first + np.nansum(self.difference(readings, first), 0) / is_read.sum(0).clip(1)

    def as_reading(self, name: str, value: Any) -> Array:
        """Checked, (outputs,)."""
        return self._refusing_blanks(name, as_vector(name, value, self.output_dim, blanks=True))

    def as_readings(self, name: str, value: Any) -> Array:
        """Checked, (rows, outputs)."""
        return self._refusing_blanks(name, as_rows(name, value, self.output_dim, blanks=True))

    def _refusing_blanks(self, name: str, readings: Array) -> Array:
        if (is_blank := np.isnan(readings)).any():
            for index in np.setdiff1d(np.nonzero(is_blank)[-1], self.intermittent):
                raise LocalTorchError(
                    f"{name} contains NaN for {self.labels[index]}; if that reading may be "
                    f"missing, give the problem intermittent=[{index}]"
                )
        return readings

    def same_readings(self, a: Array, b: Array) -> Array:
        """Per output. A reading may have gone through float32, and a missing one says nothing."""
        return ~(np.abs(self.difference(a, b)) > 2e-7 * np.abs(a) + self._rounding)

    @cached_property
    def _rounding(self) -> Array:
        half_width = self.region.half_width[: self.output_dim]
        return 1e-12 * np.where(half_width > 0, half_width, 1)

    def near_limits(self, states: Array) -> Array:
        """States with each angle on the turn that its limits describe.

        Limits that span more than a turn, or are open, apply to the angle as reported.
        """
        states = states.copy()
        if self.limits is not None:
            for index in self.angles:
                low, high = self.limits.hull.low[index], self.limits.hull.high[index]
                if high - low <= 2 * np.pi:
                    centre = (low + high) / 2
                    states[..., index] = centre + wrap(states[..., index] - centre)
        return states

    def outside_limits(self, states: Array) -> Array:
        """How far each state is beyond its limits, at their loosest; zero inside."""
        if self.limits is None:
            return np.zeros_like(states)
        return np.abs(
            beyond(self.near_limits(states), [self.limits.hull.low, self.limits.hull.high])
        )

    def to_dict(self) -> dict[str, Any]:
        """Everything but code, as plain values."""
        values = {name: getattr(self, name) for name in KEYS} | {"levels": dict(self.levels)}
        values["constraints"] = [constraint.to_dict(self.labels) for constraint in self.constraints]
        values["signs"] = self.signs and [[*pair, sign] for pair, sign in self.signs.items()]
        return plain({k: v.to_dict() if isinstance(v, Box) else v for k, v in values.items()})

    @classmethod
    def from_dict(cls, values: dict[str, Any], prior: Any = None) -> "Problem":
        return cls(**_with_boxes(values), prior=prior)

    def changed(self, values: dict[str, Any]) -> "Problem":
        """By plain values, as a config has them."""
        return replace(self, **_with_boxes(values))


def _with_boxes(values: dict[str, Any]) -> dict[str, Any]:
    names = [name for name in ["region", "inputs", "limits"] if values.get(name) is not None]
    return values | {name: Box.of(name, values[name]) for name in names}


# What a config can set, and a file can hold.
KEYS = tuple(entry.name for entry in fields(Problem) if entry.init and entry.name != "prior")
