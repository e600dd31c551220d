"""What one run is. Free of torch, so that a bad one is refused at once."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

from local_torch import registry
from local_torch.checks import between, one_of, plain, whole
from local_torch.errors import LocalTorchError
from local_torch.problem import Problem
from local_torch.problem.problem import KEYS as PROBLEM_KEYS
from local_torch.problem.regions import Points
from local_torch.registry import Named
from local_torch.settings import COMPONENTS, Settings, is_controller
from local_torch.strategies.options import OPTIONS, TrackOptions
from local_torch.systems.connections.plant import ConnectedPlant
from local_torch.systems.pacing import Clock
from local_torch.systems.plant import Plant, System
from local_torch.systems.registered import checked_plant
from local_torch.systems.rig import Rig

_RUN_KEYS = ("seed", "steps", "stop_at_error", "score_every", "label", "period", "start_from")
_TRACK_KEYS = ("setpoint", "outputs", "weights", "move_weight", "learn", "steps")
_RIG_KEYS = ("sensor_noise", "measured", "delay", "process_noise")
_LOG_KEYS = ("path", "states", "inputs", "time", "separator", "decimal", "encoding", "sheet")
_POINTS_KEYS = ("points", "columns", "separator", "decimal", "encoding", "sheet")
_TRACKED_STEPS = 100
_SETTINGS_KEYS = tuple(entry.name for entry in dataclasses.fields(Settings))


@dataclass(frozen=True)
class Experiment:
    system: Any  # a Named or a Plant
    strategy: Any  # a Named or a Strategy
    settings: Settings
    seed: int = 0
    steps: int | None = None
    stop_at_error: float | None = None
    score_every: int = 10
    problem: Any = field(default_factory=dict)  # a Problem, or changes to the system's own
    log: Any = None  # a Log, or the arguments of `read_log`
    label: str | None = None  # names a set of settings in reports
    rig: dict[str, Any] = field(default_factory=dict)  # the arguments of `Rig`, if any
    period: float | None = None  # seconds per step
    track: dict[str, Any] = field(default_factory=dict)  # `Track`'s arguments and `steps`, if any
    start_from: str | None = None  # a stored run, fit or ask/tell folder
    _points: list[Points] = field(
        default_factory=list, init=False, repr=False, compare=False
    )  # once read

    def __post_init__(self) -> None:
        # As Python's own numbers: a plant may refuse NumPy's, as Gymnasium does.
        object.__setattr__(self, "seed", whole("seed", self.seed, 0))
        object.__setattr__(self, "score_every", whole("score_every", self.score_every, 1))
        if self.steps is not None:
            object.__setattr__(self, "steps", whole("steps", self.steps, 1))
        if self.stop_at_error is not None:
            between("stop_at_error", self.stop_at_error, 0)
        object.__setattr__(self, "track", _section("track", self.track, _TRACK_KEYS))
        if self.track:
            whole("track.steps", self.tracked_steps, 1)
            options = vars(TrackOptions(**self.track_options))
            object.__setattr__(self, "track", _section("track", self.track | options, _TRACK_KEYS))
        if not isinstance(self.start_from, str | None):
            raise LocalTorchError(f"start_from must be a path, got {self.start_from!r:.80}")
        if self.period is not None:
            object.__setattr__(self, "period", period := between("period", self.period, 0))
            if (self.settings.deadline or 0) >= period:
                raise LocalTorchError("the deadline must be shorter than the period")

    @property
    def tracked_steps(self) -> int:
        return self.track.get("steps", _TRACKED_STEPS) if self.track else 0

    @property
    def track_options(self) -> dict[str, Any]:
        return {key: value for key, value in self.track.items() if key != "steps"}

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> "Experiment":
        """From the keys of the config, as plain values."""
        for key in values:
            one_of(
                "key",
                key,
                [*registry.KINDS, *_RUN_KEYS, *_SETTINGS_KEYS, "problem", "log", "rig", "track"],
            )
        values = {"gp": {"name": Settings.gp}} | {
            k: v for k, v in values.items() if (k, v) != ("gp", None)
        }
        named = {kind: Named.from_dict(kind, values.get(kind)) for kind in registry.KINDS}
        for kind, component in named.items():
            if "." not in component.name:
                one_of(kind, component.name, registry.names(kind))
        settings = {key: values[key] for key in _SETTINGS_KEYS if key in values}
        log = _section("log", values.get("log"), _LOG_KEYS)
        if log and not {"path", "states", "inputs"} <= set(log):
            raise LocalTorchError("a log needs all of log.path, log.states and log.inputs")
        return cls(
            named["system"],
            named["strategy"],
            Settings.from_keywords(settings | {kind: named[kind] for kind in COMPONENTS}),
            **{key: values[key] for key in _RUN_KEYS if key in values},
            problem=_section("problem", values.get("problem"), PROBLEM_KEYS),
            log=log or None,
            rig=_section("rig", values.get("rig"), _RIG_KEYS),
            track=values.get("track") or {},
        )

    def to_dict(self) -> dict[str, Any]:
        """The inverse of `from_dict`, but that Python objects are only named."""
        problem, log = self.problem, self.log
        if isinstance(problem, Problem):
            problem = {"object": "Problem", **problem.to_dict()}
        if log is not None and not isinstance(log, dict):
            log = {"object": "Log", "transitions": len(log.x)}
        return plain(
            {
                "system": registry.describe(self.system),
                "strategy": registry.describe(self.strategy),
                **{key: getattr(self, key) for key in _RUN_KEYS},
                **self.settings.to_dict(),
                "problem": problem,
                "log": log,
                "rig": self.rig,
                "track": self.track,
            }
        )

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
        problem = self.problem
        if not isinstance(problem, Problem):
            if isinstance(region := problem.get("region"), dict) and "points" in region:
                if not self._points:
                    self._points.append(_points(region, len(plant.problem.region)))
                problem = problem | {"region": self._points[0]}
            problem = plant.problem.changed(problem)
        sizes = [(p.output_dim, p.input_dim) for p in (problem, plant.problem)]
        if sizes[0] != sizes[1]:
            raise LocalTorchError(
                f"the problem has {sizes[0]} states and inputs, the plant {sizes[1]}"
            )
        if isinstance(plant, ConnectedPlant):  # any of its readings may time out
            problem = dataclasses.replace(problem, intermittent=plant.problem.intermittent)
        names = problem.names or plant.names or plant.problem.names
        return dataclasses.replace(problem, names=names)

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
        if isinstance(plant, ConnectedPlant):
            plant.prepare(problem, None if self.period is None else Clock(self.period))
        if problem.disturbances and not callable(getattr(plant, "disturbance", None)):
            raise LocalTorchError(
                f"the problem has disturbances, so {type(plant).__name__} needs a method "
                "`disturbance()` that returns their present values"
            )
        references = []
        if self.track:
            references.append(TrackOptions(**self.track_options).for_problem(problem)[0])
        strategy = self.strategy
        if isinstance(strategy, Named) and registry.is_built_in("strategy", strategy.name):
            options = OPTIONS.get(strategy.name)
            known = [entry.name for entry in dataclasses.fields(options)] if options else []
            for key in set(strategy.options) - set(known):
                raise LocalTorchError(f"the strategy {strategy.name!r} has no option {key!r}")
            if options is not None and isinstance(
                given := options(**strategy.options), TrackOptions
            ):
                references.append(given.for_problem(problem)[0])
            if strategy.name == "teleport" and self.track:
                raise LocalTorchError("strategy=teleport leaves no plant for `track` to take over")
            if strategy.name == "teleport" and problem.regressors.span:
                raise LocalTorchError("strategy=teleport does not work with lags or a delay")
            if strategy.name == "teleport" and not isinstance(plant, System):
                raise LocalTorchError("strategy=teleport needs a simulated system, and no rig")
        if isinstance(plant, ConnectedPlant):
            plant.setpoints = [row for reference in references for row in reference]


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
