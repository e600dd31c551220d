"""The explorer's settings: the same names in Python and in the config."""

from dataclasses import dataclass, fields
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


@dataclass(frozen=True, eq=False)
class Settings:
    """See docs/configuration.md. `horizon` and `inputs_per_plan` default to the strategy's."""

    horizon: int | None = None
    inputs_per_plan: int | None = None
    warmup: int = 5
    starts: int = 4
    weights: Any = "region"
    tracking: str = "closest"
    kernel: Any = "rq_linear"
    noise_std: Any = None
    max_points: int = 500
    discount_outside: bool = True
    acquisition: Any = "mutual_information"
    reference: Any = "sobol"
    reference_points: int = 128
    safety: float = 0.999
    replan_threshold: float | None = 5.0
    gp: Any = "default"
    learn_prior: bool = False
    sensor_std: Any = "auto"
    robust: bool = True
    memory: int | None = None
    fallback: Any = "auto"
    deadline: float | None = None
    coupled: bool = True
    find_structure: bool = True

    def __post_init__(self) -> None:
        def keep(name: str, check: Any, *limits: Any, optional: bool = False) -> None:
            if not (optional and getattr(self, name) is None):
                object.__setattr__(self, name, check(name, getattr(self, name), *limits))

        keep("horizon", whole, 1, MAX_HORIZON, optional=True)
        keep("inputs_per_plan", whole, 1, self.horizon or MAX_HORIZON, optional=True)
        keep("warmup", whole, 1)
        keep("starts", whole, 1, 64)
        keep("max_points", whole, 10, MAX_POINTS)
        keep("reference_points", whole, 1, MAX_REFERENCE_POINTS)
        keep("safety", between, 0.5, 1)
        keep("replan_threshold", between, 0, optional=True)
        keep("discount_outside", flag)
        keep("noise_std", _standard_deviations, optional=True)
        keep("sensor_std", _sensor_std)
        keep("reference", _reference)
        keep("tracking", one_of, ["closest", "sum"])
        keep("weights", _weights)
        keep("kernel", _component)
        keep("acquisition", _component)
        keep("gp", _gp)
        keep("learn_prior", flag)
        keep("robust", flag)
        keep("coupled", flag)
        keep("find_structure", flag)
        keep("memory", whole, 10, optional=True)
        keep("fallback", _fallback)
        keep("deadline", between, 0, optional=True)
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
            one_of("setting", name, [field.name for field in fields(cls)])
        return cls(**keywords)

    def to_dict(self) -> dict[str, Any]:
        """Plain values. What was given as an object is only named."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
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
