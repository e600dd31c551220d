"""Finds the lags and the dead times while exploring, and whether the inputs' effects have shown.

Whenever the data have grown by a fifth, linear models propose a structure. They take curvature for
lags, so the GPs' marginal likelihood decides. A look depends on the transitions alone.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from local_torch.checks import Array
from local_torch.errors import LocalTorchError
from local_torch.estimation.health import Health
from local_torch.explorer.history import History
from local_torch.explorer.thinning import periods_per_step
from local_torch.learning.data import Data
from local_torch.learning.learner import Learner
from local_torch.learning.learnt import Learnt
from local_torch.learning.orders import Order
from local_torch.learning.proposal import Proposal
from local_torch.learning.refits import GROWTH, next_due
from local_torch.learning.screening.plane import Plane
from local_torch.numerics.threads import single_thread, with_gradients
from local_torch.problem import Problem
from local_torch.settings import Settings
from local_torch.storage.journal import UNASKED
from local_torch.thresholds import CLEARLY, FEWEST_ROWS, MOST_TESTED, REMOTE, STRAY_SHARE

_LONGEST_PROBING = 100  # transitions, in which even the longest dead time has had its chance
_LONGEST_IN_NOISE = 150  # transitions that are mostly noise, before the step is lengthened


@dataclass(frozen=True)
class Looks:
    """What the looks so far have left."""

    step: int = 0  # of the last one
    rows: int = 0  # the transitions before it that count
    proven_at: int | None = None  # the step from which on the model may plan
    changed_at: int | None = None  # the step at which the structure in use took over
    every: int = 1  # periods per step of the model: see `Thinned`

    def due(self, data: Data) -> int | None:
        """The step of the next look, if the data have reached it."""
        wanted = max(next_due(self.rows), FEWEST_ROWS) - self.rows
        if len(data) - self.step < wanted:
            return None
        fresh = np.flatnonzero(_counts(data[self.step :]))
        return self.step + int(fresh[wanted - 1]) + 1 if len(fresh) >= wanted else None


def first_learner(problem: Problem, settings: Settings, *structure: Any) -> Learner:
    """Under settings that do not work with lags or a delay, "auto" means none."""
    try:
        settings.check_against(problem.settled(2, 1))
        is_searched = settings.find_structure
    except LocalTorchError:
        is_searched = False
    return Learner(
        problem.settled(*structure) if is_searched else replace(problem.settled()), settings
    )


@single_thread()
@with_gradients()
def looked(learnt: Learnt, history: History, step: int, last: Looks) -> tuple[Learnt, Looks]:
    """The model of the first `step` transitions in the best structure. `learnt` has no more."""
    learnt = learnt.updated(history.data[:step])
    counts = _counts(learnt.data)
    looks = replace(last, step=step, rows=int(counts.sum()))
    proposal = Proposal.of(learnt)
    # What others have recorded may be a plant at rest, which tells nothing of its speed.
    own = np.flatnonzero(counts & ~np.isin(history.sources[:step], UNASKED))
    every = periods_per_step(learnt, own, proposal) if len(own) >= _LONGEST_PROBING else 1
    if every > 1 and len(own) >= _LONGEST_IN_NOISE:
        return learnt, replace(looks, every=every)
    is_over = len(own) >= _LONGEST_PROBING and every == 1
    if looks.proven_at is None and (is_over or _holds(proposal, learnt)):
        looks = replace(looks, proven_at=step)
    has_doubled = looks.rows.bit_length() > last.rows.bit_length()
    for problem in _challengers(learnt, proposal, has_doubled):
        needed = CLEARLY * (problem.lags > learnt.problem.lags)
        if problem.regressors.span and learnt.problem.regressors.span:
            needed -= proposal.gain  # the plant has a past either way, so both kinds of model count
        learnt = _better_of(learnt, problem, history, needed)
    return learnt, looks


def _holds(proposal: Proposal, learnt: Learnt) -> bool:
    """A dead time beyond its reach may fool one look, so the data of the look before must agree."""
    if "delay" not in learnt.problem.searched:  # if that is wrong, a finding says so
        return proposal.is_proven or Proposal.of(learnt, opens_all=True).is_proven
    if not proposal.is_proven:
        return False
    earlier = Proposal.of(learnt, steps=int(len(learnt) / GROWTH))
    return earlier.is_proven and abs(earlier.span - proposal.span) <= 1


def _counts(data: Data) -> Array:
    return ~data.skipped & ~data.loaded & (data.health < Health.STILL).all(1)


def _challengers(learnt: Learnt, proposal: Proposal, has_doubled: bool) -> list[Problem]:
    """Now and then the simplest too, since a young GP can also take curvature for lags."""
    problem, structures = learnt.problem, []
    if (best := proposal.best) is not None and proposal.gain > CLEARLY:
        structures.append(_structure(best, learnt.learner.settings))
    if has_doubled:
        structures.append((1, 0))
    found = {(problem.lags, problem.delay): problem}
    for structure in structures:
        try:
            other = problem.settled(*structure)
        except LocalTorchError:  # its state is too large
            continue
        found.setdefault((other.lags, other.delay), other)
    return list(found.values())[1:]


def _structure(order: Order, settings: Settings) -> tuple[int, Any]:
    return (order.lags, order.delays) if settings.own_gp_part is None else order.per_input


def _better_of(incumbent: Learnt, problem: Problem, history: History, needed: float) -> Learnt:
    """The model under `problem` takes over if it is better by more than `needed` nats."""
    try:
        learner = Learner(problem, incumbent.learner.settings)
    except LocalTorchError:  # the user's kernel takes no other number of features
        return incumbent
    data, is_near = history.under(learner).data[: len(incumbent)], _is_near(incumbent)
    challenger = _afresh(learner, data, is_near)
    rival = incumbent if is_near.all() else _afresh(incumbent.learner, incumbent.data, is_near)
    # An end stop bends whichever model has learnt more of it, and the other would win by that.
    while _nats_for(challenger, rival) > needed:
        is_stray = _is_stray(challenger) | _is_stray(rival)
        if not (is_stray & rival.trusted.usable & rival.data.usable).any():
            return challenger if is_near.all() else _afresh(learner, data, True)
        rival = _afresh(rival.learner, rival.data, ~is_stray)
    return incumbent


def _is_stray(learnt: Learnt) -> Array:
    """The rows that it has set aside, and the few outside the region that it knows by heart."""
    is_stray, used = learnt.fit.causes_up_to(len(learnt)) > 0, learnt.trusted.used
    plane = Plane.of(learnt.problem, used)
    if plane is not None and len(plane.off) <= STRAY_SHARE * len(used):
        is_stray[plane.off] = True
    return is_stray


def _is_near(learnt: Learnt) -> Array:
    """The rows that decide. Lags do help with a runaway, but that says nothing of the region."""
    problem, outputs = learnt.problem, slice(learnt.problem.output_dim)
    offsets = problem.difference(learnt.trusted.next_states, problem.region.centre[outputs])
    is_near = (np.abs(offsets) <= REMOTE * learnt.fit.point_scale[outputs]).all(1)
    return is_near | ~learnt.trusted.usable | (is_near.mean() < 0.5)


def _afresh(learner: Learner, data: Data, rows: Array | bool) -> Learnt:
    return Learnt.on_trial(learner, replace(data, usable=data.usable & rows))


def _nats_for(challenger: Learnt, incumbent: Learnt) -> float:
    """On the rows that both believe. A feature's two hyperparameters gain about a nat by chance."""
    rows = np.flatnonzero(challenger.trusted.usable & incumbent.trusted.usable)[-MOST_TESTED:]
    if not len(rows) or challenger.fit.failures:
        return -np.inf

    def merit(learnt: Learnt) -> float:
        evidence = learnt.exact_on(learnt.trusted[rows]).factor.evidence.sum()
        return float(evidence - learnt.problem.regressors.is_seen.sum())

    return merit(challenger) - merit(incumbent)
