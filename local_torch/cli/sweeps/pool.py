"""Runs jobs in child processes.

The pools of joblib and concurrent.futures kill every worker when one dies, with its plant still on.
"""

import multiprocessing
import os
import signal
import threading
import time
from collections import deque
from contextlib import suppress
from multiprocessing.connection import wait
from typing import Any

from hydra.core.utils import env_override

from local_torch.cli.sweeps.job import TIME_TO_CLOSE, Job
from local_torch.experiment import signals


def run_in_pool(jobs: list[Job], count: int) -> None:
    """A job whose process dies fails alone. An interrupt is passed on to those under way."""
    waiting = deque(jobs)
    workers: dict[Any, Any] = {}  # the processes, by their pipes
    running: dict[Any, Job] = {}
    try:
        while waiting or running:
            while len(workers) < min(count, len(running) + len(waiting)):
                workers.update([_started()])
            for pipe in list(workers.keys() - running.keys())[: len(waiting)]:
                running[pipe] = waiting.popleft()
                with suppress(OSError):  # a death shows below
                    pipe.send(running[pipe])
            for pipe in running.keys() & wait(running):
                job = running.pop(pipe)
                try:
                    pipe.recv()
                except (EOFError, OSError):
                    (dead := workers.pop(pipe)).join()
                    job.fail(ChildProcessError(f"its process died with exit code {dead.exitcode}"))
    finally:
        for pipe, process in workers.items():
            pipe.close()
            if pipe in running:
                process.terminate()
        end = time.monotonic() + TIME_TO_CLOSE
        for process in workers.values():
            process.join(max(end - time.monotonic(), 0))
            process.kill()


def _started() -> tuple[Any, Any]:
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_work, args=(theirs,))
    # Or the libraries of each worker would start a thread for every core.
    with theirs, env_override({"OMP_NUM_THREADS": os.environ.get("OMP_NUM_THREADS", "1")}):
        process.start()
    return ours, process


def _work(pipe: Any) -> None:
    with signals.unwinding(then_die=False), suppress(EOFError, ConnectionError):
        try:
            threading.Thread(target=_stop_once_orphaned, daemon=True).start()
            while True:
                pipe.recv().run()
                pipe.send(None)
        except signals.Signalled as interrupt:
            os._exit(128 + interrupt.number)  # without waiting for a plant's threads


def _stop_once_orphaned() -> None:
    """A sweep that is killed cannot pass a signal on."""
    if (sweep := multiprocessing.parent_process()) is not None:
        sweep.join()
        signal.raise_signal(signal.SIGTERM)
