"""What a fit hands back: the model, and how it did on the test."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from local_torch.diagnostics.baseline import baselines
from local_torch.diagnostics.findings import Finding
from local_torch.diagnostics.free_run import coverage, rmse
from local_torch.experiment.folder import RunFolder
from local_torch.explorer import Explorer
from local_torch.fitting.choice import Choice
from local_torch.fitting.parts import check_length
from local_torch.fitting.rows import Rows, set_aside
from local_torch.fitting.score import Trial, free_runs
from local_torch.learning.fit import AT_STOPS
from local_torch.model.model import Model
from local_torch.storage import files
from local_torch.wording import step_text

_LEAST_COVERAGE = 0.8

Errors = dict[str, list[float | None]]


@dataclass(frozen=True)
class FitResult:
    """See docs/logs.md. An error of None stands for a free run that diverged."""

    explorer: Explorer
    choice: Choice
    errors: Errors  # the test's RMSE per output: the model's, and the baselines'
    coverage: list[float]  # per output: the share of the test's readings within the 95% bands
    warnings: list[str]  # a sentence wherever a baseline is better, or the bands are too narrow
    predictions: pd.DataFrame
    start: int
    findings: list[Finding]  # as the explorer's, but in terms of the log's names and rows
    every: int = 1  # rows per step of the model
    period: float | None = None  # of such a step, if the log has times

    @property
    def model(self) -> Model:
        return self.explorer.model

    def __repr__(self) -> str:
        notes = [step_text(self.every, self.period)] * (self.every > 1) + self.warnings
        return " ".join([f"FitResult({self.choice}; free-run RMSE {self.errors})", *notes])


def tested(trial: Trial, rows: Rows, start: int) -> tuple[Errors, list[float], pd.DataFrame]:
    """The errors, the coverage and the predictions."""
    model, log = trial.model, trial.choice.aligned(rows.believed)
    check_length(log, start)
    # Least squares knows no stops, and runs better if it learns the steps that hit one.
    is_true = model.trusted.usable | set_aside(model, AT_STOPS)
    rivals = baselines(model, model.trusted[is_true])
    numbers, runs = zip(*free_runs(model, log, rows.by_row, start, rivals), strict=True)
    misses = {key: np.concatenate([run.misses[key][1:] for run in runs]) for key in runs[0].misses}
    tables = ([run.readings[1:], run.predicted["model"][1:], run.std[1:]] for run in runs)
    measured, predicted, std = np.concatenate(list(tables), axis=1)
    predicted = np.where(np.isnan(measured), predicted, measured + misses["model"])  # on its turn
    # The bands are for the rows as logged, which are noisier than smoothed readings.
    smoothed_out = model.problem.difference(log.x_next[log.depths >= start - 1], measured)
    std = np.hypot(std, np.nan_to_num(rmse(smoothed_out)))

    values = np.stack([measured, predicted, std], axis=-1).reshape(len(measured), -1)
    names = log.names[: model.problem.output_dim]
    header = [name + suffix for name in names for suffix in ["", "_predicted", "_std"]]
    table = pd.DataFrame(np.where(np.isfinite(values), values, np.nan), columns=header)
    table.insert(0, "row", np.concatenate(numbers), allow_duplicates=True)
    errors = {
        key: [float(error) if np.isfinite(error) else None for error in rmse(theirs)]
        for key, theirs in misses.items()
    }
    return errors, np.nan_to_num(coverage(misses["model"], std)).tolist(), table


def shortcomings(errors: Errors, shares: list[float], names: list[str]) -> list[str]:
    """A sentence for each output on which the model loses, or which its bands miss."""
    sentences = []
    for index, (name, share) in enumerate(zip(names, shares, strict=False)):
        of = {key: np.inf if (e := errors[key][index]) is None else e for key in errors}
        if of[best := min(of, key=of.__getitem__)] < of["model"]:
            rival = "linear least squares" if best == "linear" else f"predicting {best}"
            ours = "it diverges" if of["model"] == np.inf else f"{of['model']:.3g}"
            sentences.append(
                f"The model loses to {rival} on {name}: {ours} against {of[best]:.3g}."
            )
        if share < _LEAST_COVERAGE:
            sentences.append(
                f"The 95% bands hold only {share:.0%} of the test's {name}; do not rely on them."
            )
    return sentences


def store(result: FitResult, folder: Path, holdout: float | None, facts: dict[str, Any]) -> None:
    explorer, ours = result.explorer, np.array(result.errors["model"], dtype=float)
    config = {"system": {"name": "log"}, "strategy": {"name": "fit"}, "holdout": holdout}
    with RunFolder(folder).claimed(config | explorer.settings.to_dict(), resume=False) as claimed:
        explorer.record_to(folder)
        rows = result.predictions.astype(object).where(result.predictions.notna(), None)
        files.write_table(folder / files.PREDICTIONS, list(rows.columns), rows.to_numpy().tolist())
        claimed.write_summary(
            {
                "status": "finished",
                "message": " ".join(result.warnings),
                "rmse": None if np.isnan(ours).any() else float(rmse(ours)),
                "estimated_error": result.model.estimated_error,
                "steps": 0,
                "logged_steps": len(result.model),
                "held_out_steps": len(result.predictions),
                "held_out": {name: {"free_run": errors} for name, errors in result.errors.items()},
                "free_run_coverage": result.coverage,
                "start": result.start,
                "choice": result.choice.to_dict(),
                "prior_parameters": result.model.prior_report(),
                "sensor_std": result.model.sensor_std.tolist(),
                "period": result.period,
                "every": result.every,
                "problem": explorer.problem.to_dict(),
                **facts,
            }
        )
