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


class Rightmost(AcquisitionFunction):
    def __init__(self, model, reference):
        super().__init__(model)

    def forward(self, X):
        return X.sum((-1, -2))
