"""Plants that we did not write, run in their own episodes and scored by setting their state.

Needs the extra `benchmarks`.
"""

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from measuring import Row, benchmark, for_seeds, median, sized, some
from scoring import Scorer

import local_torch as lt

STRATEGIES = ["lookahead", "local", "entropy", "random"]
STEPS, SCORED = sized((150, 300), (7, 5))


def set_classic(env: Any, x: np.ndarray) -> None:
    env.state = x.copy()


def set_joints(env: Any, x: np.ndarray) -> None:
    positions, speeds = env.data.qpos.copy(), env.data.qvel.copy()
    positions[: len(x) // 2], speeds[: len(x) // 2] = np.split(x, 2)
    env.set_state(positions, speeds)


def set_currents(env: Any, x: np.ndarray) -> None:
    system = env.physical_system.unwrapped
    speed, *_, angle = system._ode_solver.y
    system._ode_solver.set_initial_value(np.r_[speed, x * system.limits[5:7], angle], system._t)


def motor() -> Any:
    """At a constant speed, with its voltages in rotor coordinates. It trips on overcurrent."""
    import gym_electric_motor as gem
    from gym_electric_motor.physical_system_wrappers import DqToAbcActionProcessor

    wrappers = [DqToAbcActionProcessor.make("PMSM")]
    return gem.make("Cont-CC-PMSM-v0", visualization=(), physical_system_wrappers=wrappers)


@dataclass(frozen=True)
class Case:
    env: Any
    set_state: Callable[[Any, np.ndarray], None]
    high: list[float]
    observations: Any = None
    low: list[float] | None = None

    def plant(self) -> tuple[Any, Any]:
        import gymnasium

        region = lt.Box(self.low or np.negative(self.high), self.high)
        env = self.env() if callable(self.env) else gymnasium.make(self.env)
        return lt.system("gymnasium", id=env, region=region, observations=self.observations), env

    def scorer(self, seed: int) -> Scorer:
        (plant, env), truth = self.plant(), []
        region = plant.problem.region
        points = region.at(np.random.default_rng([seed, *b"score"]).random((SCORED, len(region))))
        parts = np.split(points, [plant.problem.output_dim], axis=1)
        for x, u in zip(*parts, strict=True):
            plant.start(0)
            self.set_state(env.unwrapped, x)
            truth.append(plant.step(u))
        return Scorer(*parts, np.array(truth))


CASES = {
    "Pendulum": Case("Pendulum-v1", set_classic, [np.pi, 6, 2], [[0, 1], 2]),
    "MountainCar": Case("MountainCarContinuous-v0", set_classic, [0, 0.04, 1], low=[-1, -0.04, -1]),
    "InvertedPendulum": Case("InvertedPendulum-v5", set_joints, [0.5, 0.15, 1, 1.5, 1]),
    "InvertedDoublePendulum": Case(
        "InvertedDoublePendulum-v5",
        set_joints,
        [0.5, 0.2, 0.2, 1, 2, 2, 0.3],
        [0, [3, 1], [4, 2], 5, 6, 7],
    ),
    "Reacher": Case("Reacher-v5", set_joints, [np.pi, 2, 8, 8, 0.5, 0.5], [[0, 2], [1, 3], 6, 7]),
    "PMSM": Case(motor, set_currents, [0.4, 0.4, 0.5, 0.5], [5, 6]),
}


def one_run(name: str, strategy: str, seed: int) -> tuple[float, float, float]:
    result = lt.run(CASES[name].plant()[0], strategy, seed=seed, steps=STEPS, score_every=STEPS)
    scorer, model = CASES[name].scorer(seed), result.explorer.model
    rmse = scorer.rmse(model)
    return rmse, result.estimated_error / rmse, scorer.coverage(model)


@benchmark(seeds=4, thorough=10)
def outside_plants(seeds: range) -> list[Row]:
    """Six simulators that we did not write, under four strategies."""
    importlib.import_module("mujoco")  # Gymnasium would hide that it is missing
    rows = []
    for name in CASES:
        runs = {s: for_seeds(one_run, name, s, seeds=seeds) for s in some(STRATEGIES)}
        row = {"plant": name} | {s: median(run[0] for run in found) for s, found in runs.items()}
        _, estimates, coverage = np.transpose(runs["lookahead"])
        row["estimate/RMSE"] = median(estimates)
        rows.append(row | {"coverage": median(coverage)})
    return rows
