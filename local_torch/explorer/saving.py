"""A loop's checkpoint, and the transitions that its journal holds beyond it."""

import copy
import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch

from local_torch.checks import Array
from local_torch.control.forecast import checked_forecast
from local_torch.errors import LocalTorchError
from local_torch.explorer.loop import Loop
from local_torch.explorer.progress import Progress
from local_torch.explorer.schedule import Schedule
from local_torch.explorer.setup import Setup
from local_torch.explorer.thinning import thinned_strategy
from local_torch.problem import Problem
from local_torch.storage.files import CHECKPOINT, JOURNAL
from local_torch.storage.journal import Entries, read_journal
from local_torch.strategies.options import MinimizeOptions


def snapshot(loop: Loop) -> Callable[[], dict[str, Any]]:
    """It gives the checkpoint of the loop as it is now, later and in any thread."""
    setup, progress, slow = loop.setup, loop.progress.snapshot(), loop.slow and snapshot(loop.slow)
    physics = progress.learner.fitter.physics
    # The checkpoint only names a strategy that holds the user's code.
    price = loop.strategy.price if isinstance(loop.strategy, MinimizeOptions) else None
    return lambda: {
        "setup": setup.to_dict(),
        "progress": progress.to_dict(),
        "prior_guess": None if physics is None else physics.named(physics.first),
        "price": price,
        "slow": slow and slow(),
    }


def restored(file: Path, stored: dict[str, Any], given: dict[str, Any], planning: bool) -> Loop:
    """`given` holds the code that no file can. Only a loop that is to go on needs `planning`."""
    with _naming_damage(file):
        loop = _as_stored(stored, given, planning)
        entries = all_entries(file, stored, loop.setup.problem)
    _replay(loop, entries, planning and loop.setup.settings.deadline is None)
    return loop


def _as_stored(stored: dict[str, Any], given: dict[str, Any], planning: bool) -> Loop:
    prior = _starting_from(stored.get("prior_guess"), given["prior"])
    setup = Setup.from_dict(stored["setup"], given | {"prior": prior})
    loop = Loop(setup, *stored["progress"]["structure"])
    progress = Progress.from_dict(
        stored["progress"], loop.progress.learner, loop.planner.safety.backup
    )
    if not planning:
        progress.records += [] if progress.active is None else [progress.active.record]
        progress.active = progress.belief = None
    loop.schedule = Schedule(loop.planner, progress)
    if progress.thinning is not None:
        strategy = thinned_strategy(loop.strategy, progress.thinning.every, setup.problem)
        loop.slow = _as_stored(stored["slow"], given | {"strategy": strategy}, planning)
    return loop


def _replay(loop: Loop, entries: Entries, planning: bool) -> None:
    """The calls that the journal holds beyond the checkpoint."""
    problem, known = loop.setup.problem, len(loop.progress.history)
    x, u = np.split(entries.points, [problem.output_dim], axis=1)
    for source, group in itertools.groupby(range(known, len(x)), entries.sources.__getitem__):
        rows = list(group)
        if source == "log":
            loop.latest_model()
            loop.tell_log(entries[rows[0] : rows[-1] + 1])
            continue
        for row in rows:
            if not planning:
                loop.schedule.interrupt()
            elif source != "told" and not _has_answered(loop, x[row]):
                measured = u[row, ~problem.settable] if problem.disturbances else None
                loop.ask(x[row], checked_forecast(problem, measured))
            loop.tell(entries[row : row + 1], is_judged=True)


def _has_answered(loop: Loop, reading: Array) -> bool:
    """Then its plan has seen a forecast, which the journal lacks."""
    asked = loop.progress.asked
    return asked is not None and asked.inputs is not None and asked.is_at(reading)


@contextmanager
def _naming_damage(file: Path) -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, AttributeError) as error:
        raise LocalTorchError(f"{file} is damaged: {type(error).__name__}: {error}") from None


def all_entries(file: Path, stored: dict[str, Any], problem: Problem) -> Entries:
    """Those of a checkpoint, or those of its journal if that has more."""
    columns = stored["progress"]["history"]
    entries = Entries(**{name: column for name, column in columns.items() if name != "targets"})
    if file.name != CHECKPOINT or not (journal := file.with_name(JOURNAL)).exists():
        return entries
    journalled = read_journal(journal, problem.output_dim, problem.input_dim, problem.intermittent)
    shared = min(len(entries.sources), len(journalled.sources))
    if not np.array_equal(entries.points[:shared], journalled.points[:shared], equal_nan=True):
        raise LocalTorchError(f"{journal} was edited, or belongs to another checkpoint")
    return max(entries, journalled, key=lambda found: len(found.sources))


def _starting_from(guess: dict[str, Any] | None, prior: Any) -> Any:
    """A Module that is learnt may come back with other values, such as random ones."""
    if guess is None or not isinstance(prior, torch.nn.Module):
        return prior
    prior = copy.deepcopy(prior)
    trained = {name: value for name, value in prior.named_parameters() if value.requires_grad}
    if {n: v.shape for n, v in trained.items()} != {n: v.shape for n, v in guess.items()}:
        raise LocalTorchError(
            "the prior given is not the one that the explorer learnt with, whose parameters "
            f"are {', '.join(guess)}"
        )
    for name, value in trained.items():
        value.data = torch.tensor(guess[name])
    return prior
