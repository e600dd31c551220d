"""The command `tune`."""

import argparse
import math
from typing import Any

from local_torch.errors import LocalTorchError

PICTURE = "tuning.png"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--at", type=_numbers, metavar="OUTPUTS", help="one operating point, and not the region")
    add("--robustness", type=float, default=1.6, help="the largest peak sensitivity")
    add("--pi", action="store_true", help="without a derivative term")
    add(
        "--compare",
        type=_numbers,
        action="append",
        metavar="KP,TI,TD",
        help="the gains in use, in the ideal form and the units printed; once per loop",
    )
    add("--loop", action="append", metavar="OUTPUT:INPUT", help="default: the best pairing")
    add(
        "--valve-noise",
        type=float,
        default=0.05,
        help="an input's move per period from noise, in half widths of the region",
    )


def _numbers(text: str) -> list[float]:
    try:
        return [float(word) for word in text.strip("[]() ").split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} must be numbers with commas between") from None


def run(options: argparse.Namespace) -> int:
    from local_torch.cli.stored import model_code

    given = model_code(options.folder, options.config_dir, options.prior)
    from local_torch.experiment.stored import Stored
    from local_torch.numerics.threads import single_thread

    stored = Stored.at(options.folder)
    with single_thread():
        return _tuned(stored, stored.untimed().explorer(given), options)


def _tuned(stored: Any, explorer: Any, options: argparse.Namespace) -> int:
    import numpy as np

    from local_torch.diagnostics.process import process_text
    from local_torch.diagnostics.steady_state import place_text
    from local_torch.experiment.rehearsal import Rehearsal, by_pids, tracking
    from local_torch.reporting import tuning as shown
    from local_torch.reporting.report import save_figure
    from local_torch.tuning.design import Design, NoPid

    model, period = explorer.model, stored.seconds
    problem, design = model.problem, Design.of(model.learnt, model.every, options.at)
    pairs = [problem.pair(text) for text in options.loop] if options.loop else design.pairs
    in_use, nominal = _in_use(options.compare, len(pairs), period), design.points[0]
    zone = np.where(np.isin(range(problem.output_dim), np.transpose(pairs)[0]), 0, np.nan)
    rehearsal, takes = Rehearsal.around(model.learnt, nominal, np.array([zone, zone])), {}
    print(f"At {place_text(model.learnt, nominal.point)}:", stored.time_note)
    if design.verdict.process_point is not None:
        print(process_text(model.learnt, nominal.point, model.every, period), end="\n\n")
    else:
        print("The model is too unsure for a process model; the gains allow for that.\n")
    try:
        tuning = design.tuned(pairs, options.robustness, not options.pi, options.valve_noise)
    except NoPid as error:
        track = {shown.TRACK: rehearsal.of(tracking(explorer, rehearsal))}
        print(shown.comparison(track, problem))
        raise error from None
    sets = {shown.NEW: tuning.gains}
    if in_use:  # controllers differ in where they put the sign
        sets[shown.IN_USE] = np.copysign(
            in_use, np.c_[tuning.gains[:, 0], np.ones((len(pairs), 2))]
        )
    for loop in range(len(pairs)):
        print(shown.loop_text(problem, tuning, loop, sets, period), end="\n\n")
    print(
        "With e = setpoint - reading, the input is Kp (e + integral(e) / Ti + Td de/dt). The "
        "setpoint enters the first term by its weight, and the last not at all. The derivative "
        "has a filter of Td / 10. "
        + (f"Run it every {period:g} s. " if period else "A step is the period of the data. ")
        + f"The worst is over {len(design.points)} operating point(s), each with 95% certainty."
    )
    for name, gains in sets.items():
        loops = tuning.loops(gains / [1, model.every, model.every], problem.output_dim)
        weights = tuning.setpoint_weights if name == shown.NEW else np.ones(len(pairs))
        takes[name] = rehearsal.of(by_pids(loops, weights, rehearsal))
    takes[shown.TRACK] = rehearsal.of(tracking(explorer, rehearsal))
    print(shown.comparison(takes, problem))
    path, step = stored.file.with_name(PICTURE), period and period * model.every
    save_figure(path, lambda: shown.responses(rehearsal, takes, pairs, step))
    print(f"wrote {path}", stored.step_note)
    return 0


def _in_use(given: list[list[float]] | None, loops: int, period: float | None) -> list[list[float]]:
    """With times in periods. A TI of 0 stands for no integral, as in most controllers."""
    if given and len(given) != loops:
        raise LocalTorchError(f"there are {loops} loops, so give --compare {loops} times")
    found = []
    for gains in given or []:
        kp, ti, td, *rest = gains + [0.0] * (3 - len(gains))
        if rest or not (0 < abs(kp) < math.inf and ti >= 0 and 0 <= td < math.inf):
            raise LocalTorchError(
                "--compare takes KP,TI,TD, with a KP that is not 0 and no negative time"
            )
        found.append([kp, (ti or math.inf) / (period or 1), td / (period or 1)])
    return found
