"""The pendulum with its speed limited to 6 rad/s, and without the limit."""

import argparse
import dataclasses
import warnings

import numpy as np
from measuring import median, on_all_cores, show

import local_torch as lt

SPEED = 6.0


def one_run(strategy: str, limited: bool, seed: int) -> tuple[float | None, int, int, int]:
    plant = lt.system("pendulum")
    limits = lt.Box([-np.inf, -SPEED], [np.inf, SPEED]) if limited else None
    with warnings.catch_warnings(action="ignore", category=lt.RiskWarning):
        problem = dataclasses.replace(plant.problem, limits=limits)
        result = lt.run(plant, strategy, seed=seed, problem=problem, score_every=plant.steps)
    outside = int((np.abs(result.explorer.transitions[2][:, 1]) > SPEED).sum())
    return result.rmse, outside, result.steps, sum(not p.safe for p in result.explorer.plans)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    seeds, rows = range(parser.parse_args().seeds), []
    for strategy in ["local", "lookahead"]:
        for limited in [False, True]:
            runs = on_all_cores(one_run, [(strategy, limited, seed) for seed in seeds])
            rmse, outside, steps, risky = zip(*runs, strict=True)
            row = {"strategy": strategy, "limit": "yes" if limited else "no"}
            figures = {
                "steps_outside": f"{sum(outside)} of {sum(steps)}",
                "risky_plans": sum(risky),
            }
            rows.append(row | figures | {"median_RMSE": median(rmse)})
    show("State limits", rows)


if __name__ == "__main__":
    main()
