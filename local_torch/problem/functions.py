"""A function of the user's own, `function(x, u)` in torch, as a quantity on arrays."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from local_torch.checks import Array, finite
from local_torch.errors import LocalTorchError
from local_torch.numerics.threads import with_gradients
from local_torch.problem.regions import Box

_HINT = "It gets x of shape (..., outputs) and u of shape (..., inputs), and returns shape (...)"
_SAMPLES, _DIFFERENCE = (8, 8), 1e-3


@dataclass(frozen=True)
class Function:
    """Its methods take rows, (..., outputs + inputs)."""

    function: Callable[..., Tensor]
    outputs: int
    what: str  # for messages
    keywords: Mapping[str, Array] = field(default_factory=dict)  # each broadcast to (...)

    @torch.no_grad()
    def at(self, rows: Array) -> Array:
        return self._called(*self._split(rows)).numpy()

    @with_gradients()
    def slopes(self, rows: Array) -> Array:
        """Zero where there is none, as at the kink of a distance."""
        parts = [part.requires_grad_() for part in self._split(rows)]
        if not (total := self._called(*parts).sum()).requires_grad:
            return np.zeros(rows.shape)
        slopes = torch.autograd.grad(total, parts, materialize_grads=True)
        return finite(torch.cat(slopes, -1).detach().numpy())  # older releases track zeros

    def curvatures(self, rows: Array, scale: Array) -> tuple[Array, Array]:
        """The slopes at (steps, size), and from their differences the Hessians, both in `scale`."""
        shifts = _DIFFERENCE * np.diag(scale)[:, None]
        slopes = self.slopes(rows + np.r_[0 * shifts[:1], shifts, -shifts]) * scale
        curvatures = np.subtract(*np.split(slopes[1:], 2)).swapaxes(0, 1) / (2 * _DIFFERENCE)
        return slopes[0], (curvatures + curvatures.mT) / 2

    @with_gradients()
    def check(self, region: Box) -> None:
        rows = self._samples(region)
        if not self._called(*(part.requires_grad_() for part in self._split(rows))).requires_grad:
            raise LocalTorchError(
                f"{self.what} must be differentiable: write it in torch, on x and u"
            )
        if not np.isfinite(together := self.at(rows)).any():
            raise LocalTorchError(f"{self.what} is NaN or infinite all over the region")
        if not np.allclose(together[-1:, -1:], self.at(rows[-1:, -1:]), rtol=1e-4, equal_nan=True):
            raise LocalTorchError(f"{self.what} mixes steps or plans, or is random. {_HINT}")

    @with_gradients()
    def usual_slopes(self, region: Box) -> Array:
        """Their sizes over the region; zero only for what it does not depend on at all."""
        rows = self._samples(region)
        x, u = (part.requires_grad_() for part in self._split(rows))
        used = torch.autograd.grad(self._called(x, u).sum(), [x, u], allow_unused=True)
        # A comparison has no gradient, and a term may be flat all over the region.
        elsewhere = np.concatenate([rows[::-1, :, : self.outputs], rows[..., self.outputs :]], -1)
        is_same = np.array_equal(self.at(rows), self.at(elsewhere), equal_nan=True)
        are_used = [used[0] is not None or not is_same, used[1] is not None]
        least = 1e-100 * np.repeat(are_used, [x.shape[-1], u.shape[-1]])
        return np.maximum(np.abs(self.slopes(rows)).mean((0, 1)), least)

    @staticmethod
    def _samples(region: Box) -> Array:
        return region.at(np.random.default_rng(0).uniform(0.1, 0.9, (*_SAMPLES, len(region))))

    def _split(self, rows: Array) -> list[Tensor]:
        return [torch.from_numpy(part.copy()) for part in np.split(rows, [self.outputs], axis=-1)]

    def _called(self, x: Tensor, u: Tensor) -> Tensor:
        keywords = {k: torch.tensor(v).expand(x.shape[:-1]) for k, v in self.keywords.items()}
        try:
            values = self.function(x.clone(), u.clone(), **keywords)  # it may write to them
        except Exception as error:
            raise LocalTorchError(
                f"{self.what} failed with {type(error).__name__}: {error}. {_HINT}"
            ) from error
        if not isinstance(values, Tensor) or values.shape != x.shape[:-1]:
            got = f"shape {tuple(values.shape)}" if isinstance(values, Tensor) else type(values)
            raise LocalTorchError(f"{self.what} returned {got} for x of {tuple(x.shape)}. {_HINT}")
        return values.double()
