"""LocAL's acquisition function."""

from functools import partial
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from local_torch.acquisition.information import mutual_information
from local_torch.checks import as_array, as_rows
from local_torch.errors import LocalTorchError
from local_torch.model.arguments import whole_points
from local_torch.model.model import Model
from local_torch.numerics.analytic import Analytic
from local_torch.posterior.joint import JointCovariance


class MutualInformation(AcquisitionFunction):
    """The mutual information between noisy observations at a point and at the reference points.

    Summed over the outputs, in nats, given the data D:

        I(z) = 1/2 log( (var(z | D) + noise) / (var(z | D, R) + noise) )

    With q > 1 the value is the joint information of the q points. The block of the reference
    points R is factored once. Source: Capone et al., "Localized active learning of Gaussian
    process state space models", L4DC 2020.

    Args:
        model: an explorer's `model`.
        reference: points (rows, states + inputs); by default the model's own.
    """

    def __init__(self, model: Model, reference: Any = None) -> None:
        if not isinstance(model, Model):
            raise LocalTorchError(f"model must be an explorer's model, got {type(model).__name__}")
        super().__init__(model)  # type: ignore[arg-type]
        self._problem, self._width = model.problem, model.problem.regressors.width
        if reference is None or reference is model.reference:
            self._joint = model.joint
        else:
            points = whole_points(model.problem, as_array("reference", reference))
            points = as_rows("reference", points, self._width)
            self._joint = JointCovariance(model.posterior, points)
        self.set_X_pending(None)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Points that are already chosen count as part of every candidate set."""
        self.X_pending: Any = None if X_pending is None else X_pending.detach().clone().double()

    def forward(self, X: Tensor) -> Tensor:
        """(..., q, states + inputs), in the user's units -> (...)"""
        X = whole_points(self._problem, X)
        if X.ndim < 2 or X.shape[-1] != self._width:
            raise LocalTorchError(f"X must have shape (..., q, {self._width}), got {(*X.shape,)}")
        sets = X.double() if X.ndim == 3 else X.double().reshape(-1, *X.shape[-2:])
        if self.X_pending is not None:
            pending = whole_points(self._problem, self.X_pending)
            sets = torch.cat([sets, pending.expand(len(sets), -1, -1)], dim=1)
        values = Analytic(partial(mutual_information, self._joint))(sets)
        return values if X.ndim == 3 else values.reshape(X.shape[:-2] or 1)
