"""The paper's baseline: go where the model is least sure, wherever that is."""

from local_torch.acquisition.information import predictive_entropy
from local_torch.checks import Array
from local_torch.control.mpc import Situation
from local_torch.numerics.analytic import Analytic, Differentiated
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

        def cost(points: Array) -> Differentiated:
            entropy, gradient = predictive_entropy(joint, points)
            return -entropy, lambda: -gradient()

        solution = situation.solve(Analytic(cost))
        return Plan(solution.inputs, risk=solution.risk)
