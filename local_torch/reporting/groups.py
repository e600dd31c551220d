"""Sorts runs into groups that differ only in their seed, and names them by what was swept."""

import json
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from local_torch.checks import Array
from local_torch.experiment.folder import ENDED
from local_torch.reporting.runs import StoredRun

MOST_GROUPS = 12  # of one system, that get a panel each and are all compared with each other


@dataclass(frozen=True)
class Group:
    system: str
    name: str
    swept: dict[str, str]  # the settings that tell the groups apart
    runs: list[StoredRun]

    @property
    def ended(self) -> list[StoredRun]:
        return [run for run in self.runs if run.status in ENDED]

    def quartiles(self, of_estimate: bool = False) -> Array:
        """The scored steps, and the error's three quartiles at each, as (4, steps).

        A run that ended early keeps its last value.
        """
        curves = [curve for run in self.ended if (curve := run.curve(of_estimate))]
        steps = np.unique([step for curve in curves for step, _ in curve])
        values = [np.interp(steps, *np.transpose(curve)) for curve in curves]
        return (
            np.r_[[steps], np.percentile(values, [25, 50, 75], axis=0)]
            if curves
            else np.empty((4, 0))
        )


def _text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value)


def _flat(config: dict[str, Any]) -> dict[str, str]:
    flat = {}
    for key, value in config.items():
        if isinstance(value, dict):
            for option, item in value.items():
                flat[key if option in ("name", "object") else f"{key}.{option}"] = _text(item)
        elif key != "seed" and value is not None:
            flat[key] = _text(value)
    return flat


def _telling_keys(configs: list[dict[str, str]], leading: list[str]) -> list[str]:
    """A key that only follows from earlier ones, such as a strategy's own option, is left out."""
    keys = list(leading)

    def kinds(chosen: list[str]) -> int:
        return len({tuple(config.get(key) for key in chosen) for config in configs})

    if kinds(["label"]) > 1:
        keys.append("label")
    for key in dict.fromkeys(["kernel", *(key for config in configs for key in config)]):
        if kinds([*keys, key]) > kinds(keys):
            keys.append(key)
    return keys


def _name(config: dict[str, str], keys: list[str]) -> str:
    bare = ("system", "strategy", "label")
    parts = [
        config[key] if key in bare else f"{key}={config[key]}" for key in keys if key in config
    ]
    return ", ".join(parts) or "unknown"


def _natural(text: str) -> tuple[float, str]:
    try:
        return float(text), ""
    except ValueError:
        return float("inf"), text


def group_runs(runs: list[StoredRun]) -> list[Group]:
    configs = [_flat(run.config) for run in runs]
    keys = _telling_keys([config for config in configs if config], ["system", "strategy"])
    system_keys = [key for key in keys if key.partition(".")[0] in ("system", "rig")]
    other_keys = [key for key in keys if key not in system_keys]
    groups: dict[tuple[str, ...], Group] = {}
    for run, config in sorted(zip(runs, configs, strict=True), key=lambda pair: pair[0].seed):
        swept = {key: config.get(key, "") for key in other_keys}
        values = (*(config.get(key, "") for key in system_keys), *swept.values())
        first = Group(_name(config, system_keys), _name(config, other_keys), swept, [])
        groups.setdefault(values, first).runs.append(run)
    return [groups[values] for values in sorted(groups, key=lambda v: list(map(_natural, v)))]


def by_system(groups: list[Group]) -> dict[str, list[Group]]:
    """The groups that have a result."""
    systems = defaultdict(list)
    for group in groups:
        if group.ended:
            systems[group.system].append(group)
    return dict(systems)
