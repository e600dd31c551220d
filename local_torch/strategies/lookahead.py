"""Plans the whole trajectory for what it will tell about the region."""

from collections.abc import Callable
from functools import partial

import numpy as np

from local_torch.acquisition.information import mutual_information, variance_reduction
from local_torch.checks import Array
from local_torch.control.mpc import Situation
from local_torch.model.model import Model
from local_torch.numerics.analytic import Analytic, Differentiated
from local_torch.strategies.base import Plan, Strategy
from local_torch.strategies.options import LookaheadOptions

_PULL = 0.1
_SLACK = 0.2  # how far outside the region, in its half widths, the pull begins
_NEGLIGIBLE_GAIN = 1e-9


class Lookahead(LookaheadOptions, Strategy):
    """Maximises what all the planned steps together tell about the reference points.

    The cost is `-log(gain)` plus a quadratic pull on outputs outside the region, which leads the
    way when the region lies beyond the horizon.

    Args:
        objective: the gain. "variance" is the share of the posterior variance that the plan
            removes, averaged over the outputs; "information" is the joint mutual information.
    """

    default_horizon = 14
    default_inputs_per_plan = 4

    def plan(self, situation: Situation) -> Plan:
        solution = situation.solve(Analytic(self._cost(situation.model)))
        return Plan(solution.inputs, risk=solution.risk)

    def _cost(self, model: Model) -> Callable[[Array], Differentiated]:
        problem, features = model.problem, model.posterior.features
        joint = model.joint.along_trajectories()
        if self.objective == "variance":
            variance = joint.reference_variance.sum(-1) + _NEGLIGIBLE_GAIN * model.posterior.noise
            worth = partial(variance_reduction, joint, 1 / (problem.output_dim * variance))
        else:
            worth = partial(mutual_information, joint)

        def cost(points: Array) -> Differentiated:
            gain, gain_gradient = worth(points)
            gain = np.maximum(gain, 0) + _NEGLIGIBLE_GAIN
            excess = features.excess(points, features.bounded_outputs)
            beyond = excess - np.clip(excess, -_SLACK, _SLACK)
            pull = _PULL / points.shape[1]

            def gradient() -> Array:
                return 2 * pull * beyond / features.scale - gain_gradient() / gain[:, None, None]

            return pull * np.square(beyond).sum((1, 2)) - np.log(gain), gradient

        return cost
