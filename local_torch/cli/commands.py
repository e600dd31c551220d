"""The commands that work on stored files: report, resume, fit, tune and export."""

import argparse
from pathlib import Path
from typing import Any

from local_torch.cli import fitting, tuning
from local_torch.cli.single import run_in_foreground, show_outcome, show_report
from local_torch.errors import LocalTorchError
from local_torch.experiment.folder import ENDED, RunFolder
from local_torch.storage import files

NAMES = ("report", "resume", "fit", "tune", "export")


def dispatch(arguments: list[str]) -> int:
    words: list[str] = []
    for word in arguments:  # argparse would take a list that begins with a minus for an option
        is_value = words[-1:] in (["--at"], ["--compare"])
        words.append(f"{words.pop()}={word}" if is_value else word)
    options = _parser().parse_args(words)
    return options.command(options)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="local-torch")
    commands = parser.add_subparsers(required=True)

    def add(name: str, command: Any, description: str) -> argparse.ArgumentParser:
        subparser = commands.add_parser(name, description=description)
        subparser.set_defaults(command=command)
        return subparser

    report = add("report", _report, "Make a page of a run, an ask/tell folder, a fit or a sweep.")
    resume = add("resume", _resume, "Continue an interrupted run or sweep.")
    export = add("export", _export, "Write a stored model in a form that needs no local_torch.")
    tune = add("tune", tuning.run, "Find PID gains for a stored model.")
    tuning.add_arguments(tune)
    for subparser in [report, resume, export, tune]:
        subparser.add_argument("folder", type=Path, metavar="DIR")
        subparser.add_argument("--config-dir", "-cd", help="the folder of your own plant's file")
    for subparser in [report, export, tune]:
        subparser.add_argument("--prior", metavar="MODULE.FUNCTION", help="if it is your own code")
    resume.add_argument("--connect", metavar="ADDRESS", help="that of a connected plant")
    report.add_argument(
        "--watch", action="store_true", help="keep the page current until the run ends"
    )
    report.add_argument("--error", type=float, help="count the steps to reach this error")
    export.add_argument("--format", choices=["torch", "casadi", "c"], default="torch")
    export.add_argument(
        "--state", action="store_true", help="x is the model's whole state, also if lags were found"
    )
    export.add_argument(
        "--output",
        "--out",
        dest="out",
        type=Path,
        help="default: model.pt2, model.casadi or c, in DIR",
    )

    description = "Learn a model from logs. Columns go by name, or by position from 0."
    fitting.add_arguments(add("fit", fitting.run, description))
    return parser


def _report(options: argparse.Namespace) -> int:
    from local_torch.cli.stored import model_code

    folder = options.folder
    may_build = options.config_dir is not None and (folder / files.CHECKPOINT).exists()
    given = model_code(folder, options.config_dir, options.prior, may_build)
    if options.watch:
        from local_torch.reporting.watch import watch

        watch(folder, options.error, given)
    show_report(folder, options.error, given=given)
    return 0


def _resume(options: argparse.Namespace) -> int:
    from local_torch.cli.connections import confirmed, for_sweep
    from local_torch.cli.stored import stored_experiment
    from local_torch.cli.sweeps.composing import job_folder
    from local_torch.cli.sweeps.job import Job
    from local_torch.cli.sweeps.pool import run_in_pool

    folder = options.folder
    if (folder / files.SWEEP).exists():
        jobs = [
            Job(job_folder(folder, name), for_sweep(stored_experiment(config, options.config_dir)))
            for name, config in files.read_document(folder / files.SWEEP)["jobs"].items()
        ]
        run_in_pool([job for job in jobs if job.has_work], 1)
        return show_report(folder)
    store = RunFolder(folder)
    if (folder / files.CHECKPOINT).exists() and not (folder / files.CONFIG).exists():
        raise LocalTorchError(f"{folder} is from ask/tell; continue it with Explorer.load")
    config = store.config()
    if store.summary()["status"] in set(ENDED) - {"blind"}:  # the sensor may have been mended
        print("This run has ended already.")
        return show_outcome(folder, plots=True)
    experiment = confirmed(stored_experiment(config, options.config_dir), options.connect)
    return run_in_foreground(experiment, folder, True, True)


def _export(options: argparse.Namespace) -> int:
    from local_torch.cli.stored import model_code

    given = model_code(options.folder, options.config_dir, options.prior)
    from local_torch.experiment.stored import Stored

    stored = Stored.at(options.folder)
    explorer, home = stored.untimed().explorer(given), stored.file.parent
    model, step_note = explorer.model, stored.step_note
    if options.format == "c":
        from local_torch.export.c.folder import export_c

        notes = export_c(stored, explorer, path := options.out or home / "c")
        print(f"wrote {path}. {step_note} {stored.time_note}".rstrip(), *notes, sep="\n")
        return 0
    from local_torch.diagnostics.findings import unknown_gains
    from local_torch.diagnostics.steady_state import contradictions

    unknown = unknown_gains(model.learnt)
    if faults := [unknown.message] if unknown else contradictions(model.learnt):
        raise LocalTorchError(f"this model is not fit to export. {' '.join(faults)}")
    if options.format == "torch":
        from local_torch.export.program import export_torch

        path = options.out or home / "model.pt2"
        note = export_torch(model, path, options.state)
    else:
        from local_torch.export.symbolic import export_casadi

        path = options.out or home / "model.casadi"
        note = export_casadi(model, path, options.state)
    print(f"wrote {path}: (x, u) -> (mean, std) of the next state. {note} {step_note}".rstrip())
    if model.problem.hides_past and not options.state:
        print(
            f"The model has lags={model.lags} and delay={model.problem.delay}, and x holds the "
            "outputs of a plant at rest. To simulate or control with it, export it with --state."
        )
    return 0
