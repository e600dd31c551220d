"""From Hydra's command line to checked experiments, before anything runs."""

import re
import shlex
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import yaml
from hydra import version
from hydra._internal.callbacks import Callbacks
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra._internal.utils import create_config_search_path
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.plugins import Plugins
from hydra.core.utils import run_job, setup_globals
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig, OmegaConf, read_write
from omegaconf.errors import OmegaConfBaseException

from local_torch import registry
from local_torch.checks import flag, one_of
from local_torch.cli.search import PluginConfigs, code_folders, make_importable
from local_torch.errors import LocalTorchError
from local_torch.experiment.definition import Experiment, default_config
from local_torch.experiment.tables import SCHEDULED
from local_torch.registry import Named
from local_torch.settings import COMPONENTS

HYDRA_VERSION = "1.3"
_OUTPUT_DIR = "hydra.runtime.output_dir"
_LAUNCHER_EXTRAS = {"ray": "ray", "submitit_local": "slurm", "submitit_slurm": "slurm"}


@contextmanager
def one_line_errors() -> Iterator[None]:
    try:
        yield
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        text = " ".join(str(error).partition("Config search path:")[0].split())
        if isinstance(error, MissingConfigException):
            group, _, name = str(error.missing_cfg_file).rpartition("/")
            if group == "hydra/launcher" and (extra := _LAUNCHER_EXTRAS.get(name)):
                text = f"this launcher needs the {extra} extra: pip install '.[{extra}]'"
            elif error.options:
                one_of(group, name, error.options)
        if key := re.match(r"Could not override '([^']+)'", text):
            typed = re.search(r"To append to your config use (.*)", text)
            text = f"unknown key {key[1]!r}; `local-torch --help` lists the keys"
            if typed and set(key[1].split(".")[1:2]) & set(SCHEDULED):
                text = f"{key[1]} adds a name to the config, so write it as {shlex.quote(typed[1])}"
        elif clash := re.match(r"Error merging override \+*(([^=]+)=.*)", text):
            anew = shlex.join([f"~{clash[2]}", f"+{clash[1]}"])
            text = f"{clash[1]} does not fit the form that the config has; replace it with {anew}"
        elif isinstance(error, OmegaConfBaseException):
            text = ": ".join(filter(None, [error.full_key, str(error).splitlines()[0]]))
        elif isinstance(error, OverrideParseException):
            text = f"cannot parse {error.override!r}: {str(error).splitlines()[0]}"
        raise LocalTorchError(text or str(error.__cause__).splitlines()[0]) from None


def _update(config: DictConfig, facts: dict[str, Any]) -> None:
    with read_write(config.hydra):
        for key, value in facts.items():
            OmegaConf.update(config, key, value)


@contextmanager
def as_job(config: DictConfig, facts: dict[str, Any] | None = None) -> Iterator[DictConfig]:
    """Lets `${hydra:...}` resolve before Hydra runs the job. Sets `facts` in the config."""
    _update(config, facts or {})
    shared = HydraConfig.instance()
    before = shared.cfg
    shared.set_config(config)
    try:
        with one_line_errors():
            yield cast(DictConfig, HydraConfig.get())
    finally:
        shared.cfg = before


@dataclass(frozen=True)
class HydraJob:
    """What any process needs to run a task as Hydra does: with callbacks, logging and `chdir`."""

    config: DictConfig
    context: HydraContext
    code_folders: list[str]
    facts: dict[str, Any]  # where it differs from other jobs that share the config

    def run(self, task: Callable[[], Any], folder: Path) -> Any:
        version.setbase(HYDRA_VERSION)
        setup_globals()
        make_importable(self.code_folders)
        _update(config := self.config, self.facts | {_OUTPUT_DIR: str(folder.resolve())})
        about = {"config": config, "config_name": config.hydra.job.config_name}
        if is_alone := config.hydra.mode == RunMode.RUN:
            self.context.callbacks.on_run_start(**about)
        returned = run_job(lambda _: task(), config, _OUTPUT_DIR, None, self.context)
        if is_alone:
            self.context.callbacks.on_run_end(**about, job_return=returned)
        return returned.return_value


def experiment_of(
    config: DictConfig, folder: Path = Path(), is_alone: bool = False
) -> tuple[Experiment, bool]:
    """The experiment that is to run in this folder, and whether to draw its plots.

    By default only a run that `is_alone` draws them, since a sweep has a page of its own.
    """
    keys = [str(key) for key in config if key != "hydra"]
    with as_job(config, {_OUTPUT_DIR: str(folder.resolve())}):
        values: Any = OmegaConf.to_container(
            OmegaConf.masked_copy(config, keys), resolve=True, throw_on_missing=True
        )
    for kind in registry.KINDS:
        if isinstance(values.get(kind), dict) and "_target_" in values[kind]:
            values[kind]["name"] = values[kind].pop("_target_")
    plots = values.pop("plots", "auto")
    return Experiment.from_dict(values), is_alone if plots == "auto" else flag("plots", plots)


class Composer:
    """Composes configs as Hydra's own entry point does."""

    def __init__(self, config_name: str, config_dir: str | None) -> None:
        version.setbase(HYDRA_VERSION)
        setup_globals()
        self.name, self._folders = config_name, code_folders(config_dir)
        make_importable(self._folders)
        Plugins.instance().register(PluginConfigs)
        search_path = create_config_search_path("pkg://local_torch.conf")
        if config_dir is not None:
            own = f"file://{self._folders[0]}"
            search_path.prepend("command-line", own, SearchPathQuery("schema"))
        self.loader = ConfigLoaderImpl(search_path)
        store = ConfigStore.instance()
        store.store("keys", default_config())
        for kind in registry.KINDS:  # a plugin without options needs no YAML file
            for name in set(registry.names(kind)) - set(self.loader.get_group_options(kind)):
                store.store(name, {"name": name}, kind)

    def compose(self, overrides: list[str], sweeping: bool = False) -> DictConfig:
        with one_line_errors():
            mode = RunMode.MULTIRUN if sweeping else RunMode.RUN
            return self.loader.load_configuration(self.name, overrides, mode)

    def job_of(self, config: DictConfig, mode: RunMode) -> HydraJob:
        with as_job(config, {"hydra.mode": mode}):
            return HydraJob(config, HydraContext(self.loader, Callbacks(config)), self._folders, {})

    def expand(self, config: DictConfig) -> tuple[list[list[str]], list[str]]:
        """The overrides of every job of a sweep, and the keys that are swept."""
        if not config.hydra.sweeper._target_.endswith("BasicSweeper"):
            raise LocalTorchError("only Hydra's basic sweeper is supported")
        params = [
            f"{key}={value}"
            for key, value in as_typed(config.hydra.sweeper.params or OmegaConf.create()).items()
        ]
        with one_line_errors():
            parser = OverridesParser.create(config_loader=self.loader)
            parsed = parser.parse_overrides(params + as_typed(config.hydra.overrides.task))
            swept = {o.get_key_element(): o.is_sweep_override() for o in parsed}
            jobs = BasicSweeper.split_arguments(parsed, None)[0]
        return jobs, sorted(key for key, is_swept in swept.items() if is_swept)


def as_typed(node: Any) -> Any:
    """Overrides as plain values, with any `${...}` left for each job to resolve."""
    return OmegaConf.to_container(node, resolve=False)


def checked(experiment: Experiment) -> Experiment:
    """Refuse what can be refused without building a user's plant, which may be a rig."""
    system, settings = experiment.system, experiment.settings
    if isinstance(system, Named) and registry.is_built_in("system", system.name):
        with closing(experiment.plant()) as plant:
            experiment.check(plant)
    components = [system, experiment.strategy, *(getattr(settings, kind) for kind in COMPONENTS)]
    for kind, component in zip(registry.KINDS, components, strict=True):
        if kind == "system" or not registry.is_built_in(kind, component.name):
            registry.find(kind, component.name)
    return experiment
