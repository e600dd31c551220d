"""A plugin with one component of each kind."""

from dataclasses import dataclass

import gpytorch
from botorch.acquisition import AcquisitionFunction

import local_torch as lt


class Lag(lt.System):
    problem = lt.Problem(lt.Box([-1, -1], [1, 1]), lt.Box([-2], [2]))

    def __init__(self, pole):
        self.pole = pole

    def dynamics(self, x, u):
        return self.pole * x + u


@dataclass
class Bang(lt.Strategy):
    level: float = 1.5

    def plan(self, situation):
        return lt.Plan(self.level * situation.rng.choice([-1, 1], (situation.horizon, 1)))


def rational_quadratic(ard_num_dims):
    return gpytorch.kernels.RQKernel(ard_num_dims=ard_num_dims)


class LevelGP(gpytorch.models.ExactGP):
    def __init__(self, train_x, train_y):
        super().__init__(train_x, train_y, gpytorch.likelihoods.GaussianLikelihood())
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = gpytorch.kernels.LinearKernel()

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


class Rightmost(AcquisitionFunction):
    def __init__(self, model, reference):
        super().__init__(model)

    def forward(self, X):
        return X.sum((-1, -2))


def near_half(x, u):
    return (x[..., 0] - 0.5) ** 2
