"""A model of measured outputs from logs: chosen, tested on unseen rows, and stored."""

import time as clock
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from local_torch.checks import whole
from local_torch.diagnostics.findings import Finding, Naming, findings, with_unknown_gains
from local_torch.diagnostics.steady_state import contradictions
from local_torch.errors import DataWarning
from local_torch.experiment.folder import RunFolder
from local_torch.fitting.candidates import usual_start
from local_torch.fitting.choice import Wishes
from local_torch.fitting.parts import Parts
from local_torch.fitting.period import best_search, search_at
from local_torch.fitting.result import FitResult, shortcomings, store, tested
from local_torch.fitting.score import Trial
from local_torch.fitting.search import Search
from local_torch.logs.columns import listed
from local_torch.logs.log import Log
from local_torch.numerics.threads import single_thread
from local_torch.problem.pairs import Pair, checked_signs
from local_torch.problem.problem import AUTO
from local_torch.wording import ranges_text, step_text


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
    prior: Any = None,
    signs: Any = None,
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
        prior: `f(x, u)` over one step, which is then a row unless `every` is given. The parameters
            of a torch Module are learnt.
        signs: as for `Problem`, with the columns as they are given in `outputs` and `inputs`.
        settings: as for `Explorer`. `kernel` and `sensor_std` are chosen unless given.
    """
    began = clock.perf_counter()
    parts = Parts.of(data, test, (outputs, inputs, time), holdout, angles)
    if isinstance(prior, torch.nn.Module) and any(p.requires_grad for p in prior.parameters()):
        settings = {"learn_prior": True} | settings
    every = 1 if prior is not None and every == AUTO else every
    known = {"prior": prior, "signs": signs and _by_position(signs, outputs, inputs)}
    fixed: list[Any] = [None if isinstance(v, str) and v == AUTO else v for v in (lags, delay)]
    wishes = Wishes(fixed[0], fixed[1], own_input, start, angles, settings, known)
    parts.checked(replace(wishes, delay=None))  # what is wrong at any step is refused at once
    if every != AUTO:
        every = whole('every, unless it is "auto",', every, 1)
    if folder is not None:  # before the long part, so that a folder in use is refused at once
        RunFolder(Path(folder)).refuse_existing()
    with tqdm(unit=" models", disable=not progress, leave=False) as bar, single_thread():

        def on_trial(trial: Trial) -> None:
            choice = trial.choice
            bar.set_postfix_str(f"lags {choice.lags}, {choice.kernel_name}: {trial.error:.3g}")
            bar.update()

        parts = parts.judged(angles) if settings.get("robust", True) else parts
        if isinstance(every, str):
            search = best_search(parts, wishes, on_trial)
        else:
            search = search_at(parts, wishes, every, on_trial)
        best, rows = search.best, search.parts.tested
        given = min(usual_start(rows.believed), int(rows.believed.depths.max() + 2) // 2)
        start = start or max(best.choice.readings, given)
        errors, coverage, predictions = tested(best, rows, start)
        bar.set_postfix_str("learning from the whole log")
        explorer, log = (
            search.explorer(best.choice),
            best.choice.aligned(search.parts.everything.told),
        )

    # Unless the user has turned it off, a model that is not robust is examined as any other.
    naming = Naming(log.names, log.rows, log.every)
    found = findings(explorer.model.learnt, naming, examines=settings.get("robust", True))
    found = with_unknown_gains(explorer.model.learnt, found, naming)
    found += [_wrap_found(log.names[output], turn) for output, turn in parts.turns.items()]
    if is_step_chosen := every == AUTO and log.every > 1:
        found.insert(0, _thinning_found(log))
    for finding in found:
        warnings.warn(f"{finding.kind}: {finding.message}", DataWarning, stacklevel=2)
    doubts = shortcomings(errors, coverage, log.names) + _learnt_as_true(search)
    doubts += contradictions(explorer.model.learnt)
    outcome = errors, coverage, doubts, predictions, start, found
    result = FitResult(explorer, best.choice, *outcome, log.every, log.period)
    if folder is not None:
        facts = {
            "seconds": clock.perf_counter() - began,
            "trials": [trial.choice.to_dict() | {"error": trial.error} for trial in search.trials],
            "is_step_chosen": is_step_chosen,
            "findings": [f.to_dict() | {"rows": log.rows[f.steps].tolist()} for f in found],
            "log_breaks": log.breaks,
            "names": log.names,
        }
        store(result, Path(folder), holdout if test is None else None, facts)
    return result


def _by_position(signs: Any, outputs: Any, inputs: Any) -> dict[Pair, int]:
    if isinstance(signs, dict):
        signs = {(*map(str, k),) if isinstance(k, tuple) else k: sign for k, sign in signs.items()}
    return checked_signs(signs, *([*map(str, listed("signs", side))] for side in (outputs, inputs)))


def _wrap_found(name: str, turn: float) -> Finding:
    message = (
        f"{name} wraps around at {turn:g}, so it is unwrapped, as the model takes and gives it. "
        "If the plant is the same on every turn, give it in radians, and as one of the angles."
    )
    return Finding("wrapped", [], message, is_mended=True)


def _thinning_found(log: Log) -> Finding:
    message = (
        f"The rows come too fast for a good model, so they are thinned. "
        f"{step_text(log.every, log.period)} With every=1, a step is one row."
    )
    return Finding("oversampled", list(range(len(log.x))), message, is_mended=True)


def _learnt_as_true(search: Search) -> list[str]:
    """If a robust model has run worse, the rows that it had set aside and the best has not."""
    robust = next((trial for trial in search.finalists if trial.choice.robust), None)
    if robust is None or (search.best.choice.robust and not search.best.choice.learn_stops):
        return []
    log = robust.choice.aligned(search.parts.training.told)
    before, after = (trial.model.fit.causes_up_to(len(log.x)) for trial in (robust, search.best))
    rows = log.rows[(before != 0) & (after == 0)]
    return [
        f"The rows {ranges_text(rows, log.every)} look like faults or stops, but are learnt as "
        "true, since the model runs better so."
    ] * bool(len(rows))
