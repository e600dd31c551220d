"""The model's mean, prior included, compressed as far as its own uncertainty allows.

    y' - y = linear . [f, 1] + sum_k height_k (sqrt(1 + (units_k . [f, 1])**2) - 1)

f holds the GPs' features. A hyperbola costs one root and one division, bends like a parabola, and
goes on as a straight line. Units are added until the fit is well within the model's own bands.
"""

from dataclasses import dataclass

import numpy as np

from local_torch.checks import Array
from local_torch.learning.learnt import Learnt
from local_torch.thresholds import NEGLIGIBLE, REMOTE

_POINTS = 400  # of each kind
_COUNTS = [0, 1, 2, 4, 8, 16, 32]  # of the units of one output
_CLOSE = 0.25  # of the model's deviation, as a root mean square
_CANDIDATES, _ITERATIONS, _DECAY = 64, 40, 1e-3


@dataclass(frozen=True)
class Network:
    """Of one output, in half widths of the region."""

    linear: Array  # (features + 1,)
    units: Array  # (count, features + 1)
    heights: Array  # (count,)
    error: float  # in the model's deviations, at points that the fit has not seen

    def __call__(self, features: Array) -> Array:
        rows = np.c_[features, np.ones(len(features))]
        return rows @ self.linear + _hyperbola(rows @ self.units.T) @ self.heights


def _hyperbola(x: Array) -> Array:
    return np.hypot(1, x) - 1


def compressed(learnt: Learnt) -> list[Network]:
    problem, dynamics, rng = learnt.problem, learnt.dynamics, np.random.default_rng(0)
    outputs, points = problem.output_dim, _visited(learnt, rng)

    def changes(points: Array) -> Array:
        return problem.difference(dynamics.step(points)[:, :outputs], points[:, :outputs])

    with np.errstate(all="ignore"):
        targets, std = changes(points), np.sqrt(dynamics.variance(points))
        if problem.levels:  # plans pass between levels, where the model has no data
            others, shares = points.copy(), rng.random((len(points), 1)).clip(0.3) - 0.3
            is_switched = np.isin(problem.regressors.quantity - outputs, list(problem.levels))
            others[:, is_switched] = rng.permutation(points)[:, is_switched]
            targets += shares * (changes(others) - targets)
            points = points + shares * (others - points)
    order = rng.permutation(np.flatnonzero(np.isfinite(targets + std).all(1)))
    rows = np.c_[dynamics.posterior.features(points[order]), np.ones(len(order))]
    std = np.hypot(std[order], NEGLIGIBLE * np.abs(targets[order]).mean(0) + 1e-12)
    targets, std = (values / dynamics.scale[:outputs] for values in (targets[order], std))
    return [_grown(rows, targets[:, i], std[:, i], rng) for i in range(outputs)]


def _visited(learnt: Learnt, rng: np.random.Generator) -> Array:
    """Points of the region and of the data, and the same with bolder inputs and shifted outputs.

    Some go beyond the limits: where the fit has no points, an input may get the wrong sign, and
    the controller would never come back from there.
    """
    problem, regressors = learnt.problem, learnt.problem.regressors
    data = learnt.trusted.used.points
    near = np.r_[learnt.region_points(2 * _POINTS, seed=2), rng.permutation(data)[:_POINTS]]
    outputs, bold = problem.output_dim, near.copy()
    for age in range(regressors.span + 1):
        inputs = problem.inputs.at(rng.random((len(near), problem.input_dim)))
        inputs = np.where(problem.settable, problem.on_levels(inputs, problem.inputs), np.nan)
        columns = np.flatnonzero((regressors.age == age) & (regressors.quantity >= outputs))
        drawn = inputs[:, regressors.quantity[columns] - outputs]
        bold[:, columns] = np.where(np.isnan(drawn), near[:, columns], drawn)
    scale, centre = learnt.dynamics.scale[:outputs], problem.region.centre[:outputs]
    limits = (problem.bounds.schedule[0, :, :outputs] - centre) / scale
    low, high = np.nan_to_num(limits, posinf=1, neginf=-1).clip(-REMOTE, REMOTE)
    far = centre + scale * rng.uniform(low - 1, high + 1, (len(near), outputs))
    shifts = rng.uniform(-0.4, 0.4, far.shape) * scale
    shifts[1::2] = (far - near[:, :outputs])[1::2]
    bold[:, : regressors.readings] += np.tile(shifts, regressors.lags)
    return np.r_[near, bold[::2], bold[1::4]]


def _grown(rows: Array, targets: Array, std: Array, rng: np.random.Generator) -> Network:
    fitted, tested = slice(len(rows) // 5, None), slice(len(rows) // 5)
    units, found = np.empty((0, rows.shape[1])), []
    for count in _COUNTS:
        data = rows[fitted], targets[fitted], std[fitted]
        while len(units) < count:
            units = np.r_[units, _most_useful(*data, units, rng)[None]]
        units = _refined(*data, units)
        linear, heights = np.split(_solved(*data, units)[0], [rows.shape[1]])
        misses = Network(linear, units, heights, 0)(rows[tested, :-1]) - targets[tested]
        error = float(np.sqrt(np.mean(np.square(misses / std[tested]))))
        found.append(Network(linear, units, heights, error))
        if error < _CLOSE:
            break
    return min(found, key=lambda network: network.error)


def _solved(rows: Array, targets: Array, std: Array, units: Array) -> tuple[Array, Array, Array]:
    """The linear weights and the heights, the weighted misses, and a basis of the columns."""
    columns = np.c_[rows, _hyperbola(rows @ units.T)] / std[:, None]
    # Without a ridge, large heights would cancel each other, which single precision cannot bear.
    basis, triangle = np.linalg.qr(np.r_[columns, np.eye(columns.shape[1])])
    wanted = np.r_[targets / std, np.zeros(columns.shape[1])]
    seen = basis.T @ wanted
    return np.linalg.solve(triangle, seen), basis @ seen - wanted, basis


def _most_useful(
    rows: Array, targets: Array, std: Array, units: Array, rng: np.random.Generator
) -> Array:
    """Of random units, which each bend at one of the points."""
    _, misses, basis = _solved(rows, targets, std, units)
    shape = _CANDIDATES, rows.shape[1] - 1
    slopes = rng.standard_normal(shape) * (rng.random(shape) < 2 / shape[1])
    drawn = np.c_[slopes, -np.vecdot(slopes, rows[rng.integers(len(rows), size=shape[0]), :-1])]
    columns = np.pad(_hyperbola(rows @ drawn.T) / std[:, None], [(0, basis.shape[1]), (0, 0)])
    columns -= basis @ (basis.T @ columns)
    return drawn[np.argmax((misses @ columns) ** 2 / (np.square(columns).sum(0) + 1))]


def _refined(rows: Array, targets: Array, std: Array, units: Array) -> Array:
    """Levenberg-Marquardt steps in the units, with the other weights projected out."""

    def at(units: Array) -> tuple[float, Array, Array, Array]:
        weights, misses, basis = _solved(rows, targets, std, units)
        return misses @ misses + _DECAY * np.square(units).sum(), weights, misses, basis

    (cost, weights, misses, basis), damping = at(units), 1.0
    for _ in range(_ITERATIONS * bool(len(units))):
        sums = rows @ units.T
        slopes = weights[rows.shape[1] :] * sums / np.hypot(1, sums) / std[:, None]
        jacobian = (slopes[..., None] * rows[:, None]).reshape(len(rows), -1)
        seen = basis[: len(rows)].T @ jacobian
        curvature = jacobian.T @ jacobian - seen.T @ seen
        gradient = misses[: len(rows)] @ jacobian + _DECAY * units.ravel()
        for _ in range(8):
            step = np.linalg.solve(curvature + (damping + _DECAY) * np.eye(units.size), gradient)
            if (tried := at(moved := units - step.reshape(units.shape)))[0] < cost:
                break
            damping *= 8
        else:
            break
        gain, units, damping = cost - tried[0], moved, damping / 5
        cost, weights, misses, basis = tried
        if gain < 2e-3 * cost or cost < len(rows) * (_CLOSE / 2) ** 2:
            break
    return units
