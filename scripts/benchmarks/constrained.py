"""`Track` with constraints, zones, targets and prices, beside an MPC on the true equations."""

import copy
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
from constrained_plants import DAY, PLANTS, Linear
from measuring import Row, benchmark, for_seeds, kept, median, sized, some
from true_mpc import MOVE_WEIGHT, TARGET_WEIGHT, Thermostat, TrueMpc, sums_of, targets_of

import local_torch as lt

EXPLORED = sized(2 * DAY, 20)


@dataclass(frozen=True)
class Course:
    plant: Linear
    outputs: np.ndarray  # the true ones after each input
    inputs: np.ndarray  # with the one before the first
    seconds: float  # the median of `ask` plus `tell`

    @property
    def misses(self) -> np.ndarray:
        zone = self.plant.zone[
            np.minimum(1 + np.arange(len(self.outputs)), len(self.plant.zone) - 1)
        ]
        return self.outputs - self.outputs.clip(zone[:, 0], zone[:, 1])

    @property
    def cost(self) -> float:
        y_unit, u_unit = np.split(self.plant.problem.region.half_width, [self.outputs.shape[1]])
        moves, off = np.diff(self.inputs, axis=0), self.inputs[1:] - targets_of(self.plant)
        squares = (
            np.nansum(np.square(part))
            for part in [self.misses / y_unit, moves / u_unit, off / u_unit]
        )
        return float(np.dot([*squares], [1, MOVE_WEIGHT, TARGET_WEIGHT]))

    @property
    def travel(self) -> float:
        return float(np.abs(np.diff(self.inputs[:, 0])).sum())

    @property
    def bill(self) -> float:
        """Less the heat that is left in the house, at the usual price."""
        house: Any = self.plant
        used = house.prices[: len(self.outputs)] @ self.inputs[1:, 0] / 4
        return float(used - house.stores @ (house.state - house.began))

    @property
    def broken(self) -> np.ndarray:
        """The steps at which a constraint on inputs is, and one with outputs."""
        rows, counts = np.c_[self.outputs, self.inputs[1:]], np.zeros((2, len(self.outputs)))
        for weights, low, high in sums_of(self.plant):
            values = rows @ weights
            counts[int(weights[: self.outputs.shape[1]].any())] += (values < low) | (values > high)
        return np.count_nonzero(counts, axis=1)


def driven(
    controller: Any, plant: Any, x: np.ndarray, u: np.ndarray, steps: int
) -> tuple[Course, np.ndarray]:
    outputs, inputs, seconds, plant.began = [], [u], [], plant.state
    for _ in range(steps):
        forecast = plant.disturbance() if plant.problem.disturbances else None
        began = time.thread_time()
        inputs.append(u := controller.ask(x, forecast))
        controller.tell(x, u, x := plant.step(u))
        seconds.append(time.thread_time() - began)
        outputs.append(plant.truth)
    return Course(plant, np.array(outputs), np.array(inputs), median(seconds)), x


def explored(name: str, seed: int) -> tuple[lt.Explorer, Course, np.ndarray]:
    plant = PLANTS[name]()
    explorer = lt.Explorer(plant.problem, "lookahead", seed)
    course, x = driven(explorer, plant, plant.start(seed), plant.problem.inputs.centre, EXPLORED)
    explorer.model  # noqa: B018
    return explorer, course, x


def contest(name: str, seed: int) -> dict[str, Course]:
    explorer, before, x = kept(explored)(name, seed)
    plant, u = before.plant, before.inputs[-1]
    plant.is_working = True

    def tracking(setpoint: Any, **changes: Any) -> lt.Explorer:
        own = copy.deepcopy(explorer)
        if changes:
            own.update_problem(**changes)
        own.switch(lt.Track(setpoint, **plant.options))
        return own

    zone = lt.Box(plant.zone[:, 0], plant.zone[:, 1])
    rivals = {"ours": tracking(zone), "true": TrueMpc(plant, u)}
    if name == "two heaters":
        rivals["box"] = tracking(zone, constraints=[], limits=lt.Box([0, 0], 100))
    if name == "surge tank":
        rivals["setpoint"] = tracking(0.5)
    if name == "house":
        rivals["thermostat"] = Thermostat()
    steps = sized(plant.length, 6)
    courses = {
        who: driven(one, copy.deepcopy(plant), x, u, steps)[0] for who, one in rivals.items()
    }
    return courses | {"exploring": before}


def row_of(plant: str, figure: str, values: list[float]) -> Row:
    spread = {"median": median(values), "least": min(values), "most": max(values)}
    return {"plant": plant, "figure": figure} | spread


def compared(name: str, runs: list[dict[str, Course]]) -> list[Row]:
    def row(figure: str, of: Any) -> Row:
        return row_of(name, figure, [of(**run) for run in runs])

    rows = [row("cost over the true-model MPC's", lambda ours, true, **_: ours.cost / true.cost)]
    if name == "two heaters":
        rows.append(
            row(
                "time of a step over that with a box",
                lambda ours, box, **_: ours.seconds / box.seconds,
            )
        )
    if name == "surge tank":
        rows.append(
            row(
                "travel over that under a setpoint",
                lambda ours, setpoint, **_: ours.travel / setpoint.travel,
            )
        )
    if name == "house":
        rows = [
            row(
                "saving over the true-model MPC's",
                lambda ours, true, thermostat, **_: (
                    (thermostat.bill - ours.bill) / (thermostat.bill - true.bill)
                ),
            ),
            row(
                "saving over the thermostat's bill",
                lambda ours, thermostat, **_: 1 - ours.bill / thermostat.bill,
            ),
            row("discomfort in K h", lambda ours, **_: float(np.abs(ours.misses).sum() / 4)),
            row(
                "the thermostat's",
                lambda thermostat, **_: float(np.abs(thermostat.misses).sum() / 4),
            ),
        ]
    return rows


def broken(runs: list[dict[str, Course]]) -> list[Row]:
    counts = np.transpose([run["ours"].broken + run["exploring"].broken for run in runs])
    return [
        row_of("all", f"steps that break a bound on {what}", own.astype(float).tolist())
        for what, own in zip(["inputs alone", "outputs"], counts, strict=True)
    ]


@benchmark(seeds=3, thorough=10)
def constraints(seeds: range) -> list[Row]:
    """Shared limits, a spare input, a zone and a price, beside an MPC on the true equations."""
    found = {name: for_seeds(contest, name, seeds=seeds) for name in some(PLANTS)}
    rows = [row for name, runs in found.items() for row in compared(name, runs)]
    return rows + broken([run for runs in found.values() for run in runs])
