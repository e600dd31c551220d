"""What the uncertain parameters of a learnt prior model add to the posterior covariance.

Linearised in its parameters, the prior model is a set of explicit basis functions J(z) (Rasmussen
and Williams 2006, section 2.7). With K_d the covariance of output d's noisy data X:

    cov(parameters) = inverse(precision + sum_d J_d(X)' inverse(K_d) J_d(X)) = L L'
    loading_d(z) = (J_d(z) - k_d(z, X) inverse(K_d) J_d(X)) L

and `loading_d(z) loading_e(z')'` is added to the covariance of output d at z and output e at z'.
The second term of a loading is the part of a parameter's error that the GP makes up for.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy.linalg import solve_triangular
from torch import Tensor

from local_torch.checks import Array
from local_torch.gp.features import Features
from local_torch.numerics.arrays import Values, like
from local_torch.numerics.threads import with_gradients
from local_torch.posterior.factors import ExactFactor

# (rows, states + inputs) -> (outputs, rows, parameters)
Sensitivity = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class ParameterSpread:
    sensitivity: Sensitivity
    features: Features
    factor: ExactFactor  # of X
    compensation: Array  # (outputs, points, parameters): inverse(K_d) J_d(X)
    root: Array  # (parameters, parameters): L

    @classmethod
    def of(
        cls,
        sensitivity: Sensitivity,
        precision: Array,
        features: Features,
        factor: ExactFactor,
        points: Array,
    ) -> "ParameterSpread":
        """`precision`, (parameters,), is that of each parameter's prior."""
        whitened = np.empty((*factor.weights.shape, len(precision)))
        if len(points):
            whitened = factor.whitener @ sensitivity(torch.tensor(points)).numpy()
        # By QR, since precise data make the normal equations too ill-conditioned to factor.
        stacked = np.r_[whitened.reshape(-1, len(precision)), np.diag(np.sqrt(precision))]
        root = solve_triangular(np.linalg.qr(stacked, mode="r"), np.eye(len(precision)))
        return cls(sensitivity, features, factor, factor.whitener.swapaxes(1, 2) @ whitened, root)

    @property
    def std(self) -> Array:
        return np.linalg.norm(self.root, axis=1)

    def loadings(self, points: Values) -> Values:
        """(outputs, rows, parameters)"""
        if not isinstance(points, Tensor):
            return self.loadings(torch.tensor(points)).detach().numpy()
        cross = self.factor.covariance.matrix(
            self.features(points), like(points, self.factor.support)
        )
        remaining = self.sensitivity(points) - cross @ like(points, self.compensation)
        return remaining @ like(points, self.root)

    @with_gradients()
    def with_pull_back(self, points: Array) -> tuple[Array, Callable[[Array], Array]]:
        """The loadings, and a function that turns their gradient into that of the points."""
        if not len(points):
            return np.empty((len(self.compensation), 0, len(self.root))), lambda _: points
        tracked = torch.tensor(points, requires_grad=True)
        loadings = self.loadings(tracked)

        def pull_back(gradient: Array) -> Array:
            outer = torch.tensor(gradient)
            return torch.autograd.grad(loadings, tracked, outer, retain_graph=True)[0].numpy()

        return loadings.detach().numpy(), pull_back
