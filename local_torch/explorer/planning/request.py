"""What a plan is made from, and the belief about the state that follows from it."""

from dataclasses import dataclass

import numpy as np

from local_torch.checks import Array
from local_torch.control.backup import BackupController
from local_torch.control.feedback import sensor_jitter
from local_torch.control.forecast import Outlook
from local_torch.control.prediction import Predictor
from local_torch.estimation.disturbance import SPANS, Load
from local_torch.estimation.gating import STRANGE, mended, strangeness
from local_torch.estimation.kalman import estimate, windows
from local_torch.explorer.planning.course import Course
from local_torch.learning.data import Data
from local_torch.learning.screening.signatures import ABSURD
from local_torch.model.model import Model


@dataclass(frozen=True)
class Request:
    """A snapshot of the explorer. A plan is a function of it, whichever thread makes it."""

    model: Model  # possibly behind the data
    data: Data
    past: Array  # the rows that led to `state`: see `History.past`
    state: Array  # the reading
    forecast: Array | None  # of the disturbances
    reason: str
    # Unless `state` is the last reading told: that one's past, itself, and whether the run goes on.
    before_gap: tuple[Array, Array, bool] | None
    asked: int = 0  # steps since the strategy began
    is_warm: bool = False  # whether the plant has followed a plan before
    previous_input: Array | None = None
    meanwhile: Course | None = None  # what the plant is executing
    lead: int = 0  # for how many more steps it does so before the plan begins

    @property
    def step(self) -> int:
        """At which the plan begins."""
        return len(self.data) + self.lead

    @property
    def warm_start(self) -> Array | None:
        course = self.meanwhile
        return None if course is None else course.inputs[self.step - course.record.step :]

    @property
    def raw_state(self) -> Array:
        """The model's, from the readings as they are."""
        problem = self.model.problem
        return windows(problem, self.past, self.state)[-1, : problem.regressors.size]

    def believed(self, model: Model) -> tuple[Array, Array]:
        """The past and the reading, without spikes."""
        past, reading = self.past, self.state
        if self.before_gap is not None:
            earlier, last, goes_on = self.before_gap
            is_strange = strangeness(model.learnt, reading) > (STRANGE if goes_on else ABSURD)
            # A state that the prior model cannot take is refused, here as in `tell`.
            if (
                is_strange
                and np.isfinite(model.dynamics.prior(windows(model.problem, past, reading))).all()
            ):
                past, reading = earlier, last
        return mended(model.learnt, past, reading)

    def load(self, model: Model, past: Array, reading: Array) -> Load | None:
        regressors, rows = (
            model.problem.regressors,
            min(len(past) - model.problem.regressors.span, SPANS[-1]),
        )
        if rows < SPANS[0]:
            return None
        points = windows(model.problem, past[-(rows + regressors.span) :], reading)[
            regressors.span :
        ]
        return Load.of(model.dynamics, points[:-1], points[1:, : regressors.outputs])

    def predictor(
        self, model: Model, past: Array, reading: Array, length: int, law: BackupController | None
    ) -> Predictor:
        """Of a plan of which `length` inputs will be applied."""
        outlook = None
        if self.forecast is not None:
            outlook = Outlook.of(model, self.forecast, self.lead + length)
        predictor = Predictor(
            model.dynamics, *estimate(model.dynamics, past, reading), self.previous_input, outlook
        )
        if (course := self.meanwhile) is None or not self.lead:
            return predictor
        applied = len(self.data) - course.record.step
        if law is not None and course.offsets is not None:
            return predictor.after(
                law.predict(predictor, course.offsets[None, applied:], self.lead)
            )

        def gains(step: int, _: Array) -> tuple[Array, Array]:
            gain = np.zeros((model.problem.input_dim, len(predictor.state)))
            if course.gains is not None and applied + step >= course.length:
                gain = course.gains[min(applied + step, len(course.gains) - 1)]
            return gain, sensor_jitter(model.dynamics, gain)

        paths = predictor.paths(
            lambda step, states: course.wanted(states, applied + step), self.lead
        )
        return predictor.after(predictor.along(*paths, gains))
