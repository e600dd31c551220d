"""The built-in strategies' options, apart from their code so that checks need no torch."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from local_torch.checks import as_array, one_of, whole
from local_torch.errors import LocalTorchError
from local_torch.problem import Problem


@dataclass(frozen=True)
class Options:
    def check(self, problem: Problem) -> None:
        """Raise if the options do not fit the problem."""


@dataclass(frozen=True)
class LocalOptions(Options):
    weights: Any = "lengthscales"

    def __post_init__(self) -> None:
        if isinstance(self.weights, str):
            one_of("weights", self.weights, ["lengthscales", "curvature", "region"])
            return
        matrix = as_array("weights", self.weights)
        matrix = np.diag(matrix) if matrix.ndim == 1 else matrix
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.any():
            raise LocalTorchError("weights must be a square matrix or its diagonal, not all zero")
        values = np.linalg.eigvalsh(matrix)
        if not np.allclose(matrix, matrix.T) or values[0] < -1e-12 * abs(values[-1]):
            raise LocalTorchError("weights must be symmetric and positive semi-definite")
        object.__setattr__(self, "weights", matrix.tolist())

    def check(self, problem: Problem) -> None:
        if not isinstance(self.weights, str) and len(self.weights) != len(problem.region):
            raise LocalTorchError(
                f"weights must cover the {len(problem.region)} states and inputs, "
                f"got {len(self.weights)}"
            )


@dataclass(frozen=True)
class LookaheadOptions(Options):
    objective: str = "variance"

    def __post_init__(self) -> None:
        one_of("objective", self.objective, ["variance", "information"])


@dataclass(frozen=True)
class AprbsOptions(Options):
    min_hold: int = 1
    max_hold: int = 10

    def __post_init__(self) -> None:
        object.__setattr__(self, "min_hold", whole("min_hold", self.min_hold, 1, 100_000))
        object.__setattr__(self, "max_hold", whole("max_hold", self.max_hold, self.min_hold, 100_000))


OPTIONS = {"local": LocalOptions, "lookahead": LookaheadOptions, "aprbs": AprbsOptions}
