"""A ball on a beam, explored beside the PID that holds it, and then tracked."""

import copy
from typing import Any

import numpy as np
from measuring import (
    Row,
    benchmark,
    for_seeds,
    median,
    share,
    sized,
    some,
)
from processes import Process
from simulation import runge_kutta

import local_torch as lt

PID = {"kp": 7, "ti": 30, "td": 9}
EXPLORED, EARLY, PHASE = sized((150, 75, 60), (20, 10, 3))  # steps
UNSEEN = 3000  # crossings in lower seeds shaped the safety filter
SETPOINTS = (0.1, -0.1, 0.0)


class BallAndBeam(Process):
    """Only the position is measured, every 0.1 s. The input is the angle that a servo follows."""

    problem = lt.Problem(
        lt.Box([-0.15, -0.5], [0.15, 0.5]),
        lt.Box([-1], [1]),
        limits=lt.Box([-0.2], [0.2]),
        lags=3,
        delay=0,
    )
    sensor_std, rest = 0.001, [0.0, 0.0, 0.0]

    def following(self, state: np.ndarray, u: np.ndarray) -> np.ndarray:
        def rate(x: np.ndarray, _: np.ndarray) -> np.ndarray:
            return np.array([x[1], 0.418 * np.sin(x[2]), (u[0] - x[2]) / 0.08])

        for _ in range(4):
            state = runge_kutta(rate, state, u, 0.025)
        return state


def positions_under(explorer: lt.Explorer, plant: Process, x: Any, steps: int) -> tuple[Any, list]:
    positions = []
    for _ in range(steps):
        u = explorer.ask(x)
        explorer.tell(x, u, x := plant.step(u))
        positions.append(plant.truth[0])
    return x, positions


def error_of_pid(plant: Process, x: np.ndarray) -> float:
    """Its integrator stops while the input saturates."""
    state, total = lt.PID(**PID).initial_state, 0.0
    for setpoint in np.repeat(SETPOINTS, PHASE):
        following, u = lt.PID(**PID, setpoint=setpoint).step(state, x)
        following[0] = state[0] if abs(u[0]) > 1 else following[0]
        state, x = following, plant.step(u.clip(-1, 1))
        total += abs(plant.truth[0] - setpoint)
    return total


def one_run(seed: int) -> dict[str, Any]:
    plant = BallAndBeam()
    explorer = lt.Explorer(plant.problem, "lookahead", seed, fallback=lt.PID(**PID))
    x, visited = positions_under(explorer, plant, plant.start(seed), EXPLORED)
    row = {"planned": explorer.sources.count("asked"), "Track": 0.0}
    explorer.switch(lt.Track(0.0))  # both controllers then start from rest
    x, positions = positions_under(explorer, plant, x, 40)
    visited, row["PID"] = visited + positions, error_of_pid(copy.deepcopy(plant), x)
    for setpoint in SETPOINTS:
        explorer.switch(lt.Track(setpoint))
        x, positions = positions_under(explorer, plant, x, PHASE)
        visited, row["Track"] = (
            visited + positions,
            row["Track"] + np.abs(np.subtract(positions, setpoint)).sum(),
        )
    row["furthest"] = np.abs(visited).max()
    return row


@benchmark(seeds=6, thorough=20)
def beside_a_pid(seeds: range) -> list[Row]:
    """A ball on a beam, explored beside its PID and then tracked."""
    figures = [
        {"steps_planned": run["planned"], "furthest_m": run["furthest"]}
        | {"Track/PID": run["Track"] / run["PID"]}
        for run in for_seeds(one_run, seeds=seeds)
    ]
    return [
        {"": name} | {key: pick([run[key] for run in figures]) for key in figures[0]}
        for name, pick in [("least", min), ("median", median), ("most", max)]
    ]


def furthest_early(is_noise_given: bool, seed: int) -> float:
    plant, seed = BallAndBeam(), UNSEEN + seed
    noise = plant.sensor_std if is_noise_given else "auto"
    explorer = lt.Explorer(
        plant.problem, "lookahead", seed, fallback=lt.PID(**PID), sensor_std=noise
    )
    _, positions = positions_under(explorer, plant, plant.start(seed), EARLY)
    return np.abs(positions).max()


@benchmark(seeds=50, thorough=170)
def early_crossings(seeds: range) -> list[Row]:
    """How often the ball passes a limit while the model is young."""
    rows, limit = [], BallAndBeam.problem.limits.high[0]
    for is_noise_given in some([False, True]):
        furthest = for_seeds(furthest_early, is_noise_given, seeds=seeds)
        rows.append(
            {
                "sensor_noise": "given" if is_noise_given else "learnt",
                "runs_that_cross": share(distance > limit for distance in furthest),
                "median_furthest_m": median(furthest),
                "furthest_m": max(furthest),
            }
        )
    return rows
