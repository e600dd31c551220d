"""The paper's baseline: go where the model is least sure, wherever that is."""

import torch
from torch import Tensor

from local_torch.models.joint import JointCovariance
from local_torch.strategies.base import Plan, Situation, Strategy
from local_torch.strategies.local import Local


class Entropy(Strategy):
    """Maximises the predictive entropy summed along the trajectory. It ignores the region."""

    default_horizon = Local.default_horizon
    default_inputs_per_plan = Local.default_inputs_per_plan

    def plan(self, situation: Situation) -> Plan:
        model = situation.model
        joint = JointCovariance(model.posterior.undiscounted(), model.reference[:0])
        noise = torch.from_numpy(model.posterior.noise)[:, None, None]

        def cost(points: Tensor) -> Tensor:
            variance = joint(points)[0].diagonal(dim1=-2, dim2=-1)
            return -(variance / noise).clamp_min(1).log().mean((0, 2)) / 2

        solution = situation.solve(cost)
        return Plan(solution.inputs, risk=solution.risk)
