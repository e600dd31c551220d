"""Runs jobs one after the other in a child process, so that a job that dies is known."""

import multiprocessing
import os
from typing import Any

from local_torch.cli.sweeps.job import Job


def run_in_turn(jobs: list[Job]) -> None:
    context = multiprocessing.get_context("spawn")
    while jobs:
        current = context.Value("i", 0, lock=False)
        process = context.Process(target=_work, args=(jobs, current, os.getpid()))
        process.start()
        try:
            process.join()
        except KeyboardInterrupt:
            process.terminate()
            process.join()
            raise
        if not process.exitcode:
            return
        message = f"its process died with exit code {process.exitcode}"
        jobs[current.value].fail(message, message + "\n")
        jobs = jobs[current.value + 1 :]


def _work(jobs: list[Job], current: Any, parent: int) -> None:
    for index, job in enumerate(jobs):
        current.value = index
        job.run(parent)
