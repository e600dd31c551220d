"""Maps (state, input) points in the user's units to the unit-free inputs of the GPs."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from local_torch import compiled
from local_torch.checks import Array
from local_torch.problem import Problem
from local_torch.problem.regions import Points
from local_torch.problem.regressors import wrap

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
    closeness = 1 / (1 + Features(problem, scale).remoteness(points[:, regressors.acting]))
    # As the half width of a uniform distribution.
    usual = np.sqrt(3 * np.average(steps**2, axis=0, weights=closeness))
    return np.r_[scale, np.maximum(usual, 1e-4 * scale[:outputs])]


def features_of(problem: Problem, scale: Array) -> "Features":
    return (NarxFeatures if problem.regressors.span else Features)(problem, scale)


def ignored_features(problem: Problem, coupled: bool) -> Array:
    """(outputs, features): those that an output's GP does without."""
    scale = feature_scale(problem, np.empty((0, problem.regressors.width)))
    regressors, columns = problem.regressors, features_of(problem, scale).mapping.layout[:, 1]
    sources = regressors.quantity[columns]
    is_other = (sources < problem.output_dim) & (sources != np.arange(problem.output_dim)[:, None])
    return (is_other & (not coupled)) | ~regressors.is_seen[:, columns]


class Features:
    """Maps the region to [-1, 1]: `(z - centre) / scale`, for points z.

    An angle a becomes `sin(a - centre) / s`, and `(cos(a - centre) - 1) / s` is appended, with
    `s = sin(min(scale, pi / 2))`.
    """

    def __init__(self, problem: Problem, scale: Array) -> None:
        self.problem = problem
        self.scale = scale
        self.centre = problem.region.centre
        self.angles = list(problem.angles)
        self.size = len(scale) + len(self.angles)
        divisor = scale.copy()
        divisor[self.angles] = np.sin(np.minimum(scale[self.angles], np.pi / 2))
        self.gain = 1 / np.r_[divisor, divisor[self.angles]]
        self._half_width = problem.region.half_width

    @cached_property
    def mapping(self) -> compiled.FeatureMap:
        columns = [*range(len(self.scale)), *self.angles]
        kinds = [compiled.SINE if c in self.angles else compiled.LINEAR for c in columns]
        kinds[len(self.scale) :] = [compiled.COSINE] * len(self.angles)
        layout = np.array([(kind, c, -1) for kind, c in zip(kinds, columns, strict=True)], np.int64)
        return compiled.FeatureMap(layout, self.centre[columns], self.gain)

    @cached_property
    def _sources(self) -> Array:
        """(size, width): the combination of a point's columns that each feature depends on."""
        columns, layout = np.eye(len(self.scale) + 1, len(self.scale)), self.mapping.layout
        return columns[layout[:, 1]] - columns[layout[:, 2]]

    def _with_slopes(self, points: Array) -> Array:
        rows = np.ascontiguousarray(points, dtype=float).reshape(-1, len(self.scale))
        return compiled.features(rows, *self.mapping).reshape(2, *points.shape[:-1], self.size)

    def __call__(self, points: Array) -> Array:
        """(..., states + inputs) -> (..., size)"""
        return self._with_slopes(points)[0]

    def of_tensor(self, points: Tensor) -> Tensor:
        """The same map, differentiable to any order."""
        offsets = (points - torch.tensor(self.centre)).unbind(-1)
        columns = [c.sin() if index in self.angles else c for index, c in enumerate(offsets)]
        columns += [offsets[index].cos() - 1 for index in self.angles]
        return torch.stack(columns, dim=-1) * torch.tensor(self.gain)

    def pull_back(self, points: Array, gradient: Array) -> Array:
        """Turn a gradient in the features, (..., size), into one in the points."""
        return (gradient * self._with_slopes(points)[1]) @ self._sources

    def excess(self, points: Array, columns: tuple[int, ...] | None = None) -> Array:
        """Signed distance beyond the region per dimension, in units of `scale`; zero inside.

        Only `columns` count, if given. The squared excess has the gradient `2 excess / scale`.
        """
        region, half_width = self.problem.region, self._half_width
        offsets = self.problem.difference(points, self.centre)
        counted = 1 if columns is None else [i in columns for i in range(len(half_width))]
        if not isinstance(region, Points):
            beyond = offsets - np.minimum(np.maximum(offsets, -half_width), half_width)
            return beyond / self.scale * counted
        if columns == ():
            return np.zeros_like(points)
        nearest, spacing = region.nearest(self.centre + offsets, columns or (*range(len(region)),))
        beyond = self.problem.difference(points, nearest) / self.scale * counted
        distance = np.linalg.norm(beyond, axis=-1, keepdims=True)
        return beyond * (1 - spacing / np.maximum(distance, max(spacing, 1e-300)))

    @cached_property
    def bounded_outputs(self) -> tuple[int, ...]:
        """Those that can stray. Angles come round again, and some corners take a full turn."""
        return tuple(sorted(set(range(self.problem.output_dim)) - set(self.problem.angles)))

    def remoteness(self, points: Array) -> Array:
        """Squared distance from the region, (...,)."""
        return np.square(self.excess(points)).sum(-1)


class NarxFeatures(Features):
    """The features of the NARX regressors.

    Those of the present reading and the acting inputs come first, then the steps between successive
    readings, then the earlier inputs. Steps suit a kernel with a lengthscale per feature, since
    successive readings are nearly the same.
    """

    def __init__(self, problem: Problem, scale: Array) -> None:
        regressors, present = problem.regressors, len(problem.region)
        self.problem, self.acting = problem, regressors.acting
        self.present = Features(problem, scale[:present])
        self.angles = self.present.angles
        self.scale, self.centre = (
            scale[regressors.quantity],
            problem.region.centre[regressors.quantity],
        )
        columns, outputs, inputs = (
            np.eye(regressors.width),
            regressors.outputs,
            regressors.earlier_inputs,
        )
        steps = (
            columns[:, : regressors.readings - outputs] - columns[:, outputs : regressors.readings]
        )
        self.past_map = np.c_[steps, columns[:, inputs]]
        self.past_gain = (
            1 / np.r_[np.tile(scale[present:], regressors.lags - 1), self.scale[inputs]]
        )
        self.past_angles = np.isin(range(len(self.past_gain)), regressors.angles)
        self.past_angles[steps.shape[1] :] = False
        self.size = self.present.size + len(self.past_gain)
        self._spread = columns[self.acting]

    @cached_property
    def mapping(self) -> compiled.FeatureMap:
        layout, offset, gain = self.present.mapping
        present = np.c_[layout[:, 0], self.acting[layout[:, 1]], layout[:, 2]]
        kinds = np.where(self.past_angles, compiled.WRAPPED, compiled.LINEAR)
        minus = np.where(self.past_map.min(0) < 0, self.past_map.argmin(0), -1)
        past = np.c_[kinds, self.past_map.argmax(0), minus]
        return compiled.FeatureMap(
            np.ascontiguousarray(np.r_[present, past], dtype=np.int64),
            np.r_[offset, self.centre @ self.past_map],
            np.r_[gain, self.past_gain],
        )

    def of_tensor(self, points: Tensor) -> Tensor:
        past = (points - torch.tensor(self.centre)) @ torch.tensor(self.past_map)
        past = torch.where(torch.tensor(self.past_angles), wrap(past), past)
        present = self.present.of_tensor(points @ torch.tensor(self._spread).mT)
        return torch.cat([present, past * torch.tensor(self.past_gain)], dim=-1)

    def excess(self, points: Array, columns: tuple[int, ...] | None = None) -> Array:
        return self.present.excess(points[..., self.acting], columns) @ self._spread
