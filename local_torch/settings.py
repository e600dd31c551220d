"""The explorer's settings: the same names in Python and in the config."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from local_torch import registry
from local_torch.checks import as_array, as_rows, between, flag, one_of, per_dimension, whole
from local_torch.errors import LocalTorchError
from local_torch.pid import Loops, as_loops
from local_torch.problem import Problem
from local_torch.problem.regions import Points

MAX_HORIZON = 100
MAX_REFERENCE_POINTS = 2048
MAX_POINTS = 4096
COMPONENTS = ("kernel", "gp", "acquisition")


def key(default: Any, check: Callable[..., Any], *limits: Any, optional: bool = False) -> Any:
    """A field that is also a key of the config. `check(name, value, *limits)` gives its value.

    None passes unchecked if it is the default, or the key is `optional`.
    """
    about = {"check": check, "limits": limits, "optional": optional or default is None}
    return field(default=default, metadata=about)


def defaults_of(owner: Any) -> dict[str, Any]:
    return {entry.name: entry.default for entry in fields(owner) if entry.metadata}


def check_keys(owner: Any) -> None:
    for entry in fields(owner):
        about, value = entry.metadata, getattr(owner, entry.name)
        if about and not (value is None and about["optional"]):
            value = about["check"](entry.name, value, *about["limits"])
            object.__setattr__(owner, entry.name, value)


def _standard_deviations(name: str, value: Any) -> Any:
    values = as_array(name, value)
    if (values < 0).any():
        raise LocalTorchError(f"{name} must not be negative, got {values.tolist()}")
    return values.tolist()


def _sensor_std(name: str, value: Any) -> Any:
    if isinstance(value, str) and value == "auto":
        return value
    if isinstance(value, str | bool | None):
        raise LocalTorchError(f'{name} must be "auto", 0 or the known values, got {value!r}')
    return _standard_deviations(name, value)


def has_memory(controller: Any) -> bool:
    return hasattr(controller, "initial_state") and callable(getattr(controller, "step", None))


def is_controller(value: Any) -> bool:
    return callable(value) or has_memory(value) or isinstance(value, list | tuple)


def _fallback(name: str, value: Any) -> Any:
    if isinstance(value, dict) and "object" in value:
        registry.Named.from_dict(name, value)  # refuses it, and says why
    if (loops := as_loops(value)) is not None:
        return loops
    if callable(value) or has_memory(value) or (isinstance(value, str) and value == "auto"):
        return value
    if not isinstance(value, bool | np.bool_ | None):
        raise LocalTorchError(
            f"{name} must be a function u = law(x), a PID or a list of them, an object with "
            f'initial_state and step, or "auto", true or false for a Plant\'s own, '
            f"got {value!r:.80}"
        )
    return bool(value)


def _reference(name: str, value: Any) -> Any:
    if isinstance(value, str):
        return one_of(name, value, ["sobol", "grid"])
    return as_array(name, value).tolist()


def _weights(name: str, value: Any) -> Any:
    if isinstance(value, str):
        return one_of(name, value, ["region", "lengthscales", "curvature"])
    matrix = as_array(name, value)
    matrix = np.diag(matrix) if matrix.ndim == 1 else matrix
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.any():
        raise LocalTorchError(f"{name} must be a square matrix or its diagonal, not all zero")
    values = np.linalg.eigvalsh(matrix)
    if not np.allclose(matrix, matrix.T) or values[0] < -1e-12 * abs(values[-1]):
        raise LocalTorchError(f"{name} must be symmetric and positive semi-definite")
    return matrix.tolist()


def _gp(kind: str, value: Any) -> Any:
    if hasattr(value, "train_targets") and not isinstance(value, type):
        raise LocalTorchError(
            "gp must be a class or a factory(train_x, train_y) that makes an ExactGP, not a GP"
        )
    return _component(kind, "default" if value is None else value)


def _component(kind: str, value: Any) -> Any:
    if isinstance(value, str):
        return registry.Named(one_of(kind, value, registry.names(kind)))
    if not (isinstance(value, registry.Named) or callable(value)):
        raise LocalTorchError(f"{kind} must be a name, a class or a factory, got {value!r:.80}")
    return value


@dataclass(frozen=True, eq=False)
class Settings:
    """See docs/configuration.md. `horizon` and `inputs_per_plan` default to the strategy's."""

    horizon: int | None = key(None, whole, 1, MAX_HORIZON)
    inputs_per_plan: int | None = key(None, whole, 1, MAX_HORIZON)
    warmup: int = key(5, whole, 1)
    starts: int = key(4, whole, 1, 64)
    weights: Any = key("region", _weights)
    tracking: str = key("closest", one_of, ["closest", "sum"])
    kernel: Any = key("rq_linear", _component)
    noise_std: Any = key(None, _standard_deviations)
    max_points: int = key(500, whole, 10, MAX_POINTS)
    discount_outside: bool = key(True, flag)
    acquisition: Any = key("mutual_information", _component)
    reference: Any = key("sobol", _reference)
    reference_points: int = key(128, whole, 1, MAX_REFERENCE_POINTS)
    safety: float = key(0.999, between, 0.5, 1)
    replan_threshold: float | None = key(5.0, between, 0, optional=True)
    gp: Any = key("default", _gp)
    learn_prior: bool = key(False, flag)
    sensor_std: Any = key("auto", _sensor_std)
    robust: bool = key(True, flag)
    memory: int | None = key(None, whole, 10)
    fallback: Any = key("auto", _fallback)
    deadline: float | None = key(None, between, 0)
    coupled: bool = key(True, flag)
    find_structure: bool = key(True, flag)
    learn_stops: bool = key(False, flag)

    def __post_init__(self) -> None:
        check_keys(self)
        if self.horizon and self.inputs_per_plan:
            whole("inputs_per_plan", self.inputs_per_plan, 1, self.horizon)
        if self.own_gp_part == "gp" and self.kernel != registry.Named(Settings.kernel):
            raise LocalTorchError("a gp of your own has its own kernel; set gp or kernel, not both")
        if not self.coupled and self.own_gp_part is not None:
            raise LocalTorchError(
                f"coupled=false does not work with a {self.own_gp_part} of your own"
            )

    @property
    def own_gp_part(self) -> str | None:
        """Which of "gp" and "kernel" is not built in, if any."""
        for kind in ["gp", "kernel"]:
            part = getattr(self, kind)
            if not (isinstance(part, registry.Named) and registry.is_built_in(kind, part.name)):
                return kind
        return None

    @property
    def gp_text(self) -> str:
        kind = self.own_gp_part or "kernel"
        return f"{kind}={registry.label(getattr(self, kind))}"

    @classmethod
    def from_keywords(cls, keywords: dict[str, Any]) -> "Settings":
        for name in keywords:
            one_of("setting", name, defaults_of(cls))
        return cls(**keywords)

    def to_dict(self) -> dict[str, Any]:
        """Plain values. What was given as an object is only named."""
        values = {name: getattr(self, name) for name in defaults_of(self)}
        if isinstance(self.fallback, tuple):
            values["fallback"] = [vars(loop).copy() for loop in self.fallback]
        elif is_controller(self.fallback):
            values["fallback"] = registry.describe(self.fallback)
        return values | {kind: registry.describe(values[kind]) for kind in COMPONENTS}

    def check_against(self, problem: Problem) -> None:
        """Refuse the settings that do not fit the problem's dimensions."""
        if self.learn_prior and not hasattr(problem.prior, "named_parameters"):
            raise LocalTorchError(
                f"learn_prior needs a prior that is a torch Module, got {problem.prior!r:.80}"
            )
        if self.fallback is True:
            raise LocalTorchError(
                "fallback=true asks for the plant's own law, and there is none: give the Plant a "
                "method `fallback(x)`, or pass the law itself"
            )
        if isinstance(self.fallback, tuple):
            Loops(self.fallback, problem)
        if self.noise_std is not None:
            per_dimension("noise_std", self.noise_std, problem.output_dim)
        if self.sensor_std != "auto":
            per_dimension("sensor_std", self.sensor_std, problem.output_dim)
        if self.own_gp_part is not None and np.ptp(problem.regressors.delays, axis=0).any():
            raise LocalTorchError(
                f"a delay per output does not work with a {self.own_gp_part} of your own; "
                "give one per input"
            )
        if problem.regressors.span and self.reference == "grid":
            raise LocalTorchError(
                "reference=grid does not work with lags or a delay: most of it cannot occur"
            )
        if isinstance(problem.region, Points) and self.reference == "grid":
            raise LocalTorchError("reference=grid does not work with a region of points")
        if not isinstance(self.weights, str) and len(self.weights) != len(problem.region):
            raise LocalTorchError(
                f"weights must cover the {len(problem.region)} states and inputs, "
                f"got {len(self.weights)}"
            )
        if not isinstance(self.reference, str):
            points = as_rows("reference", self.reference, problem.regressors.width)
            whole("the number of points in reference", len(points), 1, MAX_REFERENCE_POINTS)
        elif self.reference == "grid":
            corners = 2 ** int((problem.reachable_region.half_width > 0).sum())
            if corners > self.reference_points:
                raise LocalTorchError(
                    f"reference=grid needs reference_points of at least {corners} here; "
                    "raise it, or use reference=sobol"
                )
