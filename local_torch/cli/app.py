"""The Hydra application: one run, or a sweep."""

import os
import sys
from pathlib import Path

import hydra
from hydra._internal.utils import get_args_parser
from hydra.types import RunMode

from local_torch.cli.commands import NAMES
from local_torch.cli.config import (
    HYDRA_VERSION,
    Composer,
    as_job,
    checked,
    experiment_of,
    one_line_errors,
)
from local_torch.cli.connections import check_connection
from local_torch.cli.single import run_in_foreground
from local_torch.errors import LocalTorchError


def launch(arguments: list[str], only_checks: bool = False) -> int:
    """The config is composed once, and every job is checked before the first starts."""
    options = get_args_parser().parse_intermixed_args(arguments)
    if options.config_path is not None:
        raise LocalTorchError("--config-path would hide the built-in configs; use --config-dir")
    composer = Composer(options.config_name or "config", options.config_dir)
    if any(vars(options)[f] for f in ["help", "hydra_help", "cfg", "info", "shell_completion"]):
        return _let_hydra_answer(arguments)
    for word in options.overrides:
        if "=" not in word and not word.startswith("~"):
            raise LocalTorchError(
                f"{word!r} is neither key=value nor a command ({', '.join(NAMES)}, check)"
            )

    config = composer.compose(options.overrides, sweeping=True)
    grid, swept = composer.expand(config)
    if (options.multirun or config.hydra.mode == RunMode.MULTIRUN) and not only_checks:
        from local_torch.cli.sweeps.sweep import run_sweep

        return run_sweep(composer, composer.job_of(config, RunMode.MULTIRUN), grid, swept)
    if swept:
        raise LocalTorchError("several values for one key make a sweep: add -m")
    with as_job(config) as settings:
        folder = Path(settings.run.dir)
    if config.hydra.job.chdir:
        folder = folder.resolve()
    experiment, plots = experiment_of(config, folder, is_alone=True)
    if only_checks:
        return check_connection(experiment)
    checked(experiment)
    job = composer.job_of(config, RunMode.RUN)
    return job.run(lambda: run_in_foreground(experiment, folder, plots, resume=False), folder)


def _let_hydra_answer(arguments: list[str]) -> int:
    # Hydra reads sys.argv, and swallows exceptions unless asked for full errors.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    before, sys.argv = sys.argv, ["local-torch", *arguments]
    try:
        with one_line_errors():
            hydra.main("pkg://local_torch.conf", "config", HYDRA_VERSION)(lambda _: None)()
    finally:
        sys.argv = before
    return 0
