"""Everything about an explorer that changes, and its form in a checkpoint."""

import copy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from local_torch.checks import Array, plain
from local_torch.control.backup import BackupController
from local_torch.control.policies import BackupOffset, policy_from
from local_torch.errors import LocalTorchError
from local_torch.estimation.belief import Belief
from local_torch.estimation.estimator import Estimator
from local_torch.explorer.active import ActivePlan, PlanRecord, Tube
from local_torch.explorer.context import Context
from local_torch.explorer.history import History
from local_torch.explorer.structure import Looks
from local_torch.explorer.thinning import Thinning
from local_torch.learning.fit import Fit
from local_torch.learning.learner import Learner
from local_torch.learning.learnt import Learnt
from local_torch.model.model import Model
from local_torch.numerics.threads import single_thread
from local_torch.problem import Problem
from local_torch.problem.bounds import beyond
from local_torch.problem.constraints import without_own_code
from local_torch.storage.journal import UNASKED, Entries


@dataclass(frozen=True)
class Asked:
    """An `ask` that awaits its `tell`."""

    reading: Array
    inputs: Array | None
    source: str

    def is_at(self, reading: Array) -> bool:
        return np.array_equal(self.reading, reading, equal_nan=True)


@dataclass
class Progress:
    history: History
    model: Model  # the latest one built; it may be behind the history
    known: Model  # the one that the estimator uses: that of the last plan, whoever has looked since
    belief: Belief | None = None  # None after transitions that the estimator did not follow
    active: ActivePlan | None = None
    records: list[PlanRecord] = field(default_factory=list)  # of the plans that have ended
    previous_input: Array | None = None
    asked: Asked | None = None
    warned: set[str] = field(default_factory=set)  # see `warn_of_new`
    switched_at: int = 0  # the transitions before the strategy was handed the plant
    # The stretches with a goal before that: each one's `first` and `end` step, and its `options`.
    tracked: list[dict[str, Any]] = field(default_factory=list)
    # The problems that `update_problem` has replaced: each `problem`, and its `end` step.
    replaced: list[dict[str, Any]] = field(default_factory=list)
    backup_state: Array | None = None  # of a backup controller with memory, before the next reading
    looks: Looks = field(default_factory=Looks)
    thinning: Thinning | None = None  # once the model's step is several periods
    clock: int | None = None  # the `elapsed` of a slow loop, which the first loop sets

    @classmethod
    def initial(cls, learner: Learner) -> "Progress":
        history = History(learner.problem)
        model = Model(Learnt(learner, learner.fitter.initial_fit(), history.data))
        return cls(history, model, model)

    def snapshot(self) -> "Progress":
        """To store from another thread."""
        history, records = self.history.snapshot(), self.records.copy()
        warned, thinning = self.warned.copy(), copy.deepcopy(self.thinning)
        return replace(self, history=history, records=records, warned=warned, thinning=thinning)

    @property
    def learner(self) -> Learner:
        return self.model.learnt.learner

    @property
    def elapsed(self) -> int:
        """The steps that were asked for since the problem was given, or last changed."""
        if self.clock is not None:
            return self.clock
        began = self.replaced[-1]["end"] if self.replaced else 0
        return self.history.asked_before(len(self.history)) - self.history.asked_before(began)

    def context(self, belief: Belief, forecast: Array | None) -> Context:
        history, step, is_cautious = self.history, len(self.history), self.is_cautious
        proven_at = self.looks.proven_at if is_cautious else 0
        updates = [self.looks.changed_at, *(past["end"] for past in self.replaced[-1:])]
        return Context(
            self.model,
            self.known,
            history.data,
            belief,
            forecast,
            self.previous_input,
            self.backup_state,
            meanwhile=self.active,
            asked=history.asked_before(step) - history.asked_before(self.switched_at),
            elapsed=self.elapsed,
            is_warm=history.is_planned,
            is_updated=step in updates,
            found_at=history.last_unasked,
            is_cautious=is_cautious,
            proven_at=np.inf if proven_at is None else proven_at,
        )

    def backup_state_at(self, backup: BackupController | None, reading: Array) -> Array | None:
        """It starts anew after a reset, and where the plant has moved since a log ended."""
        if backup is None:
            return None
        history, state = self.history, self.backup_state
        is_cut = len(history) in history.resets or (
            history.sources[-1:] == ["log"] and not len(history.past(len(history), reading))
        )
        fits = state is not None and state.shape == backup.initial.shape
        return state if fits and not is_cut else backup.initial

    def backup_state_after(self, backup: BackupController | None) -> Array | None:
        """As if it had watched the last stretch of the transitions."""
        if backup is None:
            return None
        history, state = self.history, backup.initial
        for row in history.past(len(history), history.data.next_states[-1]):
            state = backup.advanced(state, *np.split(row, [self.model.problem.output_dim]))
        return state

    @property
    def is_cautious(self) -> bool:
        """Whether plans must be earned: under limits, on a plant that is unknown or was running.

        With the structure given, the data that were told may have earned them already.
        """
        problem, history, proven_at = self.model.problem, self.history, self.looks.proven_at
        is_earned = proven_at is not None and not history.asked_before(proven_at)
        was_running = bool(history.sources) and history.sources[0] in UNASKED and not is_earned
        return problem.is_limited and (bool(problem.searched) or was_running)

    @property
    def due_look(self) -> int | None:
        """The step of a look at the structure that the transitions have reached, if any."""
        is_open = self.model.problem.searched or (self.is_cautious and self.looks.proven_at is None)
        return self.looks.due(self.history.data) if is_open and self.looks.every == 1 else None

    def under(self, learner: Learner) -> "Progress":
        """With the same transitions and no plan, for the learner of a changed problem."""
        old, new, history = self.model.problem, learner.problem, self.history.under(learner)
        replaced = [*self.replaced, {"end": len(history), "problem": old.to_dict()}]
        if (old.lags, old.delay) == (new.lags, new.delay) and old.region is new.region:
            model, known = (
                Model(Learnt(learner, model.fit, history.data[: len(model)]))
                for model in (self.model, self.known)
            )
            changed = replace(self, history=history, model=model, known=known)
        else:
            model = self.initial(learner).model.updated(history.data, refit_once=True)
            changed = self.restructured(model)
        return replace(changed, active=None, asked=None, replaced=replaced)

    def restructured(self, model: Model) -> "Progress":
        """With a model that was learnt afresh, and the history in its regressors."""
        old, new = self.model.problem, model.problem
        history = self.history.under(model.learnt.learner)
        changed = replace(self, history=history, model=model, known=model, active=None)
        changed.warned = self.warned - {"hidden_state", "unexcited"}
        if (old.lags, old.delay) == (new.lags, new.delay):
            return changed

        def moved(record: PlanRecord) -> PlanRecord:
            if record.target is None:
                return record
            row = np.take(record.target, old.regressors.acting)
            return replace(record, target=new.regressors.at_rest(row).tolist())

        looks = replace(self.looks, changed_at=len(history))
        return replace(changed, belief=None, records=list(map(moved, self.records)), looks=looks)

    def problems(self) -> list[tuple[Problem, Array, Array]]:
        """Each problem in turn, with its transitions and their steps in its schedules.

        One that was replaced lacks the constraints that are the user's own code.
        """
        problems = [Problem.from_dict(without_own_code(past["problem"])) for past in self.replaced]
        ends = [0, *(past["end"] for past in self.replaced), len(self.history)]
        asked = np.array([self.history.asked_before(step) for step in range(ends[-1] + 1)])
        return [
            (problem, np.arange(first, end), asked[first:end] - asked[first])
            for problem, first, end in zip(
                [*problems, self.model.problem], ends, ends[1:], strict=False
            )
        ]

    def crossings(self, readings: Array) -> dict[str, Array]:
        """By the name of each limit or constraint that was crossed: at which transitions.

        They have these next readings, and are judged by the bounds of their time.
        """
        inputs = self.history.data.points[:, self.model.problem.regressors.size :]
        rows, found = np.c_[readings, inputs], dict[str, Array]()
        for problem, steps, elapsed in self.problems():
            bounds = problem.bounds
            ends = np.where(bounds.has_inputs, bounds.ends_at(elapsed), bounds.ends_at(elapsed + 1))
            excess = np.abs(beyond(bounds.at(rows[steps]), ends))
            is_outside = excess > 1e-9 * bounds.scale(problem.units)
            for index in np.flatnonzero(is_outside.any(0)):
                crossed = found.setdefault(str(bounds.labels[index]), np.zeros(len(rows), bool))
                crossed[steps] |= is_outside[:, index]
        return found

    def to_dict(self) -> dict[str, Any]:
        active = self.active and self.active.to_dict() | {"model": _model_dict(self.active.model)}
        return {
            "history": vars(self.history.entries()) | {"targets": self.history.data.targets},
            "resets": sorted(self.history.resets),
            "model": _model_dict(self.model),
            "known": _model_dict(self.known),
            "belief": self.belief and self.belief.to_dict(),
            "active": active,
            "records": [vars(record) for record in self.records],
            "previous_input": self.previous_input,
            "asked": self.asked and vars(self.asked),
            "warned": sorted(self.warned),
            "switched_at": self.switched_at,
            "tracked": self.tracked,
            "replaced": self.replaced,
            "backup_state": self.backup_state,
            "looks": vars(self.looks),
            "thinning": self.thinning and vars(self.thinning),
            "structure": [self.model.problem.lags, plain(self.model.problem.delay)],
            "signature": self.learner.fitter.signature(self.model.fit),
        }

    @classmethod
    def from_dict(
        cls, stored: dict[str, Any], learner: Learner, backup: BackupController | None
    ) -> "Progress":
        other_prior, other_gp = (
            LocalTorchError(f"the {part} given is not the one that the explorer learnt with")
            for part in ["prior", learner.settings.own_gp_part or "kernel"]
        )
        history = History(learner.problem, stored["resets"])
        columns = dict(stored["history"])
        targets, entries = columns.pop("targets"), Entries(**columns)
        if len(targets):
            data = history.as_data(entries, learner.fitter.targets)
            if not np.allclose(
                data.targets, targets, rtol=0, atol=1e-6 * np.abs(targets).max(0) + 1e-12
            ):
                raise other_prior
            history.append(entries.sources, replace(data, targets=targets))
        initial = learner.fitter.initial_fit()

        def model(values: dict[str, Any]) -> Model:
            fit, known = Fit(**values["fit"]), slice(values["count"])
            if fit.parameters.shape != initial.parameters.shape:
                raise other_gp
            if np.asarray(fit.prior_values).shape != np.asarray(initial.prior_values).shape:
                raise other_prior
            return Model(Learnt(learner, fit, history.data[known]))

        latest = model(stored["model"])
        if (signature := stored.get("signature")) is not None:
            tolerance = 1e-9 * np.abs(signature).max()
            if not np.allclose(
                learner.fitter.signature(latest.fit), signature, rtol=1e-6, atol=tolerance
            ):
                raise other_gp
        progress = cls(
            history,
            latest,
            model(stored["known"]),
            stored["belief"] and Belief.from_dict(stored["belief"]),
            None,
            [PlanRecord(**record) for record in stored["records"]],
            stored["previous_input"],
            stored["asked"] and Asked(**stored["asked"]),
            set(stored["warned"]),
            stored["switched_at"],
            stored["tracked"],
            stored["replaced"],
            stored["backup_state"],
            Looks(**stored["looks"]),
            stored["thinning"] and Thinning(**stored["thinning"]),
        )
        if (active := stored["active"]) is None:
            return progress
        record = PlanRecord(**active["record"])
        policy = policy_from(active["policy"], learner.problem, backup)
        if policy is None or (backup and active["length"] and not isinstance(policy, BackupOffset)):
            progress.records.append(record)  # it was made with another fallback
            return progress
        tube = active["tube"] and Tube(**active["tube"])
        parts = {"record": record, "policy": policy, "tube": tube}
        progress.active = ActivePlan(**active | parts | {"model": model(active["model"])})
        return progress

    @single_thread()
    def belief_at(self, estimator: Estimator, reading: Array) -> Belief:
        """Made afresh from the last transitions."""
        history, known, step = self.history, self.known.learnt, len(self.history)
        if not step:
            return estimator.start(known, history.past(0, reading), reading)
        last = history.data.next_states[step - 1]
        count = len(history.past(step, last, ignoring_reset=True))
        past, following = history.as_told(step - count, step)
        belief = estimator.start(known, past, following[-1])
        follows_log = history.sources[step - 1] == "log" and not len(history.past(step, reading))
        return estimator.at(
            known, replace(belief, was_reset=step in history.resets or follows_log), reading
        )


def _model_dict(model: Model) -> dict[str, Any]:
    return {"count": len(model), "fit": vars(model.fit)}
