"""`Track` on classic process plants, beside a tuned PI and a linear MPC from the same data."""

import copy
import dataclasses
import itertools
import tempfile
import time
from typing import Any

import numpy as np
from baselines import LinearMpc, PiLoops, tuned_gains
from measuring import (
    Pace,
    Row,
    benchmark,
    driven,
    for_seeds,
    in_new_processes,
    kept,
    median,
    medians,
    on_all_cores,
    share,
    sized,
    some,
)
from narx import Narx
from process_task import Outcome, Tracking, performed
from processes import PROCESSES, CurrentLoop, Process, Room
from scipy.stats import gmean
from simulation import count_outside

import local_torch as lt

EXPLORED = sized(120, 20)
TIMED_PHASE = sized(25, 3)  # steps, since a slow controller would take minutes over the whole task
Explored = tuple[lt.Explorer, Process, np.ndarray]


def process(name: str) -> Process:
    plant = PROCESSES[name]()
    plant.phase = sized(plant.phase, 6)
    return plant


def explored(name: str, seed: int) -> Explored:
    plant = process(name)
    explorer = lt.Explorer(plant.problem, "lookahead", seed)
    x = driven(explorer, plant, plant.start(seed), EXPLORED)
    explorer.model  # noqa: B018
    return explorer, plant, x


def pi_gains(name: str) -> np.ndarray:
    """For the least integral absolute error on the task, plus a tenth of the input's travel."""

    def cost(plant: Process, controller: Any) -> float:
        middle = plant.problem.region.centre[plant.problem.output_dim :]
        with np.errstate(all="ignore"):
            outcome = performed(plant, controller, plant.start(10**6), middle)
        return float(np.abs(outcome.errors).sum() + 0.1 * np.abs(outcome.moves).sum())

    return tuned_gains(process(name), cost)


def contest(name: str, gains: np.ndarray, seed: int) -> tuple[dict[str, Outcome], float]:
    """Each controller's outcome, and the gain of the first input that `Track` is left with."""
    explorer, plant, x = kept(explored)(name, seed)
    u = explorer.transitions[1][-1]
    rivals = {"PI": PiLoops(plant, gains, u), "linear": LinearMpc(explorer)}
    outcomes = {
        who: performed(copy.deepcopy(plant), controller, x, u)
        for who, controller in (rivals | {"Track": Tracking(explorer)}).items()
    }
    point = Narx(plant.problem).transitions(explorer)[0][-1]
    slopes = explorer.model.linearize(point[: -len(u)], u)[1]
    return outcomes, slopes[0, 0].item()


def is_true_alarm(plant: Process, phase: int, text: str) -> bool:
    return phase == len(plant.setpoints) and text.startswith("drift: A load")


def contests(seeds: range) -> dict[str, list[tuple[dict[str, Outcome], float]]]:
    names = some(PROCESSES)
    tuned = zip(names, on_all_cores(pi_gains, [(name,) for name in names]), strict=True)
    return {name: for_seeds(contest, name, gains, seeds=seeds) for name, gains in tuned}


@benchmark(seeds=10)
def process_control(seeds: range) -> list[Row]:
    """The error and the input moves of `Track`, a tuned PI and a linear MPC."""
    rows, ratios = [], ["error_ratio", "move_ratio"]
    for name, runs in contests(seeds).items():
        rows.append(row := {"plant": name})
        for kind, figure in [("error", "integral_error"), ("move", "move_at_rest")]:
            for who in runs[0][0]:
                row[f"{who}_{kind}"] = median(getattr(run[who], figure) for run, _ in runs)
            row[f"{kind}_ratio"] = row[f"Track_{kind}"] / row[f"linear_{kind}"]
    return [*rows, {"plant": "geometric mean"} | {k: gmean([r[k] for r in rows]) for k in ratios}]


@benchmark(seeds=10)
def track_conduct(seeds: range) -> list[Row]:
    """The offsets, false alarms and crossed limits of `Track` in the same runs."""
    rows = []
    for name, runs in contests(seeds).items():
        ours, plant = [run["Track"] for run, _ in runs], process(name)
        alarms = [[w for w in run.warned if not is_true_alarm(plant, *w)] for run in ours]
        rows.append(
            {"plant": name, "largest_offset": max(run.offset for run in ours)}
            | {"false_alarms": share(alarms), "steps_outside": sum(r.steps_outside for r in ours)}
        )
        if name == "integrator":
            rows[-1]["gain_off_%"] = 100 * max(abs(gain / 0.05 - 1) for _, gain in runs)
    return rows


def step_times(name: str, seed: int) -> Row:
    from casadi_baseline import SOLVERS, CasadiMpc, exported, mean_of

    explorer, plant, x = kept(explored)(name, seed)
    plant.phase = TIMED_PHASE

    def timed(controller: Any) -> float:
        outcome = performed(copy.deepcopy(plant), controller, x, explorer.transitions[1][-1])
        return 1000 * median(outcome.seconds.ravel()) if outcome.offset < sized(1, 99) else np.inf

    mean = mean_of(model := exported(explorer), is_compiled=False)
    times = {solver: timed(CasadiMpc(explorer, mean, solver)) for solver in SOLVERS}
    mean, best = mean_of(model, True), min(times, key=times.__getitem__)
    row = {"Track": timed(Tracking(copy.deepcopy(explorer))), "CasADi": times[best]}
    return row | {"CasADi,_compiled": timed(CasadiMpc(explorer, mean, best))}


@benchmark(seeds=1)
def track_step(seeds: range) -> list[Row]:
    """The milliseconds of a step of `Track`, beside CasADi's fastest solver on our model."""
    cases = list(itertools.product(some(PROCESSES), seeds))
    found = dict(zip(cases, on_all_cores(step_times, cases), strict=True))
    return [{"plant": n} | medians([found[n, seed] for seed in seeds]) for n in some(PROCESSES)]


def held(name: str, is_stored: bool, seed: int) -> Row:
    """A copy that has only begun takes turns with it, so that the machine's drift cancels."""
    loops, seconds, steps = [], np.zeros(2), sized(100, 2)
    with tempfile.TemporaryDirectory() as folder:
        for before in [steps, sized(9000, 3)]:
            explorer, plant, x = kept(explored)(name, seed)
            explorer.switch(lt.Track(plant.setpoints[1]))
            if is_stored:
                explorer.record_to(f"{folder}/{before}")
            loops.append([explorer, plant, driven(explorer, plant, x, before)])
        for turn in [0, 1] * 10:
            began = time.process_time()
            loops[turn][2] = driven(*loops[turn], steps)  # type: ignore[call-arg]
            seconds[turn] += time.process_time() - began
        rows = len(explorer.model.gps[0].train_targets)
        for explorer, *_ in loops:
            explorer.close()
    first, last = 100 * seconds / steps
    return {"first_ms": first, "last_ms": last, "rows_in_the_GP": rows}


@benchmark(seeds=1)
def long_hold(seeds: range) -> list[Row]:
    """The time per step over the first and the last 1,000 of 10,000 at one setpoint."""
    cases = some(itertools.product(["lag", "quadruple tank"], [True, False], seeds))
    return [
        {"plant": name, "with_a_folder": "yes" if is_stored else "no"} | row
        for (name, is_stored, _), row in zip(cases, on_all_cores(held, cases), strict=True)
    ]


def heated(min_hold: int, seed: int) -> tuple[int, float]:
    """The switches and the mean miss over ten hours at 21 degrees, after a day of exploring."""
    plant = Room()
    plant.phase = sized(plant.phase, 4)
    problem = dataclasses.replace(plant.problem, min_hold={0: min_hold})
    explorer = lt.Explorer(problem, "lookahead", seed)
    x = driven(explorer, plant, plant.start(seed), sized(288, 12))
    explorer.switch(lt.Track(21))
    driven(explorer, plant, x, sized(24, 0) + plant.phase)
    _, u, air = (rows[-plant.phase :, 0] for rows in explorer.transitions)
    return np.count_nonzero(np.diff(u)), float(np.abs(air - 21).mean())


@benchmark(seeds=4)
def min_hold(seeds: range) -> list[Row]:
    """An on/off heater that holds a room, with a shortest time on and off."""
    rows = []
    for steps in some([3, 1, 6]):
        switches, misses = zip(*for_seeds(heated, steps, seeds=seeds), strict=True)
        rows.append({"min_hold": steps, "switches": median(switches), "miss_K": median(misses)})
    return sorted(rows, key=lambda row: row["min_hold"])


class Paced(Tracking):
    def __init__(self, explorer: lt.Explorer, period: float) -> None:
        super().__init__(explorer)
        self.pace, self.tell = Pace(period), self._tell

    def _tell(self, x: np.ndarray, u: np.ndarray, x_next: np.ndarray) -> None:
        self.pace.wait()
        self.explorer.tell(x, u, x_next)


def at_rate(rate: int, seed: int) -> Row:
    """The current loop in real time: exploring, a look at the model, and its task."""
    plant, steps = CurrentLoop(), sized(400, 30)
    plant.phase = sized(plant.phase, 6)
    with lt.Explorer(plant.problem, "lookahead", seed, deadline=0.6 / rate) as explorer:
        paced, x = Paced(explorer, 1 / rate), plant.start(seed)
        outside = 0
        for _ in range(steps):
            u = paced.ask(x)
            paced.tell(x, u, x := plant.step(u))
            outside += count_outside(plant.problem, plant.truth)
        explorer.model  # noqa: B018
        outcome = performed(plant, paced, x, u)
    far = np.abs(outcome.errors[1:-1, :, 0]) > 0.05
    return {
        "steps_to_follow": max(np.flatnonzero(phase).max(initial=-1) + 1 for phase in far),
        "offset": outcome.offset,
        "steps_outside": outside + outcome.steps_outside,
        "rate_kept_Hz": 1 / outcome.seconds.mean(),
        "overruns_%": 100 * paced.pace.overruns / len(explorer.sources),
        "planned_%": 100 * explorer.sources[steps:].count("asked") / outcome.seconds.size,
    }


@benchmark(seeds=3)
def rates(seeds: range) -> list[Row]:
    """A current loop in real time, from no data, at 50 Hz to 1 kHz."""
    rows = []
    for rate in some([50, 100, 200, 1000]):
        runs = in_new_processes(at_rate, [(rate, seed) for seed in seeds], at_once=1)
        worst = {key: max(run[key] for run in runs) for key in list(runs[0])[:3]}
        rows.append({"Hz": rate} | medians(runs) | worst)
    return rows
