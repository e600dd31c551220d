"""Reunites a stored run with the code that it names."""

import pkgutil
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

from local_torch.cli.config import checked
from local_torch.cli.search import code_folders, make_importable
from local_torch.errors import LocalTorchError
from local_torch.experiment.definition import Experiment
from local_torch.experiment.folder import RunFolder
from local_torch.storage import files

if TYPE_CHECKING:
    from local_torch.model.model import Model


def stored_experiment(config: dict[str, Any], config_dir: str | None) -> Experiment:
    # Only the user says where code lies. A stored run that could would be able to run any.
    make_importable(code_folders(config_dir))
    try:
        return checked(Experiment.from_dict(config))
    except LocalTorchError as error:
        if isinstance(error.__cause__, ModuleNotFoundError):
            raise LocalTorchError(f"{error}; pass the run's --config-dir again") from None
        raise


def stored_model(path: Path, config_dir: str | None, prior_name: str | None) -> "Model":
    """Of a run, a fit, an ask/tell folder or a checkpoint file. Nothing is written."""
    from local_torch.explorer import Explorer
    from local_torch.explorer.setup import code_needed
    from local_torch.storage.checkpoint import read_checkpoint
    from local_torch.strategies.random import Random

    file = path / files.CHECKPOINT if path.is_dir() else path
    needed = code_needed(read_checkpoint(file)["setup"])
    given: dict[str, Any] = {}
    if prior_name is not None:
        make_importable(code_folders(config_dir))
        try:
            given["prior"] = pkgutil.resolve_name(prior_name)
        except (ImportError, AttributeError, ValueError) as error:
            raise LocalTorchError(f"cannot import --prior {prior_name}: {error}") from None
    missing = needed & {"prior", "kernel", "gp"} - set(given)
    if missing and (path / files.CONFIG).exists():
        experiment = stored_experiment(RunFolder(path).config(), config_dir)
        given |= {"kernel": experiment.settings.kernel, "gp": experiment.settings.gp}
        if "prior" in missing:
            given["prior"] = _prior_of(experiment)
    elif "prior" in missing:
        raise LocalTorchError("this model has a prior: name it, as --prior MODULE.FUNCTION")
    # The model does not depend on how its data were chosen, so no plan is made again.
    with Explorer.load(
        file, strategy=Random(), acquisition="mutual_information", fallback=False, **given
    ) as explorer:
        return explorer.model


def _prior_of(experiment: Experiment) -> Any:
    with closing(experiment.plant()) as plant:
        return plant.problem.prior
