"""`Track` on classic process plants, beside a tuned PI and a linear MPC from the same data."""

import copy
import itertools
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
from process_task import Outcome, Tracking, performed
from processes import PROCESSES, CurrentLoop, Process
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


def contest(name: str, gains: np.ndarray, seed: int) -> dict[str, Outcome]:
    explorer, plant, x = kept(explored)(name, seed)
    u = explorer.transitions[1][-1]
    rivals = {"PI": PiLoops(plant, gains, u), "linear": LinearMpc(explorer)}
    return {
        who: performed(copy.deepcopy(plant), controller, x, u)
        for who, controller in (rivals | {"Track": Tracking(explorer)}).items()
    }


def has_false_alarm(plant: Process, outcome: Outcome) -> bool:
    """The only true one names the load of the last phase."""
    return any(
        phase < len(plant.setpoints) or not text.startswith("drift: A load")
        for phase, text in outcome.warned
    )


def compared(name: str, runs: list[dict[str, Outcome]]) -> Row:
    errors = {who: median(run[who].integral_error for run in runs) for who in runs[0]}
    moves = {who: median(run[who].move_at_rest for run in runs) for who in runs[0]}
    ours, plant = [run["Track"] for run in runs], process(name)
    return {
        "plant": name,
        "PI_error": errors["PI"],
        "Track_error": errors["Track"],
        "error_ratio": errors["Track"] / errors["linear"],
        "move_ratio": moves["Track"] / moves["linear"],
        "largest_offset": max(run.offset for run in ours),
        "false_alarms": share(has_false_alarm(plant, run) for run in ours),
        "steps_outside": sum(run.steps_outside for run in ours),
    }


@benchmark(seeds=4, thorough=10)
def process_control(seeds: range) -> list[Row]:
    """`Track` beside a tuned PI and a linear MPC; its offsets, false alarms and crossed limits."""
    names, ratios = some(PROCESSES), ["error_ratio", "move_ratio"]
    tuned = zip(names, on_all_cores(pi_gains, [(name,) for name in names]), strict=True)
    rows = [compared(name, for_seeds(contest, name, gains, seeds=seeds)) for name, gains in tuned]
    return [*rows, {"plant": "geometric mean"} | {k: gmean([r[k] for r in rows]) for k in ratios}]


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


@benchmark(seeds=1, thorough=1)
def track_step(seeds: range) -> list[Row]:
    """The milliseconds of a step of `Track`, beside CasADi's fastest solver on our model."""
    cases = list(itertools.product(some(PROCESSES), seeds))
    found = dict(zip(cases, on_all_cores(step_times, cases), strict=True))
    return [{"plant": n} | medians([found[n, seed] for seed in seeds]) for n in some(PROCESSES)]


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
    }


@benchmark(seeds=1, thorough=3)
def rates(seeds: range) -> list[Row]:
    """A current loop in real time, from no data, at 50 Hz to 1 kHz."""
    rows = []
    for rate in some([50, 100, 200, 1000]):
        runs = in_new_processes(at_rate, [(rate, seed) for seed in seeds], at_once=1)
        worst = {key: max(run[key] for run in runs) for key in list(runs[0])[:3]}
        rows.append({"Hz": rate} | medians(runs) | worst)
    return rows
