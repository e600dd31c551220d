"""No derivative is silently wrong, for any kernel or prior, under autograd or torch.func."""

from functools import cache

import numpy as np
import pytest
import torch
from gpytorch import kernels
from helpers import region_points, split, trained
from own_parts import DeepGP, Swing, TutorialGP, product, stock_sum, with_prior
from torch import func
from torch.autograd import gradcheck, gradgradcheck

import local_torch as lt

# torch scripts some rules of forward mode when that is first used.
pytestmark = pytest.mark.filterwarnings("ignore:`torch.jit.script`")

STOCK_KERNELS = {
    "linear_plus_rbf": lambda: kernels.LinearKernel() + kernels.RBFKernel(),
    "linear_plus_periodic": lambda: kernels.LinearKernel() + kernels.PeriodicKernel(),
    "linear_times_matern": lambda: kernels.LinearKernel() * kernels.MaternKernel(),
    "stock_sum": lambda: stock_sum(4),
    "matern12": lambda: kernels.MaternKernel(0.5),
    "matern52": lambda: kernels.MaternKernel(2.5),
    "constant": kernels.ConstantKernel,
    "cosine": lambda: kernels.CosineKernel(active_dims=[1]) * kernels.RQKernel(),
    "piecewise": kernels.PiecewisePolynomialKernel,
    "polynomial": lambda: kernels.PolynomialKernel(3),
    "rff": lambda: kernels.RFFKernel(10, num_dims=4),
    "spectral_mixture": lambda: kernels.SpectralMixtureKernel(2, ard_num_dims=4),
    "spectral_delta": lambda: kernels.SpectralDeltaKernel(4, num_deltas=4),
    "arc": lambda: kernels.ArcKernel(kernels.MaternKernel(), ard_num_dims=4),
}


def in_numpy(x, u):
    return x + 0.1 * np.sin(x) * u


def in_torch(x, u):
    return x + 0.1 * torch.sin(x) * u


def in_both(x, u):
    return x + 0.1 * torch.from_numpy(np.sin(x.detach().numpy())) * u


SETTINGS = {
    "default": {},
    "folded": {"max_points": 10, "kernel": "matern52_linear"},
    "autograd": {"kernel": product},
    "own_mean": {"gp": TutorialGP},
    "deep": {"gp": DeepGP},
    "numpy_prior": {"problem": with_prior(in_numpy)},
    "learnt_prior": {"problem": with_prior(Swing()), "learn_prior": True},
}


@cache
def model_for(name):
    return trained(count=15, noise_std=0.05, **SETTINGS[name]).model


def tracked(model, count):
    return torch.tensor(region_points(model.problem, count, seed=11), requires_grad=True)


def predictor(model):
    return lambda z: torch.cat(model.predict(*split(model.problem, z)), dim=-1)


@pytest.mark.parametrize("name", STOCK_KERNELS)
def test_gradcheck_with_gpytorchs_stock_kernels(name):
    settings = {"count": 8, "noise_std": 0.1, "reference_points": 8}
    model = trained(kernel=lambda ard_num_dims: STOCK_KERNELS[name](), **settings).model
    points, acquisition = tracked(model, 2), lt.MutualInformation(model)
    step = 1e-3 if name == "matern12" else 1e-5  # its root magnifies rounding
    for sets in [points[:, None], points[None]]:
        assert gradcheck(acquisition, sets, eps=step, atol=1e-4)
    if name != "matern12":  # which has a kink there
        points = torch.cat([points[:1], torch.tensor(model.data.points[:1])])
    assert gradcheck(predictor(model), points, eps=1e-5)
    assert gradgradcheck(predictor(model), points, eps=1e-5, atol=1e-4)


@pytest.mark.parametrize("name", ["autograd", "deep"])
def test_a_diverged_point_does_not_spoil_the_others(name):
    """Stock GPyTorch measures all distances from the mean of the points."""
    posterior = model_for(name).posterior
    points = region_points(posterior.features.problem, 3)
    with_far = np.r_[points, [[0, 1e9, 0]]]
    np.testing.assert_allclose(posterior.variance(with_far)[:3], posterior.variance(points))
    among, alone = (posterior.covariance_within(rows[None]) for rows in (with_far, points))
    np.testing.assert_allclose(among[..., :3, :3], alone, atol=1e-12)


def test_the_acquisitions_second_derivative_raises():
    model = model_for("default")
    acquisition, point = lt.MutualInformation(model), tracked(model, 1)
    with pytest.raises(lt.LocalTorchError, match="first derivative only"):
        torch.autograd.functional.hessian(lambda z: acquisition(z).sum() + z.square().sum(), point)


@pytest.mark.parametrize("prior", [in_numpy, in_both])
def test_a_prior_outside_autograd_has_two_right_derivatives_and_no_third(prior):
    ours, exact = (predictor(lt.Explorer(with_prior(f)).model) for f in (prior, in_torch))
    point = torch.tensor([2.0, 1.0, -2.0], dtype=torch.float64)
    torch.testing.assert_close(func.jacrev(ours)(point), func.jacrev(exact)(point))
    expected = func.hessian(exact)(point)
    assert expected[0].abs().max() > 0.1
    for outer in (func.jacrev, func.jacfwd):
        for inner in (func.jacrev, func.jacfwd):
            torch.testing.assert_close(outer(inner(ours))(point), expected, atol=1e-5, rtol=0)
    by_autograd = torch.autograd.functional.hessian(lambda z: ours(z)[0], point)
    torch.testing.assert_close(by_autograd, expected[0], atol=1e-5, rtol=0)
    with pytest.raises(lt.LocalTorchError, match="second order"):
        func.jacrev(func.hessian(ours))(point)


@pytest.mark.parametrize("name", SETTINGS)
def test_torch_func_works_on_predict(name):
    model = model_for(name)
    predict, points = predictor(model), tracked(model, 3).detach()
    torch.testing.assert_close(func.vmap(predict)(points), predict(points))
    torch.testing.assert_close(func.vmap(predict, in_dims=1)(points.T), predict(points))
    expected = torch.stack([torch.autograd.functional.jacobian(predict, z) for z in points])
    torch.testing.assert_close(func.vmap(func.jacrev(predict))(points), expected)
    torch.testing.assert_close(func.vmap(func.jacfwd(predict))(points), expected)
    torch.testing.assert_close(func.grad(lambda z: predict(z)[3])(points[0]), expected[0, 3])
    by_planning = torch.cat(model.linearize(*split(model.problem, points)), dim=-1)
    torch.testing.assert_close(by_planning, expected[:, :2])
    assert gradcheck(predict, tracked(model, 1), eps=1e-5)


def test_a_model_may_first_be_used_inside_a_transform_and_still_checks_its_input():
    explorer = trained(count=15)
    for x, u, x_next in zip(*explorer.transitions, strict=True):
        explorer.tell(x + 0.001, u, x_next)
    points = torch.tensor(region_points(explorer.problem, 2))
    slopes = func.vmap(func.jacrev(lambda z: explorer.model.predict(z[:2], z[2:])[0]))
    torch.testing.assert_close(
        slopes(points), torch.cat(explorer.model.linearize(points[:, :2], points[:, 2:]), -1)
    )
    with pytest.raises(lt.LocalTorchError, match="x contains NaN"):
        slopes(points * torch.nan)


@pytest.mark.parametrize("name", ["default", "deep", "numpy_prior", "learnt_prior"])
def test_gradients_flow_through_rollout(name):
    model = model_for(name)
    x = torch.tensor([3.0, 1.0], dtype=torch.float64, requires_grad=True)
    inputs = torch.tensor([[1.0], [-2.0], [0.5]], dtype=torch.float64, requires_grad=True)
    plain = model.rollout(x.tolist(), inputs.tolist())
    torch.testing.assert_close(model.rollout(x, inputs), plain)

    def rollout(x, inputs):
        means, covariances = model.rollout(x, list(inputs))
        return means, covariances / plain[1].max()

    assert gradcheck(rollout, (x, inputs), eps=1e-4, fast_mode=True)
    batch = func.vmap(lambda plan: model.rollout(x.detach(), plan))(inputs.detach()[None])
    torch.testing.assert_close(tuple(part[0] for part in batch), plain)


def test_gradients_flow_through_linearize():
    model = model_for("default")
    assert gradcheck(lambda z: model.linearize(z[:, :2], z[:, 2:]), tracked(model, 2))
