"""A model of measured outputs from logs: chosen, tested on unseen rows, and stored."""

import time as clock
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from local_torch.checks import Array, plain, whole
from local_torch.diagnostics.findings import Finding, examined, findings
from local_torch.diagnostics.held_out import NORMAL_95
from local_torch.experiment.fitting import free_run
from local_torch.experiment.fitting.baselines import baselines, better_baselines
from local_torch.experiment.fitting.choice import Choice
from local_torch.experiment.fitting.parts import Parts, check_length
from local_torch.experiment.fitting.period import Stepped, as_logged, best_stepped
from local_torch.experiment.fitting.selection import usual_start
from local_torch.experiment.fitting.trials import Trial, Wishes
from local_torch.experiment.fitting.vetting import (
    ANY_CAUSE,
    as_dicts,
    findings_of,
    set_aside,
)
from local_torch.experiment.folder import RunFolder
from local_torch.explorer import Explorer
from local_torch.learning.fit import ENDS_BADLY
from local_torch.logs.log import Log
from local_torch.model.model import Model
from local_torch.problem.problem import AUTO
from local_torch.storage import files
from local_torch.wording import ranges_text, step_text

_LEAST_COVERAGE = 0.8


@dataclass(frozen=True)
class FitResult:
    """See docs/logs.md. An error of None stands for a free run that diverged."""

    explorer: Explorer
    choice: Choice
    errors: dict[str, list[float | None]]  # the test's RMSE per output: the model's, and baselines'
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


def fit(
    data: Any,
    outputs: Any,
    inputs: Any,
    *,
    time: Any = None,
    test: Any = None,
    holdout: float = 0.2,
    start: int | None = None,
    lags: int | str | None = None,
    delay: Any = None,
    own_input: bool | None = None,
    every: int | str = "auto",
    angles: Sequence[int] = (),
    folder: Any = None,
    progress: bool = False,
    **settings: Any,
) -> FitResult:
    """Learn how the `outputs` follow the `inputs`. What is left at None is chosen.

    Args:
        data: a DataFrame, an array of rows, a path or a `read_log` result; or a list of them,
            for separate experiments. Columns go by name or by position.
        test: the same; it influences nothing. Without it, the last `holdout` of each experiment
            is the test, and the model that is returned then learns from that too.
        start: how many rows of the test the free run is given.
        own_input: whether a row's input is the one that led to that row's reading.
        every: how many rows make one step of the model; "auto" takes several only if the log is
            sampled too fast. `start` and `lags` count steps. So do `delay` and `memory`, but
            under "auto" these count rows.
        angles: positions among the outputs.
        settings: as for `Explorer`. `kernel` and `sensor_std` are chosen unless given.
    """
    began, is_robust = clock.perf_counter(), settings.get("robust", True)
    parts = Parts.of(data, test, (outputs, inputs, time), holdout, is_robust)
    fixed: list[Any] = [None if isinstance(v, str) and v == AUTO else v for v in (lags, delay)]
    wishes = Wishes(fixed[0], fixed[1], own_input, start, angles, settings)
    parts.checked(replace(wishes, delay=None))  # what is wrong at any step is refused at once
    if every != AUTO:
        every = whole('every, unless it is "auto",', every, 1)
    if folder is not None:  # before the long part, so that a folder in use is refused at once
        RunFolder(Path(folder)).refuse_existing()
    with tqdm(unit=" models", disable=not progress, leave=False) as bar:

        def on_trial(choice: Choice, error: float) -> None:
            bar.set_postfix_str(f"lags {choice.lags}, {choice.kernel_name}: {error:.3g}", False)
            bar.update()

        if isinstance(every, str):
            stepped = best_stepped(parts, wishes, on_trial)
        else:
            stepped = Stepped.of(parts, wishes, every, on_trial)
        parts, selection = stepped.parts, stepped.selection
        everything, training, tested = parts.everything, parts.training, parts.tested
        best = selection.best
        choice, explorer = best.choice, best.explorer
        start = start or _usual_start(choice, tested)
        learnt, ends_badly = choice.aligned(everything), np.empty(0, dtype=int)
        if test is None:
            bar.set_postfix_str("learning from the whole log")
            explorer = choice.explorer(everything, angles, selection.wishes.settings)
            ends_badly = learnt.rows[set_aside(explorer, ENDS_BADLY)]
        errors, predictions, scored = _tested(best, selection.believed, parts, start, ends_badly)
    names, coverage = everything.names[: everything.x.shape[1]], _coverage(predictions[scored])
    warnings = better_baselines(errors, names) + [
        f"The 95% bands hold only {share:.0%} of the test's {name}; do not rely on them."
        for name, share in zip(names, coverage, strict=True)
        if share < _LEAST_COVERAGE
    ]
    if selection.declined is not None:
        doubtful = choice.aligned(training).rows[set_aside(selection.declined.explorer, ANY_CAUSE)]
        warnings += [
            f"The rows {ranges_text(doubtful, training.every)} look like faults or stops, but are "
            "learnt as true, since the model runs better so."
        ] * bool(len(doubtful))
    is_step_chosen = every == AUTO and everything.every > 1
    find = findings if selection.declined is None else examined
    more = [_thinning_found(everything, len(learnt.x))] if is_step_chosen else []
    result = FitResult(
        explorer,
        choice,
        errors,
        coverage,
        warnings,
        predictions,
        start,
        findings_of(explorer, learnt, find, more),
        everything.every,
        everything.period,
    )
    if folder is not None:
        trials = [_as_dict(t.choice) | {"error": t.error} for t in selection.trials]
        facts = {"seconds": clock.perf_counter() - began, "trials": trials}
        facts["is_step_chosen"] = is_step_chosen
        facts["findings"] = as_dicts(result.findings, learnt)
        _store(Path(folder), result, everything, None if test is not None else holdout, facts)
    return result


def _thinning_found(log: Log, count: int) -> Finding:
    message = (
        f"The rows come too fast for a good model, so they are thinned. "
        f"{step_text(log.every, log.period)} With every=1, a step is one row."
    )
    return Finding("oversampled", list(range(count)), message, is_mended=True)


def _usual_start(choice: Choice, tested: Log) -> int:
    return max(choice.readings, min(usual_start(tested), int(tested.depths.max() + 2) // 2))


def _tested(
    best: Trial, training: Log, parts: Parts, start: int, ends_badly: Array
) -> tuple[dict[str, list[float | None]], pd.DataFrame, Array]:
    """The errors, the predictions, and which of these count: none against a bad reading."""
    model, choice = best.explorer.model, best.choice
    tested = choice.aligned(parts.tested)
    check_length(tested, start)
    predictors: dict[str, free_run.Predictor] = {"model": model}
    predictors |= baselines(model.problem, choice.aligned(training))
    runs = {name: free_run.predictions(p, tested, start) for name, p in predictors.items()}
    shown = tested[free_run.predicted_rows(tested, start)]
    measured = as_logged(parts.tested_rows, shown)
    misses = {name: free_run.misses(model.problem, run, measured) for name, run in runs.items()}
    # The bands are for the rows as logged, which are noisier than smoothed readings.
    smoothed_out = free_run.mean_squares(free_run.misses(model.problem, shown.x_next, measured))
    columns = (
        measured,
        np.where(np.isnan(measured), runs["model"], measured + misses["model"]),
        np.sqrt(free_run.deviations(model, tested, start) ** 2 + np.nan_to_num(smoothed_out)),
    )
    values = np.stack(columns, axis=-1).reshape(len(shown.x), -1)
    names = tested.names[: model.problem.output_dim]
    header = [name + suffix for name in names for suffix in ["", "_predicted", "_std"]]
    table = pd.DataFrame(np.where(np.isfinite(values), values, np.nan), columns=header)
    table.insert(0, "row", shown.rows + shown.every, allow_duplicates=True)
    nearby = np.add.outer(ends_badly, np.arange(1 - shown.every, shown.every))
    scored = ~np.isin(shown.rows, nearby)
    scored |= not scored.any()
    return {name: free_run.rmse(errors[scored]) for name, errors in misses.items()}, table, scored


def _coverage(predictions: pd.DataFrame) -> list[float]:
    measured, predicted, std = (predictions.to_numpy()[:, first::3] for first in (1, 2, 3))
    inside = np.abs(predicted - measured) <= NORMAL_95 * std
    return (inside.sum(0) / np.maximum((~np.isnan(measured)).sum(0), 1)).tolist()


def _as_dict(choice: Choice) -> dict[str, Any]:
    return plain(vars(choice) | {"kernel": choice.kernel_name})


def _store(
    folder: Path, result: FitResult, log: Log, holdout: float | None, facts: dict[str, Any]
) -> None:
    explorer, ours = result.explorer, result.errors["model"]
    config = {"system": {"name": "log"}, "strategy": {"name": "fit"}, "holdout": holdout}
    with RunFolder(folder).claimed(config | explorer.settings.to_dict(), resume=False) as store:
        explorer.record_to(folder)
        rows = result.predictions.astype(object).where(result.predictions.notna(), None)
        files.write_table(folder / files.PREDICTIONS, list(rows.columns), rows.to_numpy().tolist())
        store.write_summary(
            {
                "status": "finished",
                "message": " ".join(result.warnings),
                "rmse": None
                if None in ours
                else float(np.sqrt(np.mean(np.square(np.array(ours))))),
                "estimated_error": result.model.estimated_error,
                "steps": 0,
                "logged_steps": len(result.model),
                "held_out_steps": len(result.predictions),
                "held_out": {name: {"free_run": errors} for name, errors in result.errors.items()},
                "free_run_coverage": result.coverage,
                "start": result.start,
                "choice": _as_dict(result.choice),
                "sensor_std": result.model.sensor_std.tolist(),
                "period": log.period,
                "every": log.every,
                "log_breaks": log.breaks,
                "names": log.names,
                "problem": explorer.problem.to_dict(),
                **facts,
            }
        )
