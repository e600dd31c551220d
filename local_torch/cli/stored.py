"""Reunites a stored run with the code that it names."""

import pkgutil
from contextlib import closing
from pathlib import Path
from typing import Any

from local_torch import registry
from local_torch.cli.config import checked
from local_torch.cli.search import code_folders, make_importable
from local_torch.errors import LocalTorchError
from local_torch.experiment.definition import Experiment
from local_torch.experiment.folder import RunFolder
from local_torch.loading import lasting_imports
from local_torch.storage import files


def stored_experiment(config: dict[str, Any], config_dir: str | None) -> Experiment:
    # Only the user says where code lies. A stored run that could would be able to run any.
    make_importable(folders := code_folders(config_dir))
    if isinstance(system := config.get("system"), dict) and system.get("name") == "fmu":
        home = Path(str(system.get("path"))).resolve().parent
        if str(home) not in folders:
            raise LocalTorchError(
                f"this run's FMU is code, which is loaded only from where you say: if you trust "
                f"{system.get('path')}, pass --config-dir {home}"
            )
    try:
        return checked(Experiment.from_dict(config))
    except LocalTorchError as error:
        if isinstance(error.__cause__, ModuleNotFoundError):
            raise LocalTorchError(f"{error}; pass the run's --config-dir again") from None
        raise


def named_prior(name: str, config_dir: str | None) -> Any:
    """A function, a torch Module, or the class of one."""
    make_importable(code_folders(config_dir))
    try:
        found = pkgutil.resolve_name(name)
        return found() if isinstance(found, type) else found
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise LocalTorchError(f"cannot import --prior {name}: {error}") from None


def model_code(
    path: Path, config_dir: str | None, prior_name: str | None, may_build: bool = True
) -> dict[str, Any]:
    """The parts of a stored model that no file can hold. A run's plant is built for its prior."""
    given = {} if prior_name is None else {"prior": named_prior(prior_name, config_dir)}
    if not may_build:
        return given
    with lasting_imports():
        from local_torch.experiment.stored import Stored

    stored = Stored.at(path)
    missing, run = stored.missing(given), RunFolder(stored.file.parent)
    is_run = stored.file.name == files.CHECKPOINT and (run.path / files.CONFIG).exists()
    if missing and is_run and not stored.is_fit:
        experiment = stored_experiment(run.config(), config_dir)
        given |= {part: getattr(experiment.settings, part) for part in missing if part != "prior"}
        if "prior" in missing:
            if not registry.is_built_in("system", experiment.system.name) and run.is_in_use():
                raise LocalTorchError(
                    f"the plant of {run.path} is in use, and is not opened a second time for its "
                    "prior; name that, as --prior MODULE.FUNCTION"
                )
            with closing(experiment.plant()) as plant:
                given["prior"] = plant.problem.prior
    elif "prior" in missing:
        raise LocalTorchError("this model has a prior: name it, as --prior MODULE.FUNCTION")
    return given
