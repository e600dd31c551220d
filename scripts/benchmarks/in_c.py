"""The exported controller beside Python's `Track`, and beside one that CasADi generates."""

import copy
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import process_control
import unknown_order
from embedded import InC, exported, on_cortex_m4
from lagging import LAGGING
from measuring import Row, benchmark, driven, for_seeds, in_new_processes, kept, median, sized, some
from process_task import Tracking, performed
from processes import PROCESSES, Process

import local_torch as lt


def explored(name: str, seed: int) -> tuple[lt.Explorer, Process, np.ndarray]:
    if name in PROCESSES:
        explorer, plant, x = kept(process_control.explored)(name, seed)
        return explorer, plant, driven(explorer, plant, x, sized(0, 50))  # or it would be refused
    return kept(unknown_order.explored)(name, False, seed)[:3]


class TakingOver:
    """`Track` brings the plant to rest in the phase that is not scored, as the C code expects."""

    def __init__(self, explorer: lt.Explorer, folder: Path, steps: int) -> None:
        self.active: Any = Tracking(explorer)
        self._folder, self._left = folder, steps

    def aim(self, setpoint: np.ndarray) -> None:
        self.active.aim(setpoint)

    def ask(self, x: np.ndarray) -> np.ndarray:
        return self.active.ask(x)

    def tell(self, x: np.ndarray, u: np.ndarray, x_next: np.ndarray) -> None:
        self.active.tell(x, u, x_next)
        self._left -= 1
        if self._left == 0:
            self.active = InC(self._folder, x_next, u)


def contest(name: str, seed: int) -> Row:
    """Empty if the export is refused."""
    explorer, plant, x = explored(name, seed)
    u = explorer.transitions[1][-1]
    with tempfile.TemporaryDirectory() as scratch:
        try:
            folder = exported(explorer, Path(scratch))
        except subprocess.CalledProcessError:
            return {}
        own = TakingOver(copy.deepcopy(explorer), folder, plant.phase)
        ours = performed(copy.deepcopy(plant), own, x, u)
        board = on_cortex_m4(folder)
    theirs = performed(plant, Tracking(explorer), x, u)
    return board | {
        "ratio": ours.integral_error / theirs.integral_error,
        "crosses": ours.steps_outside > 0 == theirs.steps_outside,
        "faults": board["failures"] + np.count_nonzero(own.active.statuses),
    }


@benchmark(seeds=2, thorough=5)
def c_controller(seeds: range) -> list[Row]:
    """The error of the controller in C over `Track`'s, and its needs on a Cortex-M4F."""
    rows = []
    for name in some(dict.fromkeys([*PROCESSES, *LAGGING])):
        runs = [run for run in for_seeds(contest, name, seeds=seeds) if run]
        rows.append({"plant": name, "refused": len(seeds) - len(runs)})
        if runs:
            ratios, steps = [r["ratio"] for r in runs], np.hstack([r["steps"] for r in runs]) / 1e3
            rows[-1] |= {
                "error_ratio": f"{median(ratios):.2f} ({max(ratios):.2f})",
                "faults": sum(run["crosses"] + run["faults"] for run in runs),
                "k_instructions": f"{median(steps):.0f} ({steps.max():.0f})",
            } | {f"{key}_kB": max(run[key] for run in runs) / 1e3 for key in ["flash", "ram"]}
    return rows


def step_times(name: str, seed: int) -> Row:
    import casadi_baseline as rival

    explorer, plant, x = explored(name, seed)
    u, plant.phase = explorer.transitions[1][-1], sized(40, 3)
    generated = rival.CasadiMpc(
        explorer, rival.mean_of(rival.exported(explorer), False), "SQP, qrqp"
    )
    with tempfile.TemporaryDirectory() as scratch:
        generated.compile_into(Path(scratch), sized("-O2", "-O0"))
        controllers = [InC(exported(explorer, Path(scratch)), x, u), generated, Tracking(explorer)]
        ours, _, python = (performed(copy.deepcopy(plant), one, x, u) for one in controllers)
    seconds = map(median, [ours.seconds.ravel(), python.seconds.ravel(), generated.seconds])
    return dict(zip(["C", "Track", "CasADi's_C"], (1e6 * s for s in seconds), strict=True))


@benchmark(seeds=1, thorough=1)
def c_step(seeds: range) -> list[Row]:
    """The microseconds of a step in C, in Python, and in the C code that CasADi generates."""
    names = some(["inverse response", "pH"])  # which have two lags
    found = in_new_processes(step_times, [(name, seeds[0]) for name in names], at_once=1)
    return [{"plant": name} | row for name, row in zip(names, found, strict=True)]
