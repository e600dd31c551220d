"""Plans the whole trajectory for what it will tell about the region."""

import numpy as np
import torch
from torch import Tensor

from local_torch.acquisition.information import mutual_information, variance_reduction
from local_torch.control.mpc import Cost
from local_torch.models.dynamics import Model
from local_torch.strategies.base import Plan, Situation, Strategy
from local_torch.strategies.options import LookaheadOptions

PULL = 0.1
WEIGH = "noise"
SLACK = 0.2
TERMINAL = 0.0


class Lookahead(LookaheadOptions, Strategy):
    """Maximises what all the planned steps together tell about the reference points.

    Args:
        objective: "variance" for the fall in posterior variance, or "information" for the
            joint mutual information.
    """

    default_horizon = 12
    default_inputs_per_plan = 3

    def plan(self, situation: Situation) -> Plan:
        solution = situation.solve(self.cost(situation.model))
        return Plan(solution.inputs, risk=solution.risk)

    def cost(self, model: Model) -> Cost:
        joint, features, states = model.joint, model.posterior.features, model.problem.state_dim
        total = joint.reference_variance.sum(-1)
        w = {"noise": 1 / model.posterior.noise, "rel": 1 / total, "scale": 1 / features.scale[:states] ** 2}[WEIGH]
        weights = torch.from_numpy(w / (w @ total))
        inverse_scale = torch.from_numpy(1 / features.scale[:states])

        def cost(points: Tensor) -> Tensor:
            if self.objective == "variance":
                gain = weights @ variance_reduction(joint, points)
            else:
                gain = mutual_information(joint, points).sum(0)
            excess = features.excess(points.detach().numpy())[..., :states]
            excess = np.sign(excess) * np.maximum(np.abs(excess) - SLACK, 0)
            moved = (points - points.detach())[..., :states] * inverse_scale
            beyond = (torch.from_numpy(excess) + moved * torch.from_numpy(excess != 0)).square().sum(-1)
            return PULL * beyond.mean(1) + TERMINAL * beyond[:, -1] - (gain + 1e-9).log()

        return cost
