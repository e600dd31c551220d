"""SysIdentPy's polynomial NARX and nfoursid's subspace method, as free runs over a record's test.

Each gets a choice of structures, made by a free run over the last quarter of the training rows.
"""

import itertools
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from nfoursid.nfoursid import NFourSID
from records import Record
from sysidentpy.basis_function import Polynomial
from sysidentpy.model_structure_selection import FROLS
from sysidentpy.parameter_estimation import LeastSquares

# Of a longer record they get the last rows: one's search of terms takes too long on more, and the
# other needs memory for their square.
NARX_ROWS, SUBSPACE_ROWS = 8000, 3000
# (training outputs, training inputs, the test's first outputs, its inputs) -> its outputs
Method = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def narx(
    lags: int,
    degree: int,
    own: bool,
    y: np.ndarray,
    u: np.ndarray,
    first: np.ndarray,
    inputs: np.ndarray,
) -> np.ndarray:
    """One model per output, since the library has no others."""
    if own:
        u, inputs = (np.r_[values[1:], values[-1:]] for values in (u, inputs))
    columns, back = [], list(range(1, lags + 1))
    for output in range(y.shape[1]):
        model = FROLS(
            ylag=lags,
            xlag=lags if u.shape[1] == 1 else [back] * u.shape[1],
            n_info_values=min(30, (1 + lags * (1 + u.shape[1])) * degree),
            estimator=LeastSquares(),
            basis_function=Polynomial(degree),
        )
        model.fit(X=u[-NARX_ROWS:], y=y[-NARX_ROWS:, [output]])
        skipped = len(first) - model.max_lag
        run = model.predict(X=inputs[skipped:], y=first[skipped:, [output]])
        columns.append(np.r_[first[:skipped, output], run[:, 0]])
    return np.column_stack(columns)


def subspace(
    order: int, blocks: int, y: np.ndarray, u: np.ndarray, first: np.ndarray, inputs: np.ndarray
) -> np.ndarray:
    names = [[f"{letter}{i}" for i in range(v.shape[1])] for letter, v in [("y", y), ("u", u)]]
    method = NFourSID(
        pd.DataFrame(np.c_[y, u][-SUBSPACE_ROWS:], columns=names[0] + names[1]), *names, blocks
    )
    method.subspace_identification()
    system = method.system_identification(rank=order)[0]

    def run(state: np.ndarray, steps: np.ndarray) -> np.ndarray:
        outputs = []
        for applied in steps:
            outputs.append(system.c @ state + system.d @ applied)
            state = system.a @ state + system.b @ applied
        return np.array(outputs)

    free = [run(unit, 0 * inputs[: len(first)]).ravel() for unit in np.eye(order)]
    forced = run(np.zeros(order), inputs[: len(first)])
    return run(np.linalg.lstsq(np.transpose(free), (first - forced).ravel())[0], inputs)


_SHAPES = [(lags, degree) for lags in (2, 4, 10) for degree in (1, 2, 3) if lags * degree <= 20]
PEERS: dict[str, list[Method]] = {
    "SysIdentPy": [partial(narx, *shape, own) for shape in _SHAPES for own in (False, True)],
    "nfoursid": [partial(subspace, *shape) for shape in itertools.product(range(1, 7), (8, 20))],
}


def _rmse(method: Method, record: Record, training: pd.DataFrame, test: pd.DataFrame) -> float:
    mean, std = training.mean(), training.std().replace(0, 1)
    y, u, measured, inputs = (
        ((table - mean) / std)[columns].to_numpy()
        for table in (training, test)
        for columns in (record.outputs, record.inputs)
    )
    try:
        with warnings.catch_warnings(action="ignore"):
            misses = (method(y, u, measured[: record.start], inputs) - measured)[record.start :]
            value = np.sqrt(np.mean((misses * std[record.outputs].to_numpy()) ** 2))
    except (ValueError, IndexError, OverflowError):  # too few rows for this structure
        return np.inf
    return float(value) if np.isfinite(value) else np.inf


def test_rmse(peer: str, record: Record) -> float:
    cut = len(record.training) - min(len(record.training) // 4, 2000)
    parts = record.training[:cut], record.training[cut:]
    best = min(PEERS[peer], key=lambda method: _rmse(method, record, *parts))
    return _rmse(best, record, record.training, record.test)
