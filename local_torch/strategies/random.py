"""White noise within the input limits."""

from local_torch.control.mpc import Situation
from local_torch.strategies.base import Plan, Strategy


class Random(Strategy):
    """Draws every input uniformly and independently."""

    uses_model = False

    def plan(self, situation: Situation) -> Plan:
        problem, box = situation.problem, situation.problem.inputs
        fractions = situation.rng.random((situation.horizon, len(box)))
        return Plan(problem.on_levels(box.at(fractions), box))
