"""The constraint and the prior that our own modules put on their positive hyperparameters."""

from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import gpytorch
import torch
from gpytorch.constraints import Positive
from gpytorch.priors import Prior
from torch import Tensor

from local_torch.checks import Array


class LogScale(Positive):
    """The raw parameter is the value's logarithm. Training searches from `low` to `high`."""

    def __init__(self, low: float = 1e-12, high: float = 1e8) -> None:
        super().__init__(transform=torch.exp, inv_transform=torch.log)
        self.low, self.high = low, high


@dataclass(frozen=True)
class LogNormal:
    """A prior on a positive value. The spreads are standard deviations of its logarithm."""

    median: float
    spread: float
    spread_above: float | None = None  # if it differs above the median


class SplitNormalPrior(Prior):
    """Independent normal densities, each with its own width on either side. Not normalised."""

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012  (as torch declares it)
    support = torch.distributions.constraints.real_vector
    centre: Tensor
    weight_below: Tensor
    weight_above: Tensor

    def __init__(self, centre: Tensor, below: Tensor, above: Tensor) -> None:
        torch.nn.Module.__init__(self)
        Prior.__init__(self, event_shape=centre.shape, validate_args=False)
        self._transform = None
        self.register_buffer("centre", centre.clone())  # a view would export badly
        self.register_buffer("weight_below", -0.5 * below**-2)
        self.register_buffer("weight_above", -0.5 * above**-2)

    def log_prob(self, x: Tensor) -> Tensor:
        return split_normal(x, self.centre, self.weight_below, self.weight_above)[0]


def split_normal(x: Any, centre: Any, below: Any, above: Any) -> tuple[Any, Any]:
    """The log density and its gradient, for arrays or tensors. A weight is `-0.5 / spread**2`."""
    offsets = x - centre
    pulls = offsets * (above + (offsets < 0) * (below - above))
    return pulls.dot(offsets), 2 * pulls


@dataclass(frozen=True)
class _RawValues:
    paths: tuple[str, ...]

    def __call__(self, module: gpytorch.Module) -> Tensor:
        return torch.cat([attrgetter(path)(module).flatten() for path in self.paths])


def believe(module: gpytorch.Module, beliefs: dict[str, LogNormal]) -> None:
    """Put priors on raw parameters that have a `LogScale`, and start them at the medians.

    The priors are merged into one, since each GPyTorch prior costs time at every step of training.
    """
    module.double()
    rows = []
    for path, belief in beliefs.items():
        parameter = module.get_parameter(path)
        centre = torch.tensor(belief.median, dtype=torch.float64).log().item()
        parameter.data.fill_(centre)
        rows += [(centre, belief.spread, belief.spread_above or belief.spread)] * parameter.numel()
    prior = SplitNormalPrior(*torch.tensor(rows, dtype=torch.float64).T.contiguous())
    module.register_prior("log_scale_prior", prior, _RawValues(tuple(beliefs)))


def belief_table(gp: gpytorch.Module, parameters: list[Any]) -> Array:
    """The arguments of `split_normal` for all raw values, (3, values), if all priors are ours."""
    columns = {id(parameter): torch.zeros(3, parameter.numel()) for parameter in parameters}
    for _, module, prior, closure, _ in gp.named_priors():
        believed = [module.get_parameter(path) for path in closure.paths]
        rows = torch.stack([prior.centre, prior.weight_below, prior.weight_above])
        parts = rows.split([parameter.numel() for parameter in believed], dim=1)
        columns.update(zip(map(id, believed), parts, strict=True))
    return torch.cat(list(columns.values()), dim=1).numpy()
