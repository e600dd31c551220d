"""The Hydra application: one run, or a sweep."""

import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import hydra
from hydra._internal.utils import get_args_parser
from hydra.types import RunMode
from omegaconf import DictConfig

from local_torch.cli.config import (
    HYDRA_VERSION,
    Composer,
    as_job,
    as_typed,
    checked,
    experiment_of,
    one_line_errors,
    pinned,
)
from local_torch.cli.connections import check_connection
from local_torch.cli.search import code_folders, make_importable, register_plugins
from local_torch.cli.single import run_in_foreground
from local_torch.cli.sweeps.launcher import Launcher
from local_torch.cli.sweeps.places import compose_jobs
from local_torch.cli.sweeps.sweep import Sweep
from local_torch.errors import LocalTorchError


def launch(arguments: list[str], only_checks: bool = False) -> int:
    """Every job is checked first; only then does Hydra get the command line."""
    options = get_args_parser().parse_intermixed_args(arguments)
    if options.config_path is not None:
        raise LocalTorchError("--config-path would hide the built-in configs; use --config-dir")
    folders = code_folders(options.config_dir)
    make_importable(folders)
    register_plugins()
    flags = ["help", "hydra_help", "cfg", "info", "shell_completion"]
    name = options.config_name or "config"
    config_dir = None if options.config_dir is None else folders[0]
    if any(getattr(options, flag) for flag in flags):
        _hydra_main(lambda _: None, arguments)
        return 0
    for word in options.overrides:
        if "=" not in word and not word.startswith("~"):
            raise LocalTorchError(
                f"{word!r} is neither key=value nor a command (report, resume, fit, export, check)"
            )

    composer = Composer(name, config_dir)
    config = composer.compose(options.overrides, sweeping=True)
    if only_checks:
        return check_connection(experiment_of(composer.compose(options.overrides))[0])
    sweeping = options.multirun or config.hydra.mode == RunMode.MULTIRUN
    with as_job(config) as settings:
        folder = Path(settings.sweep.dir if sweeping else settings.run.dir)

    # Pinned, since the default holds the time of day and workers may start in another folder.
    key = "hydra.sweep.dir" if sweeping else "hydra.run.dir"
    overrides = [*options.overrides, pinned(key, folder.resolve())]

    jobs, swept = composer.expand(config)
    if sweeping:
        shared = as_typed(config.hydra.overrides.hydra)
        sweep = Sweep(
            folder, list(compose_jobs(composer, jobs, shared, swept, folder.resolve())), swept
        )
        return sweep.run(Launcher(composer, composer.compose(overrides, sweeping=True)), folders)
    if swept:
        raise LocalTorchError("several values for one key make a sweep: add -m")

    experiment, plots = experiment_of(
        composer.compose(overrides), {"runtime.output_dir": str(folder.resolve())}, is_alone=True
    )
    checked(experiment)
    if config.hydra.job.chdir:
        folder = folder.resolve()
    where = [] if config_dir is None else ["--config-dir", config_dir]
    codes = []
    _hydra_main(
        lambda _: codes.append(run_in_foreground(experiment, folder, plots, resume=False)),
        [*where, "--config-name", name, *overrides],
    )
    return codes[0]


def _hydra_main(task: Callable[[DictConfig], Any], arguments: list[str]) -> None:
    @hydra.main("pkg://local_torch.conf", "config", version_base=HYDRA_VERSION)
    def app(config: DictConfig) -> Any:
        return task(config)

    # Hydra reads sys.argv, and swallows exceptions unless asked for full errors.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    before, sys.argv = sys.argv, ["local-torch", *arguments]
    try:
        with one_line_errors():
            app()
    finally:
        sys.argv = before
