"""The usual identification signal: random amplitudes held for random times."""

import numpy as np

from local_torch.control.mpc import Situation
from local_torch.strategies.base import Plan, Strategy
from local_torch.strategies.options import AprbsOptions


class Aprbs(AprbsOptions, Strategy):
    """Holds a uniformly drawn input for `min_hold` to `max_hold` steps."""

    uses_model = False

    def plan(self, situation: Situation) -> Plan:
        box, rng = situation.problem.inputs, situation.rng
        hold = int(rng.integers(self.min_hold, self.max_hold, endpoint=True))
        held = situation.problem.on_levels(box.at(rng.random(len(box))), box)
        return Plan(np.tile(held, (hold, 1)))
