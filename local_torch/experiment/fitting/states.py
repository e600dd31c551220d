"""A model from a log of the whole state, judged on the end of the log, which it has not seen."""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from local_torch.checks import between
from local_torch.errors import LocalTorchError
from local_torch.experiment.fitting.baselines import baselines, better_baselines
from local_torch.experiment.fitting.free_run import Predictor, misses, rmse
from local_torch.experiment.fitting.vetting import (
    HOLDS_BAD_READING,
    as_dicts,
    explorer_around,
    findings_of,
    set_aside,
    taught,
)
from local_torch.experiment.folder import RunFolder
from local_torch.logs.log import Log
from local_torch.numerics.threads import single_thread

FREE_RUN_STEPS = 50
_FEWEST_TRANSITIONS = 10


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
    config = {"system": {"name": "log"}, "strategy": {"name": "fit"}, "holdout": holdout}
    RunFolder(folder).refuse_existing()
    explorer = explorer_around(log, {"angles": angles}, settings)
    problem, is_good = explorer.problem, ~set_aside(explorer, HOLDS_BAD_READING)
    with RunFolder(folder).claimed(config | explorer.settings.to_dict(), resume=False) as store:
        trial, is_seen = (
            taught(problem, log[:split], settings),
            np.arange(len(log.x)) < split,
        )
        seen, unexcited = (
            log[part & is_good if (part & is_good).any() else part] for part in (is_seen, ~is_seen)
        )
        predictors: dict[str, Predictor] = {"model": trial.model, **baselines(problem, seen)}
        held_out = {name: _errors(p, unexcited) for name, p in predictors.items()}
        free_runs = {name: errors["free_run"] for name, errors in held_out.items()}
        explorer.record_to(folder)
        summary: dict[str, Any] = {
            "status": "finished",
            "message": " ".join(better_baselines(free_runs, log.names[: problem.output_dim])),
            "rmse": float(np.sqrt(np.mean(np.square(held_out["model"]["one_step"])))),
            "steps": 0,
            "seconds": time.perf_counter() - began,
            "logged_steps": len(log.x),
            "held_out_steps": len(unexcited.x),
            "held_out": held_out,
            "findings": as_dicts(findings_of(explorer, log), log),
            "period": log.period,
            "log_breaks": log.breaks,
            "names": log.names,
            "problem": problem.to_dict(),
        }
        store.write_summary(summary)
    return summary


@single_thread()
def _errors(predictor: Predictor, log: Log) -> dict[str, Any]:
    """RMSE per state. A free run feeds on its own predictions, and ends at a break."""
    x, u, step, age = log.x, log.u, predictor.step, log.depths % FREE_RUN_STEPS
    one_step, free = np.empty_like(x), np.empty_like(x)
    with np.errstate(all="ignore"):
        for steps in range(age.max() + 1):
            now = np.flatnonzero(age == steps)
            for rows in np.array_split(now, 1 + len(now) // 2000):
                one_step[rows] = step(np.hstack([x[rows], u[rows]]))
                free[rows] = step(np.hstack([free[rows - 1] if steps else x[rows], u[rows]]))
    runs = {"one_step": one_step, "free_run": free}
    return {name: rmse(misses(predictor.problem, run, log.x_next)) for name, run in runs.items()}
