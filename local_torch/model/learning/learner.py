"""Turns data into trained ExactGPs, and those into the cached posterior."""

import threading
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from gpytorch.models import ExactGP

from local_torch.checks import Array, per_dimension
from local_torch.errors import FitWarning
from local_torch.gp.blueprint import Blueprint, Observed
from local_torch.gp.features import Features, point_scale
from local_torch.gp.training import Effort, FitFailed, Trainer
from local_torch.model.learning.data import Data
from local_torch.model.learning.physics import PhysicalModel
from local_torch.model.learning.refits import Refits
from local_torch.model.moments import se_term
from local_torch.model.prior import Prior
from local_torch.model.reference import reference_points, sobol_points
from local_torch.posterior.posterior import Posterior, outside_weight
from local_torch.posterior.reading import Reader
from local_torch.posterior.selection import select_support
from local_torch.posterior.spread import ParameterSpread
from local_torch.problem import Problem
from local_torch.settings import Settings

_ESTIMATE_POINTS = 512
# An effect this many times the targets' size is as good as free, and still safe to factor.
_FREE_EFFECT = 30.0
_FEW_POINTS = 10


@dataclass(frozen=True)
class Fit:
    """All that a refit decides. With the data, it determines the posterior."""

    count: int  # transitions that it saw
    point_scale: Array  # (states + inputs,)
    target_scale: Array  # (states,)
    parameters: Array  # (states, raw parameters of one GP)
    support: Array | None = None  # indices of the points kept, once over budget
    failures: int = 0
    prior_values: Array | None = None  # the prior model's parameters, if they are learnt

    def kept(self, data: Data) -> Data:
        return data if self.support is None else data[self.support]


class Learner:
    """What stays the same while a model learns: the problem, the kind of GP, the settings."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        settings.check_against(problem)
        self.problem, self.settings = problem, settings
        self._given_prior = Prior(problem)
        self.physics = PhysicalModel(problem, self._given_prior) if settings.learn_prior else None
        self.reference = reference_points(problem, settings)
        self.refits = Refits(settings)
        self._build_gps()
        if settings.propagation == "moments":
            se_term(self._before_data(self.initial_fit()).covariance)

    def _build_gps(self) -> None:
        features = len(self.problem.region) + len(self.problem.angles)
        self._blueprint = Blueprint(self.settings, features)
        self._reader = Reader(self._blueprint)
        self._trainers = [Trainer(self._blueprint) for _ in range(self.problem.state_dim)]
        self._training = threading.Lock()  # a background worker and the caller may both train

    def __getstate__(self) -> dict[str, Any]:
        # The GPs hold nothing that a `Fit` does not, and GPyTorch's priors often cannot be pickled.
        rebuilt = {"_blueprint", "_reader", "_trainers", "_training"}
        return {name: value for name, value in vars(self).items() if name not in rebuilt}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._build_gps()

    @cached_property
    def estimate_points(self) -> Array:
        """Not the reference points: plans aim at those, so the error there would flatter."""
        return sobol_points(self.problem.region, _ESTIMATE_POINTS, seed=1)

    def targets(self, points: Array, next_states: Array) -> Array:
        return self.problem.difference(next_states, self._given_prior.checked(points))

    def prior(self, values: Array | None) -> Prior:
        """The prior model, with these values for its parameters if they are learnt."""
        if self.physics is None or values is None:
            return self._given_prior
        return self.physics.prior(values)

    def residuals(self, prior: Prior, data: Data) -> Array:
        """What the GPs are to learn."""
        if prior is self._given_prior or not len(data):
            return data.targets
        return self.problem.difference(data.next_states, prior.checked(data.points))

    def _known_noise(self, target_scale: Array) -> list[float | None]:
        if self.settings.noise_std is None:
            return [None] * len(target_scale)
        std = per_dimension("noise_std", self.settings.noise_std, len(target_scale))
        return ((std / target_scale) ** 2).tolist()

    def initial_fit(self) -> Fit:
        scale = point_scale(self.problem, np.empty((0, len(self.problem.region))))
        target_scale = scale[: self.problem.state_dim]
        parameters = [self._trainers[0].initial(n) for n in self._known_noise(target_scale)]
        values = None if self.physics is None else self.physics.first
        return Fit(0, scale, target_scale, np.array(parameters), prior_values=values)

    def refit(self, last: Fit, data: Data, innovations: Array | None = None) -> Fit:
        """`innovations` are those of the transitions since `last`, if they came one by one."""
        count, budget = len(data), self.settings.max_points
        support = None
        if count > budget:
            if last.count < budget // 2:
                # The choice of points needs lengthscales, so get rough ones first.
                spaced = np.linspace(0, count - 1, budget // 2).astype(int)
                last = replace(self.refit(last, data[spaced]), count=0)
            kept = np.arange(last.count) if last.support is None else last.support
            support = select_support(self._before_data(last), data.points, kept, last.count, budget)

        scale = point_scale(self.problem, data.points)
        fit = replace(last, count=count, point_scale=scale, support=support)
        efforts = self.refits.efforts(last.count, count, innovations, self.problem.state_dim)
        try:
            return self._trained(fit, data, efforts)
        except (FitFailed, RuntimeError, np.linalg.LinAlgError) as error:
            warnings.warn(
                f"the fit on {count} points failed ({error}); keeping the last good "
                "hyperparameters",
                FitWarning,
                stacklevel=2,
            )
            return replace(last, count=count, support=support, failures=last.failures + 1)

    def _trained(self, fit: Fit, data: Data, efforts: list[Effort]) -> Fit:
        """`fit` still holds the last parameters, from which the search starts."""
        closeness = 1 / (1 + Features(self.problem, fit.point_scale).remoteness(data.points))
        if self.physics is None or fit.prior_values is None:
            fit = replace(fit, target_scale=self._size(data.targets, closeness, fit))
            return self._with_trained_gps(fit, self._observed(fit, data), efforts)

        kept = fit.kept(data)
        closeness = closeness if fit.support is None else closeness[fit.support]
        restart = max(efforts) > Effort.WARM or fit.count < _FEW_POINTS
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
        # Such a state's GP is trained with the parameters integrated out, or it would be too sure.
        # Later that would only leave it effects that the physics can explain as well.
        sizes = np.minimum(sizes / size[:, None], _FREE_EFFECT * np.sqrt(len(kept)))
        effects = directions * (sizes * (spare < _FEW_POINTS)[:, None])[:, None]
        observed = [
            replace(o, nuisance=e) for o, e in zip(self._observed(fit, data), effects, strict=True)
        ]
        # New values change every residual, so the last hyperparameters are a poor guide.
        fit = self._with_trained_gps(fit, observed, [Effort.THOROUGH] * len(observed))
        gps = self._before_data(fit).conditioned_on(kept.points, residuals, None)
        trend = 0.0 if gps.trend is None else gps.trend(gps.factor.support)
        values = self.physics.fit_beside(kept, gps.factor.whitener, trend, values)
        return replace(fit, prior_values=values)

    def _size(self, targets: Array, weights: Array, fit: Fit) -> Array:
        spread = np.sqrt(np.average(targets**2, axis=0, weights=weights))
        # A state that never moves has no spread of its own.
        return np.maximum(spread, 1e-9 * fit.point_scale[: self.problem.state_dim])

    def _with_trained_gps(self, fit: Fit, observed: list[Observed], efforts: list[Effort]) -> Fit:
        trainers = self._trainers
        if fit.count <= self.refits.format_1_transitions:
            trainers = [Trainer(self._blueprint, format_1=True)] * len(trainers)
        noises = self._known_noise(fit.target_scale)
        tasks = zip(trainers, observed, fit.parameters, noises, efforts, strict=True)
        with self._training:
            parameters = [Trainer.train(*task) for task in tasks]
        return replace(fit, parameters=np.array(parameters))

    def _observed(self, fit: Fit, data: Data) -> list[Observed]:
        kept, features = fit.kept(data), Features(self.problem, fit.point_scale)
        outside = outside_weight(features.remoteness(kept.points)) * self.settings.discount_outside
        targets = self.residuals(self.prior(fit.prior_values), kept) / fit.target_scale
        return [Observed(features(kept.points), column, outside) for column in targets.T]

    def gps(self, fit: Fit, data: Data) -> list[ExactGP]:
        """New ExactGPs, one per state, on the points that `fit` keeps."""
        gps = [self._blueprint.make(parameters) for parameters in fit.parameters]
        for gp, observed in zip(gps, self._observed(fit, data), strict=True):
            observed.load_into(gp)
        return gps

    def posterior(self, fit: Fit, prior: Prior, data: Data) -> Posterior:
        """The posterior given the `fit.count` transitions that `fit` saw."""
        seen, before = data[: fit.count], self._before_data(fit)
        posterior = before.conditioned_on(seen.points, self.residuals(prior, seen), fit.support)
        if self.physics is None or fit.prior_values is None:
            return posterior
        kept, exact = fit.kept(seen), posterior
        if fit.support is not None:
            exact = before.conditioned_on(kept.points, self.residuals(prior, kept), None)
        sensitivity = self.physics.sensitivity(fit.prior_values)
        precision = self.physics.precision(fit.prior_values)
        spread = ParameterSpread.of(
            sensitivity, precision, exact.features, exact.factor, kept.points
        )
        return replace(posterior, spread=spread)

    def signature(self, fit: Fit) -> Array:
        """Numbers that differ if the GP's code does, even with the same parameters."""
        before = self._before_data(fit)
        points = self._given_prior.probe_points[:3]
        features = before.features(points)
        covariances = before.covariance.matrix(features, features)[0].ravel()
        means = np.zeros(len(points)) if before.trend is None else before.trend(features)[:, 0]
        return np.r_[covariances, before.noise[0], means * fit.target_scale[0]]

    def _before_data(self, fit: Fit) -> Posterior:
        features = Features(self.problem, fit.point_scale)
        prior = self._reader.prior(features, fit.parameters, fit.target_scale)
        return prior if self.settings.discount_outside else prior.undiscounted()
