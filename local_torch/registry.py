"""Finds systems, strategies, kernels, GPs, acquisitions and functions by name, plugins' too."""

import functools
import importlib
import inspect
import sysconfig
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from local_torch.checks import one_of
from local_torch.errors import LocalTorchError

_SYSTEMS = {
    "toy": "systems.toy.Toy",
    "surface": "systems.surface.Surface",
    "pendulum": "systems.pendulum.Pendulum",
    "cartpole": "systems.cartpole.CartPole",
    "reactor": "systems.reactor.Reactor",
    "masses": "systems.masses.Masses",
    "vanderpol": "systems.vanderpol.VanDerPol",
    "rover": "systems.rover.Rover",
    "maglev": "systems.maglev.Maglev",
    "fmu": "systems.fmu.FmuPlant",
    "gymnasium": "systems.gym.GymnasiumPlant",
    "opcua": "systems.connections.opcua.OpcUaPlant",
    "modbus": "systems.connections.modbus.ModbusPlant",
    "serial": "systems.connections.serial.SerialPlant",
}
_STRATEGIES = ["local", "lookahead", "entropy", "random", "aprbs", "track", "minimize", "teleport"]
_KERNELS = ["se", "matern52", "se_linear", "matern52_linear", "rq_linear", "linear", "smooth"]
_BUILT_IN: dict[str, dict[str, str]] = {  # where each lies within the package
    "system": _SYSTEMS,
    "strategy": {name: f"strategies.{name}.{name.title()}" for name in _STRATEGIES},
    "kernel": {name: f"gp.kernels.{name}" for name in _KERNELS},
    "gp": {"default": "gp.residual.ResidualGP"},
    "acquisition": {"mutual_information": "acquisition.mutual_information.MutualInformation"},
    "cost": {},
    "constraint": {},
}
_BASE_CLASSES = {
    "system": "local_torch.systems.plant.Plant",
    "strategy": "local_torch.strategies.base.Strategy",
    "kernel": "gpytorch.kernels.Kernel",
    "gp": "gpytorch.models.ExactGP",
    "acquisition": "botorch.acquisition.AcquisitionFunction",
}
KINDS = tuple(_BASE_CLASSES)  # the config's groups; the other kinds are functions


@functools.cache
def _plugins(kind: str) -> dict[str, Any]:
    plural = "strategies" if kind == "strategy" else f"{kind}s"
    return {point.name: point for point in entry_points(group=f"local_torch.{plural}")}


_signature = functools.lru_cache(inspect.signature)  # an acquisition is built for every plan


def names(kind: str) -> list[str]:
    return sorted({*_BUILT_IN[kind], *_plugins(kind)})


def is_built_in(kind: str, name: str) -> bool:
    return name in _BUILT_IN[kind]


def _import(path: str) -> Any:
    module, _, attribute = path.rpartition(".")
    return getattr(importlib.import_module(module), attribute)


def find(kind: str, name: str) -> Callable[..., Any]:
    """What has this registered name, or else the class or the function at `module.name`."""
    if is_built_in(kind, name):
        return _import(f"local_torch.{_BUILT_IN[kind][name]}")
    if "." not in name and name not in _plugins(kind):
        if kind not in KINDS:
            known = ", ".join(names(kind)) or "none are installed"
            raise LocalTorchError(
                f"unknown {kind} {name!r}: give module.function, or a plugin's ({known})"
            )
        one_of(kind, name, names(kind))
    if "__main__" in name.split(".")[1:]:
        raise LocalTorchError(f"the {kind} {name!r} names a program, not a class or function")
    try:
        if name in _plugins(kind):
            return _plugins(kind)[name].load()
        found = _import(name)
    except Exception as error:
        raise LocalTorchError(
            f"cannot import the {kind} {name!r}: {type(error).__name__}: {error}"
        ) from error
    # Stored configs name these too, and must not be able to call any function they like.
    if kind in KINDS:
        base = _import(_BASE_CLASSES[kind])
        if not (isinstance(found, type) and issubclass(found, base)):
            raise LocalTorchError(f"the {kind} {name!r} is not a subclass of {base.__name__}")
    elif not _is_users_function(found):
        raise LocalTorchError(
            f"the {kind} {name!r} is not a function in a file of your own; an installed package "
            f"offers one by the entry point group local_torch.{kind}s"
        )
    return found


find_cost = functools.cache(functools.partial(find, "cost"))  # asked for at every evaluation


def _is_users_function(found: Any) -> bool:
    file = Path(found.__code__.co_filename).resolve() if inspect.isfunction(found) else None
    libraries = (Path(sysconfig.get_path(part)).resolve() for part in ["stdlib", "purelib"])
    return file is not None and file.is_file() and not any(map(file.is_relative_to, libraries))


def name_of(kind: str, instance: object) -> str:
    """The registered name of an object's class, or else its import path."""
    path = f"{type(instance).__module__}.{type(instance).__qualname__}"
    known = {f"local_torch.{target}": name for name, target in _BUILT_IN[kind].items()}
    known |= {point.value.replace(":", "."): name for name, point in _plugins(kind).items()}
    return known.get(path, path)


@dataclass(frozen=True)
class Named:
    """A component by name, with the keyword arguments to build it with."""

    name: str
    options: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def from_dict(cls, kind: str, values: Any) -> "Named":
        """The inverse of `describe`."""
        if isinstance(values, dict) and "object" in values:
            raise LocalTorchError(
                f"the {kind} was a Python object ({values['object']}), which no file can hold; "
                "continue from Python and pass it again"
            )
        if not isinstance(values, dict) or not isinstance(values.get("name"), str):
            raise LocalTorchError(f"{kind} must have a `name` or a `_target_`, got {values!r:.80}")
        options = {key: value for key, value in values.items() if key != "name"}
        return cls(values["name"], options)

    def build(self, kind: str, *args: Any, **kwargs: Any) -> Any:
        factory = find(kind, self.name)
        try:
            _signature(factory).bind(*args, **kwargs, **self.options)
        except TypeError as error:
            raise LocalTorchError(f"the {kind} {self.name!r}: {error}") from None
        return factory(*args, **kwargs, **self.options)


def describe(component: Any) -> dict[str, Any]:
    """A component as plain values for a file."""
    if isinstance(component, Named):
        return {"name": component.name, **component.options}
    return {"object": label(component)}


def label(component: Any) -> str:
    if isinstance(component, Named):
        return component.name
    return getattr(component, "__name__", type(component).__name__)
