"""Takes the inputs of a policy that stands in for a late plan through the safety filter."""

import numpy as np
from scipy.special import ndtri

from local_torch.checks import Array
from local_torch.control.policies import Policy
from local_torch.control.safety.filter import Conditions, SafetyFilter
from local_torch.explorer.planning.active import Tube

_VOUCHED_STEPS = 10


class StandInCheck:
    """A check at every step would leave the worker no time at a short period.

    So the policy is checked some steps ahead. Single inputs are checked only where that fails.
    """

    def __init__(self, probability: float) -> None:
        self._deviations = float(ndtri((1 + probability) / 2))
        self._policy: Policy | None = None
        self._first = 0  # the policy's step at which it was last checked
        self._tube: Tube | None = None  # unless it failed

    def input(
        self, safety: SafetyFilter, policy: Policy, step: int, wanted: Array, now: Conditions
    ) -> tuple[Array, bool]:
        """For that step of the policy; and whether the input keeps the limits."""
        if not safety.checks_stand_ins:
            return wanted, True
        allowed = safety.near_the_data(wanted, now)
        # Disturbances may change before a reading shows it.
        if now.forecast is None and np.array_equal(allowed, wanted):
            if not self._is_current(policy, step, now):
                path, self._tube = safety.ahead(policy, step, _VOUCHED_STEPS, now), None
                if path is not None:
                    self._tube = Tube.around(path, now.learnt.dynamics, self._deviations)
                self._policy, self._first = policy, step
            if self._tube is not None:
                return wanted, True
        return safety.standing_in(allowed, now)

    def _is_current(self, policy: Policy, step: int, now: Conditions) -> bool:
        if policy is not self._policy or not 0 <= step - self._first < _VOUCHED_STEPS:
            return False
        reading = now.belief.estimate.reading
        return self._tube is None or self._tube.holds(
            now.learnt.problem, reading, step - self._first
        )
