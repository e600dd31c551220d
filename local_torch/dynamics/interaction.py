"""Which input should control which output: Bristol's relative gain array, `G * inverse(G)'`."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment

from local_torch.checks import Array, one_of, whole
from local_torch.dynamics.response import Response
from local_torch.problem import Problem

Pair = tuple[int, int]  # an output, and an input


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


def pair_of(problem: Problem, output: int | str, index: int | str) -> Pair:
    """From names or indices."""

    def place(kind: str, given: int | str, names: list[str]) -> int:
        if isinstance(given, str):
            return names.index(one_of(kind, given, names))
        return whole(kind, given, 0, len(names) - 1)

    names, outputs = problem.labels, problem.output_dim
    return place("output", output, names[:outputs]), place("input", index, names[outputs:])


def pairs_text(problem: Problem, pairs: Sequence[Pair]) -> str:
    names = problem.labels
    return ", and ".join(f"{names[i]} with {names[problem.output_dim + j]}" for i, j in pairs)
