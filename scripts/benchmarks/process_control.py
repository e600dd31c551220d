"""`Track` on classic process plants, beside a tuned PI and a linear MPC from the same data."""

import copy
import dataclasses
import itertools
import os
import pickle
import subprocess
import sys
import tempfile
import time
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import process_task
from baselines import LinearMpc, PiLoops, tuned_gains
from measuring import ROOT, checkout_of, median, on_all_cores, parser_with_seeds, seeds_of, show
from process_task import EXPLORED, Outcome, Tracking, performed
from processes import PROCESSES, CurrentLoop, Process, Room
from scipy.stats import gmean

import local_torch as lt
from local_torch.numerics.threads import single_thread
from local_torch.reporting.tables import Row
from local_torch.systems.pacing import Clock

TIMED_PHASE = 25  # steps, since a slow controller would take minutes over the whole task
NO_OFFSET = 0.02  # half widths of the region
Explored = tuple[lt.Explorer, Process, np.ndarray]


def driven(explorer: lt.Explorer, plant: Process, x: np.ndarray, steps: int) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):
        for _ in range(steps):
            u = explorer.ask(x, plant.disturbance() if isinstance(plant, Room) else None)
            explorer.tell(x, u, x := plant.step(u))
    return x


def explored(name: str, seed: int) -> Explored:
    plant = PROCESSES[name]()
    explorer = lt.Explorer(plant.problem, "lookahead", seed)
    x = driven(explorer, plant, plant.start(seed), EXPLORED)
    with warnings.catch_warnings(action="ignore"):
        explorer.model  # noqa: B018
    return explorer, plant, x


def all_explored(seeds: range) -> dict[tuple[str, int], Explored]:
    cases = list(itertools.product(PROCESSES, seeds))
    return dict(zip(cases, on_all_cores(explored, cases), strict=True))


def pi_gains(name: str) -> np.ndarray:
    """For the least integral absolute error on the task, plus a tenth of the input's travel."""

    def cost(plant: Process, controller: Any) -> float:
        middle = plant.problem.region.centre[plant.problem.output_dim :]
        with np.errstate(all="ignore"):
            outcome = performed(plant, controller, plant.start(10**6), middle)
        return float(np.abs(outcome.errors).sum() + 0.1 * np.abs(outcome.moves).sum())

    return tuned_gains(PROCESSES[name](), cost)


def contest(start: Explored, gains: np.ndarray) -> tuple[dict[str, Outcome], float]:
    """Each controller's outcome, and the gain of the first input that `Track` is left with."""
    explorer, plant, x = start
    u = explorer.transitions[1][-1]
    with single_thread(), warnings.catch_warnings(action="ignore"):
        rivals = {"PI": PiLoops(plant, gains, u), "linear": LinearMpc(explorer)}
        outcomes = {
            name: performed(copy.deepcopy(plant), controller, x, u)
            for name, controller in (rivals | {"Track": Tracking(explorer)}).items()
        }
        point = explorer.model.data.points[-1]
        slopes = explorer.model.linearize(point[: -len(u)], u)[1]
    return outcomes, slopes[0, 0].item()


def is_true_alarm(plant: Process, phase: int, text: str) -> bool:
    return phase == len(plant.setpoints) and text.startswith("drift: A load")


def compare(seeds: range, _: str) -> None:
    starts = all_explored(seeds)
    gains = dict(zip(PROCESSES, on_all_cores(pi_gains, [(n,) for n in PROCESSES]), strict=True))
    cases = [(start, gains[name]) for (name, _), start in starts.items()]
    found = dict(zip(starts, on_all_cores(contest, cases), strict=True))
    errors, conduct = [], []
    for name, plant in PROCESSES.items():
        runs = [found[name, seed][0] for seed in seeds]
        error, move = (
            {who: median(getattr(run[who], figure) for run in runs) for who in runs[0]}
            for figure in ["integral_error", "move_at_rest"]
        )
        errors.append(
            {"plant": name, **error, "Track/linear": error["Track"] / error["linear"]}
            | {f"{who}_move": size for who, size in move.items()}
            | {"move/linear": move["Track"] / move["linear"]}
        )
        ours = [run["Track"] for run in runs]
        alarms = [[w for w in run.warned if not is_true_alarm(plant(), *w)] for run in ours]
        for seed, texts in zip(seeds, alarms, strict=True):
            if texts:
                print(name, f"seed {seed}", texts, file=sys.stderr)
        conduct.append(
            {
                "plant": name,
                "no_offset": f"{sum(run.offset < NO_OFFSET for run in ours)} of {len(ours)}",
                "largest_offset": max(run.offset for run in ours),
                "false_alarm": f"{sum(map(bool, alarms))} of {len(ours)}",
                "steps_outside": sum(run.steps_outside for run in ours),
            }
        )
    means = {key: gmean([row[key] for row in errors]) for key in ["Track/linear", "move/linear"]}
    show("Integral error, and move at rest", [*errors, {"plant": "geometric mean"} | means])
    show("Conduct", conduct)
    misses = [abs(found["integrator", seed][1] / 0.05 - 1) for seed in seeds]
    print(f"\nThe integrator's gain after the load is off by at most {max(misses):.1%}")


def in_tree(tree: Path, start: Explored, phase: int | None) -> tuple[float, float]:
    """The median seconds per step and the integral absolute error, with that tree's package."""
    explorer, plant, x = start
    command = [
        sys.executable,
        process_task.__file__,
        str(tree),
    ]
    task = pickle.dumps((plant, x, explorer.transitions, phase or plant.phase))
    environment = os.environ | {"PYTHONPATH": str(tree)}
    seconds, error = subprocess.check_output(command, input=task, cwd=tree, env=environment).split()
    return float(seconds), float(error)


def speed(seeds: range, commit: str) -> None:
    starts, rows = all_explored(seeds), []
    with checkout_of(commit) as other:
        for name in PROCESSES:
            pairs = [
                {t: in_tree(t, starts[name, seed], TIMED_PHASE)[0] for t in trees}
                for seed, trees in zip(seeds, itertools.cycle([(ROOT, other), (other, ROOT)]))
            ]
            rows.append(
                {"plant": name, "then_ms": 1000 * median(pair[other] for pair in pairs)}
                | {"now_ms": 1000 * median(pair[ROOT] for pair in pairs)}
                | {"times_faster": median(pair[other] / pair[ROOT] for pair in pairs)}
            )
            print(rows[-1], file=sys.stderr, flush=True)
    show(f"The median step against {commit}, {len(seeds)} alternating pairs", rows)


def ph(seeds: range, commit: str) -> None:
    starts = on_all_cores(explored, [("pH", seed) for seed in seeds])
    with checkout_of(commit) as other:
        now, then = (
            median(error for _, error in on_all_cores(in_tree, [(tree, s, None) for s in starts]))
            for tree in [ROOT, other]
        )
    show("Integral absolute error on pH", [{"now": now, commit: then, "ratio": now / then}])


def against_casadi(seeds: range, _: str) -> None:
    from casadi_baseline import SOLVERS, CasadiMpc, mean_of

    def timed(controller: Any, start: Explored) -> float:
        explorer, plant, x = copy.deepcopy(start)
        plant.phase = TIMED_PHASE
        with single_thread():
            outcome = performed(plant, controller, x, explorer.transitions[1][-1])
        return 1000 * median(outcome.seconds.ravel()) if outcome.offset < 1 else np.inf

    rows = []
    for (name, _seed), start in all_explored(seeds[:1]).items():
        with warnings.catch_warnings(action="ignore"):
            explorer = start[0]
            row = {"plant": name, "Track": timed(Tracking(copy.deepcopy(explorer)), start)}
            mean = mean_of(explorer.model, is_compiled=False)
            times = {solver: timed(CasadiMpc(explorer, mean, solver), start) for solver in SOLVERS}
            mean, best = mean_of(explorer.model, True), min(times, key=times.__getitem__)
            times["best,_compiled"] = timed(CasadiMpc(explorer, mean, best), start)
        rows.append(row | times)
        print(rows[-1], file=sys.stderr, flush=True)
    show("Milliseconds per step, medians", rows)


def hold(seeds: range, _: str) -> None:
    """10,000 steps at one setpoint, with and without a folder."""
    rows = []
    for name, is_stored in itertools.product(["lag", "quadruple tank"], [False, True]):
        explorer, plant, x = on_all_cores(explored, [(name, seeds[0])])[0]
        explorer.switch(lt.Track(plant.setpoints[1]))
        with tempfile.TemporaryDirectory() as folder, explorer:
            if is_stored:
                explorer.record_to(folder)
            x, seconds = driven(explorer, plant, x, 100), []
            for _tenth in range(10):
                began = time.process_time()
                x = driven(explorer, plant, x, 1000)
                seconds.append(time.process_time() - began)
            with warnings.catch_warnings(action="ignore"):
                learnt = explorer.model.learnt.trusted.usable
        rows.append(
            {"plant": name, "folder": is_stored, "first_ms": seconds[0], "last_ms": seconds[-1]}
            | {"exploring_rows_kept": f"{learnt[:EXPLORED].sum()} of {EXPLORED}"}
            | {"rows_added": int(learnt[EXPLORED:].sum())}
        )
    show("Processor time per step, over the first and the last 1,000 of 10,000", rows)


def heated(min_hold: int, seed: int) -> tuple[int, float]:
    """The switches and the mean miss over ten hours at 21 degrees, after a day of exploring."""
    plant = Room()
    problem = dataclasses.replace(plant.problem, min_hold={0: min_hold})
    explorer = lt.Explorer(problem, "lookahead", seed)
    x = driven(explorer, plant, plant.start(seed), 288)
    explorer.switch(lt.Track(21))
    driven(explorer, plant, x, 24 + plant.phase)
    _, u, air = (rows[-plant.phase :, 0] for rows in explorer.transitions)
    return np.count_nonzero(np.diff(u)), float(np.abs(air - 21).mean())


def room(seeds: range, _: str) -> None:
    rows = []
    for min_hold in [1, 3, 6]:
        switches, misses = zip(*on_all_cores(heated, [(min_hold, s) for s in seeds]), strict=True)
        rows.append({"min_hold": min_hold, "switches": median(switches), "miss_K": median(misses)})
    show("The room, medians", rows)


class Paced(Tracking):
    def __init__(self, explorer: lt.Explorer, period: float) -> None:
        super().__init__(explorer)
        self.clock, self.tell = Clock(period), self._tell

    def _tell(self, x: np.ndarray, u: np.ndarray, x_next: np.ndarray) -> None:
        self.clock.within_step()
        self.explorer.tell(x, u, x_next)


def at_rate(rate: int, seed: int) -> Row:
    """The current loop in real time: 400 steps of exploring, a look at the model, and its task."""
    plant = CurrentLoop()
    with lt.Explorer(plant.problem, "lookahead", seed, deadline=0.6 / rate) as explorer:
        paced, x = Paced(explorer, 1 / rate), plant.start(seed)
        outside = 0
        with warnings.catch_warnings(action="ignore"):
            for _ in range(400):
                u = paced.ask(x)
                paced.tell(x, u, x := plant.step(u))
                outside += bool(plant.problem.outside_limits(plant.truth).any())
            explorer.model  # noqa: B018
        outcome = performed(plant, paced, x, u)
    far = np.abs(outcome.errors[1:-1, :, 0]) > 0.05
    return {
        "steps_to_follow": max(np.flatnonzero(phase).max(initial=-1) + 1 for phase in far),
        "offset": outcome.offset,
        "outside": outside + outcome.steps_outside,
        "rate_kept_Hz": 1 / outcome.seconds.mean(),
        "overruns_%": 100 * paced.clock.overruns / len(explorer.sources),
        "planned_%": 100 * Counter(explorer.sources[400:])["asked"] / outcome.seconds.size,
    }


def rates(seeds: range, _: str) -> None:
    rows = []
    for rate in [50, 100, 200, 1000]:
        runs = [at_rate(rate, seed) for seed in seeds]
        row = {key: median(run[key] for run in runs) for key in runs[0]}
        worst = {f"worst_{key}": max(run[key] for run in runs) for key in list(row)[:3]}
        rows.append({"Hz": rate} | row | worst)
    show("The current loop under a deadline of 0.6 periods, medians", rows)


BENCHMARKS = {"compare": compare, "speed": speed, "ph": ph, "casadi": against_casadi}
BENCHMARKS |= {"hold": hold, "room": room, "rates": rates}

if __name__ == "__main__":
    parser = parser_with_seeds(__doc__)
    parser.set_defaults(seeds=10)
    parser.add_argument("benchmarks", nargs="+", choices=BENCHMARKS)
    parser.add_argument("--commit", default="6e21c29", help="for speed and ph")
    options = parser.parse_args()
    for chosen in options.benchmarks:
        BENCHMARKS[chosen](seeds_of(options), options.commit)
