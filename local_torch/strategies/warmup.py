"""The first few inputs, before there is a model to plan with."""

from local_torch.control.mpc import Situation
from local_torch.strategies.base import Plan, Strategy

# The share of the region's input range that is used if the outputs have limits.
_GENTLE = 0.25


class Warmup(Strategy):
    """Random inputs around the middle of the region's input range."""

    uses_model = False

    def plan(self, situation: Situation) -> Plan:
        problem = situation.problem
        region, inputs = problem.reachable_region, slice(problem.output_dim, None)
        # A side of zero width would excite nothing.
        reach = region.half_width[inputs].clip(min=0.1 * problem.inputs.half_width)
        if problem.limits is not None:
            reach = reach * _GENTLE
        noise = situation.rng.uniform(-1, 1, (situation.horizon, problem.input_dim))
        # Levels take turns so that their mean follows: a run of one level is not gentle.
        return Plan(problem.levels.following(region.centre[inputs] + reach * noise))
