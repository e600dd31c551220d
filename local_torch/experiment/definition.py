"""What one run is. Free of torch, so that a bad one is refused at once."""

import dataclasses
import inspect
import os
from dataclasses import dataclass, field
from typing import Any

from local_torch import registry
from local_torch.checks import between, one_of, plain, whole
from local_torch.errors import LocalTorchError
from local_torch.experiment.tables import READER_KEYS, Tables
from local_torch.problem import Problem
from local_torch.problem.constraints import Constraint
from local_torch.problem.problem import KEYS as PROBLEM_KEYS
from local_torch.problem.regions import Box, Points
from local_torch.registry import Named
from local_torch.settings import COMPONENTS, Settings, check_keys, defaults_of, is_controller, key
from local_torch.strategies.goals import prices_of
from local_torch.strategies.options import OPTIONS, MinimizeOptions, TrackOptions
from local_torch.systems.connections.plant import ConnectedPlant
from local_torch.systems.pacing import Clock
from local_torch.systems.plant import Plant, System
from local_torch.systems.registered import checked_plant
from local_torch.systems.rig import Rig

# The config's groups of keys. One that is None keeps the system's own value, or the default.
_SECTIONS = {
    "problem": PROBLEM_KEYS,
    "track": (*inspect.signature(TrackOptions).parameters, "steps"),
    "rig": tuple(inspect.signature(Rig).parameters)[1:],
    "log": ("path", "states", "inputs", "time", *READER_KEYS),
}
_POINTS_KEYS = ("points", "columns", *READER_KEYS)
_TRACKED_STEPS = 100


def _path(name: str, value: Any) -> str:
    if not isinstance(value, str | os.PathLike):
        raise LocalTorchError(f"{name} must be a path, got {value!r:.80}")
    return os.fspath(value)


@dataclass(frozen=True)
class Experiment:
    system: Any  # a Named or a Plant
    strategy: Any  # a Named or a Strategy
    settings: Settings
    seed: int = key(0, whole, 0)
    steps: int | None = key(None, whole, 1)
    stop_at_error: float | None = key(None, between, 0)
    score_every: int = key(10, whole, 1)
    label: Any = key(None, lambda _, label: label)  # names a set of settings in reports
    period: float | None = key(None, between, 0)  # seconds per step
    start_from: Any = key(None, _path)  # a stored run, fit or ask/tell folder
    problem: Any = field(default_factory=dict)  # a Problem, or changes to the system's own
    track: dict[str, Any] = field(default_factory=dict)  # `Track`'s arguments and `steps`, if any
    rig: dict[str, Any] = field(default_factory=dict)  # the arguments of `Rig`, if any
    log: Any = None  # a Log, or the arguments of `read_log`
    tables: Tables = field(default_factory=Tables)  # what `problem`, `track` and `strategy` named
    _points: list[Points] = field(default_factory=list, init=False, compare=False)  # once read

    def __post_init__(self) -> None:
        check_keys(self)
        for name in ["track"] if isinstance(self.problem, Problem) else ["problem", "track"]:
            section = _section(name, getattr(self, name), _SECTIONS[name])
            object.__setattr__(self, name, self.tables.filled(name, section, self.period))
        if isinstance(strategy := self.strategy, Named) and strategy.name in OPTIONS:
            options = self.tables.filled("strategy", strategy.options, self.period)
            object.__setattr__(self, "strategy", Named(strategy.name, options))
        if isinstance(self.problem, dict) and isinstance(self.problem.get("constraints"), list):
            for constraint in self.problem["constraints"]:
                Constraint.of(constraint)  # as far as it can be checked without the plant
        if self.track:
            whole("track.steps", self.tracked_steps, 1)
            options = vars(TrackOptions(**self.track_options))
            self.track.update({name: item for name, item in options.items() if item is not None})
        if self.period is not None and (self.settings.deadline or 0) >= self.period:
            raise LocalTorchError("the deadline must be shorter than the period")

    @property
    def tracked_steps(self) -> int:
        return self.track.get("steps", _TRACKED_STEPS) if self.track else 0

    @property
    def track_options(self) -> dict[str, Any]:
        return {name: value for name, value in self.track.items() if name != "steps"}

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> "Experiment":
        """From the keys of the config, as plain values."""
        known = [*registry.KINDS, *default_config(), "tables"]
        values = {one_of("key", name, known): value for name, value in values.items()}
        values["gp"] = values.get("gp") or {"name": Settings.gp}
        for kind in registry.KINDS:
            values[kind] = Named.from_dict(kind, values.get(kind))
            if "." not in values[kind].name:
                one_of(kind, values[kind].name, registry.names(kind))
        values |= {name: _section(name, values.get(name), keys) for name, keys in _SECTIONS.items()}
        if (log := values.pop("log")) and not {"path", "states", "inputs"} <= set(log):
            raise LocalTorchError("a log needs all of log.path, log.states and log.inputs")
        if not isinstance(rows := values.get("tables", {}), dict):
            raise LocalTorchError(f"tables must hold the rows that a run read, got {rows!r:.80}")
        values["tables"] = Tables(dict(rows))
        settings = {name: values.pop(name) for name in defaults_of(Settings) if name in values}
        return cls(**values, settings=Settings(**settings), log=log or None)

    def to_dict(self) -> dict[str, Any]:
        """The inverse of `from_dict`, but that Python objects are only named."""
        problem, log = self.problem, self.log
        if isinstance(problem, Problem):
            problem = {"object": "Problem", **problem.to_dict()}
        if log is not None and not isinstance(log, dict):
            log = {"object": "Log", "transitions": len(log.x)}
        values = {kind: registry.describe(getattr(self, kind)) for kind in ["system", "strategy"]}
        values |= {name: getattr(self, name) for name in [*defaults_of(self), "track", "rig"]}
        values |= self.settings.to_dict() | {"problem": problem, "log": log}
        for name, section in self.tables.as_given.items():
            values[name] = {"name": self.strategy.name} | section if name == "strategy" else section
        return plain(_as_config(values) | {"tables": self.tables.rows})

    @property
    def address(self) -> str | None:
        """Where a plant that is given by name would connect to."""
        system = self.system
        if not isinstance(system, Named) or "address" not in system.options:
            return None
        kind = registry.find("system", system.name)
        is_connected = isinstance(kind, type) and issubclass(kind, ConnectedPlant)
        return str(system.options["address"]) if is_connected else None

    def plant(self) -> Plant:
        is_named = isinstance(self.system, Named)
        plant = checked_plant(self.system.build("system") if is_named else self.system)
        try:
            return Rig(plant, **self.rig) if self.rig else plant
        except LocalTorchError:
            plant.close()
            raise

    def problem_of(self, plant: Plant) -> Problem:
        problem, names = self.problem, plant.names or plant.problem.names
        if not isinstance(problem, Problem):
            if isinstance(region := problem.get("region"), dict) and "points" in region:
                if not self._points:
                    self._points.append(_points(region, len(plant.problem.region)))
                problem = problem | {"region": self._points[0]}
            problem = plant.problem.changed(_renaming(plant.problem, names) | problem)
        sizes = [(p.output_dim, p.input_dim) for p in (problem, plant.problem)]
        if sizes[0] != sizes[1]:
            raise LocalTorchError(
                f"the problem has {sizes[0]} states and inputs, the plant {sizes[1]}"
            )
        intermittent = sorted({*problem.intermittent, *plant.problem.intermittent})
        changes = _renaming(problem, problem.names or names)
        return dataclasses.replace(problem, **changes, intermittent=intermittent)

    def settings_for(self, plant: Plant) -> Settings:
        """With the plant's own law, if that is wanted."""
        law, wanted = getattr(plant, "fallback", None), self.settings.fallback
        if is_controller(law) and wanted in ("auto", True):
            return dataclasses.replace(self.settings, fallback=law)
        return self.settings

    def check(self, plant: Plant) -> None:
        """Refuse what does not fit the plant, as far as that is possible without torch."""
        problem = self.problem_of(plant)
        whole("the system's steps", plant.steps, 1)
        self.settings_for(plant).check_against(problem)
        if problem.disturbances and not callable(getattr(plant, "disturbance", None)):
            raise LocalTorchError(
                f"the problem has disturbances, so {type(plant).__name__} needs a method "
                "`disturbance()` that returns their present values"
            )
        references = []
        if self.track:
            references.append(TrackOptions(**self.track_options).for_problem(problem).zone)
        strategy = self.strategy
        if isinstance(strategy, Named) and registry.is_built_in("strategy", strategy.name):
            options = OPTIONS.get(strategy.name)
            known = [entry.name for entry in dataclasses.fields(options)] if options else []
            for name in set(strategy.options) - set(known):
                raise LocalTorchError(f"the strategy {strategy.name!r} has no option {name!r}")
            given = options and options(**strategy.options)
            if isinstance(given, TrackOptions):
                references.append(given.for_problem(problem).zone)
            elif isinstance(given, MinimizeOptions):
                prices_of(given.price, problem)
                given.move_weights(problem)
            if strategy.name == "teleport" and self.track:
                raise LocalTorchError("strategy=teleport leaves no plant for `track` to take over")
            if strategy.name == "teleport" and problem.regressors.span:
                raise LocalTorchError("strategy=teleport does not work with lags or a delay")
            if strategy.name == "teleport" and not isinstance(plant, System):
                raise LocalTorchError("strategy=teleport needs a simulated system, and no rig")
        setpoints = [
            row for reference in references for row in reference.reshape(-1, problem.output_dim)
        ]
        plant.check_run(problem, None if self.period is None else Clock(self.period), setpoints)


def default_config() -> dict[str, Any]:
    """Every key but those that choose a component, which are Hydra's config groups."""
    keys = defaults_of(Experiment) | defaults_of(Settings)
    sections = {name: dict.fromkeys(keys) for name, keys in _SECTIONS.items()}
    return {name: value for name, value in keys.items() if name not in COMPONENTS} | sections


def _renaming(problem: Problem, names: Any) -> dict[str, Any]:
    """The changes that give it these names. Its constraints may go by those that it had."""
    constraints = [
        c if c.is_function else dataclasses.replace(c, quantity=c.weights(problem.labels))
        for c in problem.constraints
    ]
    return {"names": names, "constraints": constraints}


def _as_config(value: Any) -> Any:
    """With the boxes, constraints and paths that Python may give as a file would have them."""
    if isinstance(value, Constraint):
        quantity = registry.describe(value.quantity) if callable(value.quantity) else value.quantity
        ends = {"low": value.low, "high": value.high, "name": value.name}
        return {"function" if value.is_function else "weights": quantity} | ends
    if isinstance(value, dict) and any(isinstance(key, tuple) for key in value):  # signs
        return [
            [*key, item] if isinstance(key, tuple) else [key, item] for key, item in value.items()
        ]
    if isinstance(value, dict):
        return {name: _as_config(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_as_config, value))
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.to_dict() if isinstance(value, Box) else value


def _points(values: dict[str, Any], width: int) -> Points:
    from local_torch.logs.reader import read_rows  # pandas is slow to import

    options = _section("problem.region", values, _POINTS_KEYS)
    if not isinstance(source := options.pop("points", None), str):
        return Points(source)
    return Points(read_rows(source, options.pop("columns", range(width)), **options))


def _section(name: str, values: Any, keys: tuple[str, ...]) -> dict[str, Any]:
    """The entries that are set."""
    if not isinstance(values, dict | None):
        raise LocalTorchError(f"{name} must hold the keys {', '.join(keys)}, got {values!r}")
    if values and "object" in values:
        Named.from_dict(name, values)
    known = {one_of(f"key of {name}", key, keys): value for key, value in (values or {}).items()}
    return {key: value for key, value in known.items() if value is not None}
