"""The built-in strategies' options, apart from their code so that checks need no torch."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from local_torch.checks import Array, as_array, flag, one_of, per_dimension, plain, whole
from local_torch.errors import LocalTorchError
from local_torch.problem import Problem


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


@dataclass(frozen=True)
class TrackOptions:
    setpoint: Any = None
    outputs: Any = None
    weights: Any = None
    _: KW_ONLY
    move_weight: Any = 0.1
    learn: bool = True

    def __post_init__(self) -> None:
        """Everything becomes plain values, so that a file can hold it."""
        setpoint, outputs = self.setpoint, self.outputs
        if isinstance(setpoint, Mapping):
            if outputs is not None:
                raise LocalTorchError("a setpoint that names its outputs needs no `outputs`")
            columns = [as_array("setpoint", column) for column in setpoint.values()]
            if len({column.shape for column in columns if column.ndim}) > 1 or not columns:
                raise LocalTorchError("a setpoint must name outputs, with references of one length")
            outputs, setpoint = list(setpoint), np.stack(np.broadcast_arrays(*columns), axis=-1)
        try:
            if setpoint is None:
                raise TypeError
            values = np.array(plain(setpoint), dtype=float)  # None becomes NaN
        except (TypeError, ValueError):
            raise LocalTorchError(f"setpoint must hold numbers, got {setpoint!r:.80}") from None
        as_array("setpoint", np.nan_to_num(values, posinf=np.inf, neginf=-np.inf))
        if values.ndim > 2 or np.isnan(values).all():
            raise LocalTorchError(
                "setpoint must hold a value per output, or a row of them per step"
            )
        object.__setattr__(self, "setpoint", np.where(np.isnan(values), None, values).tolist())  # type: ignore[call-overload]
        if outputs is not None:
            outputs = plain(outputs)
            object.__setattr__(self, "outputs", outputs if isinstance(outputs, list) else [outputs])
        if self.weights is not None:
            if ((weights := as_array("weights", self.weights)) < 0).any() or not weights.any():
                raise LocalTorchError("weights must not be negative, and not all zero")
            object.__setattr__(self, "weights", weights.tolist())
        if ((moves := as_array("move_weight", self.move_weight)) < 0).any():
            raise LocalTorchError(f"move_weight must not be negative, got {moves.tolist()}")
        object.__setattr__(self, "move_weight", moves.tolist())
        object.__setattr__(self, "learn", flag("learn", self.learn))

    def move_weights(self, problem: Problem) -> Array:
        """One per input. They may also be given for those alone that can be set."""
        given, weights = np.array(self.move_weight), np.zeros(problem.input_dim)
        if given.shape == (problem.settable.sum(),):
            weights[problem.settable] = given
            return weights
        return per_dimension("move_weight", given, problem.input_dim)

    def for_problem(self, problem: Problem) -> tuple[Array, Array]:
        """The reference, (steps, outputs) with NaN where it is free, and the weights per output."""
        names, values = problem.labels[: problem.output_dim], np.array(self.setpoint, dtype=float)
        chosen = [
            names.index(one_of("output", output, names))
            if isinstance(output, str)
            else whole("an index in outputs", output, 0, len(names) - 1)
            for output in (range(len(names)) if self.outputs is None else self.outputs)
        ]
        if len(set(chosen)) < len(chosen):
            raise LocalTorchError(f"outputs must list each only once, got {self.outputs}")
        rows = (
            values.reshape(-1, 1) if len(chosen) == 1 and values.ndim < 2 else np.atleast_2d(values)
        )
        if rows.shape[1] != len(chosen):
            raise LocalTorchError(
                f"setpoint must have shape ({len(chosen)},), or (steps, {len(chosen)}) for a "
                f"reference, got {values.shape}; give None for an output that is free"
            )
        reference, weights = np.full((len(rows), len(names)), np.nan), np.zeros(len(names))
        reference[:, chosen] = rows
        weights[chosen] = per_dimension(
            "weights", 1 if self.weights is None else self.weights, len(chosen)
        )
        self.move_weights(problem)
        reference[:, weights == 0] = np.nan
        if np.isnan(reference).all():
            raise LocalTorchError("no output has both a setpoint and a weight")
        return reference, weights / weights.max()


@dataclass(frozen=True)
class MinimizeOptions:
    cost: Any = None
    _: KW_ONLY
    learn: bool = True

    def __post_init__(self) -> None:
        if not (callable(self.cost) or isinstance(self.cost, str)):
            raise LocalTorchError(
                f"cost must be a function cost(x, u), or the name of one, got {self.cost!r:.80}"
            )
        object.__setattr__(self, "learn", flag("learn", self.learn))


OPTIONS: dict[str, type] = {
    "lookahead": LookaheadOptions,
    "aprbs": AprbsOptions,
    "track": TrackOptions,
    "minimize": MinimizeOptions,
}
