"""What a set of transitions has taught: the fit, the rows that count, and the dynamics."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial, wraps
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from gpytorch.models import ExactGP

from local_torch.checks import Array
from local_torch.dynamics.dynamics import Dynamics
from local_torch.dynamics.reachable import reachable_points
from local_torch.dynamics.region_points import spread_over
from local_torch.estimation.habits import Habits
from local_torch.estimation.holds import Hold, longest_silence
from local_torch.learning.data import LATEST, Data
from local_torch.learning.fit import ENDS_BADLY, Cause, Fit
from local_torch.learning.incremental import IncrementalPosterior
from local_torch.learning.learner import Learner
from local_torch.learning.load import WanderingLoad
from local_torch.learning.readings import Readings, as_holds
from local_torch.learning.screening.sensor_faults import false_readings
from local_torch.numerics.threads import single_thread, with_gradients
from local_torch.numerics.transforms import outside_transforms
from local_torch.posterior.posterior import Posterior

_BEYOND_THE_DATA = 0.25  # of the range of the inputs so far
_LOADS: WeakKeyDictionary[Fit, WanderingLoad | None] = WeakKeyDictionary()


def _learning(method: Callable[..., "Learnt"]) -> Callable[..., "Learnt"]:
    """Runs it in one thread and with gradients, whatever the caller has set."""
    method = single_thread()(with_gradients()(method))
    return wraps(method)(lambda *arguments: outside_transforms(partial(method, *arguments)))


class Learnt:
    """It never changes, and depends on the transitions alone, not on when anyone looked at it."""

    def __init__(self, learner: Learner, fit: Fit, data: Data) -> None:
        self.learner, self.fit, self.data, self.problem = learner, fit, data, learner.problem

    @staticmethod
    @single_thread()
    @with_gradients()
    def on_trial(learner: Learner, data: Data) -> "Learnt":
        """One fit on all the data. If that fails, `fit.failures` says so, and no warning."""
        first = learner.fitter.initial_fit()
        refit = partial(learner.refit, first, data, None, False)
        return Learnt(learner, outside_transforms(refit) if len(data) else first, data)

    def __len__(self) -> int:
        return len(self.data)

    def __reduce__(self) -> tuple[Any, ...]:
        return Learnt, (self.learner, self.fit, self.data)  # the rest is cached

    @cached_property
    def dynamics(self) -> Dynamics:
        return self._incremental.dynamics

    def for_control(self, waits: bool = False) -> "Learnt":
        """With the dynamics of `WanderingLoad`, if there is one.

        That takes training. So under a deadline it counts only once a caller that `waits` has come.
        """
        is_ready = waits or self.learner.settings.deadline is None or "_beside_load" in vars(self)
        return (is_ready and self._beside_load) or self

    @cached_property
    @_learning
    def _beside_load(self) -> Any:
        if self.fit not in _LOADS:
            _LOADS[self.fit] = WanderingLoad.of(self.learner.fitter, self.fit, self.data)
        if (load := _LOADS[self.fit]) is None:
            return None
        dynamics = load.dynamics(self.dynamics, self.trusted)
        other = copy.copy(self)
        vars(other).update(vars(self), dynamics=dynamics, _beside_load=None)
        return other

    @cached_property
    def trusted(self) -> Data:
        """The data, completed, with only the rows usable that the posterior holds."""
        return replace(self._incremental.data, usable=self._incremental.used)

    @cached_property
    def readings(self) -> Readings:
        return Readings(self.problem, self.data)

    @cached_property
    def judged(self) -> Data:
        """The data as told, without the doubts that a held value raised."""
        return self.readings.judged(self.fit.holds)

    @property
    def holds(self) -> list[Hold]:
        return as_holds(self.fit.holds, self.problem.output_dim)

    @cached_property
    def count(self) -> int:
        """Of the trusted transitions."""
        return int(self._incremental.used.sum())

    @property
    def is_contradicted(self) -> bool:
        """Whether the present state holds a reading that the model has refused to learn."""
        return bool(self._incremental.holding[-1])

    @cached_property
    def input_range(self) -> tuple[Array, Array]:
        """The lowest and highest inputs that were learnt, or skipped as nothing new."""
        is_known = self._incremental.used | self.data.skipped | (not self.count)
        inputs = self.data.points[is_known, self.problem.regressors.size :]
        return inputs.min(0), inputs.max(0)

    def near_inputs(self, last: Array | None = None) -> tuple[Array, Array]:
        """Bounds a little beyond `input_range`, and beyond the `last` input."""
        low, high = self.input_range
        if last is not None:
            low, high = np.minimum(low, last), np.maximum(high, last)
        room = _BEYOND_THE_DATA * np.maximum(high - low, self.problem.inputs.half_width / 5)
        return low - room, high + room

    @cached_property
    def reference(self) -> Array:
        """The points that stand for the region in an acquisition."""
        points = self.learner.reference
        if points is None:
            points = self.region_points(self.learner.settings.reference_points, seed=0)
        if (stops := self.dynamics.posterior.extrapolation.proven_stops) is None:
            return points
        # Data from beyond a stop would only be set aside.
        outputs = self.dynamics.step(points)[:, : self.problem.output_dim]
        is_free = (stops.beyond(outputs) < 0).all(1)
        return points[is_free] if is_free.any() else points

    @cached_property
    def habits(self) -> list[Habits]:
        """Of each sensor, over the latest transitions."""
        data, trusted = self.judged[-LATEST:], self.trusted[-LATEST:]
        problem, habits = self.problem, []
        causes = self.fit.causes_up_to(len(self))[data.steps]
        is_true = ~np.isin(causes, [*ENDS_BADLY, Cause.STOP]) & ~false_readings(data).any(1)
        for i, (is_read, hold) in enumerate(zip(trusted.is_read.T, self.holds, strict=True)):
            rows, region = is_true & is_read, (problem.region.centre[i], self.fit.point_scale[i])
            steps = data.points[rows, i], data.next_states[rows, i], trusted.usable[rows]
            own = Habits.of(*steps, *region, i in problem.angles)
            silence = longest_silence(np.diff(np.flatnonzero(is_read)))
            habits.append(replace(own, hold=hold, longest_silence=silence))
        return habits

    def gps(self) -> list[ExactGP]:
        fit = replace(self.fit, slopes=self._incremental.slopes)  # with the rows since the fit
        return self.learner.fitter.gps(fit, self.trusted)

    def exact_on(self, rows: Data) -> Posterior:
        """The GPs given some of the `trusted` rows, none of which is folded."""
        fit = replace(self.fit, slopes=self._incremental.slopes)
        return self.learner.fitter.conditioned(fit, self._incremental.fitted.prior, rows, None)

    def region_points(self, count: int, seed: int) -> Array:
        if self.problem.regressors.span:
            return reachable_points(self.dynamics, self.trusted.used.points, count, seed)
        return spread_over(self.problem, self.problem.region, count, seed)

    def updated(self, data: Data, *, refit_once: bool = False) -> "Learnt":
        """For longer data that begin with these.

        Every refit that fell due on the way is made; `refit_once` makes one, on all the data.
        """
        return self if len(data) == len(self) else self._updated(data, refit_once)

    @_learning
    def _updated(self, data: Data, refit_once: bool) -> "Learnt":
        learner, learnt = self.learner, self
        if refit_once:
            learnt = Learnt(learner, learner.refit(self.fit, data), data)
        while len(learnt) < len(data):
            learnt = learnt._extended(data[: learner.refits.scheduled(learnt.fit, data.skipped)])
            if (due := learnt._due) is not None:
                learnt = learnt._refitted(due)
        return learnt

    @_learning
    def caught_up(self, data: Data) -> "Learnt":
        """As `updated`, but of the refits that fell due it makes one, on all the data."""
        learnt = self._extended(data)
        return learnt if learnt._due is None else learnt._refitted(len(data))

    @_learning
    def until_refit(self, data: Data) -> "Learnt":
        """As `updated`, but it stops short of the transition at which a refit falls due."""
        end = min(self.learner.refits.scheduled(self.fit, data.skipped) - 1, len(data))
        while end > len(self):
            if (due := (learnt := self._extended(data[:end]))._due) is None:
                return learnt
            end = due - 1
        return self

    def without(self, rows: Array) -> "Learnt":
        """With the same hyperparameters, but blind to the transitions where `rows` is True."""
        fit = self.fit
        if fit.adopted is not None:
            fit = replace(fit, adopted=fit.adopted[~rows[fit.adopted]])
        return Learnt(self.learner, fit, replace(self.data, usable=self.data.usable & ~rows))

    @property
    def changed_at(self) -> int:
        return self.fit.change

    @cached_property
    @single_thread()
    def _incremental(self) -> IncrementalPosterior:
        parts = self.learner.fitter, self.fit, self.data
        return outside_transforms(lambda: IncrementalPosterior.at_fit(*parts).extended(self.data))

    def _extended(self, data: Data) -> "Learnt":
        learnt = Learnt(self.learner, self.fit, data)
        learnt._incremental = self._incremental.extended(data)
        return learnt

    @property
    def _due(self) -> int | None:
        since = self._incremental
        return self.learner.refits.due(self.fit, since.innovations, since.holding[1:], self.data)

    def _refitted(self, count: int) -> "Learnt":
        data, innovations = self.data[:count], self._incremental.innovations
        fit = self.learner.refit(self.fit, data, innovations[:, : count - self.fit.count])
        return Learnt(self.learner, fit, data)
