"""The figures of a study, as lists of rows."""

import itertools
import math
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from local_torch.reporting.groups import MOST_GROUPS, Group, by_system
from local_torch.wording import TRACKING

Row = dict[str, Any]


def _median(group: Group, key: str) -> float | None:
    values = [run.summary[key] for run in group.ended if run.summary.get(key) is not None]
    return float(np.median(values)) if values else None


def _reaching(group: Group, goal: float) -> Row:
    """When the median error first falls to the goal, and how many runs ever do."""
    steps, _, median, _ = group.quartiles()
    first = float(steps[median <= goal].min(initial=math.inf)) if len(steps) else None
    least = [min([run.error, *dict(run.curve()).values()]) for run in group.ended]
    return {"goal": goal, "steps_to_goal": first, "reached_goal": sum(e <= goal for e in least)}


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
            row["measure"] = "estimate" if ended[0].is_estimate else "rmse"
            row |= zip(["median", "lower_quartile", "upper_quartile", "worst"], errors, strict=True)
            row |= {key: _median(group, key) for key in ["estimated_error", "coverage"]}
            row |= _reaching(group, goals[group.system])
        rows.append(row)
    return rows


def _tracking(summary: dict[str, Any]) -> Row:
    """A column per figure and signal."""
    return {f"{key}_{name}": v for key in TRACKING for name, v in summary.get(key, {}).items()}


def tracking_row(group: Group) -> Row:
    """Medians of the runs that tracked. Crossings are summed, since a median would hide them."""
    if not (runs := [run.summary for run in group.ended if _tracking(run.summary)]):
        return {}
    rows, row = list(map(_tracking, runs)), {"system": group.system, "group": group.name}
    medians = {k: float(np.median([r[k] for r in rows if k in r])) for k in columns_of(rows)}
    outside = [summary.get("steps_outside_limits", 0) for summary in runs]
    counts = {"steps_outside_limits": sum(outside), "runs_outside_limits": sum(map(bool, outside))}
    return row | medians | counts


def narrowed(row: Row) -> Row:
    """A summary row for the page, with its counts of trouble in one cell."""
    kinds = ["failed", "unfinished", "diverged", "blind"]
    trouble = ", ".join(f"{row[kind]} {kind}" for kind in kinds if row[kind])
    runs = f"{row['runs']} ({trouble})" if trouble else str(row["runs"])
    return {key: value for key, value in row.items() if key not in kinds} | {"runs": runs}


def paired_ratio(first: Group, second: Group) -> Row | None:
    """The geometric mean of the error ratio over shared seeds, with a 95% bootstrap interval."""
    errors = [{run.seed: max(run.error, 1e-300) for run in g.ended} for g in (first, second)]
    seeds = sorted(errors[0].keys() & errors[1].keys())
    if not seeds:
        return None
    logs = np.log([errors[0][seed] / errors[1][seed] for seed in seeds])
    low = high = None
    if len(seeds) > 2:
        from scipy.stats import bootstrap  # slow to import, and a single run needs none

        means = bootstrap((logs,), np.mean, method="percentile", rng=0)
        low, high = np.exp(means.confidence_interval).tolist()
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
            if len(members) <= MOST_GROUPS or differences == 1:
                rows.append(paired_ratio(first, second))
    return [row for row in rows if row is not None]


def tidy_tables(groups: list[Group], root: Path) -> dict[str, list[Row]]:
    """A row per run, per scored step, per finding, and per learnt number of a prior model."""
    keys = ["status", "steps", "rmse", "estimated_error", "coverage", "seconds", "message"]
    tables: dict[str, list[Row]] = defaultdict(list)
    for group, run in [(one, run) for one in groups for run in one.runs]:
        row = {"system": group.system, "group": group.name, **group.swept, "seed": run.seed}
        figures = {key: run.summary.get(key) for key in keys}
        figures["folder"] = run.path.relative_to(root).as_posix()
        figures["steps_outside_limits"] = run.summary.get("steps_outside_limits")
        tables["runs"].append(row | figures | _tracking(run.summary))
        tables["curves"] += [row | {"status": run.status} | score._asdict() for score in run.scores]
        for finding in run.summary.get("findings", []):
            tables["findings"].append(row | {key: finding[key] for key in ["kind", "message"]})
        for name, learnt in run.summary.get("prior_parameters", {}).items():
            for index, value in np.ndenumerate(learnt["value"]):
                numbers = {"value": float(value), "std": float(np.asarray(learnt["std"])[index])}
                label = name + (str(list(index)) if index else "")
                tables["parameters"].append(row | {"parameter": label} | numbers)
    return dict(tables)


def columns_of(rows: list[Row]) -> list[str]:
    return list(dict.fromkeys(key for row in rows for key in row))
