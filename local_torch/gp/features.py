"""Maps (state, input) points in the user's units to the unit-free inputs of the GPs."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from local_torch import compiled
from local_torch.checks import Array
from local_torch.numerics.arrays import Values, like
from local_torch.problem import Problem
from local_torch.problem.regions import Points

NEAR = 0.25  # the remoteness up to which a transition speaks for the region


def point_scale(problem: Problem, points: Array) -> Array:
    """The length that counts as 1 in each dimension: half the region's width.

    A side of zero width borrows the input limits, or else the spread of the data.
    """
    fallback = np.r_[np.zeros(problem.output_dim), problem.inputs.half_width]
    if len(points):
        offsets = problem.difference(points, problem.region.centre)
        fallback = np.where(fallback > 0, fallback, np.sqrt(np.mean(offsets**2, axis=0)))
    scale = np.where(problem.region.half_width > 0, problem.region.half_width, fallback)
    return np.where(scale > 0, scale, 1.0)


def feature_scale(problem: Problem, points: Array) -> Array:
    """`point_scale` of the regressors, followed under lags by each output's usual step."""
    regressors = problem.regressors
    scale = point_scale(problem, points[:, regressors.acting])
    if regressors.lags == 1:
        return scale
    outputs = regressors.outputs
    if not len(points):
        return np.r_[scale, scale[:outputs] / 10]
    steps = problem.difference(points[:, :outputs], points[:, outputs : 2 * outputs])
    closeness = 1 / (1 + np.square(excess_of(problem, points[:, regressors.acting], scale)).sum(-1))
    # As the half width of a uniform distribution.
    usual = np.sqrt(3 * np.average(steps**2, axis=0, weights=closeness))
    return np.r_[scale, np.maximum(usual, 1e-4 * scale[:outputs])]


def ignored_features(problem: Problem, coupled: bool) -> Array:
    """(outputs, features): those that an output's GP does without."""
    scale = feature_scale(problem, np.empty((0, problem.regressors.width)))
    regressors, columns = problem.regressors, Features(problem, scale).mapping.layout[:, 1]
    sources = regressors.quantity[columns]
    is_other = (sources < problem.output_dim) & (sources != np.arange(problem.output_dim)[:, None])
    return (is_other & (not coupled)) | ~regressors.is_seen[:, columns]


def excess_of(
    problem: Problem, rows: Array, scale: Array, columns: tuple[int, ...] | None = None
) -> Array:
    """Signed distance of (..., outputs + inputs) beyond the region, in `scale`; zero inside.

    Only `columns` count, if given. The squared excess has the gradient `2 excess / scale`.
    """
    region = problem.region
    centre, half_width = region.centre, region.half_width
    offsets = problem.difference(rows, centre)
    counted = 1 if columns is None else [i in columns for i in range(len(half_width))]
    if not isinstance(region, Points):
        beyond = offsets - np.minimum(np.maximum(offsets, -half_width), half_width)
        return beyond / scale * counted
    if columns == ():
        return np.zeros_like(rows)
    nearest, spacing = region.nearest(centre + offsets, columns or (*range(len(region)),))
    beyond = problem.difference(rows, nearest) / scale * counted
    distance = np.linalg.norm(beyond, axis=-1, keepdims=True)
    return beyond * (1 - spacing / np.maximum(distance, max(spacing, 1e-300)))


class Features:
    """Maps the region to [-1, 1]: `(z - centre) / scale`, for a reading and the acting inputs z.

    An angle a becomes `sin(a - centre) / s`, and `(cos(a - centre) - 1) / s` is appended, with
    `s = sin(min(scale, pi / 2))`. The steps between successive readings follow, and then the
    earlier inputs. Steps suit a kernel with a lengthscale per feature, since successive readings
    are nearly the same.

    Args:
        scale: see `feature_scale`.
    """

    def __init__(self, problem: Problem, scale: Array) -> None:
        regressors, angles = problem.regressors, problem.angles
        outputs, present = regressors.outputs, len(problem.region)
        self.problem = problem
        self.scale, self.centre = (
            scale[regressors.quantity],
            problem.region.centre[regressors.quantity],
        )
        # A row per feature: its kind, a column of the point, one to subtract or -1, and the unit.
        arcs = np.sin(np.minimum(scale, np.pi / 2))
        rows = [
            (compiled.SINE, column, -1, arcs[i])
            if i in angles
            else (compiled.LINEAR, column, -1, scale[i])
            for i, column in enumerate(regressors.acting)
        ]
        rows += [(compiled.COSINE, angle, -1, arcs[angle]) for angle in angles]
        for column in range(regressors.readings - outputs):
            kind = compiled.WRAPPED if column in regressors.angles else compiled.LINEAR
            rows.append((kind, column, column + outputs, scale[present + column % outputs]))
        rows += [(compiled.LINEAR, c, -1, self.scale[c]) for c in regressors.earlier_inputs]
        layout, units = np.array([row[:3] for row in rows], np.int64), [row[3] for row in rows]
        columns, self.size = np.eye(regressors.width + 1, regressors.width), len(rows)
        self._sources = columns[layout[:, 1]] - columns[layout[:, 2]]  # (size, width)
        self._acting = columns[regressors.acting]
        self.mapping = compiled.FeatureMap(layout, self._sources @ self.centre, 1 / np.array(units))

    def _with_slopes(self, points: Array) -> Array:
        rows = np.ascontiguousarray(points, dtype=float).reshape(-1, len(self.scale))
        return compiled.features(rows, self.mapping).reshape(2, *points.shape[:-1], self.size)

    def __call__(self, points: Values) -> Values:
        """(..., width) -> (..., size)"""
        if isinstance(points, Tensor):
            return self.symbolic(points.unsqueeze(-2), torch).squeeze(-2)
        return self._with_slopes(points)[0]

    def symbolic(self, row: Any, library: Any) -> Any:
        """The same map of (..., 1, width) in torch or CasADi, which differentiate it themselves."""
        layout, offset, gain = self.mapping
        value = row @ like(row, self._sources.T) - like(row, offset[None])
        kinds = {compiled.LINEAR: value}
        if self.problem.angles:
            sine, cosine = library.sin(value), library.cos(value)
            kinds |= {compiled.SINE: sine, compiled.COSINE: cosine - 1}
            kinds[compiled.WRAPPED] = library.atan2(sine, cosine)
        return sum(kinds[k] * like(row, gain[None] * (layout[:, 0] == k)) for k in {*layout[:, 0]})

    def pull_back(self, points: Array, gradient: Array) -> Array:
        """Turn a gradient in the features, (..., size), into one in the points."""
        return (gradient * self._with_slopes(points)[1]) @ self._sources

    def excess(self, points: Array, columns: tuple[int, ...] | None = None) -> Array:
        """`excess_of` the reading and the acting inputs, in their columns of (..., width)."""
        regressors = self.problem.regressors
        if not regressors.span:
            return excess_of(self.problem, points, self.scale, columns)
        rows, scale = points[..., regressors.acting], self.scale[regressors.acting]
        return excess_of(self.problem, rows, scale, columns) @ self._acting

    @cached_property
    def bounded_outputs(self) -> tuple[int, ...]:
        """Those that can stray. Angles come round again, and some corners take a full turn."""
        return tuple(sorted(set(range(self.problem.output_dim)) - set(self.problem.angles)))

    def remoteness(self, points: Array) -> Array:
        """Squared distance from the region, (...,)."""
        return np.square(self.excess(points)).sum(-1)
