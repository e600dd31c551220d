"""How often the 95% band of `rollout` holds the true, noisy state after 15 steps."""

import numpy as np
from accuracy import default_run
from measuring import SYSTEMS, Row, benchmark, for_seeds, kept, sized, some
from scoring import NORMAL_95

import local_torch as lt

STEPS, EARLY, FORECASTS, TRIES = sized((15, 60, 100, 4000), (15, 10, 3, 40))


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
    nearest = np.argsort(reach, kind="stable")[:FORECASTS]
    states = starts[nearest]
    for u in inputs[:, nearest]:
        states = plant.dynamics(states, u) + plant.noise_std * rng.standard_normal(states.shape)
    return np.c_[starts[nearest], states], inputs[:, nearest].swapaxes(0, 1)


def coverage(model: lt.Model, ends: np.ndarray, plans: np.ndarray) -> float:
    hits = []
    for (start, end), inputs in zip(ends.reshape(len(ends), 2, -1), plans, strict=True):
        mean, covariance = (part[-1].numpy() for part in model.rollout(start, inputs))
        miss = np.abs(model.problem.difference(mean, end))
        hits.append(miss <= NORMAL_95 * np.sqrt(covariance.diagonal()))
    return float(np.mean(hits))


def one_run(name: str, seed: int) -> list[float]:
    """The coverage early and at the end."""
    early = lt.run(name, "lookahead", seed=seed, steps=EARLY, score_every=EARLY)
    late, runs = kept(default_run)(name, "lookahead", False, seed), true_runs(lt.system(name), seed)
    return [coverage(result.explorer.model, *runs) for result in (early, late)]


@benchmark(seeds=20)
def bands(seeds: range) -> list[Row]:
    """The coverage of the bands of 15-step forecasts."""
    rows = []
    for name in some([*SYSTEMS, "maglev"]):
        early, late = np.transpose(for_seeds(one_run, name, seeds=seeds))
        row = {"system": name, f"after_{EARLY}_steps": early.mean(), "its_worst_seed": early.min()}
        rows.append(row | {"at_the_end": late.mean(), "worst_seed": late.min()})
    return rows
