"""The example's run over each connection, beside the same run on the same tank in this process."""

import subprocess
import sys
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from devices import EXAMPLES, Device, is_available
from gateways.tank import FIRST, NOISE, Cell, rate
from measuring import median, parser_with_seeds, seeds_of, show
from scipy.stats import qmc

import local_torch as lt

CONFIG = yaml.safe_load((EXAMPLES / "opcua.yaml").read_text())
LEVEL, VALVE = CONFIG["system"]["outputs"]["level"], CONFIG["system"]["inputs"]["valve"]
KINDS = ["in process", "asyncua", "pymodbus", "simavr"]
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
            subprocess.run(
                [sys.executable, __file__, "--in-process", folder, str(seed)], check=True
            )
            levels = np.load(folder / "levels.npy")
        else:
            with Device(kind, Path(name)) as device:
                command = [sys.executable, "-m", "local_torch", *device.arguments, f"seed={seed}"]
                subprocess.run(
                    [*command, "plots=false", f"hydra.run.dir={folder}"],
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
        "crosses": bool(Tank.problem.outside_limits(levels[:, None]).any()),
    }


def in_process(folder: str, seed: str) -> None:
    settings = {key: CONFIG[key] for key in ["period", "deadline", "steps", "track"]}
    lt.run(tank := Tank(), "lookahead", seed=int(seed), folder=folder, **settings)
    np.save(Path(folder) / "levels.npy", tank.levels)


def main() -> None:
    parser = parser_with_seeds(__doc__)
    parser.set_defaults(seeds=10)
    seeds, rows = seeds_of(parser.parse_args()), []
    for kind in [kind for kind in KINDS if is_available(kind)]:
        with ThreadPoolExecutor(3) as pool:  # each run mostly waits
            runs = list(pool.map(one_run, [kind] * len(seeds), seeds))
        row: dict[str, Any] = {"server": kind}
        for key in ["model", "tracking"]:
            row[f"{key}_RMSE"] = median(run[key] for run in runs)
            row[f"{key}_ratio"] = row[f"{key}_RMSE"] / (rows[0] if rows else row)[f"{key}_RMSE"]
        rows.append(row | {"runs_that_cross": f"{sum(r['crosses'] for r in runs)} of {len(runs)}"})
        print(rows[-1], file=sys.stderr, flush=True)
    show("Medians", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    in_process(*sys.argv[2:]) if sys.argv[1:2] == ["--in-process"] else main()
