"""How well the GPs are fitted online, and what `learn_prior` gains from known equations."""

import argparse
from dataclasses import replace
from typing import Any

import numpy as np
from accuracy import stored_lookahead, sweep_lookahead_and_teleport
from measuring import ADDED_SYSTEMS, PAPER_SYSTEMS, median, on_all_cores, show
from physical import ArrheniusPhysics, PendulumPhysics, Physics, ReactorPhysics
from scipy.optimize import least_squares

import local_torch as lt
from local_torch.experiment.scoring import Scorer
from local_torch.reporting.tables import Row

PHYSICS: dict[str, tuple[str, type[Physics]]] = {
    "pendulum": ("pendulum", PendulumPhysics),
    "reactor": ("reactor", ReactorPhysics),
    "reactor, k0": ("reactor", ArrheniusPhysics),
}
STEPS = 40


def online_and_fresh(name: str, seed: int) -> tuple[Any, float]:
    """The runs of the built-in systems are those of benchmark_accuracy.py, and made only once."""
    if name == "reacher":
        from reacher import Reacher

        plant: Any = Reacher()
        explorer = lt.run(plant, "lookahead", seed=seed, score_every=1000).explorer
    else:
        plant, explorer = lt.system(name), stored_lookahead(name, seed)
    fresh, scorer = lt.Explorer(plant.problem), Scorer.of(plant, plant.problem)
    fresh.tell_many(*explorer.transitions)
    return scorer.rmse(explorer.model), scorer.rmse(fresh.model)


def online(seeds: int) -> None:
    sweep_lookahead_and_teleport(seeds)
    rows = []
    for name in [*PAPER_SYSTEMS, *ADDED_SYSTEMS, "reacher"]:
        cases = [(name, seed) for seed in range(seeds)]
        ratios = np.divide(*np.transpose(on_all_cores(online_and_fresh, cases)))
        within = f"{sum(ratios <= 1.5)} of {seeds}"
        rows.append(
            {"system": name, "median": median(ratios), "worst": max(ratios), "within_1.5": within}
        )
        print(rows[-1], flush=True)
    show("Final RMSE of a lookahead run over that of tell_many on its data", rows)


def by_least_squares(kind: type[Physics], plant: Any, transitions: Any) -> Any:
    """The factors on the true values that fit best, given the noise and started at the truth."""
    x, u, x_next = transitions

    def residuals(factors: Any) -> Any:
        return ((kind.exactly(factors).next_states(x, u) - x_next) / plant.noise_std).ravel()

    return least_squares(residuals, np.ones(len(kind.truth))).x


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
        "coverage": grey.coverage,
        "miss": np.abs(found - 1),
        "std": std,
        "least_squares": np.abs(by_least_squares(kind, plant, grey.explorer.transitions) - 1),
    }


def physics(seeds: int) -> None:
    errors, parameters = [], []
    for case, (_, kind) in PHYSICS.items():
        results = on_all_cores(grey_box, [(case, seed) for seed in range(seeds)])
        runs = {key: np.array([result[key] for result in results]) for key in results[0]}
        ratios = runs["grey"] / runs["black"]
        errors.append(
            {"plant": case, "learn_prior": median(runs["grey"]), "black_box": median(runs["black"])}
            | {"worst_ratio": ratios.max(), "coverage": median(runs["coverage"])}
        )
        for index, name in enumerate(kind.truth):
            miss, std, best = (runs[key][:, index] for key in ["miss", "std", "least_squares"])
            parameters.append(
                {"plant": case, "parameter": name, "median_miss_%": 100 * median(miss)}
                | {"within_10%": int((miss <= 0.1).sum())}
                | {"by_least_squares": int((best <= 0.1).sum())}
                | {"within_2_std": int((miss <= 2 * std).sum())}
            )
    show(f"RMSE after {STEPS} steps of lookahead, medians of {seeds} seeds", errors)
    show(f"The parameters, in {seeds} seeds", parameters)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("benchmark", choices=["online", "physics"])
    parser.add_argument("--seeds", type=int, default=20)
    options = parser.parse_args()
    {"online": online, "physics": physics}[options.benchmark](options.seeds)
