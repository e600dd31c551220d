"""Trains an ExactGP on GPyTorch's marginal likelihood, which includes the modules' priors."""

from contextlib import nullcontext
from enum import IntEnum

import numpy as np
import torch
from gpytorch.mlls import ExactMarginalLogLikelihood

from local_torch.checks import Array
from local_torch.gp import hyperparameters
from local_torch.gp.blueprint import Blueprint, Observed
from local_torch.gp.evaluation import exact_solves, for_training
from local_torch.gp.features import NEAR
from local_torch.gp.fused import FusedKernel
from local_torch.gp.likelihood import NOISE_FLOOR
from local_torch.gp.priors import belief_table, split_normal
from local_torch.gp.residual import ResidualGP
from local_torch.numerics.search import Search
from local_torch.numerics.threads import with_gradients
from local_torch.thresholds import FEWEST_ROWS

_SHORT_LENGTHSCALE = 0.45
# The raw discount of a fit that ignores the outside: a half width out, it expects only noise.
_IGNORING = 0.0
_HARM = 1.0  # nats per row near the region, from which the rows outside spoil a fit


class FitFailed(Exception):
    pass


FIT_ERRORS = (FitFailed, RuntimeError, np.linalg.LinAlgError)


class Effort(IntEnum):
    WARM = 0  # from the last values alone
    RESTART = 1
    THOROUGH = 2


class Trainer:
    """One output's ExactGP, trained again and again as its data grow.

    With `sensors`, the variance of the output's sensor is trained too. `ignored` marks features.
    A built-in kernel is trained as a `FusedKernel`, and the log priors are then added in NumPy.
    """

    @with_gradients()
    def __init__(
        self, blueprint: Blueprint, sensors: bool = False, ignored: Array | None = None
    ) -> None:
        gp, self._is_fused = blueprint.make(), blueprint.is_built_in
        gp.likelihood.raw_sensor.requires_grad_(sensors)
        self.space = hyperparameters.SearchSpace(gp)
        self._limits = self.space.without(np.zeros(1, bool) if ignored is None else ignored)
        self._beliefs = np.zeros((3, len(self.space.first)))
        if self._is_fused:
            self._beliefs = belief_table(gp, self.space.parameters)
            gp = ResidualGP(FusedKernel(gp.covar_module, blueprint.features), gp.likelihood)
        self.gp, self._evidence = gp, ExactMarginalLogLikelihood(gp.likelihood, gp)
        self._raw = hyperparameters.write(gp, hyperparameters.read(gp))
        self._parameters = [value for value in gp.parameters() if value.requires_grad]

    def _bounds(self, noise: float | None) -> tuple[Array, Array]:
        low, high = (limit.copy() for limit in self._limits)
        if noise is not None:
            where = self.space.is_noise
            low[where] = high[where] = np.log(max(noise, NOISE_FLOOR))
        return low, high

    @with_gradients()
    def initial(self, noise: float | None) -> Array:
        """The modules' first raw values, with the noise variance if it is known."""
        return self.space.raw(np.clip(self.space.first, *self._bounds(noise)))[0]

    def load(self, observed: Observed) -> None:
        """The data of `loss`."""
        observed.load_into(self.gp)
        if self._is_fused:
            # It reads the hyperparameters only when evaluated, so one serves a whole search.
            with exact_solves(lazy=True):
                self._lazy_prior = self.gp(*self.gp.train_inputs)

    def loss(self, coordinates: Array) -> tuple[float, Array]:
        """`-log p(targets | features, c) - log p(c)` in nats, and its gradient in coordinates c."""
        gp, space = self.gp, self.space
        self._raw[:], slopes = space.raw(coordinates)
        with nullcontext() if self._is_fused else for_training():
            prior = self._lazy_prior if self._is_fused else gp(*gp.train_inputs)
            per_point = self._evidence(prior, gp.train_targets)
        parts = torch.autograd.grad(per_point, self._parameters, materialize_grads=True)
        gradient = np.concatenate([part.numpy().ravel() for part in parts])
        believed, by_belief = split_normal(self._raw, *self._beliefs)
        count, offsets = len(gp.train_targets), coordinates - space.first
        pull = space.precision * offsets
        value = pull @ offsets / 2 - count * per_point.item() - believed
        return value, pull - (count * gradient + by_belief) * slopes

    def _held_out(self, coordinates: Array) -> Array:
        """(points,): each target's log density given all the others, but for a constant."""
        gp, self._raw[:] = self.gp, self.space.raw(coordinates)[0]
        with torch.no_grad(), for_training():
            prior = gp(*gp.train_inputs)
            noise = gp.likelihood.training_noise().to_dense()
            inverse = torch.linalg.inv(prior.covariance_matrix + noise)
        precision, weights = inverse.diagonal(), inverse @ (gp.train_targets - prior.mean)
        return ((precision.clamp_min(1e-300).log() - weights**2 / precision) / 2).numpy()

    @with_gradients()
    def train(
        self,
        observed: Observed,
        last: Array,
        noise: float | None,
        effort: Effort,
        sensor_limits: tuple[float, float] = (0.0, np.inf),
    ) -> tuple[Array, float]:
        """The best raw values found, from `last` and from the fresh starts that `effort` asks.

        Also returns the sensor's variance, or 0 without `sensors`.

        The marginal likelihood may favour learning a saturation or a stop outside the region by
        heart, at the inside's expense. So a thorough search also makes a fit that ignores the
        outside. If that predicts the inside clearly better, it holds until a restart.
        """
        self.load(observed)
        space, raw = self.space, self._raw.copy()  # which holds the sensor's value now
        raw[~space.is_sensor] = last
        start, low, high = space.coordinates(raw), *self._bounds(noise)
        for bound, limit in zip((low, high), sensor_limits, strict=True):
            if 0 < limit < np.inf or limit == sensor_limits[1] == 0:
                bound[space.is_sensor] = np.log(max(limit, 1e-30))
        bounds, count = np.array([low, np.maximum(low, high)]), len(observed.targets)
        search = self._search(bounds, count)
        ignoring = self._search(np.where(space.is_discount, _IGNORING, bounds), count)
        was_ignoring = start[space.is_discount] == _IGNORING
        if was_ignoring and effort == Effort.WARM:
            search = ignoring
        best = self._from_several_starts(search, start, effort, bool(observed.outside.any()))
        is_near = observed.outside < NEAR**2
        is_split = min(is_near.sum(), (~is_near).sum()) >= FEWEST_ROWS
        if is_split and effort >= (Effort.RESTART if was_ignoring else Effort.THOROUGH):
            ignoring.descend(start if was_ignoring else space.first)
            if ignoring.best is not None:
                gains = self._held_out(ignoring.best) - self._held_out(best)
                best = ignoring.best if np.median(gains[is_near]) > _HARM else best
        raw = space.raw(best)[0]
        return raw[~space.is_sensor], float(np.exp(raw[space.is_sensor]).sum())

    def _from_several_starts(
        self, search: Search, start: Array, effort: Effort, has_outside: bool
    ) -> Array:
        space = self.space
        search.descend(start)
        if effort >= Effort.RESTART:
            # From long lengthscales, fine structure looks like noise for ever.
            short = np.where(space.is_lengthscale, np.log(_SHORT_LENGTHSCALE), space.first)
            search.descend(short, until_known=True)
        if effort >= Effort.THOROUGH:
            # From short lengthscales, a few odd points far outside bend the whole fit.
            smooth = np.where(space.is_discount & has_outside, space.high, space.first)
            search.descend(smooth, until_known=True)
        if search.best is None:
            raise FitFailed(search.failure or "the marginal likelihood is not finite")
        return search.best

    def _search(self, bounds: Array, count: int) -> Search:
        low, high = bounds
        # Each point tells about the noise, some about a lengthscale, and few about the rest.
        space = self.space
        loudest = space.is_sensor if space.is_sensor.any() else space.is_noise
        per_point = np.select([loudest, space.is_lengthscale], [1 / 2, 1 / 4], 1 / 20)
        return Search(self.loss, low, high, tolerance=0.15, curvature=0.5 + count * per_point)
