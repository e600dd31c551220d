"""Trains ExactGPs on given rows under a given noise model, and makes the cached posterior."""

import threading
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from gpytorch.models import ExactGP

from local_torch.checks import Array, per_dimension
from local_torch.dynamics.prior import Prior
from local_torch.estimation.health import Health
from local_torch.gp.blueprint import Blueprint, Observed
from local_torch.gp.features import Features, feature_scale, ignored_features
from local_torch.gp.sensors import banded_matrix, quantum, unit_bands
from local_torch.gp.training import Effort, Trainer
from local_torch.learning.data import Data
from local_torch.learning.fit import Fit
from local_torch.learning.physics import PhysicalModel
from local_torch.learning.readings import Readings
from local_torch.learning.wandering import rough
from local_torch.numerics.arrays import chunks
from local_torch.posterior.caution import cautious_prior
from local_torch.posterior.posterior import Posterior, outside_weight
from local_torch.posterior.reading import Reader
from local_torch.posterior.spread import ParameterSpread
from local_torch.problem import Problem
from local_torch.settings import Settings
from local_torch.thresholds import FEWEST_ROWS

# An effect this many times the targets' size is as good as free, and still safe to factor.
_FREE_EFFECT = 30.0
_PLENTY = 500  # rows, beyond which caution would cost much time and change little


def moments(posterior: Posterior, points: Array) -> Array:
    """(2, rows, outputs): the mean of the targets there, and their variance with the noise."""
    parts = [
        (posterior.mean(z), posterior.variance(z) + posterior.noise_at(z).T) for z in chunks(points)
    ]
    return np.concatenate(parts, axis=1)


def _allowing_for(effects: Array, observed: list[Observed]) -> list[Observed]:
    return [replace(one, nuisance=own) for one, own in zip(observed, effects, strict=True)]


def _trainer(blueprint: Blueprint, ignored: Array, state: int, sensors: bool) -> Trainer:
    return Trainer(blueprint, sensors, ignored[state])


class Fitter:
    """What stays the same while a model learns: the problem, the kind of GP, the settings."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.settings = problem, settings
        self._given_prior = Prior(problem)
        self.physics = PhysicalModel(problem, self._given_prior) if settings.learn_prior else None
        self.known_sensor = None  # the sensors' variances, if they are given
        if settings.sensor_std != "auto":
            self.known_sensor = (
                per_dimension("sensor_std", settings.sensor_std, problem.output_dim) ** 2
            )
        self._build_gps()

    def _build_gps(self) -> None:
        self._ignored = ignored_features(self.problem, self.settings.coupled)
        self._blueprint = Blueprint(self.settings, self._ignored.shape[1])
        self._reader = Reader(self._blueprint)
        self._trainer = cache(partial(_trainer, self._blueprint, self._ignored))
        self._last_prior: tuple[list[bytes], Posterior | None] = [], None
        self._training = threading.Lock()  # a worker and the caller may both train

    def __getstate__(self) -> dict[str, Any]:
        # The GPs hold nothing that a `Fit` does not, and GPyTorch's priors often cannot be pickled.
        rebuilt = {"_blueprint", "_reader", "_trainer", "_training", "_last_prior"}
        return {name: value for name, value in vars(self).items() if name not in rebuilt}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._build_gps()

    def targets(self, points: Array, next_states: Array, health: Array) -> Array:
        is_sure = health.max(1) < Health.STILL
        return self._unexplained(self._given_prior, points, next_states, is_sure)

    def completed(self, fit: Fit, data: Data) -> Data:
        """The data as told, with the guesses of `fit` for their missing readings.

        Where it has none, the last reading stands in, and is worth nothing.
        """
        if fit.holds is None and (data.blank is None or not data.blank.any()):
            return data
        readings = Readings(self.problem, data)
        table = fit.guesses(readings.values, readings.is_missing(fit.holds))
        if fit.imputed is not None:
            table[: len(fit.imputed)] = fit.imputed[: len(table)]
        data, (values, variances) = (
            readings.judged(fit.holds),
            np.moveaxis(table[readings.slots], 2, 0),
        )
        points, following = data.points.copy(), values[:, 0]
        points[:, : self.problem.regressors.readings] = values[:, 1:].reshape(len(data), -1)
        targets = self._unexplained(self._given_prior, points, following, np.zeros(len(data), bool))
        return replace(
            data, points=points, next_states=following, targets=targets, imputed=variances
        )

    def seen_by(self, fit: Fit, data: Data) -> Data:
        """The first `fit.count` transitions, completed."""
        return self.completed(fit, data[: fit.count])

    def _unexplained(
        self, prior: Prior, points: Array, next_states: Array, is_sure: Array
    ) -> Array:
        """`y' - f(z)`, (rows, outputs). Only in a row that is not sure may f be undefined."""
        if is_sure.all():
            return self.problem.difference(next_states, prior.checked(points))
        if is_sure.any():
            prior.checked(points[is_sure])
        with np.errstate(all="ignore"):
            misses = self.problem.difference(next_states, prior(points))
        return np.nan_to_num(misses, posinf=0, neginf=0)

    def prior(self, values: Array | None) -> Prior:
        """The prior model, with these values for its parameters if they are learnt."""
        if self.physics is None or values is None:
            return self._given_prior
        return self.physics.prior(values)

    def residuals(self, prior: Prior, data: Data) -> Array:
        """The GPs' targets, `y' - f(z)` for the prior model f: (rows, outputs)."""
        if prior is self._given_prior or not len(data):
            return data.targets
        is_sure = (data.health.max(1) < Health.STILL) & (data.imputed is None)
        return self._unexplained(prior, data.points, data.next_states, is_sure)

    def _known_noise(self, target_scale: Array) -> list[float | None]:
        if self.settings.noise_std is None:
            return [None] * len(target_scale)
        std = per_dimension("noise_std", self.settings.noise_std, len(target_scale))
        return ((std / target_scale) ** 2).tolist()

    def initial_fit(self) -> Fit:
        scale = feature_scale(self.problem, np.empty((0, self.problem.regressors.width)))
        target_scale = scale[: self.problem.output_dim]
        parameters = [
            self._trainer(state if self._ignored.any() else 0, False).initial(noise)
            for state, noise in enumerate(self._known_noise(target_scale))
        ]
        values = None if self.physics is None else self.physics.first
        fit = Fit(0, scale, target_scale, np.array(parameters), prior_values=values)
        if self.known_sensor is None or not self.known_sensor.any():
            return fit
        slopes = np.empty((0, self.problem.output_dim, self.problem.regressors.readings))
        return replace(fit, sensor=self.known_sensor, slopes=slopes)

    def sensor_limits(self, data: Data) -> tuple[Array, Array]:
        """The least and the most that each sensor's variance may be."""
        if self.known_sensor is not None:
            return self.known_sensor, self.known_sensor
        columns = zip(data.next_states.T, data.is_read.T, strict=True)
        rounding = np.array([quantum(values[is_read]) for values, is_read in columns]) ** 2 / 12
        return rounding, np.full_like(rounding, np.inf)

    def slopes(self, prior: Prior, posterior: Posterior | None, points: Array) -> Array:
        """The mean's Jacobian in the readings: (rows, width) -> (rows, outputs, readings)."""
        slopes = prior.jacobian(points)
        slopes = np.broadcast_to(slopes, (len(points), *slopes.shape[-2:]))
        if posterior is not None:
            slopes = slopes + np.concatenate([*map(posterior.mean_jacobian, chunks(points))])
        return np.nan_to_num(slopes[..., : self.problem.regressors.readings], posinf=0, neginf=0)

    def trained(
        self, fit: Fit, data: Data, efforts: list[Effort], load: Array | None = None
    ) -> Fit:
        """One round of training. `fit` holds the last parameters, from which the search starts.

        `load`, (outputs,), is the variance of a wandering load to allow for.
        """
        # Each copy of a row would count as proof that there is no noise, and outvote the others.
        kept = fit.kept(data)
        data = replace(data, usable=data.usable & ~np.isin(data.steps, kept.steps[kept.copies]))
        features, used = Features(self.problem, fit.point_scale), data.used
        if self.physics is None or fit.prior_values is None:
            closeness = 1 / (1 + features.remoteness(used.points))
            size = self._size(used.targets, closeness, fit)
            if used.imputed is not None:  # a few readings say little of how fast an output moves
                size = np.maximum(
                    size, fit.point_scale[: len(size)] * 0.1 ** (1 + used.is_read.sum(0))
                )
            fit = replace(fit, target_scale=size)
            observed = self._observed(fit, data)
            if load is not None:
                root = np.linalg.cholesky(rough(fit.kept(data).steps))
                observed = _allowing_for(np.multiply.outer(np.sqrt(load) / size, root), observed)
            return self._with_trained_gps(fit, data, observed, efforts)

        kept = fit.kept(data)
        closeness = 1 / (1 + features.remoteness(kept.points))
        restart = max(efforts) > Effort.WARM or fit.count < FEWEST_ROWS
        values = self.physics.fit_alone(kept, closeness, fit.prior_values, restart)
        residuals = self.residuals(self.prior(values), kept)
        slopes = self.physics.sensitivity(values)(torch.tensor(kept.points)).numpy()
        directions, sizes, _ = np.linalg.svd(slopes, full_matrices=False)
        # While the physics can match nearly every point, its residuals say little of their size.
        spare = len(kept) - (sizes > 1e-8 * sizes[:, :1]).sum(1)
        changes = self.problem.difference(kept.next_states, kept.points[:, : len(slopes)])
        size = np.maximum(
            self._size(residuals, closeness, fit) * np.sqrt(len(kept) / np.maximum(spare, 1)),
            self._size(changes, closeness, fit) * 0.1**spare,
        )
        fit = replace(fit, target_scale=size, prior_values=values)
        # With few spare points, a GP is trained with the parameters integrated out, or it would be
        # too sure. With more, that would leave the GP effects that the physics explains as well.
        sizes = np.minimum(sizes / size[:, None], _FREE_EFFECT * np.sqrt(len(kept)))
        effects = directions * (sizes * (spare < FEWEST_ROWS)[:, None])[:, None]
        observed = _allowing_for(effects, self._observed(fit, data))
        # New values change every residual, so the last hyperparameters are a poor guide.
        fit = self._with_trained_gps(fit, data, observed, [Effort.THOROUGH] * len(observed))
        gps = self.before_data(fit).conditioned_on(kept.points, residuals, None, fit.band(kept))
        trend = 0.0 if gps.trend is None else gps.trend(gps.factor.support)
        values = self.physics.fit_beside(kept, gps.factor.whitener, trend, values)
        return replace(fit, prior_values=values)

    def _size(self, targets: Array, weights: Array, fit: Fit) -> Array:
        spread = np.sqrt(np.average(targets**2, axis=0, weights=weights))
        # An output that never moves has no spread of its own.
        return np.maximum(spread, 1e-9 * fit.point_scale[: self.problem.output_dim])

    def _with_trained_gps(
        self, fit: Fit, data: Data, observed: list[Observed], efforts: list[Effort]
    ) -> Fit:
        limits = np.zeros((2, len(observed))) if fit.sensor is None else self.sensor_limits(data)
        noises, unit = self._known_noise(fit.target_scale), fit.target_scale**2
        tasks = zip(observed, fit.parameters, noises, efforts, (limits / unit).T, strict=True)
        with self._training:
            found = [
                self._trainer(state, fit.sensor is not None).train(*task)
                for state, task in enumerate(tasks)
            ]
        parameters, sensor = map(np.array, zip(*found, strict=True))
        fit = replace(fit, parameters=parameters)
        return fit if fit.sensor is None else replace(fit, sensor=np.clip(sensor * unit, *limits))

    def _observed(self, fit: Fit, data: Data) -> list[Observed]:
        kept, features = fit.kept(data), Features(self.problem, fit.point_scale)
        outside = outside_weight(features.remoteness(kept.points)) * self.settings.discount_outside
        targets = self.residuals(self.prior(fit.prior_values), kept) / fit.target_scale
        observed = [Observed(features(kept.points), column, outside) for column in targets.T]
        if fit.sensor is None or fit.slopes is None:
            return observed
        bands = unit_bands(fit.slopes[kept.steps], kept.linked)
        missing = fit.missing_band(kept, fit.slopes[kept.steps])
        for state, unit in enumerate(fit.target_scale**2):
            others = np.where(np.arange(len(bands)) == state, 0, fit.sensor / unit)
            fixed = np.tensordot(others, bands[:, state], 1) + missing[state] / unit
            both = np.array([bands[state, state], fixed])
            observed[state] = replace(
                observed[state], shared=banded_matrix(both), sensor=fit.sensor[state] / unit
            )
        return observed

    def gps(self, fit: Fit, data: Data) -> list[ExactGP]:
        """New ExactGPs, one per output, on the points that `fit` keeps."""
        gps = [self._blueprint.make(parameters) for parameters in fit.parameters]
        for gp, observed in zip(gps, self._observed(fit, data), strict=True):
            observed.load_into(gp)
        return gps

    def posterior(self, fit: Fit, prior: Prior, data: Data) -> Posterior:
        """The posterior given the `fit.count` transitions that `fit` saw."""
        seen = data[: fit.count]
        used = seen.used
        support = fit.support
        posterior = self.conditioned(fit, prior, used, None if support is None else seen[support])
        posterior = replace(posterior, typical_band=fit.typical_band(used))
        if self.physics is None or fit.prior_values is None:
            return posterior
        kept = fit.kept(seen)
        exact = posterior if support is None else self.conditioned(fit, prior, kept, None)
        sensitivity = self.physics.sensitivity(fit.prior_values)
        precision = self.physics.precision(fit.prior_values)
        spread = ParameterSpread.of(
            sensitivity, precision, exact.features, exact.factor, kept.points
        )
        return replace(posterior, spread=spread)

    def cautious(self, fit: Fit, prior: Prior, data: Data) -> Posterior | None:
        """`posterior` under the cautious hyperparameters, unless the data are plenty."""
        if not 0 < len(used := data.used) <= _PLENTY:
            return None
        kept, is_known = fit.kept(data), self.settings.noise_std is not None
        before = cautious_prior(self.before_data(fit), kept.points, fit.band(kept), is_known)
        support = None if fit.support is None else data[fit.support].points
        return before.conditioned_on(
            used.points, self.residuals(prior, used), support, fit.band(used)
        )

    def conditioned(self, fit: Fit, prior: Prior, data: Data, support: Data | None) -> Posterior:
        """The GPs given `data`, which is folded into `support` if there is one."""
        observed = data.points, self.residuals(prior, data)
        points = None if support is None else support.points
        return self.before_data(fit).conditioned_on(*observed, points, fit.band(data))

    def signature(self, fit: Fit) -> Array:
        """Numbers that differ if the GP's code does, even with the same parameters."""
        before = self.before_data(fit)
        points = self._given_prior.probe_points[:3]
        features = before.features(points)
        covariances = before.covariance.matrix(features, features)[0].ravel()
        means = np.zeros(len(points)) if before.trend is None else before.trend(features)[:, 0]
        return np.r_[covariances, before.noise[0], means * fit.target_scale[0]]

    def before_data(self, fit: Fit) -> Posterior:
        """The last answer is kept, since one refit asks several times."""
        key = [part.tobytes() for part in (fit.point_scale, fit.parameters, fit.target_scale)]
        known, prior = self._last_prior
        if prior is None or key != known:
            features = Features(self.problem, fit.point_scale)
            prior = self._reader.prior(features, fit.parameters, fit.target_scale)
            self._last_prior = key, prior
        return prior if self.settings.discount_outside else prior.undiscounted()
