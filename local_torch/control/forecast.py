"""The forecast of the measured disturbances, and the room that a plan leaves for its errors."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from local_torch.checks import Array, as_array
from local_torch.errors import LocalTorchError
from local_torch.learning.learnt import Learnt
from local_torch.problem import Problem
from local_torch.problem.schedules import from_step

_RECENT = 5000  # transitions that say how fast a disturbance can change


def checked_forecast(problem: Problem, disturbance: Any) -> Array | None:
    """(steps, disturbances), from the present step on."""
    count = len(problem.disturbances)
    if disturbance is None and count:
        raise LocalTorchError(
            f"the inputs {list(problem.disturbances)} are disturbances, so their present values "
            "are needed: ask(x, disturbance=...), or a `disturbance` method on the Plant"
        )
    if disturbance is None:
        return None
    if not count:
        raise LocalTorchError("a disturbance was given, but the problem names no disturbances")
    values = as_array("disturbance", disturbance)
    rows = values.reshape(-1, 1) if count == 1 and values.ndim < 2 else np.atleast_2d(values)
    if rows.ndim != 2 or rows.shape[1] != count or not len(rows):
        raise LocalTorchError(
            f"disturbance must have shape ({count},), or (steps, {count}) for a forecast, "
            f"got {values.shape}"
        )
    return rows


def filled(problem: Problem, inputs: Array, forecast: Array | None) -> Array:
    """(..., steps, inputs), with the disturbances as forecast."""
    if forecast is None:
        return inputs
    inputs = inputs.copy()
    inputs[..., list(problem.disturbances)] = from_step(forecast, 0, inputs.shape[-2])
    return inputs


@dataclass(frozen=True)
class Outlook:
    """A forecast of the disturbances, with bounds on its errors.

    Errors are allowed for only in the steps that a plan applies, since later plans measure anew.
    """

    forecast: Array
    changes: Array  # (steps applied, disturbances): how far off the forecast each may be
    pushes: Array | None = None  # (states, any): what earlier changes may do to the first state

    @staticmethod
    def trusting(forecast: Array) -> "Outlook":
        return Outlook(forecast, forecast[:0])

    @staticmethod
    def of(learnt: Learnt, forecast: Array, steps: int) -> "Outlook":
        """With the largest change that the trusted data show over each number of steps."""
        if steps == 1:  # the present value is known
            return Outlook(forecast, np.zeros_like(forecast[:1]))
        problem, data = learnt.problem, learnt.trusted[-_RECENT:]
        columns = list(problem.disturbances)
        values = data.points[:, problem.regressors.newest[problem.output_dim :][columns]]
        changes = np.tile(2 * problem.inputs.half_width[columns], (steps, 1))
        changes[0], is_true = 0, data.usable | data.skipped
        for apart in range(1, min(steps, len(data))):
            paired = is_true[apart:] & is_true[:-apart] & (data.depths[apart:] >= apart)
            if paired.any():
                changes[apart] = np.abs(values[apart:] - values[:-apart])[paired].max(0)
        if len(data) and is_true[-1]:
            changes[1] = np.maximum(changes[1], np.abs(forecast[0] - values[-1]))
        return Outlook(forecast, np.maximum.accumulate(changes))

    def after(self, steps: int, pushes: Array) -> "Outlook":
        forecast = self.forecast[min(steps, len(self.forecast) - 1) :]
        return replace(self, forecast=forecast, changes=self.changes[steps:], pushes=pushes)

    def allowances(self, problem: Problem, slopes: Array) -> tuple[Array, Array]:
        """The most by which the changes move each state, (batch, steps + 1, states), and the
        `pushes` on the last one. `slopes` are as in `Linearised`.

        With the Jacobians A in the state and D in the disturbances, and the magnitudes by entry,
        step t needs `sum_(j < t) |A_(t-1) ... A_(j+1) D_j| changes_j`, plus the earlier `pushes`.
        An allowance never shrinks along a plan, since later plans will need the same room.
        """
        size, states = problem.regressors.size, slopes.shape[-2]  # with a controller's memory
        columns = [states + index for index in problem.disturbances]
        first = np.empty((size, 0)) if self.pushes is None else self.pushes
        first = np.pad(first, [(0, states - size), (0, 0)])
        pushes = np.tile(first, (len(slopes), 1, 1))
        sizes = [np.abs(pushes).sum(-1)]
        for step, slope in enumerate(slopes.swapaxes(0, 1)):
            pushes = slope[..., :states] @ pushes
            if step < len(self.changes):
                pushes = np.concatenate([pushes, slope[..., columns] * self.changes[step]], axis=-1)
            sizes.append(np.abs(pushes).sum(-1))
        return np.maximum.accumulate(np.stack(sizes, axis=1), axis=1)[..., :size], pushes[:, :size]
