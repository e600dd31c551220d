"""Ask and tell on the Temperature Control Lab: two heaters, two noisy, quantised sensors."""

import argparse
import random
import time
from pathlib import Path
from typing import Any

import numpy as np
import tclab

import local_torch as lt

PERIOD = 10.0  # seconds
GIVEN, AHEAD = 20, 30  # a forecast is given so many readings, and predicts so many

PROBLEM = lt.Problem(
    region=lt.Box([35, 30, 0, 0], [55, 45, 100, 100]),  # T1, T2 in deg C; Q1, Q2 in percent
    inputs=lt.Box([0, 0], [100, 100]),
    limits=lt.Box([-np.inf, -np.inf], [70, 70]),
    lags=2,  # the heaters' own temperatures are not measured
)


def step(lab: Any, u: np.ndarray) -> tuple[list[float], list[float]]:
    """The input that was applied, and the reading one period later."""
    applied = [lab.Q1(u[0]), lab.Q2(u[1])]
    if isinstance(lab, tclab.TCLabModel):
        lab.update(lab.tlast + PERIOD)
    else:
        time.sleep(PERIOD)
    return applied, [lab.T1, lab.T2]


def least_squares_forecast(explorer: lt.Explorer, y: np.ndarray, u: np.ndarray) -> np.ndarray:
    """By a linear model with the same lags, fitted to the same transitions."""
    x, inputs, x_next = explorer.transitions
    whole = (x[1:] == x_next[:-1]).all(1)
    basis = np.c_[x[1:], x[:-1], inputs[1:], inputs[:-1], np.ones(len(whole))]
    weights = np.linalg.lstsq(basis[whole], x_next[1:][whole])[0]
    readings = list(y)
    for now in range(len(y) - 1, len(u)):
        readings.append(np.r_[readings[-1], readings[-2], u[now], u[now - 1], 1] @ weights)
    return np.array(readings[len(y) :])


def compare(explorer: lt.Explorer, lab: Any) -> None:
    """On new steps, which neither model has seen."""
    levels = np.random.default_rng(0).uniform(10, 80, (20, 2)).repeat(8, axis=0)
    y = np.array([[lab.T1, lab.T2], *(step(lab, u)[1] for u in levels)])
    model, ours, linear = explorer.model, [], []
    for first in range(0, len(y) - GIVEN - AHEAD, 10):
        given, truth = np.split(y[first : first + GIVEN + AHEAD], [GIVEN])
        u = levels[first : first + GIVEN + AHEAD - 1]
        state = model.state_after(given, u[: GIVEN - 1])
        ours.append(model.rollout(state, u[GIVEN - 1 :])[0][:, :2].numpy() - truth)
        linear.append(least_squares_forecast(explorer, given, u) - truth)
    errors = [np.sqrt(np.mean(np.square(misses))) for misses in (ours, linear)]
    print(f"{AHEAD}-step forecasts miss by {errors[0]:.2f} K (least squares: {errors[1]:.2f} K)")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=150)
    parser.add_argument("--folder", type=Path, default=Path("outputs/tclab"))
    parser.add_argument("--board", action="store_true", help="use the real one, in real time")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()

    if (options.folder / "steps.csv").exists():
        explorer = lt.Explorer.load(options.folder)
        explorer.reset()  # the board has cooled down meanwhile
    else:
        explorer = lt.Explorer(PROBLEM, "lookahead", options.seed, folder=options.folder)

    random.seed(options.seed)  # the simulator's noise
    lab = tclab.TCLab() if options.board else tclab.TCLabModel(synced=False)
    lab.tlast = 0.0  # or the simulator's time would start at the clock's
    # Leaving the block switches the heaters off, whatever went wrong.
    with lab, explorer:
        x = [lab.T1, lab.T2]
        for _ in range(options.steps):
            applied, x_next = step(lab, explorer.ask(x))
            explorer.tell(x, applied, x_next)
            x = x_next
        compare(explorer, lab)

    print(f"sensor noise in kelvin: {explorer.model.sensor_std.round(3)}")
    print(f"{len(explorer.model)} transitions are stored in {options.folder}")


if __name__ == "__main__":
    main()
