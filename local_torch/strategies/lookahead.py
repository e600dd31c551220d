"""Plans the whole trajectory for what it will tell about the region."""

from functools import partial

import numpy as np

from local_torch.acquisition.information import mutual_information, variance_reduction
from local_torch.checks import Array
from local_torch.control.mpc import Cost
from local_torch.models.analytic import Differentiated, analytic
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
        w = {
            "noise": 1 / model.posterior.noise,
            "rel": 1 / total,
            "scale": 1 / features.scale[:states] ** 2,
        }[WEIGH]
        if self.objective == "variance":
            worth = partial(variance_reduction, joint, w / (w @ total))
        else:
            worth = partial(mutual_information, joint)

        def cost(points: Array) -> Differentiated:
            gain, gain_gradient = worth(points)
            gain = np.maximum(gain, 0) + 1e-9
            excess = features.excess(points)
            excess[..., states:] = 0
            beyond = excess - np.clip(excess, -SLACK, SLACK)
            pull = np.full(points.shape[1], PULL / points.shape[1])
            pull[-1] += TERMINAL

            def gradient() -> Array:
                return (
                    2 * pull[:, None] * beyond / features.scale
                    - gain_gradient() / gain[:, None, None]
                )

            return np.vecdot(beyond, beyond) @ pull - np.log(gain), gradient

        return partial(analytic, cost)
