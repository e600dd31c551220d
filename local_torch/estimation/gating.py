"""The readings that a plan starts from, with spikes replaced by what the model expected.

A reading is doubted if it misses the prediction by far more than the model allows, and by more
than that output has ever moved in a step. If the next reading bears it out, it was a true push.
"""

import numpy as np

from local_torch.checks import Array
from local_torch.estimation.kalman import windows
from local_torch.learning.learnt import Learnt
from local_torch.learning.screening.screening import FEWEST_SCREENED
from local_torch.learning.screening.signatures import ABSURD

_INCREDIBLE = 15.0  # deviations
STRANGE = 0.5  # see `strangeness`
LONGEST_DOUBT = 5  # steps without a believable reading, if it is the same value in all of them


def strangeness(model: Learnt, reading: Array) -> float:
    """How far outside the region and all trusted readings this one lies, in their widths."""
    problem, outputs = model.problem, model.problem.output_dim
    centre = problem.region.centre[:outputs]
    half = model.fit.point_scale[:outputs]
    known = np.r_[problem.difference(model.trusted.used.next_states, centre), [-half, half]]
    low, high, offset = known.min(0), known.max(0), problem.difference(reading, centre)
    return float((np.maximum(low - offset, offset - high) / (high - low)).max())


def mended(model: Learnt, past: Array, reading: Array) -> tuple[Array, Array]:
    """`past` and `reading`, as `estimate` takes them."""
    problem, outputs, learnt = model.problem, model.problem.output_dim, model.trusted.used
    largest = ABSURD * model.fit.point_scale[:outputs]
    if len(learnt) >= FEWEST_SCREENED:
        changes = problem.difference(learnt.next_states, learnt.points[:, :outputs])
        largest = np.abs(changes).max(0)
    raw = np.r_[past[:, :outputs], reading[None]]
    readings = raw.copy()

    def far_off() -> tuple[Array, Array]:
        """For each reading but the first: on which outputs, and what was expected."""
        points = windows(problem, np.c_[readings[:-1], past[:, outputs:]], readings[-1])[:-1]
        with np.errstate(all="ignore"):
            expected = model.dynamics.step(points)[:, :outputs]
            misses = np.abs(problem.difference(readings[1:], expected))
            odd = misses > largest
            if odd.any():
                noise = (
                    model.dynamics.posterior.noise_at(points).T + 2 * model.dynamics.sensor_std**2
                )
                odd &= misses > _INCREDIBLE * np.sqrt(model.dynamics.variance(points) + noise)
        return odd, expected

    if not len(past):
        return past, reading
    (odd, expected), row = far_off(), 1
    doubted: list[int] = []
    while row < len(raw):
        if not odd[row - 1].any():
            doubted = []
        elif doubted and (
            len(doubted) == LONGEST_DOUBT or not (raw[row] == raw[row - 1])[odd[row - 1]].any()
        ):
            readings[doubted], doubted = raw[doubted], []
            odd, expected = far_off()
        elif doubted or _has_footing(model, odd, raw, row):
            readings[row] = np.where(odd[row - 1], expected[row - 1], raw[row])
            doubted.append(row)
            odd, expected = far_off()
        row += 1
    return np.c_[readings[:-1], past[:, outputs:]], readings[-1]


def _has_footing(model: Learnt, odd: Array, readings: Array, row: int) -> bool:
    """Whether the fault must lie in this reading, and not in those that it is predicted from."""
    if row > model.problem.regressors.span + 1 and not odd[row - 2].any():
        return True
    return strangeness(model, readings[row]) > STRANGE > strangeness(model, readings[row - 1])
