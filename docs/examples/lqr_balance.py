"""Explore, design an LQR from the learnt model, and balance the true plant with it."""

import argparse
import itertools

import numpy as np
import scipy.linalg
from joblib import Parallel, delayed

import local_torch as lt

UPRIGHT = {"pendulum": np.array([np.pi, 0.0]), "cartpole": np.zeros(3)}
TILT, TRIAL_STEPS, TOLERANCE = 0.3, 200, 0.2  # rad, steps, rad


def lqr_gain(model: lt.Model, upright: np.ndarray) -> np.ndarray:
    a, b = (matrix.numpy() for matrix in model.linearize(upright, [0.0]))
    state_cost, input_cost = np.eye(len(upright)), 0.1 * np.eye(1)
    value = scipy.linalg.solve_discrete_are(a, b, state_cost, input_cost)
    return np.linalg.solve(input_cost + b.T @ value @ b, b.T @ value @ a)


def balances(name: str, model: lt.Model, seed: int) -> bool:
    """From a tilt, whether the pole stays near upright for the second half of the trial."""
    plant, upright = lt.system(name), UPRIGHT[name]
    problem, angle = plant.problem, plant.problem.angles[0]
    try:
        gain = lqr_gain(model, upright)
    except np.linalg.LinAlgError:  # the model holds that no input can stabilise the plant
        return False
    rng = np.random.default_rng(seed)
    x = upright + TILT * np.eye(len(upright))[angle]
    tilts = []
    for _ in range(TRIAL_STEPS):
        error = problem.difference(x, upright)
        u = np.clip(-gain @ error, problem.inputs.low, problem.inputs.high)
        x = plant.dynamics(x, u) + plant.noise_std * rng.standard_normal(len(x))
        tilts.append(abs(error[angle]))
    return max(tilts[TRIAL_STEPS // 2 :]) < TOLERANCE


def trial(name: str, strategy: str, seed: int, budgets: list[int]) -> list[bool]:
    plant = lt.system(name)
    explorer = lt.Explorer(plant.problem, strategy, seed)
    x, outcomes = plant.start(seed), []
    for step in range(1, max(budgets) + 1):
        u = explorer.ask(x)
        x_next = plant.step(u)
        explorer.tell(x, u, x_next)
        x = x_next
        if step in budgets:
            outcomes.append(balances(name, explorer.model, seed))
    return outcomes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--steps", type=int, nargs="+", default=[15, 30, 100])
    parser.add_argument(
        "--strategies", nargs="+", default=["lookahead", "local", "entropy", "random"]
    )
    options = parser.parse_args()
    budgets = sorted(set(options.steps))
    print(f"Balanced, of {options.seeds} seeds, after {budgets} steps of exploring:")
    for name, strategy in itertools.product(UPRIGHT, options.strategies):
        trials = (delayed(trial)(name, strategy, seed, budgets) for seed in range(options.seeds))
        print(f"{name:9} {strategy:10}", *np.sum(Parallel(-1)(trials), axis=0), flush=True)


if __name__ == "__main__":
    main()
