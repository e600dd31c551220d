"""The inner loops of planning and training, compiled by Numba.

They share one file because Numba renews its cache only when a function's own file changes. Those
with a signature are compiled on import, so that no plant ever waits for the compiler.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic

from local_torch.checks import Array

# Below this, exp() is lost in rounding anyway, and underflow is many times slower.
_LOWEST_EXPONENT = -50.0
# Nearer than this many lengthscales, the derivatives of a square root are lost in rounding.
TOUCHING = 1e-6
SE, MATERN12, MATERN32, MATERN52, RQ = range(5)  # the profiles of stationary kernels
LINEAR, SINE, COSINE, WRAPPED = range(4)  # the kinds of feature

_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10  # k * high is exact
_ROUNDING = 1.5 * 2**52  # added to a number, it leaves the nearest integer in the lowest bits
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(13, -1, -1))
_ATANH_SERIES = tuple(1 / power for power in range(21, 1, -2))


class FeatureMap(NamedTuple):
    """Feature f is `gain[f] * kind(point[plus] - point[minus] - offset[f])`."""

    layout: Array  # (features, 3): kind, plus, and minus or -1
    offset: Array
    gain: Array


class Kernel(NamedTuple):
    """`k(a, b) = affine . [a b, 1] + sum of signal * profile(e)`, per output.

    Each term of the sum has `e = -sum(precision * (a - b)**2) / 2`.
    """

    profiles: Array  # (terms,)
    precision: Array  # (terms, outputs, features): lengthscale ** -2, and 0 for one left out
    alpha: Array  # (terms, outputs): the rational quadratic's shape
    signal: Array  # (terms, outputs)
    affine: Array  # (outputs, features + 1)


class Mean(NamedTuple):
    """Of features a: `affine . [a, 1] + sum of weights * profile(e)`, over the terms and points."""

    support: Array  # (features, points)
    profiles: Array  # these three as in `Kernel`
    precision: Array
    alpha: Array
    weights: Array  # (terms, outputs, points)
    affine: Array  # (outputs, features + 1)


def _given(dimensions: int, kind: Any = types.float64) -> Any:
    return types.Array(kind, dimensions, "C", readonly=True)


def _written(dimensions: int) -> Any:
    return types.Array(types.float64, dimensions, "C")


def _type_of(fields: Any, *dimensions: int) -> Any:
    """Of a named tuple of writable arrays, in which `layout` and `profiles` hold integers."""
    kinds = (types.int64 if f in ("layout", "profiles") else types.float64 for f in fields._fields)
    arrays = [types.Array(kind, count, "C") for kind, count in zip(kinds, dimensions, strict=True)]
    return types.NamedTuple(arrays, fields)


_FEATURE_MAP = _type_of(FeatureMap, 2, 1, 1)
_KERNEL = _type_of(Kernel, 1, 3, 2, 2, 2)
_MEAN = _type_of(Mean, 2, 1, 3, 2, 3, 2)


def _compiled(*arguments: Any, **options: Any) -> Callable[[Any], Any]:
    options = {"error_model": "numpy", "fastmath": {"contract"}} | options
    signature = [arguments] if arguments else None

    def decorate(function: Any) -> Any:
        if signature:  # the others are cached as part of their callers
            try:
                return numba.njit(signature, cache=True, **options)(function)
            except Exception:  # a cache that is damaged, or cannot be written
                with suppress(OSError, RuntimeError):
                    numba.njit(cache=True)(function).recompile()  # empties it for the next start
        return numba.njit(signature, **options)(function)

    return decorate


def _reinterpreting(source: Any, target: Any) -> Any:
    def typed(_context: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            return builder.bitcast(arguments[0], context.get_value_type(target))

        return target(source), generate

    return intrinsic(typed)


_bits = _reinterpreting(types.float64, types.int64)
_from_bits = _reinterpreting(types.int64, types.float64)


# The C library's exp and log take one number at a time. These two are as exact, and have no
# branch, so a loop over them runs on vector registers.


@_compiled(forceinline=True)
def _exp(x: float) -> float:
    """For x up to 0: `2**k exp(r)`, with `|r| <= log(2) / 2`."""
    x = _LOWEST_EXPONENT if x < _LOWEST_EXPONENT else 0.0 if x > 0 else x
    shifted = x * (1 / math.log(2)) + _ROUNDING
    k = shifted - _ROUNDING
    r = (x - k * _LN2_HIGH) - k * _LN2_LOW
    total = 0.0
    for coefficient in _EXP_SERIES:
        total = total * r + coefficient
    return total * _from_bits((_bits(shifted) << 52) + _bits(1.0))


@_compiled(forceinline=True)
def _log(x: float) -> float:
    """For x above 0: `k log(2) + 2 atanh((m - 1) / (m + 1))`, with `x = 2**k m` and m near 1."""
    biased = np.int64(np.uint64(_bits(x) + _bits(1.0) - _bits(0.5**0.5)) >> np.uint64(52))
    m = _from_bits(_bits(x) - (biased << 52) + _bits(1.0))
    k = _from_bits(biased | _bits(2.0**52)) - (2.0**52 + 1023)
    s = (m - 1) / (m + 1)
    total = 0.0
    for coefficient in _ATANH_SERIES:
        total = (total + coefficient) * (s * s)
    return k * _LN2_HIGH + (2 * s + (2 * s * total + k * _LN2_LOW)) + 0 * x  # NaN stays NaN


@_compiled(types.int64, types.float64, _written(1), _written(1))
def correlate(profile: int, alpha: float, values: Array, slopes: Array) -> None:
    """Turns `e = -r**2 / 2` in `values` into the correlation, with r in lengthscales.

    `slopes` gets the derivative in e.
    """
    count = len(values)
    if profile == SE:
        for i in range(count):
            values[i] = slopes[i] = _exp(values[i])
    elif profile == RQ:
        for i in range(count):  # two short loops keep the processor busier than one long one
            slopes[i] = 1 - (0.0 if values[i] > 0 else values[i]) * (1 / alpha)
            values[i] = -alpha * _log(slopes[i])
        for i in range(count):
            values[i] = _exp(values[i])
            slopes[i] = values[i] / slopes[i]
    else:
        twice_nu = 1 if profile == MATERN12 else 3 if profile == MATERN32 else 5
        for i in range(count):
            squared = 0.0 if values[i] > 0 else -2 * twice_nu * values[i]
            root = math.sqrt(_LOWEST_EXPONENT**2 if squared > _LOWEST_EXPONENT**2 else squared)
            decay = _exp(-root)
            if profile == MATERN12:
                values[i], slopes[i] = decay, decay / root if root > TOUCHING else 0.0
            elif profile == MATERN32:
                values[i], slopes[i] = (1 + root) * decay, 3 * decay
            else:
                values[i] = (1 + root + root * root / 3) * decay
                slopes[i] = (1 + root) * decay * (5 / 3)


@_compiled(fastmath={"contract", "reassoc"}, forceinline=True)
def _moment(weights: Array, positions: Array, origin: float = 0.0, power: int = 1) -> float:
    """`sum(weights * (positions - origin)**power)`, for a power of 1 or 2."""
    total = 0.0
    for j in range(len(weights)):
        offset = positions[j] - origin
        total += weights[j] * (offset if power == 1 else offset * offset)
    return total


@_compiled()
def _features(point: Array, mapping: FeatureMap, values: Array, slopes: Array) -> None:
    layout, offset, gain = mapping
    for f in range(len(values)):
        kind, plus, minus = layout[f, 0], layout[f, 1], layout[f, 2]
        value, slope = point[plus] - (point[minus] if minus >= 0 else 0.0) - offset[f], 1.0
        if kind == SINE:
            value, slope = math.sin(value), math.cos(value)
        elif kind == COSINE:
            value, slope = math.cos(value) - 1, -math.sin(value)
        elif kind == WRAPPED:
            value = (value + math.pi) % (2 * math.pi) - math.pi
        values[f], slopes[f] = value * gain[f], slope * gain[f]


@_compiled(_given(2), _FEATURE_MAP)
def features(points: Array, mapping: FeatureMap) -> Array:
    """(2, rows, features): the values, and their derivatives in `point[plus]`."""
    found = np.empty((2, len(points), len(mapping.gain)))
    for row in range(len(points)):
        _features(points[row], mapping, found[0, row], found[1, row])
    return found


@_compiled(forceinline=True)
def _exponents(a: Array, support: Array, precision: Array, values: Array) -> None:
    """`e = -sum(precision * (a - b)**2) / 2` for each column b of `support`."""
    values[:] = 0.0
    for f in range(len(a)):
        half, here, column = 0.5 * precision[f], a[f], support[f]
        for j in range(len(values)):
            values[j] -= half * (column[j] - here) ** 2


@_compiled(_given(3), _given(3), _written(3), _written(4), _KERNEL, nogil=True)
def kernel_matrices(
    a: Array, columns: Array, matrices: Array, slopes: Array, kernel: Kernel
) -> None:
    """For a, (batch, p, features), and b as `columns`, (batch, features, q).

    Writes `matrices`, (outputs, batch * p, q), and `profile'(e)` for each term into `slopes`,
    unless that is empty.
    """
    profiles, precision, alpha, signal, affine = kernel
    (batch, count, size), width = a.shape, columns.shape[2]
    chunk = max(512 // max(width, 1), 1)  # rows
    values, spare = np.empty((chunk, width)), np.empty((chunk, width))
    for output in range(len(affine)):
        for first in range(0, batch * count, chunk):
            rows = matrices[output, first : first + chunk]
            for i in range(len(rows)):
                group, row = divmod(first + i, count)
                rows[i] = affine[output, size]
                for f in range(size):
                    weight, column = affine[output, f] * a[group, row, f], columns[group, f]
                    for j in range(width):
                        rows[i, j] += weight * column[j]
            for term in range(len(profiles)):
                for i in range(len(rows)):
                    group, row = divmod(first + i, count)
                    _exponents(a[group, row], columns[group], precision[term, output], values[i])
                into = slopes[term, output, first : first + chunk] if slopes.size else spare
                flat, total = values[: len(rows)].ravel(), rows.ravel()
                weight = signal[term, output]
                correlate(profiles[term], alpha[term, output], flat, into.ravel())
                for j in range(len(flat)):
                    total[j] += weight * flat[j]


@_compiled(_given(3), _given(3), _given(3), _given(4), _written(3), _KERNEL, nogil=True)
def kernel_gradients(
    a: Array, columns: Array, weights: Array, slopes: Array, gradients: Array, kernel: Kernel
) -> None:
    """Writes the gradient of `sum(weights * matrices)` in a: (outputs, batch * p, features)."""
    profiles, precision, _, signal, affine = kernel
    (batch, count, size), weighted = a.shape, np.empty(columns.shape[2])
    for output in range(len(affine)):
        for i in range(batch * count):
            (group, row), own, gradient = divmod(i, count), weights[output, i], gradients[output, i]
            for f in range(size):
                gradient[f] = affine[output, f] * _moment(own, columns[group, f])
            for term in range(len(profiles)):
                steepness = slopes[term, output, i]
                for j in range(len(weighted)):
                    weighted[j] = own[j] * steepness[j]
                for f in range(size):
                    moment = _moment(weighted, columns[group, f], a[group, row, f])
                    gradient[f] += signal[term, output] * precision[term, output, f] * moment


@_compiled(_written(2), _given(1), _given(2), types.int64, _given(1), _written(2), nogil=True)
def add_training_matrix(
    matrix: Array, white: Array, columns: Array, profile: int, values: Array, packed: Array
) -> None:
    """Adds `K + diag(white)` to the lower triangle, for the points `columns`, (features, points).

    `values` holds v, c, s, l and alpha: see `gp/fused.py`. `packed` gets the profile and its
    slope on that triangle, row after row, unless s is 0.
    """
    size, count = columns.shape
    precision, points = values[size + 2 : 2 * size + 2] ** -2, columns.T.copy()
    constant, signal = values[size], values[size + 1]
    for i in range(count if signal else 0):
        _exponents(points[i], columns, precision, packed[0, i * (i + 1) // 2 :][: i + 1])
    for first in range(0, packed.shape[1] if signal else 0, 512):
        part = slice(first, first + 512)
        correlate(profile, values[-1], packed[0, part], packed[1, part])
    for i in range(count):
        row, correlations = matrix[i], packed[0, i * (i + 1) // 2 :]
        for j in range(i + 1):
            row[j] += constant + signal * correlations[j] if signal else constant
        for f in range(size):
            weight, column = values[f] * points[i, f], columns[f]
            for j in range(i + 1):
                row[j] += weight * column[j]
        row[i] += white[i]


@_compiled(_given(2), _given(2), types.int64, _given(1), _given(2), nogil=True)
def training_gradient(
    lower: Array, columns: Array, profile: int, values: Array, packed: Array
) -> Array:
    """The gradient of `sum(G * K)` in the logarithms of `values`, from G's lower triangle."""
    size, count = columns.shape
    sums, rows, ones = np.zeros(2 * size + 3), np.empty((2, count)), np.ones(count)
    for i in range(count):
        own, terms, first = rows[0, : i + 1], rows[1, : i + 1], i * (i + 1) // 2
        correlations, slopes = packed[0, first:], packed[1, first:]
        for j in range(i + 1):
            own[j] = 2 * lower[i, j]
        own[i] /= 2
        for f in range(size):
            sums[f] += columns[f, i] * _moment(own, columns[f])
        sums[size] += _moment(own, ones)
        if not values[size + 1]:
            continue
        sums[size + 1] += _moment(own, correlations)
        if profile == RQ:
            for j in range(i + 1):
                terms[j] = correlations[j] * _log(correlations[j])
            sums[-1] += _moment(own, terms)
        for j in range(i + 1):
            terms[j] = own[j] * slopes[j]
        for f in range(size):
            sums[size + 2 + f] += _moment(terms, columns[f], columns[f, i], 2)
    sums[: size + 2] *= values[: size + 2]
    sums[size + 2 :] *= values[size + 1]
    sums[size + 2 : -1] /= values[size + 2 : 2 * size + 2] ** 2
    sums[-1] += sums[size + 2 : -1].sum() / 2
    return sums


@_compiled(_given(2), _FEATURE_MAP, _MEAN, _written(2), _written(3))
def means(points: Array, mapping: FeatureMap, mean: Mean, found: Array, jacobians: Array) -> None:
    """Writes `found`, (rows, outputs), and adds to any `jacobians`, (rows, outputs, width)."""
    support, profiles, precision, alpha, weights, affine = mean
    size, count = support.shape
    a, by_point, by_feature = np.empty(size), np.empty(size), np.empty(size)
    values, slopes = np.empty(count), np.empty(count)
    for row in range(len(points)):
        _features(points[row], mapping, a, by_point)
        for output in range(len(affine)):
            total = affine[output, size]
            for f in range(size):
                total += affine[output, f] * a[f]
                by_feature[f] = affine[output, f]
            for term in range(len(profiles)):
                _exponents(a, support, precision[term, output], values)
                correlate(profiles[term], alpha[term, output], values, slopes)
                own = weights[term, output]
                total += _moment(own, values)
                for j in range(count if jacobians.size else 0):
                    slopes[j] *= own[j]
                for f in range(size if jacobians.size else 0):
                    by_feature[f] += precision[term, output, f] * _moment(slopes, support[f], a[f])
            found[row, output] = total
            for f in range(size if jacobians.size else 0):
                slope, minus = by_feature[f] * by_point[f], mapping.layout[f, 2]
                jacobians[row, output, mapping.layout[f, 1]] += slope
                if minus >= 0:
                    jacobians[row, output, minus] -= slope


@_compiled(
    _written(3), _written(4), _given(1), _given(1, types.int64), _FEATURE_MAP, _MEAN, nogil=True
)
def roll_out(
    points: Array, jacobians: Array, offset: Array, shifted: Array, mapping: FeatureMap, mean: Mean
) -> None:
    """Fills in the states of `points`, (steps + 1, batch, width), by `y' = y + offset + mean`.

    The mean's Jacobians are added to (steps, batch, outputs, width), unless that is empty.
    """
    outputs = len(mean.affine)
    changes = np.empty((points.shape[1], outputs))
    for step in range(len(points) - 1):
        now, following = points[step], points[step + 1]
        means(now, mapping, mean, changes, jacobians[step])
        for row in range(len(now)):
            for i in range(outputs):
                following[row, i] = now[row, i] + offset[i] + changes[row, i]
            for i in range(len(shifted)):
                following[row, outputs + i] = now[row, shifted[i]]


@_compiled(_written(3), _given(4), _given(1, types.int64), _given(2), _given(3))
def pull_back(adjoint: Array, jacobians: Array, shifted: Array, gain: Array, passes: Array) -> None:
    """The adjoint recursion, in place: `adjoint[t] += [A_t, B_t]' adjoint[t + 1, :states]`.

    `adjoint` is (steps + 1, batch, width), and `jacobians` holds the readings' rows of [A, B].
    Under a feedback `gain`, `passes`, (steps, batch, inputs), is 0 where an input was clipped.
    """
    steps, batch, outputs, width = jacobians.shape
    states = outputs + len(shifted)
    for step in range(steps - 1, -1, -1):
        for row in range(batch):
            own, later = adjoint[step, row], adjoint[step + 1, row]
            for i in range(outputs):
                for j in range(width):
                    own[j] += later[i] * jacobians[step, row, i, j]
            for i in range(len(shifted)):
                own[shifted[i]] += later[outputs + i]
            for i in range(len(gain)):
                own[states + i] *= passes[step, row, i]
                for j in range(states):
                    own[j] += own[states + i] * gain[i, j]
