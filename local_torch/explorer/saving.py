"""An explorer's checkpoint, and the transitions that its journal holds beyond it."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch

from local_torch.errors import LocalTorchError
from local_torch.explorer.progress import Progress
from local_torch.explorer.setup import Setup
from local_torch.learning.learner import Learner
from local_torch.problem import Problem
from local_torch.storage.files import CHECKPOINT, JOURNAL
from local_torch.storage.journal import Entries, read_journal


def as_checkpoint(setup: Setup, learner: Learner, progress: Progress) -> dict[str, Any]:
    physics = learner.fitter.physics
    return {
        "setup": setup.to_dict(),
        "progress": progress.to_dict(),
        "prior_guess": None if physics is None else physics.named(physics.first),
    }


@contextmanager
def naming_damage(file: Path) -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, AttributeError) as error:
        raise LocalTorchError(f"{file} is damaged: {type(error).__name__}: {error}") from None


def setup_of(stored: dict[str, Any], given: dict[str, Any]) -> Setup:
    """`given` holds the code that no file can."""
    prior = _starting_from(stored.get("prior_guess"), given["prior"])
    return Setup.from_dict(stored["setup"], given | {"prior": prior})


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
