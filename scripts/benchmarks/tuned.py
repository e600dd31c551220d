"""Process models and PID gains, against the true plants."""

import numpy as np
from lagging import LAGGING
from measuring import Row, benchmark, for_seeds, kept, median, share, some
from processes import Process
from scipy.stats import gmean
from true_loops import Linear
from unknown_order import explored

import local_torch as lt

ROBUSTNESS = 1.6
# Per output and input: the time constant of the slowest mode, and the dead time.
TRUE_TIMES = {
    "oven": [(20, 6)],
    "exchanger": [(7, 4)],
    "pipe": [(3, 16)],
    "crane": [(1 / 0.3, 0)],
    "drum": [(5, 5)],
    "inverse response": [(10, 0)],
    "quadruple tank": [(10.3, 0), (10.3, 0), (15.2, 0), (15.2, 0)],
    "Wood-Berry": [(8.35, 0.5), (10.5, 1.5), (5.45, 3.5), (7.2, 1.5)],
}


def misses(name: str, seed: int) -> np.ndarray:
    """Per pair: of the gain and the time constant as shares, of the dead time, and the mismatch."""
    explorer, plant, *_ = kept(explored)(name, False, seed)
    model, x = explorer.model, plant.setpoints[0]
    found = [one for row in model.process_model(x, model.holding_input(x)) for one in row]
    true = Linear.at(plant, x)
    gains = true.c @ np.linalg.solve((1 + 1e-9) * np.eye(len(true.a)) - true.a, true.b)
    rows = []
    for one, gain, (lag, dead) in zip(found, gains.ravel(), TRUE_TIMES[name], strict=True):
        gain, slowest = gain * (1e-9 if name == "drum" else 1), (*one.time_constants, 0)[0]
        low, high = one.intervals["gain"]
        off = one.gain / gain - 1, slowest / lag - 1, one.dead_time - dead, one.mismatch
        rows.append([*np.abs(off), low <= gain <= high])
    return np.array(rows)


@benchmark(seeds=4, thorough=10)
def process_models(seeds: range) -> list[Row]:
    """Gain, dominant time constant and dead time of the process model, against the true ones."""
    rows = []
    for name in some(LAGGING):
        *figures, holds = np.concatenate(for_seeds(misses, name, seeds=seeds)).T
        heads = ["gain_%", "time_constant_%", "dead_time", "mismatch_%"]
        cells = {
            head: f"{median(unit * values):.1f} ({max(unit * values):.1f})"
            for head, values, unit in zip(heads, figures, [100, 100, 1, 100], strict=True)
        }
        rows.append({"plant": name} | cells | {"gain_in_its_interval": share(holds)})
    return rows


class Unstable(Process):
    """A built-in system near the middle of its region. The first output is controlled."""

    def __init__(self, name: str, rest: list[float]) -> None:
        self._system, self.rest, self.setpoints = lt.system(name), rest, [rest[:1]]
        self.problem = self._system.problem

    def following(self, state: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self._system.dynamics(state[None], u[None])[0]


OF_UNSTABLE = {"robustness": 2.0, "valve_noise": 0.5}  # no PID holds them within the defaults
UNSTABLE = {"pendulum": [np.pi, 0], "maglev": [10, 0]}


def tuned_run(name: str, seed: int) -> Row:
    if name in UNSTABLE:
        plant, pairs = Unstable(name, UNSTABLE[name]), [(0, 0)]
        model = lt.run(name, "lookahead", seed=seed, steps=100, score_every=1000).explorer.model
    else:
        explorer, plant, *_ = kept(explored)(name, False, seed)
        model, pairs = explorer.model, list(enumerate(plant.pairing))
    at, demands = (plant.rest, OF_UNSTABLE) if name in UNSTABLE else (None, {})
    try:
        loops = [model.to_pid(at, *pair, **demands) for pair in pairs]
    except lt.LocalTorchError:
        return {}
    nominal, *others = (Linear.at(plant, setpoint) for setpoint in plant.setpoints)
    row = {"peak": max(true.peak_sensitivity(loops) for true in [nominal, *others])}
    row["is_unstable"] = max(true.load_error(loops) for true in [nominal, *others]) == np.inf
    if name not in UNSTABLE:
        rule = nominal.skogestad(pairs, nominal.peak_sensitivity(loops))
        row["ratio"] = nominal.load_error(loops) / nominal.load_error(rule)
    return row


@benchmark(seeds=4, thorough=10)
def pid_tuning(seeds: range) -> list[Row]:
    """The true peak sensitivity of `to_pid`, and its load error beside Skogestad's PI rule."""
    rows, ratios = [], []
    for name in some([*LAGGING, *UNSTABLE]):
        runs = [run for run in for_seeds(tuned_run, name, seeds=seeds) if run]
        peaks, own = [run["peak"] for run in runs], [r["ratio"] for r in runs if "ratio" in r]
        asked = OF_UNSTABLE["robustness"] if name in UNSTABLE else ROBUSTNESS
        rows.append(
            {"plant": name, "refused": len(seeds) - len(runs)}
            | {"unstable": sum(run["is_unstable"] for run in runs)}
            | {"largest_true_peak": max(peaks, default=None)}
            | {"within_1.1_times": share(peak <= 1.1 * asked for peak in peaks)}
            | {"error_over_the_rule's": gmean(own) if own else None}
        )
        ratios += own
    return [
        *rows,
        {"plant": "geometric mean", "error_over_the_rule's": gmean(ratios) if ratios else None},
    ]
