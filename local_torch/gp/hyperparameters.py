"""A GP's hyperparameters as one vector, and the space in which training searches for them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel, LinearKernel
from gpytorch.models import ExactGP
from torch import Tensor

from local_torch.checks import Array
from local_torch.gp.priors import LogScale

# A coordinate without a prior gets a normal one around its first value, with these deviations.
_LOG_SPREAD, _RAW_SPREAD = 3.0, 5.0
_RAW_REACH = 30.0
_INSIDE = 1e-9  # a transform reaches the ends of its interval only at infinity


def _trained(gp: ExactGP) -> dict[str, torch.nn.Parameter]:
    return {name: value for name, value in gp.named_parameters() if value.requires_grad}


def read(gp: ExactGP) -> Array:
    """The raw parameters that are trained, as one flat vector."""
    return torch.nn.utils.parameters_to_vector(_trained(gp).values()).detach().numpy()


def write(gp: ExactGP, raw: Array) -> Array:
    """Set the raw parameters that are trained. They become views of the returned array."""
    vector = torch.tensor(raw)
    torch.nn.utils.vector_to_parameters(vector, _trained(gp).values())
    gp.train()  # clears GPyTorch's prediction caches
    return vector.numpy()


@dataclass(frozen=True)
class _Range:
    """The bounds of one parameter. With a `constraint`, the coordinate is the value's logarithm."""

    low: Array
    high: Array
    is_log: bool = False
    constraint: Any = None


class SearchSpace:
    """Coordinates in which a step of 1 matters about equally for all hyperparameters.

    A value that its module's constraint keeps positive is searched by its logarithm, whatever
    the module's own transform; any other by its raw value. The bounds come from the constraints
    and from the supports of the priors.
    """

    def __init__(self, gp: ExactGP) -> None:
        trained = _trained(gp)
        self.parameters = list(trained.values())
        self._sizes = [value.numel() for value in self.parameters]
        has_prior, supports = _priors_of(gp, trained)
        ranges = [
            _range(gp.constraint_for_parameter_name(name), value, supports.get(name))
            for name, value in trained.items()
        ]
        self._constraints = [entry.constraint for entry in ranges]
        self._is_raw = all(constraint is None for constraint in self._constraints)
        self.low = np.concatenate([entry.low for entry in ranges])
        self.high = np.concatenate([entry.high for entry in ranges])
        self.first = self.coordinates(read(gp))
        is_log = [entry.is_log for entry in ranges]
        self.precision = self._each(~has_prior / np.where(is_log, _LOG_SPREAD, _RAW_SPREAD) ** 2)
        self.is_noise = self._each([p is gp.likelihood.raw_noise for p in self.parameters])
        self.is_discount = self._each([p is gp.likelihood.raw_discount for p in self.parameters])
        self.is_sensor = self._each([p is gp.likelihood.raw_sensor for p in self.parameters])
        scales = {id(m.raw_lengthscale) for m in gp.modules() if _has_lengthscale(m)}
        self.is_lengthscale = self._each([id(p) in scales for p in self.parameters])
        slopes = {id(m.raw_variance) for m in gp.modules() if isinstance(m, LinearKernel)}
        self._is_slope = self._each([id(p) in slopes for p in self.parameters])

    def without(self, features: Array) -> tuple[Array, Array]:
        """`low` and `high`, which leave a built-in kernel as good as blind to these features."""
        low, high = self.low.copy(), self.high.copy()
        for mask, fixed, end in [(self.is_lengthscale, low, high), (self._is_slope, high, low)]:
            where = np.flatnonzero(mask)[np.resize(features, mask.sum())]
            fixed[where] = end[where]
        return low, high

    def _each(self, per_parameter: Any) -> Array:
        return np.repeat(per_parameter, self._sizes)

    def _mapped(self, vector: Tensor, function: Any) -> Tensor:
        parts = zip(vector.split(self._sizes), self.parameters, self._constraints, strict=True)
        return torch.cat(
            [v if c is None else function(c, v.view(p.shape)).view(-1) for v, p, c in parts]
        )

    def coordinates(self, raw: Array) -> Array:
        """The point within the bounds that is nearest to these raw values."""
        mapped = self._mapped(torch.tensor(raw), lambda c, v: c.transform(v).clamp_min(0).log())
        return np.clip(mapped.numpy(), self.low, self.high)

    def raw(self, coordinates: Array) -> tuple[Array, Any]:
        """The raw values, and the slope of each in its coordinate."""
        if self._is_raw:
            return coordinates, 1.0
        tracked = torch.tensor(coordinates, requires_grad=True)
        raw = self._mapped(tracked, lambda c, v: c.inverse_transform(v.exp()))
        return raw.detach().numpy(), torch.autograd.grad(raw.sum(), tracked)[0].numpy()


def _has_lengthscale(module: torch.nn.Module) -> bool:
    return isinstance(module, Kernel) and module.has_lengthscale


def _priors_of(gp: ExactGP, trained: dict[str, Any]) -> tuple[Array, dict[str, Any]]:
    """Which parameters have a prior, and the supports of the priors put directly on a value."""
    has_prior, supports = np.zeros(len(trained), dtype=bool), {}
    for _, module, prior, closure, _ in gp.named_priors():
        subject = closure(module)
        if not subject.requires_grad:
            continue
        slopes = torch.autograd.grad(subject.sum(), list(trained.values()), allow_unused=True)
        for index, (name, slope) in enumerate(zip(trained, slopes, strict=True)):
            if slope is not None:
                has_prior[index] = True
                constraint = gp.constraint_for_parameter_name(name)
                value = trained[name] if constraint is None else constraint.transform(trained[name])
                if getattr(prior, "_transform", None) is None and torch.equal(subject, value):
                    supports[name] = prior.support
    return has_prior, supports


def _range(constraint: Any, raw: Tensor, support: Any) -> _Range:
    def flat(values: Any) -> Array:
        return torch.as_tensor(values, dtype=torch.float64).expand(raw.shape).numpy().ravel()

    low, high = flat(-np.inf), flat(np.inf)
    for limits in [constraint, support]:
        low = np.maximum(low, flat(getattr(limits, "lower_bound", -np.inf)))
        high = np.minimum(high, flat(getattr(limits, "upper_bound", np.inf)))
    low, high = low * (1 + _INSIDE * np.sign(low)), high * (1 - _INSIDE * np.sign(high))
    is_ours = isinstance(constraint, LogScale)
    if is_ours or (constraint is not None and (low >= 0).all()):
        usual = constraint if is_ours else LogScale()
        low, high = np.maximum(low, np.minimum(usual.low, high)), np.minimum(high, usual.high)
        return _Range(
            np.log(low), np.log(np.maximum(low, high)), True, None if is_ours else constraint
        )
    if constraint is None or not constraint.enforced:
        return _Range(low, high)
    first, reach = flat(raw.detach()), _RAW_REACH
    ends = [constraint.inverse_transform(torch.tensor(end).view(raw.shape)) for end in (low, high)]
    return _Range(np.fmax(flat(ends[0]), first - reach), np.fmin(flat(ends[1]), first + reach))
