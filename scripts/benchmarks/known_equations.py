"""What `learn_prior` gains from known equations."""

from dataclasses import replace
from typing import Any

import numpy as np
from measuring import Row, benchmark, for_seeds, median, share, sized, some
from physical import ArrheniusPhysics, PendulumPhysics, Physics, ReactorPhysics

import local_torch as lt

PHYSICS: dict[str, tuple[str, type[Physics]]] = {
    "pendulum": ("pendulum", PendulumPhysics),
    "reactor": ("reactor", ReactorPhysics),
    "reactor, k0": ("reactor", ArrheniusPhysics),
}
STEPS = sized(40, 8)


def grey_box(case: str, seed: int) -> Row:
    name, kind = PHYSICS[case]
    plant = lt.system(name)
    factors = np.random.default_rng(seed).choice([0.5, 1.5], len(kind.truth))
    problem = replace(plant.problem, prior=kind(factors))
    options: dict[str, Any] = {"seed": seed, "steps": STEPS, "score_every": STEPS}
    grey = lt.run(plant, "lookahead", problem=problem, learn_prior=True, **options)
    model, truth = grey.explorer.model, np.array(list(kind.truth.values()))
    found, std = (
        np.array([value.item() for value in values.values()]) / truth
        for values in (model.prior_parameters, model.prior_parameter_std)
    )
    return {
        "grey": grey.rmse,
        "black": lt.run(plant, "lookahead", **options).rmse,
        "miss": np.abs(found - 1),
        "std": std,
    }


@benchmark(seeds=4, thorough=10)
def known_equations(seeds: range) -> list[Row]:
    """`learn_prior` with the right equations and wrong parameters, beside the black box."""
    rows = []
    for case in some(PHYSICS):
        results = for_seeds(grey_box, case, seeds=seeds)
        runs = {key: np.array([result[key] for result in results]) for key in results[0]}
        rows.append(
            {"plant": case, "learn_prior": median(runs["grey"]), "black_box": median(runs["black"])}
            | {"worst_ratio": max(runs["grey"] / runs["black"])}
            | {"within_2_deviations": share(np.ravel(runs["miss"] <= 2 * runs["std"]))}
        )
    return rows
