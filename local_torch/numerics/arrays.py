"""Lets one formula serve NumPy arrays, which are quick, and tensors, which autograd follows."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from local_torch.checks import Array

Values = Any  # an array or a tensor; a result is of the same kind
CHUNK = 2048  # rows, whose kernel matrices fit in memory


def chunks(rows: Array) -> list[Array]:
    return np.array_split(rows, 1 + len(rows) // CHUNK)


def library(values: Any) -> Any:
    return torch if isinstance(values, Tensor) else np


def like(values: Any, constant: Array) -> Any:
    """`constant` as a tensor if `values` is one. CasADi takes arrays as they are."""
    if not isinstance(values, Tensor):
        return constant
    return torch.from_numpy(constant) if constant.flags.writeable else torch.tensor(constant)


def plus_diagonal(matrices: Values, diagonal: Any) -> Values:
    """An array is changed in place."""
    if isinstance(matrices, Tensor):
        return matrices + diagonal.expand(matrices.shape[:-1]).diag_embed()
    np.einsum("...ii->...i", matrices)[...] += diagonal
    return matrices
