"""Sensor noise, as it shows in the GPs' targets.

A reading is the truth plus noise v. With A_k the slope of the mean model in the reading k steps
back, the target of the transition from step t is off, to first order, by

    v[t + 1] - sum_k A_k v[t - k]

Transitions that share a reading share its noise, so their errors nearly cancel, which white noise
cannot express. The covariance is banded. A band has the shape (..., rows, 1 + lags), and
`band[..., t, j]` is the covariance of row t with the row j before it.
"""

import numpy as np

from local_torch.checks import Array

_FEWEST_LEVELS, _OFF_GRID = 6, 0.1


def effects_of(slopes: Array) -> Array:
    """`c_t` of `unit_bands`, as (rows, outputs, 1 + lags, sensors)."""
    rows, outputs, readings = slopes.shape
    own = np.broadcast_to(np.eye(outputs), (rows, outputs, outputs))
    effects = np.concatenate([own, -slopes], axis=-1)
    return effects.reshape(rows, outputs, 1 + readings // outputs, outputs)


def unit_bands(slopes: Array, depths: Array, variances: Array | None = None) -> Array:
    """The band that each sensor, at a variance of 1, gives each output's targets.

    With `c_t = [I, -A_0, ..., -A_(lags-1)]`, the effects on row t of the noise in its readings,
    `band[s, d, t, j] = sum_k c_t[k + j][d, s] c_(t-j)[k][d, s]`.

    Args:
        slopes: (rows, outputs, lags * outputs), in the readings from the newest on.
        depths: (rows,), how many of the rows just before each one are of its own stretch.
        variances: (rows, 1 + lags, sensors), if each reading has its own instead of 1.

    Returns:
        (sensors, outputs, rows, 1 + lags)
    """
    effects = effects_of(slopes).transpose(3, 1, 0, 2)
    if variances is not None:
        effects = effects * np.sqrt(variances).transpose(2, 0, 1)[:, None]
    rows, lags = len(slopes), effects.shape[-1] - 1
    bands = np.zeros(effects.shape)
    for back in range(min(1 + lags, rows)):
        shared = effects[:, :, back:, back:] * effects[:, :, : rows - back, : 1 + lags - back]
        bands[:, :, back:, back] = shared.sum(-1) * (depths[back:] >= back)
    return bands


def missing_band(slopes: Array, depths: Array, imputed: Array, unknown: Array) -> Array:
    """The band that the guesses for missing readings add: (outputs, rows, 1 + lags).

    To its own output's GP a guess is worth nothing, and has the variance `unknown`, (outputs,). To
    the others it is worth what the smoother found, which `imputed` holds as `variances` above.
    """
    is_own = np.eye(len(unknown))[:, :, None, None]
    own = unit_bands(slopes, depths, (imputed > 0) * unknown)
    return np.where(is_own, own, unit_bands(slopes, depths, imputed)).sum(0)


def banded_matrix(band: Array) -> Array:
    """(..., rows, 1 + lags) -> (..., rows, rows). What reaches before the first row is dropped."""
    rows = np.arange(band.shape[-2])
    matrix = np.zeros((*band.shape[:-1], len(rows)))
    for back in range(min(band.shape[-1], len(rows))):
        later = rows[back:]
        matrix[..., later, later - back] = matrix[..., later - back, later] = band[..., back:, back]
    return matrix


def quantum(readings: Array) -> float:
    """The step of the grid that these readings keep returning to, or 0 if there is none."""
    gaps = np.diff(np.unique(readings))
    gaps = gaps[gaps > 1e-9 * gaps.sum()]
    if not _FEWEST_LEVELS <= len(gaps) + 1 <= 0.8 * len(readings):
        return 0.0
    # A logger may have rounded the levels themselves, and may skip some.
    step = float(np.median(gaps[gaps < 1.5 * gaps.min()]))
    near = gaps[gaps < 4.5 * step] / step
    on_grid = np.abs(near - near.round()).max() < _OFF_GRID and len(near) > len(gaps) / 2
    return step if on_grid else 0.0
