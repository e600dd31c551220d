"""Kernels, GPs and physical models as users write them."""

import dataclasses

import gpytorch
import torch
from botorch.models import SingleTaskGP
from gpytorch import kernels, means

import local_torch as lt
from local_torch.systems.pendulum import Pendulum
from local_torch.systems.plant import runge_kutta


def stock_sum(ard_num_dims):
    """Every kind of term that has a closed form, nested and on chosen features."""
    inner = kernels.MaternKernel(1.5, active_dims=[1, 2]) + kernels.LinearKernel(active_dims=[2])
    return (
        kernels.ScaleKernel(kernels.RBFKernel(ard_num_dims=2, active_dims=[3, 0]))
        + kernels.ScaleKernel(inner)
        + kernels.RQKernel(ard_num_dims=ard_num_dims)
        + kernels.LinearKernel(ard_num_dims=ard_num_dims)
        + kernels.ConstantKernel()
    )


def product(ard_num_dims):
    """No closed form, so planning goes through autograd."""
    return kernels.PolynomialKernel(1) * kernels.RBFKernel(ard_num_dims=ard_num_dims)


class TutorialGP(gpytorch.models.ExactGP):
    def __init__(self, train_x, train_y, likelihood, nu=2.5):
        super().__init__(train_x, train_y, likelihood)
        self.trend = means.LinearMean(train_x.shape[-1])
        self.kernel = kernels.ScaleKernel(kernels.MaternKernel(nu, ard_num_dims=train_x.shape[-1]))

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.trend(x), self.kernel(x))


class DeepGP(gpytorch.models.ExactGP):
    """Its kernel is a stock one, but `forward` warps the features, and its mean is nonlinear."""

    def __init__(self, train_x, train_y):
        super().__init__(train_x, train_y, gpytorch.likelihoods.GaussianLikelihood())
        self.bend = torch.nn.Parameter(torch.zeros(train_x.shape[-1]))
        self.covar_module = kernels.ScaleKernel(kernels.RBFKernel(ard_num_dims=train_x.shape[-1]))

    def forward(self, x):
        mean, warped = x.sin() @ self.bend, x + self.bend * x.tanh()
        return gpytorch.distributions.MultivariateNormal(mean, self.covar_module(warped))


OWN_GPS = [TutorialGP, SingleTaskGP, DeepGP]


class Swing(torch.nn.Module):
    """The pendulum's equations in float32. The truth is 9.81, and [1, 0.1]."""

    def __init__(self, gravity=5.0, gains=(1.5, 0.15)):
        super().__init__()
        self.gravity = torch.nn.Parameter(torch.tensor(gravity))
        self.torque = torch.nn.Linear(2, 1, bias=False)
        self.torque.weight.data = torch.tensor([gains])
        self.period = torch.nn.Parameter(torch.tensor(0.05), requires_grad=False)
        self.swap = torch.tensor([[0.0], [1.0]])

    def rate(self, x, u):
        speed = x @ self.swap
        push = self.torque(torch.cat([u, -speed], -1)) - self.gravity * x[:, :1].sin()
        return torch.cat([speed, push], -1)

    def forward(self, x, u):
        return runge_kutta(self.rate, x, u, self.period)


def with_prior(prior, **changes):
    return dataclasses.replace(lt.system("pendulum").problem, prior=prior, **changes)


class GuessedPendulum(Pendulum):
    problem = with_prior(Swing())
