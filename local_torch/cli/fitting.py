"""The command `fit`."""

import argparse
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from local_torch.cli.single import show_breaks, show_findings
from local_torch.cli.stored import named_prior
from local_torch.errors import DataWarning, LocalTorchError
from local_torch.loading import lasting_imports
from local_torch.settings import Settings

if TYPE_CHECKING:
    from local_torch.fitting.result import FitResult
    from local_torch.logs.log import Log


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def steps(text: str) -> int | list[int]:
    values = [int(value) for value in text.split(",")]
    return values if len(values) > 1 else values[0]


def rows(text: str) -> int | str:
    return text if text == "auto" else int(text)


def deviations(text: str) -> Any:
    values = text if text == "auto" else [float(value) for value in text.split(",")]
    return values[0] if len(values) == 1 else values


def add_arguments(fit: argparse.ArgumentParser) -> None:
    fit.add_argument("logs", type=Path, nargs="+", metavar="LOG", help="one per experiment")
    fit.add_argument(
        "--outputs", type=_names, required=True, metavar="A,B", help="what is measured"
    )
    fit.add_argument("--inputs", type=_names, required=True, metavar="C,D")
    fit.add_argument("--time", metavar="T", help="needed to find gaps")
    fit.add_argument("--out", type=Path, required=True, metavar="DIR")
    fit.add_argument("--angles", type=_names, default=[], help="the outputs that are angles")
    fit.add_argument("--holdout", type=float, default=0.2, help="the share kept for testing")
    fit.add_argument("--test", type=Path, metavar="LOG", help="test on this log instead")
    fit.add_argument("--start", type=int, metavar="N", help="steps that the free run is given")
    fit.add_argument("--every", type=rows, default="auto", metavar="N|auto", help="rows per step")
    fit.add_argument("--lags", type=int, metavar="N", help="default: chosen")
    fit.add_argument("--delay", type=steps, metavar="N", help="or one per input; default: chosen")
    fit.add_argument(
        "--own-input",
        action=argparse.BooleanOptionalAction,
        help="whether a row's input led to that row's reading; default: chosen",
    )
    fit.add_argument("--kernel", help="default: chosen")
    fit.add_argument("--sensor-std", type=deviations, help="auto, 0, or the known values")
    fit.add_argument("--max-points", type=int, default=Settings.max_points)
    fit.add_argument("--memory", type=int, metavar="N", help="learn from the last N rows only")
    fit.add_argument(
        "--robust",
        action=argparse.BooleanOptionalAction,
        help="whether rows that cannot be trusted are set aside; default: yes",
    )
    fit.add_argument(
        "--coupled",
        action=argparse.BooleanOptionalAction,
        help="whether an output may depend on the other outputs; default: chosen",
    )
    fit.add_argument(
        "--prior", metavar="MODULE.NAME", help="equations; a Module's parameters are learnt"
    )
    fit.add_argument("--config-dir", "-cd", help="the folder of the prior's file")
    fit.add_argument(
        "--sign", action="append", default=[], metavar="OUTPUT:INPUT=+", help="of a gain, + or -"
    )
    for name in ["separator", "decimal", "encoding"]:
        fit.add_argument(f"--{name}", help="default: detected")
    fit.add_argument("--sheet", help="of a workbook, or a MATLAB file's matrix or struct")


def run(options: argparse.Namespace) -> int:
    names = ["kernel", "sensor_std", "max_points", "memory", "robust", "coupled"]
    given = {name: getattr(options, name) for name in names}
    settings = {name: value for name, value in given.items() if value is not None}
    Settings(**settings)
    for name in set(options.angles) - set(options.outputs):
        raise LocalTorchError(f"the angle {name!r} is not among --outputs")
    logs = [_read(path, options) for path in options.logs]
    names = ["lags", "delay", "own_input", "start", "every", "holdout"]
    wishes = {name: getattr(options, name) for name in names} | {"folder": options.out}
    wishes["test"] = options.test and _read(options.test, options)
    wishes["angles"] = [options.outputs.index(name) for name in options.angles]
    wishes["signs"] = dict(text.rpartition("=")[::2] for text in options.sign)
    wishes["prior"] = options.prior and named_prior(options.prior, options.config_dir)
    with lasting_imports():
        from local_torch.fitting.fit import fit
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # they are printed
        result = fit(logs, options.outputs, options.inputs, progress=True, **wishes, **settings)
    _show(result, logs[0].names, options)
    return 0


def _read(path: Path, options: argparse.Namespace) -> "Log":
    from local_torch.logs.reader import read_log

    label = f"{path}: " if len(options.logs) > 1 or options.test else ""
    try:
        log = read_log(
            path,
            options.outputs,
            options.inputs,
            options.time,
            separator={"tab": "\t", "\\t": "\t"}.get(options.separator, options.separator),
            decimal=options.decimal,
            encoding=options.encoding,
            sheet=options.sheet,
        )
    except LocalTorchError as error:
        raise LocalTorchError(f"{label}{error}") from None
    timing = f", period {log.period:g}" if log.period else "; gaps cannot be seen without --time"
    timing += "; its rows are uneven, so they are put on a grid" * log.is_resampled
    print(f"{label}{len(log.x)} transitions{timing}", flush=True)
    show_breaks(log.breaks)
    return log


def _show(result: "FitResult", names: list[str], options: argparse.Namespace) -> None:
    from local_torch.wording import as_text, parameter_text, step_text

    print(f"Chosen: {result.choice}")
    if result.period or result.every > 1:
        print(step_text(result.every, result.period))
    if result.choice.own_input:
        print(
            "So the model's u is the input in the row of the next reading. If a controller set "
            "that input from that reading, this is wrong: fit again with --no-own-input."
        )
    where = "of the test log" if options.test else "that were held out"
    unit = "rows" if result.every == 1 else "steps"
    print(
        f"RMSE over {len(result.predictions)} {unit} {where}, from their first {result.start} on:"
    )
    lines = [
        {"error": "free-run", "output": name}
        | {key: "diverges" if e[output] is None else e[output] for key, e in result.errors.items()}
        for output, name in enumerate(names[: len(options.outputs)])
    ]
    print(as_text(lines, list(lines[0])))
    for name, learnt in result.model.prior_report().items():
        print(parameter_text(name, learnt))
    for sentence in result.warnings:
        print(sentence)
    show_findings([finding.to_dict() for finding in result.findings])
    print(f"The model{'' if options.test else ' of the whole log'} is in {options.out}")
