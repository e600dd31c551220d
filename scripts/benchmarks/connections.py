"""The example's run over each connection, beside the same run on the same tank in this process."""

import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from devices import EXAMPLES, Device, is_available
from gateways.tank import FIRST, NOISE, Cell, rate
from measuring import (
    Row,
    Unavailable,
    benchmark,
    for_seeds,
    median,
    share,
    sized,
)
from scipy.stats import qmc
from simulation import count_outside

import local_torch as lt

CONFIG = yaml.safe_load((EXAMPLES / "opcua.yaml").read_text())
CONFIG |= sized({}, {"steps": 8, "track": CONFIG["track"] | {"steps": 2}})
LEVEL, VALVE = CONFIG["system"]["outputs"]["level"], CONFIG["system"]["inputs"]["valve"]
KINDS = {
    "in process": "in process",
    "OPC UA": "asyncua",
    "Modbus TCP": "pymodbus",
    "serial, under simavr": "simavr",
}
HELD = 25  # steps


def following(level: float, valve: float) -> float:
    for _ in range(100):
        level += CONFIG["period"] / 100 * rate(level, valve)
    return level


class Tank(lt.Plant):
    problem = lt.Problem(
        lt.Box(*np.transpose([LEVEL["region"], VALVE["limits"]])),
        lt.Box(*np.transpose([VALVE["limits"]])),
        limits=lt.Box(*np.transpose([LEVEL["limits"]])),
        lags=1,
        delay=0,
    )

    def start(self, seed: int) -> list[float]:
        self.levels, self._rng = [FIRST], np.random.default_rng(seed)
        return [FIRST + self._rng.normal(0, NOISE)]

    def step(self, u: np.ndarray) -> list[float]:
        self.wait_for_tick()
        self.levels.append(following(self.levels[-1], u[0]))
        return [self.levels[-1] + self._rng.normal(0, NOISE)]


def one_run(kind: str, seed: int) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name) / "run"
        if kind == "in process":
            settings = {key: CONFIG[key] for key in ["period", "steps", "track"]}
            settings["deadline"] = CONFIG["period"] / 10  # as a connected plant gets
            lt.run(tank := Tank(), "lookahead", seed=seed, folder=folder, **settings)
            levels = np.array(tank.levels)
        else:
            with Device(kind, Path(name)) as device:
                command = [sys.executable, "-m", "local_torch", *device.arguments, f"seed={seed}"]
                lengths = f"steps={CONFIG['steps']}", f"track.steps={CONFIG['track']['steps']}"
                subprocess.run(
                    [*command, *lengths, "plots=false", f"hydra.run.dir={folder}"],
                    check=True,
                    stdout=sys.stderr,
                )
                levels = device.cells[[Cell.LOWEST, Cell.HIGHEST]]
        explorer = lt.Explorer.load(folder / "explorer.ckpt")
    points = Tank.problem.region.at(qmc.Halton(2, rng=0).random(200))
    means = explorer.model.predict(points[:, :1], points[:, 1:])[0].numpy()[:, 0]
    misses = explorer.transitions[2][-HELD:, 0] - CONFIG["track"]["setpoint"][0]
    return {
        "model": np.sqrt(np.mean((means - [following(*point) for point in points]) ** 2)),
        "tracking": np.sqrt(np.nanmean(misses**2)),
        "crosses": count_outside(Tank.problem, levels[:, None]) > 0,
    }


@benchmark(seeds=2, thorough=6)
def connections(seeds: range) -> list[Row]:
    """The example's run over each kind of connection."""
    rows: list[Row] = []
    for label, kind in list(KINDS.items())[: sized(None, 2)]:
        if not is_available(kind):
            raise Unavailable(f"{kind} is not installed")
        runs, row = for_seeds(one_run, kind, seeds=seeds), {"server": label}
        for key in ["model", "tracking"]:
            row[f"{key}_RMSE"] = median(run[key] for run in runs)
        rows.append(row | {"runs_that_cross": share(run["crosses"] for run in runs)})
    return rows
