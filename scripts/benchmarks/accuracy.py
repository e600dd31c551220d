"""Accuracy of the default settings on the eight built-in systems, beside the teleport reference.

Runs are stored as sweeps, so the benchmark can be interrupted and run again. Those that it
shares with reproduce.sh are kept in that script's folder, and made only once.
"""

import argparse
import itertools
import subprocess
import sys
from pathlib import Path

import numpy as np
from measuring import ADDED_SYSTEMS, PAPER_SYSTEMS, median, show

import local_torch as lt
from local_torch.reporting.groups import group_runs
from local_torch.reporting.runs import StoredRun, find_runs
from local_torch.reporting.tables import Row, steps_to_reach

# Relative to the teleport reference's final RMSE.
REQUESTED_ERRORS = [10, 3, 1.5]
OWN = Path("outputs/accuracy")
DEFAULTS, ADDED = Path("outputs/reproduction/defaults"), OWN / "added"


def sweep(folder: Path, seeds: int, systems: list[str], *overrides: str) -> None:
    arguments = [f"system={','.join(systems)}", f"seed=range({seeds})", *overrides]
    command = [sys.executable, "-m", "local_torch", "-m", "plots=false", *arguments]
    subprocess.run([*command, f"hydra.sweep.dir={folder}"], check=True, stdout=sys.stderr)


def sweep_lookahead_and_teleport(seeds: int) -> None:
    sweep(DEFAULTS, seeds, PAPER_SYSTEMS, "strategy=lookahead,teleport")
    sweep(ADDED, seeds, ADDED_SYSTEMS, "strategy=lookahead,teleport")


def stored_lookahead(system: str, seed: int) -> lt.Explorer:
    job = f"seed-{seed}_strategy-lookahead_system-{system}"
    file = (DEFAULTS if system in PAPER_SYSTEMS else ADDED) / job / "explorer.ckpt"
    return lt.Explorer.load(file, lt.system(system).problem.prior)


def accuracy_row(system: str, runs: dict[str, list[StoredRun]]) -> Row:
    final = {name: median(run.error for run in group) for name, group in runs.items()}
    ours = runs["lookahead"]
    row = {
        "system": system,
        "lookahead": final["lookahead"],
        "worst/median": max(run.error for run in ours) / final["lookahead"],
        "teleport": final["teleport"],
        "lookahead/teleport": final["lookahead"] / final["teleport"],
        "local": final["local"],
        "coverage": median(run.summary["coverage"] for run in ours),
        "estimate/RMSE": median(run.summary["estimated_error"] / run.error for run in ours),
    }
    if "local, paper" in final:
        needed = median(steps_to_reach(run, final["local, paper"]) for run in ours)
        budget = ours[0].summary["steps"]
        row |= {"paper": final["local, paper"], "steps_to_paper": f"{needed:.0f} of {budget}"}
    return row


def stopping_row(system: str, runs: dict[str, list[StoredRun]]) -> Row:
    """The true RMSE over the requested one, at the step where `stop_at_error` would end a run."""
    reference, ratios = median(run.error for run in runs["teleport"]), []
    for run in runs["lookahead"]:
        for wanted in reference * np.array(REQUESTED_ERRORS):
            pairs = itertools.pairwise(run.scores[1:])
            stops = [b for a, b in pairs if max(a.estimated_error, b.estimated_error) <= wanted]
            ratios += [score.rmse / wanted for score in stops[:1] if score.rmse is not None]
    quantiles = np.percentile(ratios, [50, 90, 100]).tolist()
    names = ["median", "90th_percentile", "worst"]
    return {"system": system, "stops": len(ratios)} | dict(zip(names, quantiles, strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    seeds = parser.parse_args().seeds
    systems = PAPER_SYSTEMS + ADDED_SYSTEMS
    sweep_lookahead_and_teleport(seeds)
    sweep(OWN / "local", seeds, systems, "strategy=local")
    sweep(OWN / "paper", seeds, PAPER_SYSTEMS, "+experiment=paper", "strategy=local")
    runs: dict[str, dict[str, list[StoredRun]]] = {system: {} for system in systems}
    for group in group_runs(find_runs(DEFAULTS) + find_runs(OWN)):
        runs[group.system][group.name] = [run for run in group.ended if run.seed < seeds]
    show("Final RMSE, medians over seeds", [accuracy_row(*item) for item in runs.items()])
    show("True over requested error on stopping", [stopping_row(*item) for item in runs.items()])


if __name__ == "__main__":
    main()
