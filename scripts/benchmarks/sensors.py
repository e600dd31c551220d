"""Exploring through noisy sensors, with the whole state measured or only a part of it."""

import argparse
import time
from typing import Any

import numpy as np
from measuring import ADDED_SYSTEMS, PAPER_SYSTEMS, median, on_all_cores, show

import local_torch as lt
from local_torch.reporting.tables import Row

PROCESS_NOISE = 0.2
MEASURED = {"pendulum": [0], "vanderpol": [0], "masses": [0, 1]}


def one_run(rig: lt.Rig, strategy: str, seed: int, options: dict[str, Any]) -> Row:
    result = lt.run(rig, strategy, seed=seed, score_every=1000, **options)
    miss = np.abs(result.explorer.model.sensor_std / rig.sensor_std - 1).max()
    return {"rmse": result.rmse, "coverage": result.coverage, "miss": miss} | {
        "estimate": result.estimated_error
    }


def runs(rig: lt.Rig, strategy: str, seeds: int, **options: Any) -> dict[str, Any]:
    rows = on_all_cores(one_run, [(rig, strategy, seed, options) for seed in range(seeds)])
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


def noise(seeds: int) -> None:
    rows = []
    for name in PAPER_SYSTEMS + ADDED_SYSTEMS:
        rig = lt.Rig(name, 0.03, process_noise=PROCESS_NOISE)
        auto, exact = (runs(rig, "lookahead", seeds, sensor_std=std) for std in ["auto", 0])
        rows.append(
            {"system": name, "auto": median(auto["rmse"]), "sensor_std=0": median(exact["rmse"])}
            | {"ratio": median(auto["rmse"]) / median(exact["rmse"])}
            | {"coverage": median(auto["coverage"])}
            | {"estimate/RMSE": median(auto["estimate"] / auto["rmse"])}
            | {"sensor_miss_%": 100 * median(auto["miss"]), "worst_%": 100 * auto["miss"].max()}
        )
        print(rows[-1], flush=True)
    show(f"Sensor noise of 3%, medians of {seeds} seeds", rows)
    print(
        f"geometric mean of the ratios: {np.exp(np.mean([np.log(r['ratio']) for r in rows])):.3f}"
    )


def hidden(seeds: int) -> None:
    rows = []
    for name, measured in MEASURED.items():
        rig = lt.Rig(name, 0.01, measured, process_noise=PROCESS_NOISE)
        found = {s: runs(rig, s, seeds, steps=300) for s in ["lookahead", "local", "aprbs"]}
        errors = {strategy: median(figures["rmse"]) for strategy, figures in found.items()}
        rows.append(
            {"system": name, **errors, "lookahead/aprbs": errors["lookahead"] / errors["aprbs"]}
            | {"worst": found["lookahead"]["rmse"].max()}
            | {"coverage": median(found["lookahead"]["coverage"])}
        )
        print(rows[-1], flush=True)
    show(f"10-step forecasts from the positions alone, medians of {seeds} seeds", rows)


def cost(seeds: int) -> None:
    rows = []
    for name in PAPER_SYSTEMS:
        lt.run(name, steps=20)  # first calls are slower
        ratios, same = [], 0
        for seed in range(seeds):
            seconds, errors = {}, set()
            for std in ["auto", 0][:: (-1) ** seed]:
                began = time.process_time()
                errors.add(lt.run(name, seed=seed, sensor_std=std).rmse)
                seconds[std] = time.process_time() - began
            ratios.append(seconds["auto"] / seconds[0])
            same += len(errors) == 1
        rows.append({"system": name, "time": median(ratios), "same_model": f"{same} of {seeds}"})
    show("With exact sensors, auto over sensor_std=0, in alternating pairs", rows)


if __name__ == "__main__":
    benchmarks = {"noise": noise, "hidden": hidden, "cost": cost}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("benchmark", choices=benchmarks)
    parser.add_argument("--seeds", type=int, default=10)
    options = parser.parse_args()
    benchmarks[options.benchmark](options.seeds)
