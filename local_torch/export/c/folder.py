"""Writes the folder: the controller, tested against `Track`, with its examples below it."""

import tempfile
from dataclasses import replace
from importlib import resources
from pathlib import Path

import numpy as np

from local_torch.checks import Array
from local_torch.diagnostics.verdict import Verdict
from local_torch.dynamics.operating_point import OperatingPoint, over_region
from local_torch.errors import LocalTorchError
from local_torch.experiment.rehearsal import Rehearsal, Take, tracking
from local_torch.experiment.stored import Stored
from local_torch.explorer import Explorer
from local_torch.export.c.network import compressed
from local_torch.export.c.programme import Programme
from local_torch.export.c.tables import MARK, Tables, table
from local_torch.export.c.toolchain import Compiled, footprint
from local_torch.learning.learnt import Learnt
from local_torch.numerics.threads import single_thread
from local_torch.problem import Problem
from local_torch.problem.goal import Goal, nearest_in
from local_torch.storage.files import write_atomically
from local_torch.strategies.track import Track

_WORSE = 2.0  # times `Track`'s error, with its noise, at which a controller is not written
_RECORDED = 200  # periods of the self-test, at most
_TOLERANCE = 0.02  # of the self-test, in half widths of the region; processors round differently
_SKETCH = "examples/arduino/controller_sketch"


@single_thread()
def export_c(stored: Stored, explorer: Explorer, folder: Path) -> list[str]:
    """Returns what the user should know."""
    _refuse_foreign(folder)
    model, problem = explorer.model, explorer.problem
    learnt, goal = model.learnt, _goal(stored, explorer)
    _refuse_problem(stored, problem)
    Verdict.of(learnt, model.every).refuse_if_refuted("export a controller")
    points = _operating_points(learnt, goal)
    networks = compressed(learnt)
    programme = Programme(learnt.dynamics, goal, explorer.settings, points)
    tables = Tables(problem, learnt, model.every, stored.seconds, programme, networks)
    files = {name: _source(name) for name in ["controller.h", "controller.c"]}
    files |= {"controller_sizes.h": tables.sizes(), "controller_data.h": tables.data()}

    rehearsal = Rehearsal.around(learnt, points[0], goal.zone[-1])
    with tempfile.TemporaryDirectory() as scratch:
        _write(Path(scratch), files)
        recorder = _Recorder(Compiled(Path(scratch), problem.input_dim), rehearsal, model.every)
        size = footprint(Path(scratch))
    ours, theirs = rehearsal.of(recorder), rehearsal.of(tracking(explorer, rehearsal, goal))
    _refuse_worse(ours, theirs)

    test = {"self_test.c": _source("self_test.c"), "self_test_data.h": recorder.header()}
    examples = {f"examples/{name}": text for name, text in test.items()}
    examples |= {f"{_SKETCH}/{name}": text for name, text in files.items()}
    examples["examples/example.c"] = _source("example.c")
    examples[f"{_SKETCH}/controller_sketch.ino"] = _source("controller_sketch.ino")
    _write(folder, files | examples)
    units = sum(len(network.units) for network in networks)
    apart = (
        np.sqrt(np.mean(np.square(ours.inputs - theirs.inputs), axis=0))
        / problem.units[problem.output_dim :]
    )
    return [
        f"The model is compressed to a linear map and {units} hyperbolas, which stay within "
        f"{max(network.error for network in networks):.2g} of its own deviations.",
        f"On {size[0]} it takes {size[1] / 1e3:.1f} kB of flash and {size[2] / 1e3:.1f} kB of RAM."
        if size
        else "Its flash and RAM are not known, since the program `size` was not found.",
        f"On the model, through a setpoint step and a load, its error is {ours.error:.3g}, for "
        f"{theirs.error:.3g} with Python's Track. The inputs differ by {apart.max() / 2:.1%} of "
        "their range, as a root mean square.",
        *["Without a safe_input, a failed sensor ends in the input at which its last plan ended."]
        * (problem.safe_input is None),
    ]


def _source(name: str) -> str:
    return (resources.files(__package__) / "sources" / name).read_text()


def _write(folder: Path, files: dict[str, str]) -> None:
    for name, text in files.items():
        (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
        # An example is the user's to edit.
        if not (name.endswith((".ino", "example.c")) and path.exists()):
            write_atomically(path, text)


def _refuse_foreign(folder: Path) -> None:
    sizes = folder / "controller_sizes.h"
    is_ours = sizes.exists() and MARK.encode() in sizes.read_bytes()
    for path in [] if is_ours else folder.glob("controller*.[ch]"):
        raise LocalTorchError(f"{path} is not from an export, and would be overwritten")


def _goal(stored: Stored, explorer: Explorer) -> Goal:
    """That of the stored `Track`. Without one, every output has a setpoint."""
    problem, track = explorer.problem, explorer.strategy
    strategy = stored.content["setup"]["strategy"]
    if strategy.get("name") == "minimize" or "Minimize" in str(strategy.get("object")):
        raise LocalTorchError("the C export cannot hold Minimize; switch to Track first")
    if not isinstance(track, Track):
        track = Track([problem.region.centre[: problem.output_dim]])
    goal = track.for_problem(problem)
    if goal.has_economy:
        what = "an input_target" if goal.has_targets else "a price"
        raise LocalTorchError(f"the C export cannot hold {what}; switch to a Track without it")
    zones = goal.zone[..., (goal.zone[:, 0] < goal.zone[:, 1]).any(0)]
    if (zones != zones[0]).any():
        raise LocalTorchError(
            "the C export cannot hold a schedule of zones; switch to a Track with one zone, and "
            "move that with controller_set_zone"
        )
    return replace(goal, zone=goal.zone[-1:])


def _refuse_problem(stored: Stored, problem: Problem) -> None:
    bounds = problem.bounds
    if any("function" in entry for entry in stored.content["setup"]["problem"]["constraints"]):
        raise LocalTorchError("the C export cannot hold a constraint that is a function")
    for name in bounds.labels[(bounds.schedule != bounds.schedule[0]).any((0, 1))]:
        raise LocalTorchError(f"the C export cannot hold the schedule of the bounds on {name}")
    for index in problem.angles:
        is_wide = bounds.sides[index] and np.ptp(bounds.schedule[0, :, index]) > 2 * np.pi
        if is_wide or bounds.weights[problem.output_dim :, index].any():
            raise LocalTorchError(
                f"the C export can bound the angle {problem.labels[index]} only by limits within "
                "one turn"
            )


def _operating_points(learnt: Learnt, goal: Goal) -> list[OperatingPoint]:
    """The goal's own comes first."""
    problem, outputs = learnt.problem, learnt.problem.output_dim
    guess = np.r_[problem.region.centre[:outputs], problem.middle_input]
    aim, is_free = nearest_in(goal.zone[0], guess[:outputs], ()), np.ones(outputs, dtype=bool)
    own = OperatingPoint.near(learnt.dynamics, guess, np.r_[is_free, problem.settable], aim)
    if not (points := [own] * (not own.is_refuted.any()) + over_region(learnt.dynamics)):
        raise LocalTorchError("the model has no operating point in its region to control at")
    return points


def _refuse_worse(ours: Take, theirs: Take) -> None:
    if ours.steps_outside and not theirs.steps_outside:
        fault = "crosses a limit that Track keeps"
    elif not ours.error < _WORSE * (theirs.error + theirs.floor):
        fault = f"has an error of {ours.error:.3g}, for Track's {theirs.error:.3g}"
    else:
        return
    raise LocalTorchError(
        f"nothing was written: on the model, the controller in C {fault}. It has no global search, "
        "a shorter horizon on an unstable plant, and one margin per limit, which an unsure model "
        "makes wide; explore further"
    )


class _Recorder:
    """The compiled controller in a rehearsal, whose calls make the self-test."""

    def __init__(self, compiled: Compiled, rehearsal: Rehearsal, every: int) -> None:
        self._compiled, self._rehearsal, self._every = compiled, rehearsal, every
        self._rows: list[Array] = []
        compiled.init(*np.split(rehearsal.steady, [rehearsal.problem.output_dim]))

    def __call__(self, reading: Array, setpoint: Array) -> Array:
        problem = self._rehearsal.problem
        measured = self._rehearsal.steady[problem.output_dim :][~problem.settable]
        for _ in range(self._every):
            inputs, status = self._compiled.step(reading, setpoint, measured)
            self._rows.append(np.r_[reading, setpoint, inputs, status, measured])
        return inputs

    def header(self) -> str:
        rehearsal, problem = self._rehearsal, self._rehearsal.problem
        scale = rehearsal.learnt.dynamics.scale[problem.output_dim : len(problem.region)]
        return "\n".join(
            [
                f"/* {MARK}. A row: readings, setpoints, inputs, status and disturbances. */",
                table("controller_real REST[]", rehearsal.steady),
                table("controller_real TOLERANCE[]", _TOLERANCE * scale),
                table(f"controller_real STEPS[][{len(self._rows[0])}]", self._rows[:_RECORDED]),
            ]
        )
