"""The ways to model a log that are worth a trial. Linear models propose the lags and the timing."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from local_torch.diagnostics.baseline import Baseline
from local_torch.diagnostics.excitation import Excitation
from local_torch.errors import LocalTorchError
from local_torch.fitting.choice import Choice, Wishes
from local_torch.fitting.rows import FEWEST_POINTS, ROWS_PER_FEATURE, Rows, data_of
from local_torch.learning.learner import Learner
from local_torch.learning.orders import Order, Orders
from local_torch.logs.log import Log
from local_torch.problem.problem import MAX_MODEL_STATE, checked_delay
from local_torch.settings import Settings

_MANY_LAGS = 10  # which make up for the sensors' noise. A free run is given as many readings.
_LONGEST_START = 40  # steps
_LAGS = (1, 2, 3, 4, 5, 6, 8, 10, 15, 20, 30)
_TRIAL_POINTS = 400  # for one output; only the best candidates get all that are allowed
_KERNELS = ("smooth", "linear", Settings.kernel)


def usual_start(log: Log) -> int:
    """The steps that a free run is given, unless its model needs more."""
    return min(_MANY_LAGS * _usual_gap(log), _LONGEST_START)


def _usual_gap(log: Log) -> int:
    """The steps from one reading to the next, of the output that is read least."""
    is_read = ~np.isnan(log.x_next)
    return round(len(is_read) / max(is_read.sum(0).min(), 1))


class Candidates:
    """Each `other_...` method changes one thing about a choice, unless the user has fixed it."""

    def __init__(self, rows: Rows, wishes: Wishes) -> None:
        self._rows, self._log, self._wishes = rows, rows.believed, wishes
        self._outputs, self._inputs = self._log.x.shape[1], self._log.u.shape[1]
        self.is_short = len(self._log.x) <= Settings.max_points
        # No candidate may need more readings than the free runs begin with.
        longest, lags = int(self._log.depths.max()) + 1, wishes.lags or 1
        self.start = self._reach = wishes.start or min(_LONGEST_START, max(longest // 4, 1))
        latest = int(np.max(self._delay(lags, bool(wishes.own_input))))
        if wishes.start is None:
            wanted = max(usual_start(self._log) + latest, longest // 12)
            self.start = max(min(self._reach, wanted), lags + latest)
        if (needed := lags + latest) > self.start or longest < self.start:
            available = f"start is {self.start}"
            if needed <= self.start:
                available = f"the log's longest stretch without a break has {longest} transitions"
            raise LocalTorchError(
                f"a free run needs {max(needed, self.start)} rows to begin, but {available}"
            )

    @cached_property
    def first(self) -> Choice:
        """With the best linear model's lags and timing, and white noise, which is quick to fit."""
        given, own_input = self._wishes.settings, bool(self._wishes.own_input)
        # The work grows with the outputs, and about with the square of the points.
        points = max(_TRIAL_POINTS / self._outputs**0.5, FEWEST_POINTS) * _usual_gap(self._log)
        points = min(given.get("max_points", Settings.max_points), round(points))
        choice = Choice(1, 0, own_input, self._kernels[0], given.get("sensor_std", 0), points)
        lags = self._orders[0].per_input[0] if self._orders else 1
        return self._with_lags(replace(choice, coupled=given.get("coupled", True)), lags, True)

    def many_lags(self, choice: Choice) -> list[Choice]:
        """They cover a short delay, which may be false, and on a long log the sensors' noise."""
        lags = max(choice.lags, _MANY_LAGS)
        if lags > choice.lags and not self.is_short:
            choice = replace(choice, sensor_std=self.first.sensor_std)
        return [self._with_lags(choice, lags, np.max(choice.delay) >= lags)]

    def other_lags(self, choice: Choice) -> list[Choice]:
        """Still more, if many are best; those first proposed; and on a short log, fewer."""
        counts = [lags for lags in _LAGS if lags > choice.lags >= _MANY_LAGS][:1]
        fewer = [choice.lags // 2 - 1] + [choice.lags - 1] * (choice.lags < _MANY_LAGS)
        counts += [max(lags, 2) for lags in fewer] * self.is_short
        choices = [self._with_lags(choice, lags, np.any(choice.delay)) for lags in counts]
        return choices + [self._with_lags(choice, self.first.lags, True)] * (choice.sensor_std != 0)

    def other_timing(self, choice: Choice) -> list[Choice]:
        """With the delay and without, and with each row's own input if that helps linear models."""
        choices = [self._with_lags(choice, choice.lags, is_late) for is_late in (False, True)]
        if self._wishes.own_input is not None or choice.own_input:
            return choices
        early = replace(choice, delay=self._delay(choice.lags, True), own_input=True)
        helps = np.min(early.delay) == 0 and _left(self._early_orders) < _left(self._orders)
        if (helps or self._wishes.delay is not None) and not self._is_feedback(early, choice):
            choices.append(early)
        return choices

    def other_noise(self, choice: Choice) -> list[Choice]:
        is_fixed = "sensor_std" in self._wishes.settings or self._rows.clean.intermittent
        return [] if is_fixed else [replace(choice, sensor_std="auto")]

    def other_kernels(self, choice: Choice) -> list[Choice]:
        return [replace(choice, kernel=kernel) for kernel in self._kernels]

    def other_coupling(self, choice: Choice) -> list[Choice]:
        """On a short log, outputs that move together by chance may pass for each other's cause."""
        given = self._wishes.settings
        is_fixed = "coupled" in given or Settings.from_keywords(given).own_gp_part is not None
        if is_fixed or self._outputs == 1 or not self.is_short:
            return []
        # Without the other outputs, an output's own past may have to stand in for them.
        return [replace(other, coupled=False) for other in [choice, *self.many_lags(self.first)]]

    def is_possible(self, choice: Choice) -> bool:
        features = choice.lags * (self._outputs + self._inputs)
        waiting = np.broadcast_to(choice.delay, (self._outputs, self._inputs)).max(0).sum()
        # Rows beyond the GP's points are folded into these, and count for less.
        rows = min(len(self._log.x) / _usual_gap(self._log), 2 * choice.max_points)
        has_rows = self._wishes.lags or features * ROWS_PER_FEATURE <= rows
        fits = features - self._inputs + waiting <= MAX_MODEL_STATE
        return bool(choice.readings <= self.start and fits and has_rows)

    @property
    def _kernels(self) -> Sequence[Any]:
        given = self._wishes.settings
        is_fixed = "kernel" in given or "gp" in given
        return [given.get("kernel", Settings.kernel)] if is_fixed else _KERNELS

    @cached_property
    def _orders(self) -> list[Order]:
        counts = [lags for lags in _LAGS if lags <= _MANY_LAGS]
        return self._ranked(bool(self._wishes.own_input), counts)

    @cached_property
    def _early_orders(self) -> list[Order]:
        """With each row's own input. Only the best number of lags is searched again."""
        return self._ranked(True, [order.lags for order in self._orders[:1]])

    def _ranked(self, own_input: bool, counts: list[int]) -> list[Order]:
        """The best first. There is none if the readings are too few."""
        if not len((log := self._log.with_next_inputs() if own_input else self._log).x):
            return []
        orders = Orders(log.x, log.x_next, log.u, log.depths, self._reach, self._wishes.angles)
        return sorted(orders.best_for_each(counts), key=lambda order: order.criterion)

    def _delay(self, lags: int, own_input: bool) -> Any:
        """One that is not the user's gives way, since lags can stand in for it."""
        if self._wishes.delay is not None:
            return self._wishes.delay
        orders = self._early_orders if own_input and not self._wishes.own_input else self._orders
        # More lags than suffice reach further back, not further on.
        orders = [order for order in orders if order.lags <= lags] or orders
        found = orders[0].per_input[1] if orders else [0] * self._inputs
        delays = np.minimum(found, max(self.start - lags, 0))
        room = MAX_MODEL_STATE + self._inputs - lags * (self._outputs + self._inputs)
        while delays.sum() > max(room, 0):
            delays[delays.argmax()] -= 1
        return checked_delay(delays.tolist(), self._inputs)

    def _with_lags(self, choice: Choice, most: int, is_late: Any) -> Choice:
        """With as many as are possible, and with their delay if the input `is_late`."""
        for lags in range(most, 0, -1) if self._wishes.lags is None else [self._wishes.lags]:
            delay = self._delay(lags, choice.own_input) if is_late else self._wishes.delay or 0
            if self.is_possible(changed := replace(choice, lags=lags, delay=delay)):
                break
        return changed

    @cached_property
    def _may_follow_readings(self) -> bool:
        read = self._log[~np.isnan(self._log.x).any(1)]
        return Excitation(read.x, read.u, read.depths).may_follow_readings

    def _is_feedback(self, early: Choice, plain: Choice) -> bool:
        """Whether a row's own input seems to act against the plant's gain.

        A controller that sets it from that row's reading gives this look, and the reading away.
        Without setpoint steps the gain does not show, so a controller is assumed where one may be.
        """
        if self._may_follow_readings:
            return True
        if not self.is_possible(early):
            return False
        effects = []
        for choice in (early, plain):
            log, problem, _ = choice.lesson(self._rows.clean, self._rows, self._wishes)
            rows = data_of(log, Learner(problem, Settings())).used
            columns = problem.regressors.quantity == self._outputs + np.c_[: self._inputs]
            columns &= (problem.regressors.age == 0) | (choice is plain)
            effects.append(columns @ Baseline.least_squares(problem, rows).slopes)
        variances = np.nanvar(self._log.readings, axis=0)
        weights = self._log.u.var(0)[:, None] / np.where(variances > 0, variances, np.inf)
        return bool(np.sum(weights * effects[0] * effects[1]) < 0)


def _left(orders: list[Order]) -> float:
    """What the best linear model leaves unexplained."""
    return float(orders[0].variances.prod()) if orders else np.inf
