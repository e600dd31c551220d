"""All that files of earlier formats need: upgrades, and the rules that they were learnt by."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

FORMAT = 5
_LOADED = "+load"  # what format 3 put after a source
_STRUCTURE_BY_DEFAULT = {"lags": 1, "delay": 0}  # up to format 4, which left it out


@dataclass(frozen=True)
class Method:
    """The parts of learning that have changed between formats."""

    plain_search: bool = False  # over raw values, from fewer starts, and never before it is due
    sensor_noise: bool = True
    screening: bool = True
    soft_stops: bool = True  # rows outside the region are set aside if they spoil the inside
    holds: bool = True  # a value that is only held counts as missing
    inside_first: bool = True  # a fit that ignores the outside wins if it is far better inside
    sensor_trials: bool = True  # under lags, every fit looks for the sensors' noise
    sensor_doubts: bool = True  # sensors count as exact again once their evidence has faded
    rests_once: bool = True  # a long run of identical rows counts as one in training
    opposite_stops: bool = True  # standing at one end casts no doubt on a stop at the other
    caution: bool = True  # bands and margins allow for the doubt about the hyperparameters


_TODAY = Method()
_SINCE_FORMAT_4 = [
    "holds",
    "inside_first",
    "sensor_trials",
    "rests_once",
    "opposite_stops",
    "sensor_doubts",
]
_EARLIER = {4: Method(caution=False)}
_EARLIER[3] = replace(_EARLIER[4], **dict.fromkeys(_SINCE_FORMAT_4, False))
_EARLIER[2] = replace(_EARLIER[3], soft_stops=False)
_EARLIER[1] = replace(_EARLIER[2], plain_search=True, sensor_noise=False, screening=False)


@dataclass(frozen=True)
class Rules:
    """A fit on the `transitions` that were stored in `format` is made as it would have been then.

    So a stored model predicts as it did, also where a refit was still due.
    """

    format: int = FORMAT
    transitions: int = 0

    def at(self, count: int) -> Method:
        return _EARLIER.get(self.format, _TODAY) if count <= self.transitions else _TODAY


def _has_papers_marks(settings: dict[str, Any]) -> bool:
    marks = [settings.get(key) for key in ["tracking", "discount_outside", "max_points"]]
    return settings.get("label") == "paper" or marks == ["sum", False, 4096]


def with_settings_of_format_2(settings: dict[str, Any]) -> dict[str, Any]:
    """As a run of format 1 goes on. What it had learnt until then stays as it was: see `Rules`."""
    is_paper = _has_papers_marks(settings)
    added = {"sensor_std": 0.0 if is_paper else "auto", "robust": not is_paper, "memory": None}
    return settings | {"gp": {"name": "default"}, "learn_prior": False} | added


def upgraded_config(config: dict[str, Any], version: int) -> dict[str, Any]:
    """An earlier release's config, as the command that made it gives it today."""
    if version < 2:
        config = with_settings_of_format_2(config)
    # `+experiment=paper` sets a label, which a call from Python cannot.
    if version < 3 and _has_papers_marks(config) and config.get("label") is not None:
        config = config | {"fallback": False}
    if version < 5 and _has_papers_marks(config) and config.get("label") is not None:
        config = config | {"find_structure": False}
    if version < 5 and "object" in (config.get("problem") or {}):
        config = config | {"problem": _STRUCTURE_BY_DEFAULT | config["problem"]}
    # The command line sets every option of a system, and this one was left out where unset.
    system = config.get("system")
    if (
        version < 4
        and isinstance(system, dict)
        and system.get("name") == "gymnasium"
        and "id" in system
    ):
        config = config | {"system": system | {"observations": system.get("observations")}}
    for key in ["strategy", "track"] * (version < 4):
        options = config.get(key)
        is_track = isinstance(options, dict) and options.get("name", "track") == "track"
        if is_track and "setpoint" in config[key]:
            config = config | {key: config[key] | {"move_weight": 0.1, "learn": True}}
    return config


def upgraded_checkpoint(stored: dict[str, Any], version: int) -> dict[str, Any]:
    # Damage is named by whoever reads the parts.
    with suppress(KeyError, TypeError, AttributeError):
        if version < 2:
            stored["setup"]["settings"] = with_settings_of_format_2(stored["setup"]["settings"])
        if version < 3:
            stored["progress"] = {"resets": [], "warned": [], "switched_at": 0} | stored["progress"]
        if version < 4:
            stored["progress"] = _progress_of_format_4(stored["progress"])
        if version < 5:  # its structure was fixed, and its plans had nothing to earn
            stored["setup"]["problem"] = _STRUCTURE_BY_DEFAULT | stored["setup"]["problem"]
            stored["progress"] |= {"looks": {"proven_at": 0}, "structure": []}
    return stored | {"format": version}


def _progress_of_format_4(progress: dict[str, Any]) -> dict[str, Any]:
    """It had no belief, which the estimator makes from the last transitions, and no policies."""
    history, course, asked_at = (
        progress["history"],
        progress.pop("course"),
        progress.pop("asked_at"),
    )
    history["loaded"] = np.array([source.endswith(_LOADED) for source in history["sources"]], bool)
    history["skipped"] = np.zeros_like(history["loaded"])
    history["sources"] = [source.removesuffix(_LOADED) for source in history["sources"]]
    history["health"] = np.full(history["next_states"].shape, -1, dtype=np.int8)
    progress |= {"belief": None, "active": None, "asked": None, "known": progress["model"]}
    progress |= {"tracked": [], "replaced": [], "backup_state": None}
    if course is None:
        return progress
    policy = {"inputs": course["inputs"]}
    if course.get("offsets") is not None:
        policy = {"offsets": course["offsets"]}
    elif course.get("gains") is not None:
        policy = {"path": course["path"], "gains": course["gains"], "open_steps": course["length"]}
    tube = {"centre": course["expected"], "radius": course["tolerance"]}
    active = {
        key: course.get(key)
        for key in ["record", "model", "inputs", "length", "forecast", "changes"]
    }
    active |= {"policy": policy, "tube": None if tube["centre"] is None else tube, "belief": None}
    if asked_at is not None:
        source = course["record"].get("source", "asked")
        progress["asked"] = {"reading": asked_at, "inputs": None, "source": source}
    return progress | {"active": active, "known": course["model"], "began_at": course["state"]}


def upgraded_journal(lines: list[str], header: list[str]) -> list[str]:
    """Up to format 3 it ended before the column `load`."""
    known = header.index("load")
    if not lines or lines[0].split(",") != header[:known]:
        return lines
    rest = ",0" + "," * (len(header) - known - 2)  # not skipped, and not judged
    rows = (f"{line.replace(_LOADED, '')},{int(_LOADED in line)}{rest}" for line in lines[1:])
    return [",".join(header), *rows]
