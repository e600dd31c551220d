"""Finds systems, strategies, kernels, GPs, acquisitions and costs by name, ours and plugins'."""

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


@dataclass(frozen=True)
class _Kind:
    entry_point_group: str
    base_class: str
    built_in: dict[str, str]


_KINDS = {
    "system": _Kind(
        "local_torch.systems",
        "local_torch.systems.plant.Plant",
        {
            "toy": "local_torch.systems.toy.Toy",
            "surface": "local_torch.systems.surface.Surface",
            "pendulum": "local_torch.systems.pendulum.Pendulum",
            "cartpole": "local_torch.systems.cartpole.CartPole",
            "reactor": "local_torch.systems.reactor.Reactor",
            "masses": "local_torch.systems.masses.Masses",
            "vanderpol": "local_torch.systems.vanderpol.VanDerPol",
            "rover": "local_torch.systems.rover.Rover",
            "maglev": "local_torch.systems.maglev.Maglev",
            "fmu": "local_torch.systems.fmu.FmuPlant",
            "gymnasium": "local_torch.systems.gym.GymnasiumPlant",
            "opcua": "local_torch.systems.connections.opcua.OpcUaPlant",
            "modbus": "local_torch.systems.connections.modbus.ModbusPlant",
            "serial": "local_torch.systems.connections.serial.SerialPlant",
        },
    ),
    "strategy": _Kind(
        "local_torch.strategies",
        "local_torch.strategies.base.Strategy",
        {
            "local": "local_torch.strategies.local.Local",
            "lookahead": "local_torch.strategies.lookahead.Lookahead",
            "entropy": "local_torch.strategies.entropy.Entropy",
            "random": "local_torch.strategies.random.Random",
            "aprbs": "local_torch.strategies.aprbs.Aprbs",
            "track": "local_torch.strategies.track.Track",
            "minimize": "local_torch.strategies.minimize.Minimize",
            "teleport": "local_torch.strategies.teleport.Teleport",
        },
    ),
    "kernel": _Kind(
        "local_torch.kernels",
        "gpytorch.kernels.Kernel",
        {
            name: f"local_torch.gp.kernels.{name}"
            for name in [
                "se",
                "matern52",
                "se_linear",
                "matern52_linear",
                "rq_linear",
                "linear",
                "smooth",
            ]
        },
    ),
    "gp": _Kind(
        "local_torch.gps",
        "gpytorch.models.ExactGP",
        {"default": "local_torch.gp.residual.ResidualGP"},
    ),
    "acquisition": _Kind(
        "local_torch.acquisitions",
        "botorch.acquisition.AcquisitionFunction",
        {"mutual_information": "local_torch.acquisition.mutual_information.MutualInformation"},
    ),
}
KINDS = tuple(_KINDS)


@functools.cache
def _plugins(kind: str) -> dict[str, Any]:
    return {point.name: point for point in entry_points(group=_KINDS[kind].entry_point_group)}


_signature = functools.lru_cache(inspect.signature)  # an acquisition is built for every plan


def names(kind: str) -> list[str]:
    return sorted({*_KINDS[kind].built_in, *_plugins(kind)})


def is_built_in(kind: str, name: str) -> bool:
    return name in _KINDS[kind].built_in


def _import(path: str) -> Any:
    module, _, attribute = path.rpartition(".")
    return getattr(importlib.import_module(module), attribute)


def find(kind: str, name: str) -> Callable[..., Any]:
    """The class or factory behind a registered name, or the class at `module.Class`."""
    if is_built_in(kind, name):
        return _import(_KINDS[kind].built_in[name])
    if "." not in name:
        one_of(kind, name, names(kind))
    if "__main__" in name.split(".")[1:]:
        raise LocalTorchError(f"the {kind} {name!r} names a program, not a class")
    try:
        if name in _plugins(kind):
            return _plugins(kind)[name].load()
        found = _import(name)
    except Exception as error:
        raise LocalTorchError(
            f"cannot import the {kind} {name!r}: {type(error).__name__}: {error}"
        ) from error
    # Stored configs name classes too, and must not be able to call any function they like.
    base = _import(_KINDS[kind].base_class)
    if not (isinstance(found, type) and issubclass(found, base)):
        raise LocalTorchError(f"the {kind} {name!r} is not a subclass of {base.__name__}")
    return found


@functools.cache
def cost_plugins() -> dict[str, Any]:
    return {point.name: point for point in entry_points(group="local_torch.costs")}


@functools.cache
def find_cost(name: str) -> Callable[..., Any]:
    """A plugin's cost, or the function at `module.function` in a file of the user's own."""
    if name not in cost_plugins() and "." not in name:
        known = ", ".join(sorted(cost_plugins())) or "none are installed"
        raise LocalTorchError(
            f"unknown cost {name!r}: give module.function, or a plugin's ({known})"
        )
    if "__main__" in name.split(".")[1:]:
        raise LocalTorchError(f"the cost {name!r} names a program, not a function")
    try:
        if name in cost_plugins():
            return cost_plugins()[name].load()
        found = _import(name)
    except Exception as error:
        raise LocalTorchError(
            f"cannot import the cost {name!r}: {type(error).__name__}: {error}"
        ) from error
    # Stored configs name costs too, and must not be able to call any function they like.
    file = Path(found.__code__.co_filename).resolve() if inspect.isfunction(found) else None
    libraries = (Path(sysconfig.get_path(part)).resolve() for part in ["stdlib", "purelib"])
    if file is None or not file.is_file() or any(map(file.is_relative_to, libraries)):
        raise LocalTorchError(
            f"the cost {name!r} is not a function in a file of your own; an installed package "
            "offers one by the entry point group local_torch.costs"
        )
    return found


def name_of(kind: str, instance: object) -> str:
    """The registered name of an object's class, or else its import path."""
    path = f"{type(instance).__module__}.{type(instance).__qualname__}"
    known = {target: name for name, target in _KINDS[kind].built_in.items()}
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
