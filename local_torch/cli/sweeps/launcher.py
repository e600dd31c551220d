"""Hands chosen jobs to Hydra's launcher.

Hydra's own sweeper would compose every job once more on one core, launch the finished ones too,
and give up at the first process that dies.
"""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any, cast

from hydra._internal.callbacks import Callbacks
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra._internal.hydra import Hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn, JobStatus
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig, OmegaConf

from local_torch.checks import whole
from local_torch.cli.config import Composer, one_line_errors
from local_torch.cli.sweeps.ray_privacy import restrain_ray
from local_torch.errors import LocalTorchError

_TIME_TO_CLOSE = 120.0  # seconds


class Launcher:
    def __init__(self, composer: Composer, config: DictConfig) -> None:
        self._composer, self._config = composer, config
        self._kind = config.hydra.launcher._target_.rpartition(".")[0]
        self._batch_size = config.hydra.sweeper.max_batch_size
        if self._batch_size not in (None, -1):
            whole("hydra.sweeper.max_batch_size", self._batch_size, 1)

    @property
    def parent(self) -> int | None:
        """This process, if the workers are its children."""
        return os.getpid() if "joblib" in self._kind else None

    @property
    def local_workers(self) -> int:
        """As joblib counts them: -1 is every core."""
        return self._config.hydra.launcher.n_jobs if "joblib" in self._kind else 1

    @contextmanager
    def running(self, task: Callable[[DictConfig], None], root: Path) -> Iterator[None]:
        """The span of one sweep, as Hydra's callbacks and plugins know it."""
        config, composer = self._config, self._composer
        config.hydra.mode = RunMode.MULTIRUN
        if "ray_launcher" in self._kind:
            restrain_ray(config.hydra.launcher)
        GlobalHydra.instance().initialize(Hydra(config.hydra.job.name, composer.loader))
        try:
            with one_line_errors():
                callbacks = Callbacks(config)
                callbacks.on_multirun_start(config=config, config_name=composer.name)
                context = HydraContext(composer.loader, callbacks)
                self._plugin = Plugins.instance().instantiate_launcher(context, task, config)
            OmegaConf.save(config, root / "multirun.yaml")
            yield
            callbacks.on_multirun_end(config=config, config_name=composer.name)
        finally:
            GlobalHydra.instance().clear()

    def launch(self, jobs: list[list[str]]) -> list[BaseException | None]:
        """For each job, the error that kept it from reporting back, if any."""
        returns: list[JobReturn] = []
        with self._waiting_for_all(), one_line_errors():
            for batch in BasicSweeper.split_overrides_to_chunks(jobs, self._batch_size):
                returns += self._launch_batch(batch, len(returns))
        return [
            None if r.status == JobStatus.COMPLETED else cast(BaseException, r._return_value)
            for r in returns
        ]

    def _launch_batch(self, batch: list[list[str]], first: int) -> Sequence[JobReturn]:
        try:
            return self._plugin.launch(batch, initial_job_idx=first)
        except BrokenExecutor:
            raise
        except (RuntimeError, ValueError) as error:  # no Slurm here, a wrong partition, and so on
            raise LocalTorchError(f"cannot launch the jobs: {error}") from None

    def _waiting_for_all(self) -> AbstractContextManager[None]:
        """Each launcher would abandon the other jobs when one dies."""
        if "ray_launcher" in self._kind:
            import ray

            return _returning(ray, "get", ray.exceptions.RayError, _failed)
        if "submitit" in self._kind:
            from submitit import Job
            from submitit.core.utils import UncompletedJobError

            return _returning(Job, "results", UncompletedJobError, lambda error: [_failed(error)])
        return _ending_gently() if "joblib" in self._kind else nullcontext()


@contextmanager
def _ending_gently() -> Iterator[None]:
    """joblib kills all its workers when interrupted, or when one dies. They get to close first."""
    from joblib.externals.loky import process_executor

    manager = process_executor._ExecutorManagerThread
    kill = manager.kill_workers

    def terminate_then_kill(thread: Any, *args: Any, **kwargs: Any) -> None:
        workers, end = list(thread.processes.values()), time.monotonic() + _TIME_TO_CLOSE
        for worker in workers:
            worker.terminate()
        for worker in workers:
            worker.join(max(end - time.monotonic(), 0))
        kill(thread, *args, **kwargs)

    manager.kill_workers = terminate_then_kill
    try:
        yield
    finally:
        manager.kill_workers = kill


def _failed(error: Exception) -> JobReturn:
    return JobReturn(status=JobStatus.FAILED, _return_value=error)


@contextmanager
def _returning(
    owner: Any, name: str, errors: type[Exception], result_of: Callable[[Exception], Any]
) -> Iterator[None]:
    """For a while, makes a function return such errors instead of raising them."""
    original = getattr(owner, name)

    def tolerant(*args: Any, **kwargs: Any) -> Any:
        try:
            return original(*args, **kwargs)
        except errors as error:
            return result_of(error)

    setattr(owner, name, tolerant)
    try:
        yield
    finally:
        setattr(owner, name, original)
