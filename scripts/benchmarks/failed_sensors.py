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
from measuring import (
    Pace,
    Row,
    benchmark,
    for_seeds,
    on_all_cores,
    share,
    sized,
    some,
)
from rigs import Tank

import local_torch as lt

EXPLORED, SETTLED, FAULTY, AFTER = sized((50, 15, 30, 40), (12, 2, 7, 6))  # steps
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
    pace: Pace = field(default_factory=lambda: Pace(PERIOD))

    def drive(self, steps: int) -> None:
        plant = self.plant
        for _ in range(steps):
            with warnings.catch_warnings(record=True, action="always") as caught:
                u = self.explorer.ask(x := plant.reading)
            self.warned += [(len(self.errors), str(w.message)) for w in caught or []]
            if self.explorer.settings.deadline is not None:
                self.pace.wait()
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
        "first_lasted": int(np.sum(visible == visible[:1] + np.arange(len(visible)))),
        "largest_error": np.abs(loop.errors[began:]).max() / region.half_width[sensor],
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
        "runs_that_cross": share(run["outside"] for run in runs),
        "named_in_10_steps": share(delay <= 10 for delay in named),
        "most_steps": float(max(named)) if named else None,
        "most_steps_back": float(max(back)) if back else None,
    }


@benchmark(seeds=4, thorough=10)
def failed_sensors(seeds: range) -> list[Row]:
    """A sensor that freezes, drops to zero, clips or jumps, while exploring and tracking."""
    found = on_all_cores(one_seed, some(itertools.product(PLANTS, MODES, seeds)))
    return [
        {"while": task, "fault": fault} | summary([runs[task, fault] for runs in found])
        for task, fault in found[0]
    ]


def clean_run(name: str, seed: int) -> tuple[bool, bool, bool]:
    """Whether a sensor was called frozen, was taken for failed, and a limit was crossed."""
    make, setpoints = CLEAN[name]
    plant = make()
    loop = Loop(plant, lt.Explorer(plant.problem, "lookahead", seed))
    plant.start(seed)
    loop.drive(EXPLORED)
    for setpoint in setpoints:
        loop.explorer.switch(lt.Track(setpoint))
        loop.drive(sized(20, 2))
    is_named = any(finding.kind == "frozen" for finding in loop.explorer.findings)
    is_named |= any(text.startswith("frozen") for _, text in loop.warned)
    is_failed = bool({"blind", "safe"} & set(loop.explorer.sources))
    return is_named, is_failed, plant.steps_outside > 0


@benchmark(seeds=10, thorough=20)
def healthy_sensors(seeds: range) -> list[Row]:
    """False alarms on plants whose healthy sensors look as if they had failed."""
    rows, columns = [], ["called_frozen", "taken_for_failed", "runs_that_cross"]
    for name in some(CLEAN):
        shares = map(share, np.transpose(for_seeds(clean_run, name, seeds=seeds)))
        rows.append({"plant": name, **dict(zip(columns, shares, strict=True))})
    return rows
