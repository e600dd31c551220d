"""Everything about an explorer that changes, and its form in a checkpoint."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from local_torch.checks import Array
from local_torch.errors import LocalTorchError
from local_torch.explorer.history import History
from local_torch.explorer.planning.course import Course, PlanRecord
from local_torch.learning.fit import Fit
from local_torch.learning.learner import Learner
from local_torch.learning.learnt import Learnt
from local_torch.model.model import Model
from local_torch.storage.journal import Entries


@dataclass
class Progress:
    history: History
    model: Model  # the latest one built; it may be behind the history
    course: Course | None = None
    records: list[PlanRecord] = field(default_factory=list)  # of the plans that have ended
    previous_input: Array | None = None
    asked_at: Array | None = None  # the state of an `ask` that awaits its `tell`
    warned: set[str] = field(default_factory=set)  # see `warn_of_new`
    switched_at: int = 0  # the transitions before the strategy was handed the plant
    asked_for: Array | None = None  # the answer to that `ask`

    @classmethod
    def initial(cls, learner: Learner) -> "Progress":
        history = History(learner.problem)
        return cls(history, Model(Learnt(learner, learner.fitter.initial_fit(), history.data)))

    def snapshot(self) -> "Progress":
        """To store from another thread."""
        history, records = self.history.snapshot(), self.records.copy()
        return replace(self, history=history, records=records, warned=self.warned.copy())

    def to_dict(self) -> dict[str, Any]:
        course = None
        if self.course is not None:
            course = vars(self.course) | {
                "record": vars(self.course.record),
                "model": _model_dict(self.course.model),
            }
        return {
            "history": vars(self.history.entries()) | {"targets": self.history.data.targets},
            "resets": sorted(self.history.resets),
            "model": _model_dict(self.model),
            "course": course,
            "records": [vars(record) for record in self.records],
            "previous_input": self.previous_input,
            "asked_at": self.asked_at,
            "warned": sorted(self.warned),
            "switched_at": self.switched_at,
            "signature": self.model.learnt.learner.fitter.signature(self.model.fit),
        }

    @classmethod
    def from_dict(cls, stored: dict[str, Any], learner: Learner) -> "Progress":
        other_prior, other_gp = (
            LocalTorchError(f"the {part} given is not the one that the explorer learnt with")
            for part in ["prior", learner.settings.own_gp_part or "kernel"]
        )
        history = History(learner.problem, stored["resets"])
        targets = stored["history"].pop("targets")
        entries = Entries(**stored["history"])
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

        course = stored["course"]
        if course is not None:
            course = replace(
                Course(**course),
                record=PlanRecord(**course["record"]),
                model=model(course["model"]),
            )
        records = [PlanRecord(**record) for record in stored["records"]]
        latest = model(stored["model"])
        if (signature := stored.get("signature")) is not None:
            tolerance = 1e-9 * np.abs(signature).max()
            if not np.allclose(
                learner.fitter.signature(latest.fit), signature, rtol=1e-6, atol=tolerance
            ):
                raise other_gp
        pending = stored["previous_input"], stored["asked_at"]
        warned = set(stored["warned"])
        return cls(history, latest, course, records, *pending, warned, stored["switched_at"])


def _model_dict(model: Model) -> dict[str, Any]:
    return {"count": len(model), "fit": vars(model.fit)}
