"""The check of a single input: can a recovery controller keep the limits after it?"""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from local_torch.checks import Array
from local_torch.control.backup import BackupController, Controller, Lqr
from local_torch.control.safety.chance import ChanceConstraint, ConstraintCheck
from local_torch.estimation.kalman import Estimate
from local_torch.explorer.context import Context
from local_torch.explorer.safety.offsets import SHARES
from local_torch.learning.learnt import Learnt

_CENTRAL: WeakKeyDictionary[Learnt, Lqr] = WeakKeyDictionary()  # a worker may fill it beforehand


def central_lqr(learnt: Learnt) -> Lqr:
    """It holds the middle of the region and the limits."""
    if learnt not in _CENTRAL:
        problem = learnt.problem
        outputs = problem.region.columns(range(problem.output_dim))
        if problem.limits is not None and not problem.angles:
            outputs = outputs.clipped(problem.limits.hull.low, problem.limits.hull.high)
        centre = outputs.centre
        if problem.constraints or len(problem.bounds.schedule) > 1:
            centre = problem.middle[: problem.output_dim]
        with np.errstate(all="ignore"):
            _CENTRAL[learnt] = Lqr.at(learnt.dynamics, centre, None)
    return _CENTRAL[learnt]


@dataclass(frozen=True)
class Recovery:
    """By the backup controller, or else by the `central_lqr`."""

    context: Context
    backup: BackupController | None

    @property
    def _controller(self) -> Controller:
        return self.backup or central_lqr(self.context.known.learnt)

    def after(
        self, inputs: Array, estimate: Estimate, steps: int, probability: float
    ) -> ConstraintCheck:
        """Of each of the inputs, (batch, inputs), for `steps` beyond those in which it shows."""
        context, problem = self.context, self.context.problem
        predictor = context.predictor(estimate, 2)
        offsets = (inputs - self._controller.on(estimate.state, context.backup_state))[:, None]
        sensed = np.array([not sensor.is_watched for sensor in context.belief.sensors])
        steps += problem.regressors.span + 1
        prediction = self._controller.predict(predictor, offsets, steps, sensed)
        return ChanceConstraint(predictor, probability).check(prediction)

    def candidates(self, wanted: Array, estimates: list[Estimate]) -> Array:
        """Inputs from `wanted` to the controller's own, under each of the estimates."""
        states = np.array([estimate.state for estimate in estimates])
        anchors = self._controller.on(states, self.context.backup_state)
        anchors = np.where(np.isnan(anchors), wanted, anchors)
        shares = np.r_[SHARES, 0][:, None, None]
        return self.context.admissible(np.concatenate(wanted + (1 - shares) * (anchors - wanted)))
