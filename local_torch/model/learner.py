"""Turns data into fitted ExactGPs, and those into the cached posterior."""

import math
import threading
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from local_torch.checks import Array, per_dimension
from local_torch.errors import FitWarning
from local_torch.gp.features import Features, point_scale
from local_torch.gp.fitting import FitFailed, Fitter
from local_torch.gp.kernels import KernelChoice
from local_torch.gp.residual import ResidualGP
from local_torch.model.prior import Prior
from local_torch.model.reference import reference_points, sobol_points
from local_torch.posterior.covariance import AnalyticCovariance, Covariance, GPyTorchCovariance
from local_torch.posterior.factors import ExactFactor
from local_torch.posterior.posterior import Posterior, outside_weight
from local_torch.posterior.selection import select_support
from local_torch.problem import Problem
from local_torch.settings import Settings

# Hyperparameters move with the share of the data that is new, so refits are spaced by ratio.
_REFIT_GROWTH = 1.2
_SMALLEST_REFIT_GAP = 3
_ESTIMATE_POINTS = 512


@dataclass(frozen=True)
class Fit:
    """All that a refit decides. With the data, it determines the posterior."""

    count: int  # transitions that it saw
    point_scale: Array  # (states + inputs,)
    target_scale: Array  # (states,)
    parameters: Array  # (states, raw parameters of one GP)
    support: Array | None = None  # indices of the points kept, once over budget
    failures: int = 0


class Learner:
    """What stays the same while a model learns: the problem, the kernel, the settings."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        settings.check_against(problem)
        self.problem, self.settings = problem, settings
        self.prior = Prior(problem)
        self.reference = reference_points(problem, settings)
        features = len(problem.region) + len(problem.angles)
        self.kernel = KernelChoice.of(settings.kernel, features)
        # Trained online. A background worker and the caller may both want them.
        self._trained = [ResidualGP(self.kernel) for _ in range(problem.state_dim)]
        self._training = threading.Lock()
        self._fitter = Fitter(self._trained[0], self.kernel.built_in)

    @cached_property
    def estimate_points(self) -> Array:
        """Not the reference points: plans aim at those, so the error there would flatter."""
        return sobol_points(self.problem.region, _ESTIMATE_POINTS, seed=1)

    def targets(self, points: Array, next_states: Array) -> Array:
        return self.problem.difference(next_states, self.prior.checked(points))

    def _known_noise(self, target_scale: Array) -> list[float | None]:
        if self.settings.noise_std is None:
            return [None] * len(target_scale)
        std = per_dimension("noise_std", self.settings.noise_std, len(target_scale))
        return ((std / target_scale) ** 2).tolist()

    def initial_fit(self) -> Fit:
        scale = point_scale(self.problem, np.empty((0, len(self.problem.region))))
        target_scale = scale[: self.problem.state_dim]
        parameters = [self._fitter.initial(noise) for noise in self._known_noise(target_scale)]
        return Fit(0, scale, target_scale, np.array(parameters))

    def next_refit(self, fit: Fit) -> int:
        """The number of transitions at which `fit` is replaced."""
        if fit.count == 0:
            return min(self.settings.warmup, _SMALLEST_REFIT_GAP - 1)
        due = max(math.ceil(fit.count * _REFIT_GROWTH), fit.count + _SMALLEST_REFIT_GAP)
        return due if fit.support is not None else min(due, self.settings.max_points + 1)

    def refit(self, last: Fit, points: Array, targets: Array) -> Fit:
        count, budget = len(points), self.settings.max_points
        support = None
        if count > budget:
            if last.count < budget // 2:
                # The choice of points needs lengthscales, so get rough ones first.
                spaced = np.linspace(0, count - 1, budget // 2).astype(int)
                rough = self.refit(last, points[spaced], targets[spaced])
                last = replace(rough, count=0)
            kept = np.arange(last.count) if last.support is None else last.support
            support = select_support(self._prior_of(last), points, kept, last.count, budget)

        scale = point_scale(self.problem, points)
        closeness = 1 / (1 + Features(self.problem, scale).remoteness(points))
        spread = np.sqrt(np.average(targets**2, axis=0, weights=closeness))
        # A state that never moves has no spread of its own.
        target_scale = np.maximum(spread, 1e-9 * scale[: self.problem.state_dim])
        fit = Fit(count, scale, target_scale, last.parameters, support, last.failures)
        restart = count.bit_length() > last.count.bit_length()
        try:
            with self._training:
                self._load(self._trained, fit, points, targets)
                for gp, noise in zip(self._trained, self._known_noise(target_scale), strict=True):
                    self._fitter.fit(gp, gp.read(), noise, restart)
                return replace(fit, parameters=np.array([gp.read() for gp in self._trained]))
        except (FitFailed, RuntimeError) as error:
            warnings.warn(
                f"the fit on {count} points failed ({error}); keeping the last good "
                "hyperparameters",
                FitWarning,
                stacklevel=2,
            )
            return replace(last, count=count, support=support, failures=last.failures + 1)

    def gps(self, fit: Fit, points: Array, targets: Array) -> list[ResidualGP]:
        """New ExactGPs, one per state, on the points that `fit` keeps."""
        gps = [ResidualGP(self.kernel) for _ in self._trained]
        self._load(gps, fit, points, targets)
        return gps

    def _load(self, gps: list[ResidualGP], fit: Fit, points: Array, targets: Array) -> None:
        if fit.support is not None:
            points, targets = points[fit.support], targets[fit.support]
        features = Features(self.problem, fit.point_scale)
        outside = outside_weight(features.remoteness(points)) * self.settings.discount_outside
        columns = (targets / fit.target_scale).T
        for gp, column, parameters in zip(gps, columns, fit.parameters, strict=True):
            gp.load(features(points), column, outside, parameters)

    def posterior(self, fit: Fit, points: Array, targets: Array) -> Posterior:
        """The posterior given the `fit.count` transitions that `fit` saw."""
        seen = slice(fit.count)
        return self._prior_of(fit).conditioned_on(points[seen], targets[seen], fit.support)

    def _prior_of(self, fit: Fit) -> Posterior:
        """The posterior given no data."""
        states, variance_scale = self.problem.state_dim, fit.target_scale**2
        features = Features(self.problem, fit.point_scale)

        def variances(role: str) -> Array:
            return np.exp(fit.parameters[:, self._fitter.roles == role]) * variance_scale[:, None]

        covariance: Covariance
        if name := self.kernel.built_in:
            has_linear = name.endswith("_linear")
            covariance = AnalyticCovariance(
                name,
                precision=np.exp(-2 * fit.parameters[:, self._fitter.roles == "raw_lengthscale"]),
                signal=variances("raw_outputscale")[:, 0],
                alpha=np.exp(fit.parameters[:, self._fitter.roles == "raw_alpha"].sum(1)),
                linear=variances("raw_variance") if has_linear else None,
                constant=variances("raw_constant")[:, 0] if has_linear else None,
            )
        else:
            covariance = GPyTorchCovariance(self._frozen_kernels(fit), variance_scale)
        no_data = np.empty((0, features.size)), np.empty((states, 0, 0)), np.empty((states, 0))
        discount = variances("raw_discount")[:, 0] * self.settings.discount_outside
        noise = variances("raw_noise")[:, 0]
        return Posterior(features, ExactFactor(covariance, *no_data), noise, discount)

    def _frozen_kernels(self, fit: Fit) -> Sequence:
        point, target = self.problem.region.centre[None], np.zeros((1, self.problem.state_dim))
        gps = self.gps(replace(fit, support=None), point, target)
        return [gp.covar_module.requires_grad_(False) for gp in gps]
