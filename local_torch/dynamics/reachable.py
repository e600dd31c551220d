"""Under lags, the points that stand for the region: the regressors that are reachable there.

A box over the NARX regressors would consist almost wholly of points that cannot occur.
"""

import numpy as np

from local_torch.checks import Array
from local_torch.dynamics.dynamics import Dynamics
from local_torch.dynamics.region_points import spread_over
from local_torch.problem.regions import Points
from local_torch.thresholds import REMOTE

_RUNS = 96
_FORBIDDEN = 1.0  # a point that a limit or a constraint forbids counts as so far outside
_STEPS = 12  # after each run has replaced the regressors that it began with


def reachable_points(dynamics: Dynamics, seen: Array, count: int, seed: int) -> Array:
    """(count, width): regressors in the region, from runs of the mean model under its inputs.

    Each run begins with regressors from the data, moved to a point of the region, and so with a
    motion that the plant has shown. If too few stay inside, the nearest ones make up the number.
    """
    problem, regressors, features = (
        dynamics.problem,
        dynamics.problem.regressors,
        dynamics.posterior.features,
    )
    region, outputs, rng = problem.reachable_region, regressors.outputs, np.random.default_rng(seed)
    places = spread_over(problem, region, max(_RUNS, count), seed)
    points = places[:, regressors.quantity]
    if len(seen):
        weights = 1 / (1 + features.remoteness(seen))
        seen = seen[rng.choice(len(seen), len(places), p=weights / weights.sum())]
        motion = regressors.difference(seen, seen[:, regressors.quantity.clip(max=outputs - 1)])
        # Half of them slower, since fast ones soon leave the region.
        pace = np.minimum(rng.uniform(0, 2, (len(places), 1)), 1)
        points[:, : regressors.readings] += pace * motion[:, : regressors.readings]
    visited, inputs = [], places[:, outputs:]
    switching = rng.uniform(0.1, 1, (len(places), 1))
    with np.errstate(all="ignore"):
        for _ in range(regressors.lags + _STEPS):
            wanted = problem.on_levels(region.at(rng.random(places.shape)), region)[:, outputs:]
            if isinstance(region, Points):  # the inputs that go with where it is
                here = np.c_[points[:, :outputs], inputs]
                here = region.centre + problem.difference(here, region.centre)
                wanted = region.nearest(here, (*range(outputs),))[0][:, outputs:]
            wanted = np.where(rng.random(inputs.shape) < switching, wanted, inputs)
            inputs = (
                problem.actuators.admissible_step(wanted, inputs, None)[0]
                if problem.input_bounds
                else problem.actuators.admissible(wanted, inputs)
            )
            visited.append(np.c_[points[:, : regressors.size], inputs])
            points = dynamics.step(visited[-1])
        pool = rng.permutation(np.concatenate(visited[regressors.lags - 1 :]))
        pool = np.r_[
            pool, places[:, regressors.quantity]
        ]  # constant regressors, in case every run has diverged
        offsets = np.abs(regressors.difference(pool, region.centre[regressors.quantity]))
        excess = ((offsets - region.half_width[regressors.quantity]) / features.scale).max(1)
        if isinstance(region, Points):
            excess = np.maximum(excess, np.sqrt(features.remoteness(pool)))
        excess = np.maximum(excess, _FORBIDDEN * ~problem.allows(pool[:, regressors.newest]))
    excess[-len(places) :] = REMOTE
    return pool[np.argsort(excess.clip(min=0), kind="stable")[:count]]
