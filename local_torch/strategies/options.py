"""The built-in strategies' options, apart from their code so that checks need no torch."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from local_torch.checks import Array, as_array, flag, one_of, per_dimension, plain, whole
from local_torch.errors import LocalTorchError
from local_torch.problem import Problem
from local_torch.problem.goal import Goal
from local_torch.strategies.goals import (
    is_zone,
    per_input,
    plain_schedules,
    plain_setpoint,
    prices_of,
    refuse_pair,
)


@dataclass(frozen=True)
class LookaheadOptions:
    objective: str = "variance"

    def __post_init__(self) -> None:
        one_of("objective", self.objective, ["variance", "information"])


@dataclass(frozen=True)
class AprbsOptions:
    min_hold: int = 1
    max_hold: int = 10

    def __post_init__(self) -> None:
        object.__setattr__(self, "min_hold", whole("min_hold", self.min_hold, 1, 100_000))
        object.__setattr__(
            self, "max_hold", whole("max_hold", self.max_hold, self.min_hold, 100_000)
        )


@dataclass(frozen=True, kw_only=True)
class ControllerOptions:
    """Everything becomes plain values, so that a file can hold it."""

    move_weight: Any = 0.1
    price: Any = None
    learn: bool = True

    def __post_init__(self) -> None:
        if ((moves := as_array("move_weight", self.move_weight)) < 0).any():
            raise LocalTorchError(f"move_weight must not be negative, got {moves.tolist()}")
        object.__setattr__(self, "move_weight", moves.tolist())
        object.__setattr__(self, "price", plain_schedules("price", self.price))
        object.__setattr__(self, "learn", flag("learn", self.learn))

    def move_weights(self, problem: Problem) -> Array:
        """One per input. They may also be given for those alone that can be set."""
        given, weights = np.array(self.move_weight), np.zeros(problem.input_dim)
        if given.shape == (problem.settable.sum(),):
            weights[problem.settable] = given
            return weights
        return per_dimension("move_weight", given, problem.input_dim)


@dataclass(frozen=True)
class TrackOptions(ControllerOptions):
    setpoint: Any = None
    outputs: Any = None
    weights: Any = None
    _: KW_ONLY
    input_target: Any = None

    def __post_init__(self) -> None:
        setpoint, outputs = plain_setpoint(self.setpoint, self.outputs)
        object.__setattr__(self, "setpoint", setpoint)
        if outputs is not None:
            outputs = plain(outputs)
            object.__setattr__(self, "outputs", outputs if isinstance(outputs, list) else [outputs])
        if self.weights is not None:
            if ((weights := as_array("weights", self.weights)) < 0).any() or not weights.any():
                raise LocalTorchError("weights must not be negative, and not all zero")
            object.__setattr__(self, "weights", weights.tolist())
        object.__setattr__(self, "input_target", plain_schedules("input_target", self.input_target))
        super().__post_init__()

    def for_problem(self, problem: Problem) -> Goal:
        names = problem.labels[: problem.output_dim]
        chosen = [
            names.index(one_of("output", output, names))
            if isinstance(output, str)
            else whole("an index in outputs", output, 0, len(names) - 1)
            for output in (range(len(names)) if self.outputs is None else self.outputs)
        ]
        if len(set(chosen)) < len(chosen):
            raise LocalTorchError(f"outputs must list each only once, got {self.outputs}")
        if is_zone(self.setpoint) and self.outputs is None and {"low", "high"} & set(names):
            raise LocalTorchError(
                "`low` and `high` are the sides of a zone, and here also name an output; "
                "list the setpoints or zones, and their `outputs`"
            )
        rows = self._rows(len(chosen))
        zone, weights = np.full((len(rows), 2, len(names)), np.nan), np.zeros(len(names))
        zone[..., chosen] = rows
        weights[chosen] = per_dimension(
            "weights", 1 if self.weights is None else self.weights, len(chosen)
        )
        zone[..., weights == 0] = np.nan
        if np.isnan(zone).all():
            raise LocalTorchError("no output has both a setpoint and a weight")
        targets = per_input("input_target", self.input_target, problem)
        for _, index in np.argwhere(
            (targets < problem.inputs.low) | (targets > problem.inputs.high)
        ):
            name = problem.labels[len(names) + index]
            raise LocalTorchError(f"the input_target of {name} lies outside `inputs`")
        parts = self.move_weights(problem), targets, prices_of(self.price, problem)
        return Goal(zone, weights / weights.max(), *parts)

    def _rows(self, count: int) -> Array:
        """(steps, 2, count)"""
        given = self.setpoint
        sides = np.array([*given.values()] if is_zone(given) else [given] * 2, dtype=float)
        shape = sides.shape[1:]
        if not is_zone(given) and shape in [(2,), (count, 2)] and (count == 1 or len(shape) == 2):
            pairs = sides[0].reshape(-1, 2)
            if count == 1 or (count == 2 and (pairs[:, 0] < pairs[:, 1]).all()):
                refuse_pair(pairs[0])
        rows = sides.reshape(2, -1, 1 if count == 1 and len(shape) < 2 else (shape or [1])[-1])
        if rows.shape[2] != count:
            raise LocalTorchError(
                f"setpoint must have shape ({count},), or (steps, {count}) for a "
                f"reference, got {shape}; give None for an output that is free"
            )
        return rows.swapaxes(0, 1)


@dataclass(frozen=True)
class MinimizeOptions(ControllerOptions):
    cost: Any = None
    _: KW_ONLY
    schedules: Any = None

    def __post_init__(self) -> None:
        if not (callable(self.cost) or isinstance(self.cost, str)):
            raise LocalTorchError(
                f"cost must be a function cost(x, u), or the name of one, got {self.cost!r:.80}"
            )
        if not isinstance(self.schedules, dict | None):
            raise LocalTorchError("schedules must look like {name: a number or one per step}")
        for name, values in (self.schedules or {}).items():
            as_array(f"the schedule of {name}", values)
        object.__setattr__(self, "schedules", plain_schedules("schedule", self.schedules))
        super().__post_init__()


OPTIONS: dict[str, type] = {
    "lookahead": LookaheadOptions,
    "aprbs": AprbsOptions,
    "track": TrackOptions,
    "minimize": MinimizeOptions,
}
