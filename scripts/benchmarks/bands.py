"""How often the 95% band of `rollout` holds the true, noisy state after 15 steps."""

import warnings

import numpy as np
from measuring import (
    ADDED_SYSTEMS,
    PAPER_SYSTEMS,
    drive,
    median,
    on_all_cores,
    parser_with_seeds,
    seeds_of,
    show,
)

import local_torch as lt
from local_torch.diagnostics.held_out import NORMAL_95
from local_torch.experiment.scoring import Scorer

STEPS, EARLY, FORECASTS, TRIES = 15, 60, 100, 4000


def true_runs(plant: lt.System, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """From points of the region under its inputs: those whose noise-free states stay nearest."""
    problem, rng = plant.problem, np.random.default_rng([seed, *b"bands"])
    points = problem.region.at(rng.random((STEPS, TRIES, len(problem.region))))
    starts, inputs = points[0, :, : problem.output_dim], points[..., problem.output_dim :]
    centre, half_width = (
        v[: problem.output_dim] for v in (problem.region.centre, problem.region.half_width)
    )
    states, reach = starts, np.ones(TRIES)
    with np.errstate(all="ignore"):
        for u in inputs:
            states = plant.dynamics(states, u)
            reach = np.maximum(
                reach, np.abs(problem.difference(states, centre) / half_width).max(1)
            )
    kept = np.argsort(reach, kind="stable")[:FORECASTS]
    states = starts[kept]
    for u in inputs[:, kept]:
        states = plant.dynamics(states, u) + plant.noise_std * rng.standard_normal(states.shape)
    return np.c_[starts[kept], states], inputs[:, kept].swapaxes(0, 1)


def coverage(model: lt.Model, ends: np.ndarray, plans: np.ndarray) -> float:
    hits = []
    for (start, end), inputs in zip(ends.reshape(len(ends), 2, -1), plans, strict=True):
        mean, covariance = (part[-1].numpy() for part in model.rollout(start, inputs))
        miss = np.abs(model.problem.difference(mean, end))
        hits.append(miss <= NORMAL_95 * np.sqrt(covariance.diagonal()))
    return float(np.mean(hits))


def one_run(name: str, seed: int) -> list[float]:
    """The coverage early and at the end, and the final RMSE."""
    plant = lt.system(name)
    law, runs = getattr(plant, "fallback", None), true_runs(plant, seed)
    explorer = lt.Explorer(plant.problem, "lookahead", seed, fallback=law)
    with warnings.catch_warnings(action="ignore"):
        steps = enumerate(drive(explorer, plant, seed, plant.steps), start=1)
        models = [explorer.model for step, _ in steps if step in (EARLY, plant.steps)]
    rmse = Scorer.of(plant, plant.problem).rmse(models[-1])
    return [*(coverage(model, *runs) for model in models), rmse]


def main() -> None:
    parser = parser_with_seeds(__doc__)
    parser.add_argument("--systems", nargs="+", default=[*PAPER_SYSTEMS, *ADDED_SYSTEMS, "maglev"])
    options, rows = parser.parse_args(), []
    seeds = seeds_of(options)
    for name in options.systems:
        early, late, rmse = np.transpose(on_all_cores(one_run, [(name, seed) for seed in seeds]))
        row = {"system": name, f"after_{EARLY}_steps": early.mean(), "its_worst_seed": early.min()}
        rows.append(
            row | {"at_the_end": late.mean(), "worst_seed": late.min(), "RMSE": median(rmse)}
        )
    show("Coverage of 15-step bands", rows)


if __name__ == "__main__":
    main()
