"""A region that is a thin path through `surface`: given as points, and as the box around them."""

import dataclasses
import warnings

import numpy as np
from measuring import median, on_all_cores, parser_with_seeds, seeds_of, show

import local_torch as lt
from local_torch.experiment.scoring import Scorer

STEPS = 100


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
    problem, other = (
        dataclasses.replace(plant.problem, region=r) for r in (region, lt.Points(path(5000, 1)))
    )
    with warnings.catch_warnings(action="ignore"):
        result = lt.run(plant, strategy, seed=seed, steps=STEPS, score_every=STEPS, problem=problem)
    rmse = Scorer.of(plant, other).rmse(result.explorer.model)
    return rmse, result.estimated_error / rmse


def main() -> None:
    parser = parser_with_seeds(__doc__)
    options, rows = parser.parse_args(), []
    seeds = seeds_of(options)
    for strategy in ["local", "lookahead"]:
        points, box = (
            np.transpose(on_all_cores(one_run, [(strategy, as_points, seed) for seed in seeds]))
            for as_points in [True, False]
        )
        row = {"strategy": strategy, "points": median(points[0]), "box": median(box[0])}
        row["points/box"] = median(points[0]) / median(box[0])
        rows.append(row | {"estimate/RMSE": median(points[1])})
    show(f"RMSE on the path after {STEPS} steps", rows)


if __name__ == "__main__":
    main()
