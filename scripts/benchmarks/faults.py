"""Learning from data with planted faults, and from a plant that changes."""

import copy
from typing import Any

import numpy as np
from accuracy import default_run
from faulty import ChangingTank
from measuring import SYSTEMS, Row, benchmark, for_seeds, kept, median, share, sized, some
from scoring import Scorer
from simulation import count_outside

import local_torch as lt

KINDS = {"spikes": "outlier", "sentinel": "outlier", "frozen": "frozen"}


def learnt(problem: lt.Problem, readings: np.ndarray, inputs: np.ndarray) -> lt.Explorer:
    explorer = lt.Explorer(problem)
    explorer.tell_many(readings[:-1], inputs, readings[1:])
    return explorer


def spoilt(
    readings: np.ndarray, fault: str, half_width: np.ndarray, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """And the rows that are wrong."""
    rng, readings = np.random.default_rng([seed, *fault.encode()]), readings.copy()
    steps, outputs = len(readings) - 1, readings.shape[1]
    if fault == "frozen":
        last, output = rng.integers(steps - steps // 10), rng.integers(outputs)
        rows = last + 1 + np.arange(steps // 10)
        readings[rows, output] = readings[last, output]
        return readings, rows
    rows = rng.choice(
        np.arange(1, steps), max(steps // 50, 1) if fault == "spikes" else 1, replace=False
    )
    output = rng.integers(outputs, size=len(rows))
    sizes = rng.choice([-1, 1], len(rows)) * rng.uniform(0.2, 1, len(rows)) * half_width[output]
    readings[rows, output] = readings[rows, output] + sizes if fault == "spikes" else -9999
    return readings, rows


def one_log(name: str, seed: int) -> Row:
    plant, run = lt.system(name), kept(default_run)(name, "lookahead", False, seed).explorer
    x, u, x_next = run.transitions
    problem, readings = plant.problem, np.r_[x, x_next[-1:]]
    scorer = Scorer.of(plant)
    from_log = learnt(problem, readings, u)
    clean, row = scorer.rmse(from_log.model), {"clean": bool(run.findings or from_log.findings)}
    for fault, kind in KINDS.items():
        faulty, rows = spoilt(readings, fault, problem.region.half_width, seed)
        explorer = learnt(problem, faulty, u)
        named = [step for f in explorer.findings if f.kind == kind for step in f.steps]
        row[fault] = scorer.rmse(explorer.model) / clean, np.isin(rows - 1, named).mean()
    return row


@benchmark(seeds=4, thorough=10)
def bad_readings(seeds: range) -> list[Row]:
    """Learning from a log with spikes, a sentinel or a frozen sensor."""
    rows = []
    for name in some(SYSTEMS):
        logs, row = for_seeds(one_log, name, seeds=seeds), {"system": name}
        row["false_alarms"] = sum(log["clean"] for log in logs)
        for fault in KINDS:
            ratios, named = np.transpose([log[fault] for log in logs])
            row[fault] = f"{median(ratios):.2f} ({max(ratios):.2f}), {sum(named >= 0.75)}"
        rows.append(row)
    return rows


CHANGES = {  # the gain and the load, so many steps after the change began
    "gain halves": lambda _: (0.5, 0),
    "gain doubles": lambda _: (2, 0),
    "gain drifts to 2.5": lambda step: (1 + 1.5 * min(step / 200, 1), 0),
    "load": lambda _: (1, -0.1),
    "none": lambda _: (1, 0),
}


def one_change(is_tracking: bool, seed: int) -> dict[str, tuple[bool, float, int]]:
    """Per change: whether the model has forgotten, its error's ratio, and crossings."""
    grid = np.random.default_rng(0).uniform([0.2, 0], [0.9, 1], (300, 2))

    def drive(explorer: lt.Explorer, plant: Any, x: np.ndarray, change: str, steps: range) -> Any:
        for step in steps[: sized(None, 3)]:
            plant.gain, plant.load = CHANGES[change](step)
            u = explorer.ask(x)
            explorer.tell(x, u, x := plant.step(u))
        return x

    def error(model: Any, plant: lt.System) -> float:
        return np.linalg.norm(model.step(grid) - plant.dynamics(grid[:, :1], grid[:, 1:])).item()

    begun, found = (lt.Explorer(ChangingTank.problem, "lookahead", seed), ChangingTank()), {}
    start = drive(*begun, begun[1].start(seed), "none", range(60))
    if is_tracking:
        begun[0].switch(lt.Track(0.6))
        start = drive(*begun, start, "none", range(30))
    first = len(begun[0].model)
    for change in CHANGES:
        explorer, plant = copy.deepcopy(begun)
        x, new = drive(explorer, plant, start, change, range(100)), lt.Explorer(plant.problem)
        new.tell_many(*(part[first:] for part in explorer.transitions))
        ratio = error(explorer.model, plant) / error(new.model, plant)
        if is_tracking:
            x = drive(explorer, plant, x, change, range(100, 250))
            explorer.switch(lt.Track(0.9))
            drive(explorer, plant, x, change, range(250, 290))
        found[change] = (
            any("has changed" in finding.message for finding in explorer.findings),
            ratio,
            count_outside(plant.problem, explorer.transitions[2][first:]),
        )
    return found


@benchmark(seeds=4, thorough=10)
def plant_changes(seeds: range) -> list[Row]:
    """Whether the model follows a tank whose pump changes."""
    rows = []
    for strategy in ["lookahead", "Track"]:
        found = for_seeds(one_change, strategy == "Track", seeds=seeds)
        for change in CHANGES:
            forgot, ratios, outside = np.transpose([run[change] for run in found])
            rows.append(
                {"strategy": f"`{strategy}`", "change": change, "followed": share(forgot > 0)}
                | {"error": f"{median(ratios):.2f} ({max(ratios):.2f})"}
                | {"crossed": share(outside > 0)}
            )
    return rows
