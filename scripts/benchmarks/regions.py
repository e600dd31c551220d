"""A region that is a thin path through `surface`: given as points, and as the box around them."""

import dataclasses

import numpy as np
from measuring import (
    Row,
    benchmark,
    for_seeds,
    median,
    sized,
    some,
)
from scoring import Scorer

import local_torch as lt

STEPS = sized(100, 8)


def path(count: int, seed: int) -> np.ndarray:
    """An S from corner to corner, 0.05 wide, with any of the region's inputs."""
    rng = np.random.default_rng(seed)
    along = rng.uniform(-1, 1, count)
    states = np.pi / 4 * np.c_[along, np.sin(np.pi / 2 * along)]
    return np.c_[states + rng.uniform(-0.025, 0.025, (count, 2)), rng.uniform(-1, 1, (count, 2))]


def one_run(strategy: str, as_points: bool, seed: int) -> tuple[float, float]:
    """Scored on other points of the path than those that were given."""
    plant, points = lt.system("surface"), lt.Points(path(100_000, 0))
    region = points if as_points else lt.Box(points.low, points.high)
    problem = dataclasses.replace(plant.problem, region=region)
    result = lt.run(plant, strategy, seed=seed, steps=STEPS, score_every=STEPS, problem=problem)
    rmse = Scorer.of(plant, lt.Points(path(5000, 1))).rmse(result.explorer.model)
    return rmse, result.estimated_error / rmse


@benchmark(seeds=20)
def thin_region(seeds: range) -> list[Row]:
    """A path as the region, given as points and as the box around them."""
    rows = []
    for strategy in some(["local", "lookahead"]):
        points, box = (
            np.transpose(for_seeds(one_run, strategy, as_points, seeds=seeds))
            for as_points in [True, False]
        )
        row = {"strategy": strategy, "points": median(points[0]), "box": median(box[0])}
        row["points/box"] = median(points[0]) / median(box[0])
        rows.append(row | {"estimate/RMSE": median(points[1])})
    return rows
