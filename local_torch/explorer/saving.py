"""An explorer's checkpoint, and the calls that its journal holds beyond it."""

import copy
import itertools
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import torch

from local_torch.errors import LocalTorchError
from local_torch.explorer.progress import Progress
from local_torch.explorer.setup import Setup
from local_torch.learning.learner import Learner
from local_torch.storage.checkpoint import read_checkpoint
from local_torch.storage.files import CHECKPOINT, JOURNAL
from local_torch.storage.formats import Rules
from local_torch.storage.journal import Entries, read_journal

if TYPE_CHECKING:
    from local_torch.explorer.explorer import Explorer

E = TypeVar("E", bound="Explorer")


def as_checkpoint(setup: Setup, learner: Learner, progress: Progress) -> dict[str, Any]:
    physics = learner.fitter.physics
    return {
        "setup": setup.to_dict(),
        "progress": progress.to_dict(),
        "prior_guess": None if physics is None else physics.named(physics.first),
    }


def load(make: Callable[[Setup], E], file: Path, given: dict[str, Any], planning: bool = True) -> E:
    """The explorer of a checkpoint and its journal. `given` holds the code that no file can.

    The model does not depend on how its data were chosen, so it can be read without `planning`.
    """
    stored = read_checkpoint(file)
    try:
        given = given | {"prior": _starting_from(stored.get("prior_guess"), given["prior"])}
        explorer = make(Setup.from_dict(stored["setup"], given))
        learner, problem = explorer._learner, explorer.problem
        progress = Progress.from_dict(stored["progress"], learner)
    except (KeyError, TypeError, AttributeError) as error:
        raise LocalTorchError(f"{file} is damaged: {type(error).__name__}: {error}") from None
    entries, known = progress.history.entries(), len(progress.history)
    if file.name == CHECKPOINT and (journal := file.with_name(JOURNAL)).exists():
        entries = read_journal(journal, problem.output_dim, problem.input_dim)
        shared = min(known, len(entries.points))
        if not np.array_equal(entries.points[:shared], progress.history.entries().points[:shared]):
            raise LocalTorchError(f"{journal} was edited, or belongs to another checkpoint")
    count = max(known, len(entries.points))
    learner.fitter.rules = Rules(stored["format"], count)
    if not planning and progress.course is not None:
        progress.records, progress.course = [*progress.records, progress.course.record], None
    explorer._schedule.resume(progress)
    _replay(explorer, entries, known, planning and explorer.settings.deadline is None)
    return explorer


def _replay(explorer: "Explorer", entries: Entries, known: int, planning: bool) -> None:
    problem = explorer.problem
    x, u = np.split(entries.points, [problem.output_dim], axis=1)
    for source, group in itertools.groupby(range(known, len(x)), key=entries.sources.__getitem__):
        rows = list(group)
        if source == "log":
            explorer.tell_many(x[rows], u[rows], entries.next_states[rows])
            continue
        for row in rows:
            if not planning:
                explorer._schedule.interrupt()
            elif source != "told":
                explorer.ask(x[row], u[row, ~problem.settable] if problem.disturbances else None)
            explorer._record(source, x[row], u[row], entries.next_states[row])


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
