"""A whole experiment in one call, without Hydra."""

import os
from pathlib import Path
from typing import Any

from local_torch.errors import LocalTorchError
from local_torch.experiment.definition import Experiment
from local_torch.experiment.runner import Result, execute
from local_torch.problem import Problem
from local_torch.registry import Named
from local_torch.settings import Settings
from local_torch.strategies.naming import named
from local_torch.systems.plant import Plant


def run(
    system: str | Plant,
    strategy: Any = "local",
    *,
    seed: int = 0,
    steps: int | None = None,
    stop_at_error: float | None = None,
    score_every: int = 10,
    problem: Problem | dict[str, Any] | None = None,
    log: Any = None,
    folder: str | os.PathLike[str] | None = None,
    resume: bool = False,
    period: float | None = None,
    track: dict[str, Any] | None = None,
    start_from: str | os.PathLike[str] | None = None,
    **settings: Any,
) -> Result:
    """Explore a plant, scoring the model every `score_every` steps.

    Args:
        steps: at most this many; by default the system's own number.
        stop_at_error: end once the model's own error estimate has stayed at or below this.
        problem: replaces the system's own; a dictionary changes it, as a config does.
        log: from `read_log`; the model starts from these transitions.
        folder: where to store the run. With `resume`, the same run found there is continued.
        period: the seconds per step, kept by the clock.
        track: `Track`'s arguments and its `steps`, to hold a setpoint after exploring.
        start_from: a stored run, fit or ask/tell folder, whose transitions the model starts from.
        settings: as for `Explorer`. The `fallback` is the plant's own, if it has one.
    """
    if not isinstance(problem, Problem | dict | None):
        raise LocalTorchError(f"problem must be a Problem or a dictionary, got {problem!r:.80}")
    if log is not None and not hasattr(log, "x_next"):
        raise LocalTorchError(f"log must be what read_log returns, got {log!r:.80}")
    experiment = Experiment(
        Named(system) if isinstance(system, str) else system,
        named(strategy),
        Settings.from_keywords(settings),
        seed,
        steps,
        stop_at_error,
        score_every,
        problem=problem or {},
        log=log,
        period=period,
        track=track or {},
        start_from=start_from,
    )
    return execute(experiment, None if folder is None else Path(folder), resume)
