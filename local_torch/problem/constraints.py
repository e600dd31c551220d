"""A constraint as the user states it, and as a file holds it."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from local_torch import registry
from local_torch.checks import Array, as_array, one_of
from local_torch.errors import LocalTorchError
from local_torch.problem.schedules import after, by_place, side_by_side

_KEYS = ("weights", "function", "low", "high", "name")


@dataclass(frozen=True, eq=False)
class Constraint:
    """Keeps a quantity between `low` and `high`, each a number or a list with one per step.

    Args:
        quantity: the weights of a sum, as `{name or index: weight}` or a list, over the outputs
            and then the inputs. Or `function(x, u)` in torch, (..., outputs), (..., inputs) ->
            (...), or the name of one.
        name: for messages and plots.
    """

    quantity: Any
    low: Any = None
    high: Any = None
    _: KW_ONLY
    name: str | None = None

    def __post_init__(self) -> None:
        if not self.is_function:
            weights = self.quantity
            listed = list(weights.values()) if isinstance(weights, Mapping) else weights
            if (values := as_array("a constraint's weights", listed)).ndim != 1 or not values.any():
                raise LocalTorchError(
                    "a constraint needs a function, or weights that are not all zero, such as "
                    f'{{"a": 1, "b": 1}}, got {weights!r:.80}'
                )
        for side in ["low", "high"]:
            if (given := getattr(self, side)) is not None:
                values = as_array(f"a constraint's {side}", given, finite=False)
                if not values.size or values.shape[1:] not in [(), (1,)]:
                    raise LocalTorchError(
                        f"a constraint's {side} must be a number, or a list with one per step, "
                        f"got shape {values.shape}"
                    )
                values = values.ravel()
                object.__setattr__(
                    self, side, values.tolist() if values.size > 1 else values.item()
                )
        low, high = self.ends.T
        if self.low is None and self.high is None:
            raise LocalTorchError("a constraint needs `low`, `high` or both")
        for step in np.flatnonzero((low > high) | (low == np.inf) | (high == -np.inf)):
            raise LocalTorchError(
                f"a constraint's low, {low[step]:g}, leaves no room below its high, {high[step]:g}"
                + f", at step {step}" * (len(low) > 1)
            )

    @property
    def is_function(self) -> bool:
        return callable(self.quantity) or isinstance(self.quantity, str)

    @property
    def function(self) -> Any:
        found = self.quantity
        return registry.find("constraint", found) if isinstance(found, str) else found

    @property
    def ends(self) -> Array:
        """(steps, 2)"""
        sides = [(self.low, -np.inf), (self.high, np.inf)]
        return side_by_side([np.array(none if side is None else side) for side, none in sides])

    def with_ends(self, ends: Array) -> "Constraint":
        low, high = ends.T
        return replace(
            self, low=None if self.low is None else low, high=None if self.high is None else high
        )

    def after(self, steps: int) -> "Constraint":
        return self.with_ends(after(self.ends, steps))

    def weights(self, names: Sequence[str]) -> Array:
        """One per output and input."""
        if isinstance(self.quantity, Mapping):
            given = by_place("a constraint", self.quantity, names)
            return np.array([given.get(index, 0) for index in range(len(names))], dtype=float)
        if len(self.quantity) != len(names):
            raise LocalTorchError(
                f"a constraint's list of weights must cover the {len(names)} outputs and inputs, "
                f"got {len(self.quantity)}"
            )
        return np.array(self.quantity, dtype=float)

    def label(self, names: Sequence[str]) -> str:
        """Such as "a - 2 b"."""
        if self.name is not None or self.is_function:
            return _function_name(self.quantity) if self.name is None else str(self.name)
        terms = (
            ("- " if weight < 0 else "+ ") + f"{abs(weight):g} " * (abs(weight) != 1) + name
            for weight, name in zip(self.weights(names).tolist(), names, strict=True)
            if weight
        )
        return " ".join(terms).removeprefix("+ ")

    def to_dict(self, names: Sequence[str]) -> dict[str, Any]:
        """A function that was given as such is only named."""
        values = {"low": self.low, "high": self.high, "name": self.name}
        if not self.is_function:
            return {"weights": self.weights(names).tolist()} | values
        name = _function_name(self.quantity)
        return {"function": {"object": name} if callable(self.quantity) else name} | values

    @classmethod
    def of(cls, value: Any) -> "Constraint":
        """From a Constraint or its dictionary."""
        if isinstance(value, Constraint):
            return value
        if not isinstance(value, Mapping) or ("weights" in value) == ("function" in value):
            raise LocalTorchError(
                "each of the constraints must be a Constraint, or look like "
                f"{{weights: {{a: 1, b: 1}}, high: 1.2}} or {{function: NAME, low: 0}}, "
                f"got {value!r:.80}"
            )
        given = {one_of("key of a constraint", key, _KEYS): item for key, item in value.items()}
        if isinstance(given.get("function"), dict):
            registry.Named.from_dict("constraint", given["function"])
        return cls(given.pop("weights" if "weights" in given else "function"), **given)


def _function_name(function: Any) -> str:
    return function if isinstance(function, str) else registry.label(function)


def is_own_code(stored: dict[str, Any]) -> bool:
    """Whether a stored constraint's function must be given again. A checkpoint imports nothing."""
    return "function" in stored and stored["function"] not in registry.names("constraint")


def without_own_code(problem: dict[str, Any]) -> dict[str, Any]:
    """A stored problem, to read from where its functions cannot be had."""
    kept = [values for values in problem.get("constraints", []) if not is_own_code(values)]
    return problem | {"constraints": kept}


def with_functions(stored: list[dict[str, Any]], given: Any) -> list[dict[str, Any]]:
    """Stored constraints, with their own code taken in order from the Constraints `given`."""
    quantities = [Constraint.of(constraint).quantity for constraint in given]
    own = [q for q in quantities if callable(q) or isinstance(q, str)]
    own = [q for q in own if is_own_code({"function": q})]
    wanted = [values["function"] for values in stored if is_own_code(values)]
    names = [name["object"] if isinstance(name, dict) else name for name in wanted]
    if [name.split(".")[-1] for name in names] != [_function_name(q).split(".")[-1] for q in own]:
        raise LocalTorchError(
            f"the constraints given must hold the explorer's functions, in order: {names}"
        )
    return [
        values | {"function": own.pop(0)} if is_own_code(values) else values for values in stored
    ]
