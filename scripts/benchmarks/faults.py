"""Learning from data with planted faults, and whether each is found."""

import argparse
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from accuracy import stored_lookahead, sweep_lookahead_and_teleport
from measuring import ADDED_SYSTEMS, PAPER_SYSTEMS, median, on_all_cores, show

import local_torch as lt
from local_torch.checks import Array
from local_torch.experiment.scoring import Scorer
from local_torch.reporting.tables import Row
from local_torch.systems.gym import GymnasiumPlant

KINDS = {"spikes": "outlier", "sentinel": "outlier", "frozen": "frozen"}
TANK = lt.Problem(lt.Box([0.2, 0], [1, 1]), lt.Box([0], [1]))


def learnt(problem: lt.Problem, readings: Array, inputs: Array, **settings: Any) -> lt.Explorer:
    explorer = lt.Explorer(problem, **settings)
    with warnings.catch_warnings(action="ignore", category=lt.DataWarning):
        explorer.tell_many(readings[:-1], inputs, readings[1:])
    return explorer


def spoilt(readings: Array, fault: str, half_width: Array, seed: int) -> tuple[Array, Array]:
    """And the rows that are wrong."""
    rng, readings = np.random.default_rng([seed, *fault.encode()]), readings.copy()
    steps, outputs = len(readings) - 1, readings.shape[1]
    if fault == "frozen":
        last, output = rng.integers(steps - steps // 10), rng.integers(outputs)
        rows = last + 1 + np.arange(steps // 10)
        readings[rows, output] = readings[last, output]
        return readings, rows
    rows = rng.choice(np.arange(1, steps), steps // 50 if fault == "spikes" else 1, replace=False)
    output = rng.integers(outputs, size=len(rows))
    sizes = rng.choice([-1, 1], len(rows)) * rng.uniform(0.2, 1, len(rows)) * half_width[output]
    readings[rows, output] = readings[rows, output] + sizes if fault == "spikes" else -9999
    return readings, rows


def one_log(name: str, seed: int) -> Row:
    plant, run = lt.system(name), stored_lookahead(name, seed)
    x, u, x_next = run.transitions
    problem, readings = plant.problem, np.r_[x, x_next[-1:]]
    scorer = Scorer.of(plant, problem)
    from_log = learnt(problem, readings, u)
    clean, row = scorer.rmse(from_log.model), {"clean": bool(run.findings or from_log.findings)}
    for fault, kind in KINDS.items():
        faulty, rows = spoilt(readings, fault, problem.region.half_width, seed)
        explorer = learnt(problem, faulty, u)
        named = [step for f in explorer.findings if f.kind == kind for step in f.steps]
        row[fault] = scorer.rmse(explorer.model) / clean, np.isin(rows - 1, named).mean()
    return row


def readings(seeds: int) -> None:
    sweep_lookahead_and_teleport(seeds)
    rows = []
    for name in PAPER_SYSTEMS + ADDED_SYSTEMS:
        logs, row = on_all_cores(one_log, [(name, s) for s in range(seeds)]), {"system": name}
        row["clean,_with_findings"] = sum(log["clean"] for log in logs)
        for fault in KINDS:
            ratios, named = np.transpose([log[fault] for log in logs])
            row[fault] = f"{median(ratios):.2f} ({max(ratios):.2f}), {sum(named >= 0.75)}"
        rows.append(row)
        print(row, flush=True)
    show(f"RMSE over the clean log's: median (worst), and found in how many of {seeds}", rows)


def tank_log(seed: int, late_gain: float = 0.25) -> tuple[Array, Array]:
    rng, levels = np.random.default_rng(seed), [0.5]
    inputs = rng.uniform(0.15, 1, 60).repeat(5)
    for step, u in enumerate(inputs):
        levels.append(tank(levels[-1], u, 0.25 if step < 150 else late_gain) + rng.normal(0, 0.002))
    return np.array(levels), inputs


def tank(x: Any, u: Any, gain: float) -> Any:
    return x + gain * u - 0.2 * np.sqrt(np.maximum(x, 0) + 0.05)


def one_plant(seed: int) -> dict[tuple[str, str], bool]:
    rng, loop = np.random.default_rng(seed), [0.0]
    for _ in range(200):
        loop.append(0.7 * loop[-1] + rng.normal(0, 0.02))
    square = lt.Problem(lt.Box([-1, -1], [1, 1]), lt.Box([-1], [1]))
    rig, (levels, inputs) = lt.Rig("pendulum", measured=[0]), tank_log(seed)
    with warnings.catch_warnings(action="ignore", category=lt.DataWarning):
        angle_only = lt.run(rig, seed=seed, steps=100, problem=replace(rig.problem, lags=1))
    cases = {
        ("at rest", "unexcited"): learnt(square, rng.normal(0, 1e-3, 151), np.zeros(150)),
        ("closed loop", "unexcited"): learnt(square, np.array(loop), -0.8 * np.array(loop[:-1])),
        ("pump one step late", "hidden_state"): learnt(TANK, levels[:-1], inputs[1:]),
        ("pendulum, angle only", "hidden_state"): angle_only.explorer,
        ("pump loses 30%", "drift"): learnt(TANK, *tank_log(seed, late_gain=0.175)),
    }
    return {case: case[1] in [f.kind for f in e.findings] for case, e in cases.items()}


def plants(seeds: int) -> None:
    found = on_all_cores(one_plant, [(seed,) for seed in range(seeds)])
    rows = [
        {"case": case[0], "kind": case[1], "found": sum(f[case] for f in found)}
        for case in found[0]
    ]
    show(f"Findings in {seeds} seeds", rows)


def one_pendulum(strategy: str, seed: int) -> tuple[float, int]:
    angle, speed, u = np.random.default_rng(1).uniform([-np.pi, -6, -2], [np.pi, 6, 2], (500, 3)).T
    next_speed = speed + 0.05 * (15 * np.sin(angle) + 3 * u)
    next_angle = angle + 0.05 * next_speed
    with warnings.catch_warnings(action="ignore", category=lt.DataWarning):
        plant = GymnasiumPlant("Pendulum-v1")
        explorer = lt.run(plant, strategy, seed=seed, score_every=1000).explorer
    predicted = explorer.model.step(np.c_[np.cos(angle), np.sin(angle), speed, u])
    misses = predicted - np.c_[np.cos(next_angle), np.sin(next_angle), next_speed]
    return np.sqrt(np.mean(misses**2)), np.sum(np.abs(explorer.transitions[2][:, 2]) == 8)


def saturation(seeds: int) -> None:
    rows = []
    for strategy in ["local", "lookahead"]:
        cases = [(strategy, seed) for seed in range(seeds)]
        errors, clipped = np.transpose(on_all_cores(one_pendulum, cases))
        rows.append(
            {"strategy": strategy, "median": median(errors), "worst": max(errors)}
            | {"clipped_steps": median(clipped), "most": max(clipped)}
        )
    show(f"Pendulum-v1 after 200 steps, at speeds within 6, {seeds} seeds", rows)


if __name__ == "__main__":
    benchmarks = {"readings": readings, "plants": plants, "saturation": saturation}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("benchmark", choices=benchmarks)
    parser.add_argument("--seeds", type=int, default=10)
    options = parser.parse_args()
    benchmarks[options.benchmark](options.seeds)
