"""Exploring through noisy sensors, with the whole state measured or only a part of it."""

from typing import Any

import numpy as np
from measuring import SYSTEMS, Row, benchmark, for_seeds, median, sized, some
from scipy.stats import gmean

import local_torch as lt

PROCESS_NOISE = 0.2
MEASURED = {"pendulum": [0], "vanderpol": [0], "masses": [0, 1]}


def one_run(rig: dict[str, Any], strategy: str, options: dict[str, Any], seed: int) -> Row:
    plant = lt.Rig(**rig, process_noise=PROCESS_NOISE)
    result = lt.run(plant, strategy, seed=seed, score_every=1000, **options)
    miss = np.abs(result.explorer.model.sensor_std / plant.sensor_std - 1).max()
    figures = {"rmse": result.rmse, "coverage": result.coverage, "miss": miss}
    return figures | {"estimate": result.estimated_error}


def runs(rig: dict[str, Any], strategy: str, seeds: range, **options: Any) -> dict[str, Any]:
    rows = for_seeds(one_run, rig, strategy, options | sized({}, {"steps": 12}), seeds=seeds)
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


@benchmark(seeds=10)
def noisy_sensors(seeds: range) -> list[Row]:
    """What modelling 3% of sensor noise gains."""
    rows = []
    for name in some(SYSTEMS):
        rig = {"system": name, "sensor_noise": 0.03}
        auto, exact = (runs(rig, "lookahead", seeds, sensor_std=std) for std in ["auto", 0])
        rows.append(
            {"system": name, "modelled": median(auto["rmse"]), "ignored": median(exact["rmse"])}
            | {"ratio": median(auto["rmse"]) / median(exact["rmse"])}
            | {"coverage": median(auto["coverage"])}
            | {"estimate/RMSE": median(auto["estimate"] / auto["rmse"])}
            | {"sensor_miss_%": 100 * median(auto["miss"]), "worst_%": 100 * auto["miss"].max()}
        )
    return [*rows, {"system": "geometric mean", "ratio": gmean([row["ratio"] for row in rows])}]


@benchmark(seeds=5)
def hidden_states(seeds: range) -> list[Row]:
    """10-step forecasts from the positions alone."""
    rows = []
    for name, measured in some(MEASURED.items()):
        rig = {"system": name, "sensor_noise": 0.01, "measured": measured}
        found = {s: runs(rig, s, seeds, steps=300) for s in ["lookahead", "local", "aprbs"]}
        errors = {strategy: median(figures["rmse"]) for strategy, figures in found.items()}
        rows.append(
            {"system": name, **errors, "lookahead/aprbs": errors["lookahead"] / errors["aprbs"]}
            | {"worst": found["lookahead"]["rmse"].max()}
            | {"coverage": median(found["lookahead"]["coverage"])}
        )
    return rows
