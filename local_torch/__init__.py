"""Drives a plant to the most informative data for a region, and learns its dynamics online."""

import importlib
from typing import TYPE_CHECKING, Any

from local_torch.loading import collector_paused

if TYPE_CHECKING:
    from local_torch.acquisition.mutual_information import MutualInformation
    from local_torch.control.mpc import Situation
    from local_torch.errors import DataWarning, FitWarning, LocalTorchError, RiskWarning
    from local_torch.experiment.api import run
    from local_torch.experiment.fitting.outputs import fit
    from local_torch.explorer import Explorer
    from local_torch.logs.reader import read_log
    from local_torch.model.model import Model
    from local_torch.pid import PID
    from local_torch.problem import Problem
    from local_torch.problem.regions import Box, Points
    from local_torch.strategies.aprbs import Aprbs
    from local_torch.strategies.base import Plan, Strategy
    from local_torch.strategies.lookahead import Lookahead
    from local_torch.strategies.minimize import Minimize
    from local_torch.strategies.track import Track
    from local_torch.systems.plant import Plant, System
    from local_torch.systems.registered import system
    from local_torch.systems.rig import Rig

__version__ = "0.4.0"
__all__ = [
    "PID",
    "Aprbs",
    "Box",
    "DataWarning",
    "Explorer",
    "FitWarning",
    "LocalTorchError",
    "Lookahead",
    "Minimize",
    "Model",
    "MutualInformation",
    "Plan",
    "Plant",
    "Points",
    "Problem",
    "Rig",
    "RiskWarning",
    "Situation",
    "Strategy",
    "System",
    "Track",
    "fit",
    "read_log",
    "run",
    "system",
]

# Imported on first use, so that the command line can answer without loading torch.
_HOMES = {
    "acquisition.mutual_information": ["MutualInformation"],
    "errors": ["DataWarning", "FitWarning", "LocalTorchError", "RiskWarning"],
    "experiment.api": ["run"],
    "experiment.fitting.outputs": ["fit"],
    "explorer": ["Explorer"],
    "logs.reader": ["read_log"],
    "model.model": ["Model"],
    "pid": ["PID"],
    "problem": ["Problem"],
    "problem.regions": ["Box", "Points"],
    "strategies.track": ["Track"],
    "strategies.minimize": ["Minimize"],
    "strategies.aprbs": ["Aprbs"],
    "strategies.base": ["Plan", "Strategy"],
    "control.mpc": ["Situation"],
    "strategies.lookahead": ["Lookahead"],
    "systems.plant": ["Plant", "System"],
    "systems.registered": ["system"],
    "systems.rig": ["Rig"],
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            with collector_paused():
                return getattr(importlib.import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
