"""A linear model of the better half of the rows. Unlike a GP, it cannot learn a stop by heart.

It needs a trial of its own. If its rows merely joined the suspects of the leave-one-out test, a
robot arm that explores near a soft stop would end with a hundred times the error, or more.
"""

from dataclasses import dataclass

import numpy as np

from local_torch.checks import Array
from local_torch.gp.features import NEAR, Features, feature_scale
from local_torch.learning.data import Data
from local_torch.posterior.extrapolation import UnexcitedDirections
from local_torch.problem import Problem
from local_torch.thresholds import FEWEST_SCREENED, NEGLIGIBLE, ROWS_PER_TERM

_ROUNDS = 6
_OFF, _UNSURE = 100.0, 3.0  # times the median miss
_HALFWAY = 0.2  # of the miss that counts as off


@dataclass(frozen=True)
class Plane:
    off: Array  # the steps outside the region that lie far off it
    near: Array  # the other steps near the region
    usual: Array  # (outputs,): its median miss
    shows_a_stop: bool  # the others span the region, and do not bend away from it by degrees

    @staticmethod
    def of(problem: Problem, used: Data) -> "Plane | None":
        """None if the rows are too few, or none is off."""
        features = Features(problem, feature_scale(problem, used.points))
        remoteness = features.remoteness(used.points)
        if len(used) < ROWS_PER_TERM * (features.size + 1) or not remoteness.any():
            return None
        misses = trimmed_misses(features(used.points), used.targets, remoteness)
        usual = np.median(misses, axis=0)
        least = np.maximum(_OFF * usual, NEGLIGIBLE * used.targets.std(0))
        is_far, is_halfway = ((misses > share * least).any(1) for share in (1, _HALFWAY))
        if not (is_off := is_far & (remoteness > 0)).any():
            return None
        is_near = (remoteness < NEAR) & ~is_off
        shows_a_stop = (
            is_near.sum() >= FEWEST_SCREENED
            and 4 * (is_halfway & ~is_far).sum() <= is_off.sum() <= len(used) / 2
            and UnexcitedDirections.of(features, used.points[~is_off]) is None
        )
        return Plane(used.steps[is_off], used.steps[is_near], usual, bool(shows_a_stop))

    def beats(self, std: Array) -> bool:
        """Whether it does far better near the region than a model of these deviations per step."""
        return bool((np.median(std[self.near], axis=0) > _UNSURE * self.usual).any())


def trimmed_misses(features: Array, targets: Array, remoteness: Array) -> Array:
    """The sizes of the residuals of least trimmed squares, (rows, outputs).

    Each output is fitted to the half of the rows that is nearest to the region, and then again and
    again to the half that it fits best (Rousseeuw and Van Driessen's concentration steps).
    """
    design, misses = np.c_[features, np.ones(len(features))], np.empty_like(targets)
    for output, target in enumerate(targets.T):
        misses[:, output] = remoteness
        for _ in range(_ROUNDS):
            best = np.argsort(misses[:, output], kind="stable")[: len(design) // 2]
            slopes = np.linalg.lstsq(design[best], target[best])[0]
            misses[:, output] = np.abs(target - design @ slopes)
    return misses
