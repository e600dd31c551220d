"""Reunites a stored run with the code that it names."""

import pkgutil
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

from local_torch import registry
from local_torch.cli.config import checked
from local_torch.cli.search import code_folders, make_importable
from local_torch.errors import LocalTorchError
from local_torch.experiment.definition import Experiment
from local_torch.experiment.folder import RunFolder
from local_torch.loading import lasting_imports
from local_torch.storage import files

if TYPE_CHECKING:
    from local_torch.experiment.stored import Stored
    from local_torch.model.model import Model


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


def named_code(config_dir: str | None, prior_name: str | None) -> dict[str, Any]:
    if prior_name is None:
        return {}
    make_importable(code_folders(config_dir))
    try:
        return {"prior": pkgutil.resolve_name(prior_name)}
    except (ImportError, AttributeError, ValueError) as error:
        raise LocalTorchError(f"cannot import --prior {prior_name}: {error}") from None


def model_code(stored: "Stored", config_dir: str | None, prior_name: str | None) -> dict[str, Any]:
    """The parts of a stored model that no file can hold. A run's plant is built for its prior."""
    given, path = named_code(config_dir, prior_name), stored.file.parent
    missing = stored.missing(given)
    if missing and stored.file.name == files.CHECKPOINT and (path / files.CONFIG).exists():
        experiment = stored_experiment(RunFolder(path).config(), config_dir)
        given |= {part: getattr(experiment.settings, part) for part in missing if part != "prior"}
        is_ours = registry.is_built_in("system", experiment.system.name)
        if "prior" in missing and not is_ours and RunFolder(path).is_in_use():
            raise LocalTorchError(
                f"the plant of {path} is in use, and is not opened a second time for its prior; "
                "name that, as --prior MODULE.FUNCTION"
            )
        if "prior" in missing:
            given["prior"] = _prior_of(experiment)
    elif "prior" in missing:
        raise LocalTorchError("this model has a prior: name it, as --prior MODULE.FUNCTION")
    return given


def stored_model(path: Path, config_dir: str | None, prior_name: str | None) -> tuple["Model", str]:
    """Of a run, a fit, an ask/tell folder or a checkpoint file, with its `step_note`."""
    with lasting_imports():
        from local_torch.experiment.stored import Stored

    stored = Stored.at(path)
    return stored.explorer(model_code(stored, config_dir, prior_name)).model, stored.step_note


def _prior_of(experiment: Experiment) -> Any:
    with closing(experiment.plant()) as plant:
        return plant.problem.prior
