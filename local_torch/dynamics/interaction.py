"""Which input should control which output: Bristol's relative gain array, `G * inverse(G)'`."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment

from local_torch.checks import Array
from local_torch.dynamics.response import Response
from local_torch.problem import Problem
from local_torch.problem.pairs import Pair


def relative_gains(gains: Array) -> Array:
    """Of (outputs, inputs). Unless that is square, it depends on the units."""
    return gains * np.linalg.pinv(gains).T


def pairing(problem: Problem, response: Response, scale: Array) -> tuple[list[Pair], Array]:
    """The pairs whose relative gains are positive and nearest to 1, and the array itself.

    That has a column per input that can be adjusted. `scale` has the outputs' and inputs' units.
    """
    inputs, outputs = np.flatnonzero(problem.adjustable), problem.output_dim
    gains = response.slow_gains[:, inputs] * scale[outputs + inputs] / scale[:outputs, None]
    array = relative_gains(gains)
    rows, columns = linear_sum_assignment(np.abs(np.log(array.clip(1e-12))))
    return list(zip(rows.tolist(), inputs[columns].tolist(), strict=True)), array


def pairs_text(problem: Problem, pairs: Sequence[Pair]) -> str:
    names = problem.labels
    return ", and ".join(f"{names[i]} with {names[problem.output_dim + j]}" for i, j in pairs)
