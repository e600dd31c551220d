"""Where configs and a user's own code are looked for."""

import sys
from collections.abc import Sequence
from importlib.metadata import entry_points
from pathlib import Path

from hydra.core.config_search_path import ConfigSearchPath
from hydra.plugins.search_path_plugin import SearchPathPlugin

from local_torch.errors import LocalTorchError


class PluginConfigs(SearchPathPlugin):
    """Hydra reads no entry points, so this adds the config packages that ours name."""

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        for point in entry_points(group="local_torch.configs"):
            search_path.append(provider=point.name, path=f"pkg://{point.value}")


def code_folders(config_dir: str | None) -> list[str]:
    """The folders whose Python files `_target_` can name."""
    if config_dir is not None and not Path(config_dir).is_dir():
        raise LocalTorchError(f"--config-dir {config_dir} is not a folder")
    folders = [] if config_dir is None else [Path(config_dir), Path(config_dir) / "system"]
    return [str(folder.resolve()) for folder in [*folders, Path.cwd()]]


def make_importable(folders: Sequence[str]) -> None:
    # At the end, so that a stray file cannot shadow an installed package.
    sys.path += [folder for folder in folders if folder not in sys.path]
