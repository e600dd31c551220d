"""Plants by name."""

from typing import Any

from local_torch.errors import LocalTorchError
from local_torch.problem import Problem
from local_torch.registry import Named
from local_torch.systems.plant import Plant


def system(name: str, **options: Any) -> Plant:
    """A new instance of a built-in system, or of one that a plugin adds."""
    return checked_plant(Named(name, options).build("system"))


def checked_plant(plant: Any) -> Plant:
    if not isinstance(plant, Plant):
        raise LocalTorchError(f"system must be a name or a Plant object, got {plant!r:.80}")
    if not isinstance(getattr(plant, "problem", None), Problem):
        raise LocalTorchError(f"{type(plant).__name__} must set `problem` to a Problem")
    if plant.names is not None and len(plant.names) != len(plant.problem.region):
        raise LocalTorchError(f"{type(plant).__name__}.names must name every state and input")
    return plant
