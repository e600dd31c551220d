"""Upgrades what earlier formats stored, once, as it is read. Nothing else knows of them."""

from contextlib import suppress
from typing import Any

import numpy as np

FORMAT = 5
_LOADED = "+load"  # what format 3 put after a source
_REMOVED_SETTINGS = ("background", "propagation")  # since format 5
# Up to format 4, a key with such a value was left out.
_UNSET_IN_SETTINGS = {"fallback": "auto", "deadline": None, "coupled": True, "find_structure": True}
_UNSET_IN_SETTINGS["learn_stops"] = False
_UNSET_IN_RUN: dict[str, Any] = {
    "period": None,
    "start_from": None,
    "rig": {},
    "track": {},
    "tables": {},
}
_NEW_OPTIONS: dict[str, dict[str, Any]] = {  # of the strategies, since format 5
    "track": {"input_target": None, "price": None},
    "minimize": {"move_weight": 0.1, "price": None, "schedules": None},
}
_UNSET_IN_PROBLEM: dict[str, Any] = {
    "lags": 1,
    "delay": 0,
    "disturbances": [],
    "levels": {},
    "names": None,
    "safe_input": None,
    "min_hold": None,
    "intermittent": [],
    "constraints": [],
    "signs": None,
}


def _has_papers_marks(settings: dict[str, Any]) -> bool:
    marks = [settings.get(key) for key in ["tracking", "discount_outside", "max_points"]]
    return settings.get("label") == "paper" or marks == ["sum", False, 4096]


def _with_settings_of_format_5(settings: dict[str, Any]) -> dict[str, Any]:
    kept = {key: value for key, value in settings.items() if key not in _REMOVED_SETTINGS}
    return kept | {key: kept.get(key, value) for key, value in _UNSET_IN_SETTINGS.items()}


def with_settings_of_format_2(settings: dict[str, Any]) -> dict[str, Any]:
    """As a run of format 1 goes on."""
    is_paper = _has_papers_marks(settings)
    added = {"sensor_std": 0.0 if is_paper else "auto", "robust": not is_paper, "memory": None}
    return settings | {"gp": {"name": "default"}, "learn_prior": False} | added


def outputs_of(problem: dict[str, Any]) -> int:
    return len(problem["region"]["low"]) - len(problem["inputs"]["low"])


def _with_plain_reference(options: dict[str, Any], outputs: int | None) -> dict[str, Any]:
    """A reference of two steps that could now be meant as a zone has its last row twice."""

    def is_pair(value: Any) -> bool:
        return isinstance(value, list) and len(value) == 2

    setpoint, chosen = options.get("setpoint"), options.get("outputs")
    if isinstance(setpoint, dict):
        return options | {
            "setpoint": {k: v + v[1:] if is_pair(v) else v for k, v in setpoint.items()}
        }
    if not isinstance(setpoint, list) or not is_pair(setpoint):
        return options
    if all(map(is_pair, setpoint)):
        is_ambiguous = all(None not in row and row[0] < row[1] for row in setpoint)
    else:
        count = outputs if chosen is None else np.size(chosen)
        is_ambiguous = count == 1 and not isinstance(setpoint[0], list)
    return options | {"setpoint": setpoint + setpoint[1:] * is_ambiguous}


def _strategy_of_format_5(strategy: dict[str, Any], outputs: int | None) -> dict[str, Any]:
    name = strategy.get("name", "")
    strategy = _with_plain_reference(strategy, outputs) if name == "track" else strategy
    return strategy | {k: strategy.get(k, v) for k, v in _NEW_OPTIONS.get(name, {}).items()}


def upgraded_config(
    config: dict[str, Any], version: int, outputs: int | None = None
) -> dict[str, Any]:
    """An earlier release's config, as the command that made it gives it today.

    `outputs` is the number that its plant has, if known.
    """
    if version < 2:
        config = with_settings_of_format_2(config)
    # `+experiment=paper` sets a label, which a call from Python cannot.
    if version < 3 and _has_papers_marks(config) and config.get("label") is not None:
        config = config | {"fallback": False}
    if version < 5 and _has_papers_marks(config) and config.get("label") is not None:
        config = config | {"find_structure": False}
    if version < 5:
        config = _UNSET_IN_RUN | _with_settings_of_format_5(config)
    if version < 5 and "object" in (config.get("problem") or {}):
        config = config | {"problem": _UNSET_IN_PROBLEM | config["problem"]}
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
    if version < 5:
        with suppress(KeyError, TypeError, AttributeError):  # a fit's has no strategy
            config = config | {
                "strategy": _strategy_of_format_5(config["strategy"], outputs),
                "track": _with_plain_reference(config["track"], outputs),
            }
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
            stored["setup"]["problem"] = _UNSET_IN_PROBLEM | stored["setup"]["problem"]
            stored["setup"]["settings"] = _with_settings_of_format_5(stored["setup"]["settings"])
            stored["setup"]["period"] = stored["price"] = None
            stored["progress"] |= {"looks": {"proven_at": 0}, "structure": [], "thinning": None}
            outputs = outputs_of(stored["setup"]["problem"])
            stored["setup"]["strategy"] = _strategy_of_format_5(
                stored["setup"]["strategy"], outputs
            )
            for past in stored["progress"]["tracked"]:
                past["options"] = _with_plain_reference(past["options"], outputs)
            if (active := stored["progress"]["active"]) is not None and "belief" in active:
                began = active.pop("belief")["estimate"]
                active["began_at"] = began["as_read"][: began["error_effect"].shape[1]]
                active.pop("backup_state", None)
    return stored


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
    active |= {"policy": policy, "tube": None if tube["centre"] is None else tube}
    active["began_at"] = course["state"]
    if asked_at is not None:
        source = course["record"].get("source", "asked")
        progress["asked"] = {"reading": asked_at, "inputs": None, "source": source}
    return progress | {"active": active, "known": course["model"]}


def upgraded_journal(lines: list[str], header: list[str]) -> list[str]:
    """Up to format 3 it ended before the column `load`, and in format 4 before `time`."""
    if lines and lines[0].split(",") == header[: header.index("load")]:
        rest = ",0" + "," * (len(header) - header.index("skipped") - 1)  # and not judged
        rows = [f"{line.replace(_LOADED, '')},{int(_LOADED in line)}{rest}" for line in lines[1:]]
    elif lines and lines[0].split(",") == header[: header.index("time")]:
        rows = [f"{line},," for line in lines[1:]]
    else:
        return lines
    return [",".join(header), *rows]
