"""The paper's baseline: go where the model is least sure, wherever that is."""

from functools import partial

from local_torch.acquisition.information import predictive_entropy
from local_torch.control.mpc import Situation
from local_torch.numerics.analytic import Analytic
from local_torch.posterior.joint import JointCovariance
from local_torch.strategies.base import Plan, Strategy
from local_torch.strategies.local import Local


class Entropy(Strategy):
    """Maximises the predictive entropy summed along the trajectory. It ignores the region."""

    default_horizon = Local.default_horizon
    default_inputs_per_plan = 5

    def plan(self, situation: Situation) -> Plan:
        model = situation.model
        joint = JointCovariance(model.posterior.undiscounted(), model.data.points[:0])
        entropy = Analytic(partial(predictive_entropy, joint))
        solution = situation.solve(lambda points: -entropy(points))
        return Plan(solution.inputs, risk=solution.risk)
