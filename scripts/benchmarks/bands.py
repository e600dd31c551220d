"""How often the 95% band of `rollout` holds the true, noisy state after 15 steps."""

import numpy as np
from accuracy import default_run
from measuring import SYSTEMS, Row, benchmark, driven, for_seeds, kept, sized, some
from scoring import NORMAL_95

import local_torch as lt

STEPS, FORECASTS, TRIES = sized((15, 100, 4000), (15, 3, 40))
YOUNG = sized(20, 10)  # steps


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


def young_and_final(name: str, seed: int) -> tuple[float, float]:
    plant = lt.system(name)
    runs, backup = true_runs(lt.system(name), seed), getattr(plant, "fallback", None) or False
    young = lt.Explorer(plant.problem, "lookahead", seed, fallback=backup)
    driven(young, plant, plant.start(seed), YOUNG)
    final = kept(default_run)(name, "lookahead", False, seed).explorer
    return coverage(young.model, *runs), coverage(final.model, *runs)


@benchmark(seeds=4, thorough=20)
def bands(seeds: range) -> list[Row]:
    """The coverage of the bands of 15-step forecasts, early in a run and at its end."""
    rows = []
    for name in some([*SYSTEMS, "maglev"]):
        young, final = np.transpose(for_seeds(young_and_final, name, seeds=seeds))
        rows.append(
            {"system": name, f"after_{YOUNG}_steps": young.mean(), "worst_then": young.min()}
            | {"at_the_end": final.mean(), "worst_at_the_end": final.min()}
        )
    return rows
