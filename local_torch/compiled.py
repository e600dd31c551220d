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
LOWEST_EXPONENT = -50.0
SE, MATERN12, MATERN32, MATERN52, RQ = range(5)  # the profiles of stationary kernels
LINEAR, SINE, COSINE, WRAPPED = range(4)  # the kinds of feature

_KINK = 1e-6  # nearer than this, the roughest Matern kernel counts as flat
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10  # k * high is exact
_ROUNDING = 1.5 * 2**52  # added to a number, it leaves the nearest integer in the lowest bits
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(13, -1, -1))
_ATANH_SERIES = tuple(1 / power for power in range(21, 1, -2))
_ONE_BITS, _ROOT_HALF_BITS, _TWO_TO_52_BITS = 0x3FF << 52, 0x3FE6A09E667F3BCD, 0x433 << 52


class FeatureMap(NamedTuple):
    """Feature f is `gain[f] * kind(point[plus] - point[minus] - offset[f])`."""

    layout: Array  # (features, 3): kind, plus, and minus or -1
    offset: Array
    gain: Array


class Kernel(NamedTuple):
    """`k(a, b) = affine . [a b, 1] + sum of signal * profile(a - b)`, per output."""

    profiles: Array  # (terms,)
    precision: Array  # (terms, outputs, features): lengthscale ** -2
    alpha: Array  # (terms, outputs)
    signal: Array  # (terms, outputs)
    affine: Array  # (outputs, features + 1)


class Expansion(NamedTuple):
    """A mean over features a: `affine . [a, 1] + sum of weights * profile(a - support)`."""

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


_FEATURE_MAP = _given(2, types.int64), _given(1), _given(1)
_KERNEL = _given(1, types.int64), _given(3), _given(2), _given(2), _given(2)
_EXPANSION = _given(2), _given(1, types.int64), _given(3), _given(2), _given(3), _given(2)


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
    x = LOWEST_EXPONENT if x < LOWEST_EXPONENT else 0.0 if x > 0 else x
    shifted = x * (1 / math.log(2)) + _ROUNDING
    k = shifted - _ROUNDING
    r = (x - k * _LN2_HIGH) - k * _LN2_LOW
    total = 0.0
    for coefficient in _EXP_SERIES:
        total = total * r + coefficient
    return total * _from_bits((_bits(shifted) << 52) + _ONE_BITS)


@_compiled(forceinline=True)
def _log(x: float) -> float:
    """For x above 0: `k log(2) + 2 atanh((m - 1) / (m + 1))`, with `x = 2**k m` and m near 1."""
    biased = np.int64(np.uint64(_bits(x) + (_ONE_BITS - _ROOT_HALF_BITS)) >> np.uint64(52))
    m = _from_bits(_bits(x) - (biased << 52) + _ONE_BITS)
    k = _from_bits(biased | _TWO_TO_52_BITS) - (2.0**52 + 1023)
    s = (m - 1) / (m + 1)
    total = 0.0
    for coefficient in _ATANH_SERIES:
        total = (total + coefficient) * (s * s)
    return k * _LN2_HIGH + (2 * s + (2 * s * total + k * _LN2_LOW)) + 0 * x  # NaN stays NaN


@_compiled(forceinline=True)
def _root(exponent: float, twice_nu: int) -> float:
    """`s = sqrt(2 nu) r`"""
    squared = -2 * twice_nu * exponent
    squared = 0.0 if squared < 0 else squared
    return math.sqrt(LOWEST_EXPONENT**2 if squared > LOWEST_EXPONENT**2 else squared)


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
    elif profile == MATERN12:
        for i in range(count):
            root = _root(values[i], 1)
            values[i] = _exp(-root)
            slopes[i] = values[i] / root if root > _KINK else 0.0
    elif profile == MATERN32:
        for i in range(count):
            root = _root(values[i], 3)
            decay = _exp(-root)
            values[i], slopes[i] = (1 + root) * decay, 3 * decay
    else:
        for i in range(count):
            root = _root(values[i], 5)
            decay = _exp(-root)
            values[i] = (1 + root + root * root / 3) * decay
            slopes[i] = (1 + root) * decay * (5 / 3)


@_compiled(fastmath={"contract", "reassoc"})
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for j in range(len(a)):
        total += a[j] * b[j]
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


@_compiled(_given(2), *_FEATURE_MAP)
def features(points: Array, layout: Array, offset: Array, gain: Array) -> Array:
    """(2, rows, features): the values, and their derivatives in `point[plus]`."""
    found, mapping = np.empty((2, len(points), len(gain))), FeatureMap(layout, offset, gain)
    for row in range(len(points)):
        _features(points[row], mapping, found[0, row], found[1, row])
    return found


@_compiled(fastmath={"contract", "reassoc"})
def _weigh(weights: Array, values: Array, slopes: Array) -> float:
    """`weights . values`. The slopes are weighted in place."""
    total = 0.0
    for j in range(len(weights)):
        total += weights[j] * values[j]
        slopes[j] *= weights[j]
    return total


@_compiled(fastmath={"contract", "reassoc"})
def _moment(weights: Array, positions: Array, origin: float) -> float:
    total = 0.0
    for j in range(len(weights)):
        total += weights[j] * (positions[j] - origin)
    return total


@_compiled(forceinline=True)
def _exponents(a: Array, support: Array, precision: Array, values: Array) -> None:
    """`e = -sum(precision * (a - b)**2) / 2` for each column b of `support`."""
    values[:] = 0.0
    for f in range(len(a)):
        half, here, column = 0.5 * precision[f], a[f], support[f]
        for j in range(len(values)):
            values[j] -= half * (column[j] - here) ** 2


@_compiled(_given(3), _given(3), _written(3), _written(4), *_KERNEL, nogil=True)
def kernel_matrices(
    a: Array,
    columns: Array,
    matrices: Array,
    slopes: Array,
    profiles: Array,
    precision: Array,
    alpha: Array,
    signal: Array,
    affine: Array,
) -> None:
    """For a, (batch, p, features), and b as `columns`, (batch, features, q).

    Writes `matrices`, (outputs, batch * p, q), and `profile'(e)` for each term into `slopes`,
    unless that is empty.
    """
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
                flat, total, weight = (
                    values[: len(rows)].ravel(),
                    rows.ravel(),
                    signal[term, output],
                )
                correlate(profiles[term], alpha[term, output], flat, into.ravel())
                for j in range(len(flat)):
                    total[j] += weight * flat[j]


@_compiled(_given(3), _given(3), _given(3), _given(4), _written(3), *_KERNEL, nogil=True)
def kernel_gradients(
    a: Array,
    columns: Array,
    weights: Array,
    slopes: Array,
    gradients: Array,
    profiles: Array,
    precision: Array,
    alpha: Array,
    signal: Array,
    affine: Array,
) -> None:
    """Writes the gradient of `sum(weights * matrices)` in a: (outputs, batch * p, features)."""
    (batch, count, size), weighted = a.shape, np.empty(columns.shape[2])
    for output in range(len(affine)):
        for i in range(batch * count):
            (group, row), own, gradient = divmod(i, count), weights[output, i], gradients[output, i]
            for f in range(size):
                gradient[f] = affine[output, f] * _dot(own, columns[group, f])
            for term in range(len(profiles)):
                steepness = slopes[term, output, i]
                for j in range(len(weighted)):
                    weighted[j] = own[j] * steepness[j]
                for f in range(size):
                    moment = _moment(weighted, columns[group, f], a[group, row, f])
                    gradient[f] += signal[term, output] * precision[term, output, f] * moment


@_compiled(fastmath={"contract", "reassoc"})
def _spread(weights: Array, positions: Array, origin: float) -> float:
    total = 0.0
    for j in range(len(weights)):
        total += weights[j] * (positions[j] - origin) ** 2
    return total


@_compiled(_written(2), _given(1), _given(2), types.int64, _given(1), _written(2), nogil=True)
def add_training_matrix(
    matrix: Array, white: Array, columns: Array, profile: int, values: Array, packed: Array
) -> None:
    """Adds `K + diag(white)` to the lower triangle, for the points `columns`, (features, points).

    `values` holds v, c, s, l and any alpha: see `gp/fused.py`. `packed` gets the profile and its
    slope on that triangle, row after row.
    """
    size, count = columns.shape
    precision, points = values[size + 2 : 2 * size + 2] ** -2, columns.T.copy()
    for i in range(count):
        _exponents(points[i], columns, precision, packed[0, i * (i + 1) // 2 :][: i + 1])
    for first in range(0, packed.shape[1], 512):
        part = slice(first, first + 512)
        correlate(profile, values[-1], packed[0, part], packed[1, part])
    constant, signal = values[size], values[size + 1]
    for i in range(count):
        row, correlations = matrix[i], packed[0, i * (i + 1) // 2 :]
        for j in range(i + 1):
            row[j] += constant + signal * correlations[j]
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
            sums[f] += columns[f, i] * _dot(own, columns[f])
        sums[size] += _dot(own, ones)
        sums[size + 1] += _dot(own, correlations)
        if profile == RQ:
            for j in range(i + 1):
                terms[j] = correlations[j] * _log(correlations[j])
            sums[-1] += _dot(own, terms)
        for j in range(i + 1):
            terms[j] = own[j] * slopes[j]
        for f in range(size):
            sums[size + 2 + f] += _spread(terms, columns[f], columns[f, i])
    sums[: size + 2] *= values[: size + 2]
    sums[size + 2 :] *= values[size + 1]
    sums[size + 2 : -1] /= values[size + 2 : 2 * size + 2] ** 2
    sums[-1] += sums[size + 2 : -1].sum() / 2
    return sums[: len(values)]


@_compiled()
def _means(
    points: Array, mapping: FeatureMap, expansion: Expansion, means: Array, jacobians: Array
) -> None:
    """Writes (rows, outputs), and adds to any `jacobians`, (rows, outputs, width)."""
    support, profiles, precision, alpha, weights, affine = expansion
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
                total += _weigh(weights[term, output], values, slopes)
                for f in range(size if jacobians.size else 0):
                    by_feature[f] += precision[term, output, f] * _moment(slopes, support[f], a[f])
            means[row, output] = total
            for f in range(size if jacobians.size else 0):
                slope, minus = by_feature[f] * by_point[f], mapping.layout[f, 2]
                jacobians[row, output, mapping.layout[f, 1]] += slope
                if minus >= 0:
                    jacobians[row, output, minus] -= slope


@_compiled(_given(2), types.boolean, *_FEATURE_MAP, *_EXPANSION)
def means(
    points: Array,
    with_jacobians: bool,
    layout: Array,
    offset: Array,
    gain: Array,
    support: Array,
    profiles: Array,
    precision: Array,
    alpha: Array,
    weights: Array,
    affine: Array,
) -> tuple[Array, Array]:
    """At points, (rows, width): (rows, outputs), and (rows, outputs, width) or an empty array."""
    found = np.empty((len(points), len(affine)))
    jacobians = np.zeros((len(points), len(affine), points.shape[1] * with_jacobians))
    expansion = Expansion(support, profiles, precision, alpha, weights, affine)
    _means(points, FeatureMap(layout, offset, gain), expansion, found, jacobians)
    return found, jacobians


@_compiled(
    _written(3),
    _written(4),
    _given(1),
    _given(1, types.int64),
    *_FEATURE_MAP,
    *_EXPANSION,
    nogil=True,
)
def roll_out(
    points: Array,
    jacobians: Array,
    disturbance: Array,
    shifted: Array,
    layout: Array,
    offset: Array,
    gain: Array,
    support: Array,
    profiles: Array,
    precision: Array,
    alpha: Array,
    weights: Array,
    affine: Array,
) -> None:
    """Fills in the states of `points`, (steps + 1, batch, width), by `y' = y + disturbance + mean`.

    The mean's Jacobians are added to (steps, batch, outputs, width), unless that is empty.
    """
    mapping, outputs = FeatureMap(layout, offset, gain), len(affine)
    expansion = Expansion(support, profiles, precision, alpha, weights, affine)
    changes = np.empty((points.shape[1], outputs))
    for step in range(len(points) - 1):
        now, following = points[step], points[step + 1]
        _means(now, mapping, expansion, changes, jacobians[step])
        for row in range(len(now)):
            for i in range(outputs):
                following[row, i] = now[row, i] + disturbance[i] + changes[row, i]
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
