"""The figures of a study, as lists of rows."""

import itertools
import math
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from local_torch.reporting.groups import Group, by_system
from local_torch.reporting.runs import StoredRun

Row = dict[str, Any]

_RESAMPLES = 4000
_MOST_GROUPS_FOR_ALL_PAIRS = 8


def steps_to_reach(run: StoredRun, error: float) -> float:
    """The first scored step at or below `error`; infinite if there is none."""
    return next((step for step, value in run.curve() if value <= error), math.inf)


def _median(group: Group, key: str) -> float | None:
    values = [run.summary[key] for run in group.ended if run.summary.get(key) is not None]
    return float(np.median(values)) if values else None


def summary_rows(groups: list[Group], goal: float | None) -> list[Row]:
    """Without a `goal`, each system's is twice the median error of its best group."""
    goals = {
        system: goal or 2 * min(float(np.median([run.error for run in g.ended])) for g in members)
        for system, members in by_system(groups).items()
    }
    rows = []
    for group in groups:
        counts, ended = Counter(run.status for run in group.runs), group.ended
        failed = counts["failed"] + counts["unreadable"]
        row: Row = {"system": group.system, "group": group.name, "runs": len(group.runs)}
        row |= {"failed": failed, "unfinished": len(group.runs) - len(ended) - failed}
        row |= {status: counts[status] for status in ["diverged", "blind"]}
        if ended:
            errors = np.percentile([run.error for run in ended], [50, 25, 75, 100]).tolist()
            steps = [steps_to_reach(run, goals[group.system]) for run in ended]
            row["measure"] = "estimate" if ended[0].is_estimate else "rmse"
            row |= zip(["median", "lower_quartile", "upper_quartile", "worst"], errors, strict=True)
            row |= {key: _median(group, key) for key in ["estimated_error", "coverage"]}
            row |= {"goal": goals[group.system], "steps_to_goal": float(np.median(steps))}
            row["reached_goal"] = int(np.isfinite(steps).sum())
        rows.append(row)
    return rows


def paired_ratio(first: Group, second: Group) -> Row | None:
    """The geometric mean of the error ratio over shared seeds, with a 95% bootstrap interval."""
    errors = [{run.seed: max(run.error, 1e-300) for run in g.ended} for g in (first, second)]
    seeds = sorted(errors[0].keys() & errors[1].keys())
    if not seeds:
        return None
    logs = np.log([errors[0][seed] / errors[1][seed] for seed in seeds])
    means = np.random.default_rng(0).choice(logs, (_RESAMPLES, len(logs))).mean(1)
    low, high = (
        np.exp(np.percentile(means, [2.5, 97.5])).tolist() if len(seeds) > 2 else (None, None)
    )
    return {
        "system": first.system,
        "first": first.name,
        "second": second.name,
        "seeds": len(seeds),
        "first_wins": int((logs < 0).sum()),
        "error_ratio": float(np.exp(logs.mean())),
        "ratio_low": low,
        "ratio_high": high,
    }


def comparison_rows(groups: list[Group]) -> list[Row]:
    """All pairs of a few groups; of many, the pairs that differ in one setting."""
    rows = []
    for members in by_system(groups).values():
        for first, second in itertools.combinations(members, 2):
            differences = sum(second.swept[key] != value for key, value in first.swept.items())
            if len(members) <= _MOST_GROUPS_FOR_ALL_PAIRS or differences == 1:
                rows.append(paired_ratio(first, second))
    return [row for row in rows if row is not None]


def _identity(group: Group, run: StoredRun) -> Row:
    return {"system": group.system, "group": group.name, **group.swept, "seed": run.seed}


def run_rows(groups: list[Group], root: Path) -> list[Row]:
    keys = ["status", "steps", "rmse", "estimated_error", "coverage", "seconds", "message"]
    return [
        _identity(group, run)
        | {key: run.summary.get(key) for key in keys}
        | {"folder": run.path.relative_to(root).as_posix()}
        for group in groups
        for run in group.runs
    ]


def parameter_rows(groups: list[Group]) -> list[Row]:
    """One row per run and learnt number of its prior model."""
    return [
        _identity(group, run)
        | {"parameter": name + (str(list(index)) if index else ""), "value": float(value)}
        | {"std": float(np.asarray(learnt["std"])[index])}
        for group in groups
        for run in group.runs
        for name, learnt in run.summary.get("prior_parameters", {}).items()
        for index, value in np.ndenumerate(learnt["value"])
    ]


def finding_rows(groups: list[Group]) -> list[Row]:
    return [
        _identity(group, run) | {"kind": finding["kind"], "message": finding["message"]}
        for group in groups
        for run in group.runs
        for finding in run.summary.get("findings", [])
    ]


def curve_rows(groups: list[Group]) -> list[Row]:
    """Tidy: one row per run and scored step."""
    return [
        _identity(group, run) | {"status": run.status} | score._asdict()
        for group in groups
        for run in group.runs
        for score in run.scores
    ]


def columns_of(rows: list[Row]) -> list[str]:
    return list(dict.fromkeys(key for row in rows for key in row))
