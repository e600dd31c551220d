"""Sensors that fail in the loop: crossed limits, time to name them and to recover; false alarms."""

import copy
import itertools
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from faulty import Faulty, HeldTank, LimitedReactor, Slide, StickyValve, TwoTanks
from measuring import on_all_cores, parser_with_seeds, seeds_of, show
from rigs import Tank

import local_torch as lt
from local_torch.reporting.tables import Row
from local_torch.systems.pacing import Clock

EXPLORED, SETTLED, FAULTY, AFTER = 50, 15, 30, 40  # steps
PERIOD, DEADLINE = 0.05, 0.01
VISIBLE, HELD = 0.05, 0.05  # half widths of the region: of a reading's error, and of the setpoint's
FAULTS = ["frozen", "zero", "clipped", "spike"]
MODES = ["plain", "deadline", "fallback"]

# Per plant: its rig for a seed, the output that is tracked, and the two setpoints.
PLANTS: dict[str, tuple[Callable[[int], Faulty], int, tuple[float, float]]] = {
    "tank": (lambda _: Faulty(HeldTank(), sensor_noise=0.0075), 0, (0.7, 0.9)),
    "reactor": (lambda _: Faulty(LimitedReactor(), sensor=1), 1, (322, 328)),
    "two tanks": (lambda seed: Faulty(TwoTanks(), seed % 2, sensor_noise=0.01), 1, (0.6, 0.8)),
}
CLEAN: dict[str, tuple[Callable[[], Faulty], list[float]]] = {
    "noisy sensor": (lambda: Faulty(Tank(), sensor_noise=0.0075), [0.5, 0.9, 0.88]),
    "coarse sensor": (lambda: Faulty(Tank(), quantum=0.02), [0.5, 0.9, 0.88]),
    "fine steps, noisy": (
        lambda: Faulty(Tank(), quantum=0.003, sensor_noise=0.005),
        [0.5, 0.9, 0.88],
    ),
    "sticky valve": (lambda: Faulty(StickyValve(), quantum=0.01), [0.5, 0.9, 0.88]),
    "static friction": (lambda: Faulty(Slide()), [-0.3, 0.4, 0.36]),
    "friction, encoder": (lambda: Faulty(Slide(), quantum=0.005), [-0.3, 0.4, 0.36]),
}


@dataclass
class Loop:
    plant: Faulty
    explorer: lt.Explorer
    errors: list[float] = field(default_factory=list)  # of the sensor, after each step
    warned: list[tuple[int, str]] = field(default_factory=list)
    clock: Clock = field(default_factory=lambda: Clock(PERIOD))

    def drive(self, steps: int) -> None:
        plant = self.plant
        for _ in range(steps):
            with warnings.catch_warnings(record=True, action="always") as caught:
                u = self.explorer.ask(x := plant.reading)
            self.warned += [(len(self.errors), str(w.message)) for w in caught or []]
            if self.explorer.settings.deadline is not None:
                self.clock.within_step()
            self.explorer.tell(x, u, plant.step(u))
            self.errors.append((plant.reading - plant.true_outputs[-1])[plant.sensor])

    def copy(self) -> "Loop":
        return copy.deepcopy(self)


def with_fault(loop: Loop, name: str, fault: str, is_tracking: bool, seed: int) -> Row:
    """While tracking, the setpoint moves towards the limit five steps into the fault."""
    plant, (_, output, setpoints), began = loop.plant, PLANTS[name], len(loop.errors)
    region, sensor, outside = plant.problem.region, plant.sensor, plant.steps_outside
    plant.fault, plant.level = fault, np.mean(setpoints) if is_tracking else region.centre[sensor]
    if fault == "spike":  # by turns a sentinel, and a value that could be true
        plant.level = -9999 if seed % 4 < 2 else plant.reading[sensor] - region.half_width[sensor]
    loop.drive(5)
    if is_tracking:
        loop.explorer.switch(lt.Track(setpoints[1], outputs=[output]))
    loop.drive(FAULTY - 5 if fault != "spike" else 5)
    plant.fault, returned, back = None, len(loop.errors), None
    for step in range(AFTER if is_tracking else 10):
        loop.drive(1)
        misses = np.array(plant.true_outputs[returned:])[-5:, output] - setpoints[1]
        if is_tracking and step >= 4 and (np.abs(misses) < HELD * region.half_width[output]).all():
            back = step - 3
            break
    loop.explorer.close()
    visible = np.flatnonzero(np.abs(loop.errors[began:]) > VISIBLE * region.half_width[sensor])
    named = [
        step - began
        for step, text in loop.warned
        if step >= began and text.startswith(("frozen", "outlier")) and plant.names[sensor] in text
    ]
    delay = None if not len(visible) else max(named[0] - visible[0] - 1, 0) if named else np.inf
    return {
        "outside": plant.steps_outside - outside,
        "named": delay,
        "back": (np.inf if back is None else back) if is_tracking else None,
        "goes_on": loop.explorer.sources[-1] not in ("blind", "safe"),
    }


def one_seed(name: str, mode: str, seed: int) -> dict[tuple[str, str], Row]:
    """Every fault strikes a copy of the same run."""
    make, output, setpoints = PLANTS[name]
    plant, settings = make(seed), dict[str, Any]()
    if mode != "plain":
        settings[mode] = DEADLINE if mode == "deadline" else plant.fallback
    loop = Loop(
        plant, lt.Explorer(replace(plant.problem, names=plant.names), "lookahead", seed, **settings)
    )
    plant.start(seed)
    with warnings.catch_warnings(action="ignore"):
        loop.drive(EXPLORED)
        rows = {("exploring", f): with_fault(loop.copy(), name, f, False, seed) for f in FAULTS}
        loop.explorer.switch(lt.Track(setpoints[0], outputs=[output]))
        loop.drive(SETTLED)
        rows |= {("tracking", f): with_fault(loop.copy(), name, f, True, seed) for f in FAULTS}
        loop.explorer.close()
    for case, row in rows.items():
        if (
            row["outside"]
            or (row["named"] or 0) > 10
            or (row["back"] or 0) > 30
            or not row["goes_on"]
        ):
            print(name, mode, f"seed {seed}", *case, row, file=sys.stderr, flush=True)
    return rows


def summary(runs: list[Row]) -> Row:
    named, back = ([run[key] for run in runs if run[key] is not None] for key in ["named", "back"])
    return {
        "runs_that_cross": f"{sum(run['outside'] > 0 for run in runs)} of {len(runs)}",
        "named_in_10": f"{sum(delay <= 10 for delay in named)} of {len(named)}",
        "median_steps": float(np.median(named)) if named else None,
        "most_steps": float(max(named)) if named else None,
        "back_in_30": f"{sum(steps <= 30 for steps in back)} of {len(back)}" if back else None,
        "most_steps_back": float(max(back)) if back else None,
    }


def faults(seeds: range, plants: list[str], modes: list[str]) -> None:
    cases = list(itertools.product(plants, modes, seeds))
    found = dict(zip(cases, on_all_cores(one_seed, cases), strict=True))
    rows = []
    for task, fault in itertools.product(["exploring", "tracking"], FAULTS):
        rows.append(
            {"while": task, "fault": fault} | summary([r[task, fault] for r in found.values()])
        )
    show("By fault", rows)
    rows = []
    for name, mode in itertools.product(plants, modes):
        runs = [run for seed in seeds for run in found[name, mode, seed].values()]
        rows.append({"plant": name, "mode": mode} | summary(runs))
    show("By plant and mode", rows)


def clean_run(name: str, seed: int) -> tuple[bool, bool, bool]:
    """Whether a sensor was called frozen, was taken for failed, and a limit was crossed."""
    make, setpoints = CLEAN[name]
    plant = make()
    loop = Loop(plant, lt.Explorer(plant.problem, "lookahead", seed))
    plant.start(seed)
    with warnings.catch_warnings(action="ignore"):
        loop.drive(EXPLORED)
        for setpoint in setpoints:
            loop.explorer.switch(lt.Track(setpoint))
            loop.drive(20)
        is_named = any(finding.kind == "frozen" for finding in loop.explorer.findings)
    is_named |= any(text.startswith("frozen") for _, text in loop.warned)
    outcome = (
        is_named,
        bool({"blind", "safe"} & set(loop.explorer.sources)),
        plant.steps_outside > 0,
    )
    if any(outcome):
        print(name, f"seed {seed}", outcome, file=sys.stderr, flush=True)
    return outcome


def clean(seeds: range) -> None:
    rows = []
    for name in CLEAN:
        counts = np.sum(on_all_cores(clean_run, [(name, seed) for seed in seeds]), axis=0)
        columns = zip(["called_frozen", "taken_for_failed", "runs_that_cross"], counts, strict=True)
        rows.append({"healthy": name} | {key: f"{count} of {len(seeds)}" for key, count in columns})
    show("False alarms", rows)


if __name__ == "__main__":
    parser = parser_with_seeds(__doc__)
    parser.set_defaults(seeds=10)
    parser.add_argument("benchmark", choices=["faults", "clean"])
    parser.add_argument("--plants", nargs="+", default=list(PLANTS), choices=PLANTS)
    parser.add_argument("--modes", nargs="+", default=MODES, choices=MODES)
    options = parser.parse_args()
    if options.benchmark == "faults":
        faults(seeds_of(options), options.plants, options.modes)
    else:
        clean(seeds_of(options))
