"""A co-simulation FMU, as a plant."""

import math
import shutil
from collections.abc import Sequence
from contextlib import ExitStack, chdir, suppress
from pathlib import Path
from typing import Any

import numpy as np

from local_torch.checks import Array, between, one_of
from local_torch.errors import LocalTorchError, PlantError
from local_torch.loading import import_extra
from local_torch.problem import Problem
from local_torch.problem.levels import MAX_LEVELS
from local_torch.problem.regions import Box
from local_torch.systems.plant import Plant

_WHOLE = ("Integer", "Enumeration", "Boolean", "Int", "UInt")


class FmuPlant(Plant):
    """Its code is loaded by `start`; until then only its description is read.

    Args:
        path: of the FMU, of FMI 2 or 3.
        outputs, inputs: the names of the variables that are read and set.
        period: the simulated seconds per step; by default the FMU's own step size.
        region: over the outputs and then the inputs; by default the variables' `min` and `max`.
        input_limits: by default the inputs' `min` and `max`, or else the region's inputs.
        parameters: start values by name.
    """

    repeatable = True

    def __init__(
        self,
        path: Any,
        outputs: Sequence[str],
        inputs: Sequence[str],
        period: float | None = None,
        region: Any = None,
        input_limits: Any = None,
        angles: Sequence[int] = (),
        parameters: dict[str, Any] | None = None,
    ) -> None:
        self._path, self._description = path, _described(path)
        known = {variable.name: variable for variable in self._description.modelVariables}
        self._outputs = _variables("outputs", outputs, known)
        self._inputs = _variables("inputs", inputs, known)
        for variable in self._inputs:
            if variable.causality != "input":
                raise LocalTorchError(f"{variable.name!r} is no input: it is {variable.causality}")
        if not isinstance(parameters, dict | None):
            raise LocalTorchError(f"parameters must map names to values, got {parameters!r:.80}")
        self._parameters = {one_of("variable", k, known): v for k, v in (parameters or {}).items()}
        self.period = self._checked_period(period)
        self._start_time = float(getattr(self._description.defaultExperiment, "startTime", 0) or 0)
        self.problem = self._problem(region, input_limits, angles)
        self._opened = ExitStack()

    def _checked_period(self, period: float | None) -> float:
        internal = float(getattr(self._description.coSimulation, "fixedInternalStepSize", 0) or 0)
        if period is None:
            own = getattr(self._description.defaultExperiment, "stepSize", None) or internal
            if not own:
                raise LocalTorchError(
                    f"{self._path} has no step size of its own, so set system.period"
                )
            period = float(own)
        period = between("system.period", period, 0)
        # Otherwise the FMU would take now more and now fewer of its own steps per period.
        if internal and not math.isclose(period, round(period / internal) * internal, rel_tol=1e-6):
            raise LocalTorchError(
                f"system.period must be a whole multiple of the FMU's fixedInternalStepSize, "
                f"{internal}, got {period}"
            )
        return period

    def _problem(self, region: Any, input_limits: Any, angles: Sequence[int]) -> Problem:
        variables, first = [*self._outputs, *self._inputs], len(self._outputs)
        own = np.array([_range(variable, by_items=region is None) for variable in variables])
        if region is None and not np.isfinite(own).all():
            name = variables[np.isfinite(own).all(1).argmin()].name
            raise LocalTorchError(f"{name!r} has no min and max, so set system.region")
        region = Box(*own.T) if region is None else Box.of("region", region)
        if len(region) != len(variables):
            raise LocalTorchError(
                f"region must cover the {first} outputs and {len(self._inputs)} inputs, "
                f"got {len(region)} dimensions"
            )
        usual = Box(*np.where(np.isfinite(own), own, np.c_[region.low, region.high])[first:].T)
        limits = usual if input_limits is None else Box.of("input_limits", input_limits)
        if len(limits) != len(self._inputs):
            raise LocalTorchError(f"input_limits must cover the {len(self._inputs)} inputs")
        levels = {
            index: _levels(variable, limits.low[index], limits.high[index])
            for index, variable in enumerate(self._inputs)
            if variable.type.startswith(_WHOLE)
        }
        names = [variable.name for variable in variables]
        return Problem(region, limits, angles=angles, levels=levels, names=names)

    def start(self, seed: int) -> Array:
        import fmpy
        from fmpy.simulation import apply_start_values, instantiate_fmu

        self.close()
        try:
            folder = fmpy.extract(self._path)
            self._opened.callback(shutil.rmtree, folder, ignore_errors=True)
            with chdir("."):  # FMPy stays in the library's folder if that fails to load
                self._fmu = fmu = instantiate_fmu(folder, self._description, "CoSimulation")
            self._opened.callback(fmu.freeInstance)
            apply_start_values(fmu, self._description, self._parameters)
            if self._description.fmiVersion == "2.0":
                fmu.setupExperiment(startTime=self._start_time)
                fmu.enterInitializationMode()
            else:
                fmu.enterInitializationMode(startTime=self._start_time)
            fmu.exitInitializationMode()
        except Exception as error:
            self.close()
            raise LocalTorchError(f"cannot start {self._path}: {error}") from None
        self._opened.callback(self._terminate)
        self._steps_done = 0
        return self._reading()

    def step(self, u: Array) -> Array:
        from fmpy.fmi1 import FMICallException

        try:
            for variable, value in zip(self._inputs, u.tolist(), strict=True):
                exact = round(value) if variable.type.startswith(_WHOLE) else value
                self._accessor("set", variable)([variable.valueReference], [exact])
            now = self._start_time + self._steps_done * self.period
            outcome = self._fmu.doStep(now, self.period)
        except FMICallException as error:
            raise PlantError(f"the FMU failed: {error}") from None
        if isinstance(outcome, tuple) and outcome[1]:  # FMI 3 only
            raise PlantError("the FMU has ended the simulation")
        self._steps_done += 1
        return self._reading()

    def close(self) -> None:
        self._opened.close()

    def _revert(self) -> bool:
        """Start at time 0, as the runs of release 0.3 did. Returns whether that is a change."""
        before, self._start_time = self._start_time, 0.0
        return before != 0

    def _terminate(self) -> None:
        with suppress(Exception):  # one that has failed refuses even this
            self._fmu.terminate()

    def _accessor(self, verb: str, variable: Any) -> Any:
        enumerated = "Integer" if self._description.fmiVersion == "2.0" else "Int64"
        return getattr(self._fmu, verb + variable.type.replace("Enumeration", enumerated))

    def _reading(self) -> Array:
        values = [self._accessor("get", v)([v.valueReference])[0] for v in self._outputs]
        return np.array(values, dtype=np.float64)


def _described(path: Any) -> Any:
    fmpy = import_extra("fmpy", "fmu")
    if not isinstance(path, str | Path) or not Path(path).is_file():
        raise LocalTorchError(f"system.path must name an FMU's file, got {path!r}")
    try:
        description = fmpy.read_model_description(str(path), validate=False)
    except Exception as error:
        raise LocalTorchError(f"{path} is no FMU, or is damaged: {error}") from None
    if description.coSimulation is None or description.fmiVersion == "1.0":
        raise LocalTorchError(f"{path} must be exported for co-simulation, with FMI 2 or 3")
    return description


def _variables(role: str, names: Any, known: dict[str, Any]) -> list[Any]:
    listed = [names] if isinstance(names, str) else names
    if not isinstance(listed, list | tuple) or not listed:
        raise LocalTorchError(
            f"system.{role} must list variables; the FMU has {', '.join(known):.300}"
        )
    variables = [known[one_of("variable", name, known)] for name in listed]
    for variable in variables:
        if variable.dimensions or not variable.type.startswith(("Real", "Float", *_WHOLE)):
            raise LocalTorchError(f"the variable {variable.name!r} is not a single number")
    if len(set(listed)) < len(listed):
        raise LocalTorchError(f"system.{role} must list each variable once")
    return variables


def _items(variable: Any) -> list[float]:
    """The values of an enumeration, which need not be consecutive; else none."""
    return sorted({float(item.value) for item in getattr(variable.declaredType, "items", [])})


def _levels(variable: Any, low: float, high: float) -> list[float]:
    """The values within the limits that its type can hold. Any other would wrap around."""
    if items := _items(variable):
        levels = [value for value in items if low <= value <= high]
    else:
        least, most = _capacity(variable.type)
        first, last = math.ceil(max(low, least)), math.floor(min(high, most))
        levels = [float(value) for value in range(first, last + 1)[: MAX_LEVELS + 1]]
    if not 2 <= len(levels) <= MAX_LEVELS:
        count = "fewer than 2" if len(levels) < 2 else f"more than {MAX_LEVELS}"
        raise LocalTorchError(
            f"the input {variable.name!r} has {count} values in [{low:g}, {high:g}], "
            "so set other system.input_limits"
        )
    return levels


def _capacity(kind: str) -> tuple[int, int]:
    if kind == "Boolean":
        return 0, 1
    integer = np.iinfo(kind.lower() if kind[-1].isdigit() else "int32")
    return integer.min, integer.max


def _range(variable: Any, by_items: bool) -> list[float]:
    """With `by_items`, an enumeration without `min` and `max` spans its values."""
    if variable.type == "Boolean":
        return [0, 1]
    ends, span = [], (by_items and _items(variable)) or [-np.inf, np.inf]
    for end, otherwise in [("min", span[0]), ("max", span[-1])]:
        given = getattr(variable, end), getattr(variable.declaredType, end, None), otherwise
        ends.append(float(next(value for value in given if value is not None)))
    return ends
