"""Learns from a log alone, and judges the model on the end of the log, which it has not seen."""

import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from local_torch.checks import Array, between
from local_torch.errors import LocalTorchError
from local_torch.experiment.folder import RunFolder
from local_torch.explorer import Explorer
from local_torch.logs.reader import Log
from local_torch.numerics.threads import single_thread
from local_torch.problem import Box, Problem

FREE_RUN_STEPS = 50
_FEWEST_TRANSITIONS = 10

Step = Callable[[Array], Array]


def fit_log(
    log: Log, folder: Path, holdout: float, angles: Sequence[int], **settings: Any
) -> dict[str, Any]:
    """Store a model of the whole log in `folder`, and return its summary."""
    began = time.perf_counter()
    if len(log.x) < _FEWEST_TRANSITIONS:
        raise LocalTorchError(
            f"a fit needs {_FEWEST_TRANSITIONS} transitions; the log has {len(log.x)}"
        )
    split = int(np.clip((1 - between("holdout", holdout, 0, 1)) * len(log.x), 2, len(log.x) - 1))
    points = np.hstack([log.x, log.u])
    problem = Problem(
        Box(points.min(0), points.max(0)), Box(log.u.min(0), log.u.max(0)), angles=angles
    )
    trial, explorer = Explorer(problem, **settings), Explorer(problem, **settings)
    config = {"system": {"name": "log"}, "strategy": {"name": "fit"}, "holdout": holdout}
    with RunFolder(folder).claimed(config | explorer.settings.to_dict(), resume=False) as store:
        trial.tell_many(log.x[:split], log.u[:split], log.x_next[:split])
        changes = problem.difference(log.x_next[:split], log.x[:split])
        predictors = {
            "model": trial.model.step,
            "no change": lambda z: z[:, : problem.state_dim],
            "linear": _least_squares(points[:split], changes),
        }
        held_out: Any = {
            name: _errors(step, log, split, problem) for name, step in predictors.items()
        }
        explorer.tell_many(log.x, log.u, log.x_next)
        explorer.record_to(folder)
        summary: dict[str, Any] = {
            "status": "finished",
            "message": "",
            "rmse": float(np.sqrt(np.mean(np.square(held_out["model"]["one_step"])))),
            "steps": 0,
            "seconds": time.perf_counter() - began,
            "logged_steps": len(log.x),
            "held_out_steps": len(log.x) - split,
            "held_out": held_out,
            "period": log.period,
            "log_breaks": log.breaks,
            "names": log.names,
            "problem": problem.to_dict(),
        }
        store.write_summary(summary)
    return summary


def _least_squares(points: Array, changes: Array) -> Step:
    """`x' = A x + B u + c`, fitted on standardised columns."""
    centre, spread = points.mean(0), points.std(0)

    def basis(z: Array) -> Array:
        return np.c_[(z - centre) / np.where(spread > 0, spread, np.inf), np.ones(len(z))]

    weights = np.linalg.lstsq(basis(points), changes)[0]
    return lambda z: z[:, : changes.shape[1]] + basis(z) @ weights


@single_thread()
def _errors(step: Step, log: Log, split: int, problem: Problem) -> dict[str, list[float | None]]:
    """RMSE per state. A free run feeds on its own predictions, and ends at a break."""
    x, u, x_next = log.x[split:], log.u[split:], log.x_next[split:]
    index = np.arange(len(x))
    since_break = index - np.maximum.accumulate(np.where(log.continues[split:], 0, index))
    age = since_break % FREE_RUN_STEPS
    one_step, free = np.empty_like(x), np.empty_like(x)
    with np.errstate(all="ignore"):
        for steps in range(age.max() + 1):
            now = np.flatnonzero(age == steps)
            for rows in np.array_split(now, 1 + len(now) // 2000):
                one_step[rows] = step(np.hstack([x[rows], u[rows]]))
                free[rows] = step(np.hstack([free[rows - 1] if steps else x[rows], u[rows]]))

        def rmse(predicted: Array) -> list[float | None]:
            values = np.sqrt(np.mean(problem.difference(predicted, x_next) ** 2, axis=0))
            return [float(value) if np.isfinite(value) else None for value in values]

        return {"one_step": rmse(one_step), "free_run": rmse(free)}
