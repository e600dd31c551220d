"""White noise within the input limits."""

from local_torch.strategies.base import Plan, Situation, Strategy


class Random(Strategy):
    """Draws every input uniformly and independently."""

    uses_model = False

    def plan(self, situation: Situation) -> Plan:
        box = situation.problem.inputs
        return Plan(box.at(situation.rng.random((situation.horizon, len(box)))))
