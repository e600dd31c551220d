import gpytorch
import numpy as np
import pytest
import torch
from helpers import central_differences, region_points, samples, split, trained
from own_parts import OWN_GPS, product, stock_sum, with_prior

import local_torch as lt
from local_torch.experiment.scoring import Scorer
from local_torch.gp.evaluation import exact_solves
from local_torch.posterior.selection import select_support

BUILT_IN = ["se", "matern52", "se_linear", "matern52_linear", "rq_linear"]
KERNELS = [*BUILT_IN, gpytorch.kernels.RQKernel, stock_sum, product]
PARTS = [{"kernel": kernel} for kernel in KERNELS] + [{"gp": gp} for gp in OWN_GPS]


def gpytorch_moments(model, points):
    features = torch.tensor(model.posterior.features(points))
    with torch.no_grad(), exact_solves():
        outputs = [gp(features) for gp in model.gps]
        mean = torch.stack([output.mean for output in outputs], dim=-1).numpy()
        variance = torch.stack([output.variance for output in outputs], dim=-1).numpy()
    return mean * model.target_scale, variance * model.target_scale**2


def assert_equals_gpytorch(model):
    points = region_points(model.problem, 25, seed=5, reach=1.5)
    mean, variance = gpytorch_moments(model, points)
    np.testing.assert_allclose(model.posterior.mean(points), mean, atol=1e-8)
    np.testing.assert_allclose(model.posterior.variance(points), variance, rtol=1e-5)
    predicted, std = model.predict(*split(model.problem, points))
    np.testing.assert_allclose(predicted, model.dynamics.prior(points) + mean, atol=1e-8)
    np.testing.assert_allclose(std**2, model.posterior.for_bands.variance(points), rtol=1e-5)


@pytest.mark.parametrize("settings", PARTS)
def test_the_cached_posterior_equals_gpytorchs(settings):
    explorer = trained(**settings)
    assert all(isinstance(gp, gpytorch.models.ExactGP) for gp in explorer.model.gps)
    assert_equals_gpytorch(explorer.model)
    more = 4 if "kernel" in settings else 2  # a third would surprise a GP with no linear term
    for transition in zip(*samples(lt.system("pendulum"), more, seed=9, reach=2), strict=True):
        explorer.tell(*transition)
    assert explorer.model.fit.count == 40  # so these were added to the factor
    assert_equals_gpytorch(explorer.model)


def test_the_posterior_is_exact_beyond_800_points():
    with gpytorch.settings.max_cholesky_size(800):
        model = trained("toy", count=830, max_points=1000).model
        assert len(model.gps[0].train_targets) == 830
        assert_equals_gpytorch(model)


@pytest.mark.parametrize("kernel", KERNELS)
def test_linearize_equals_autograd_and_differences(kernel):
    model = trained("cartpole", kernel=kernel).model
    point = region_points(model.problem, 1, seed=3)[0]
    x, u = map(torch.tensor, split(model.problem, point))
    by_autograd = torch.autograd.functional.jacobian(lambda *a: model.predict(*a)[0], (x, u))
    torch.testing.assert_close(model.linearize(x, u), by_autograd)
    row = central_differences(lambda z: model.step(z[None])[0, 2], point)
    np.testing.assert_allclose(torch.cat(by_autograd, dim=1)[2], row, atol=1e-6)


def test_predict_broadcasts_and_checks_shapes():
    model = trained().model
    mean, std = model.predict(np.ones((4, 5, 2), dtype=np.float32), [0.5])
    assert mean.shape == std.shape == (4, 5, 2) and mean.dtype == torch.float64
    with pytest.raises(lt.LocalTorchError, match=r"x must have shape \(..., 2\)"):
        model.predict([1.0], [0.0])
    with pytest.raises(lt.LocalTorchError, match="do not broadcast"):
        model.predict(np.ones((4, 2)), np.ones((3, 1)))


def test_noise_is_learnt_or_given():
    np.testing.assert_allclose(trained(count=200).model.noise_std, 0.01, rtol=0.2)
    np.testing.assert_allclose(trained(noise_std=[0.1, 0.02]).model.noise_std, [0.1, 0.02])


def test_a_failed_fit_keeps_the_last_hyperparameters_and_says_so(monkeypatch):
    explorer = trained()
    before = explorer.model.fit
    evidence = gpytorch.mlls.ExactMarginalLogLikelihood
    forward = evidence.forward
    monkeypatch.setattr(evidence, "forward", lambda *arguments: forward(*arguments) * np.nan)
    with pytest.warns(lt.FitWarning, match="last good"):
        explorer.tell_many(*samples(lt.system("pendulum"), 20, seed=4))
    np.testing.assert_array_equal(explorer.model.fit.parameters, before.parameters)
    assert explorer.model.fit.failures == 1 and len(explorer.model) == 60
    assert_equals_gpytorch(explorer.model)


def test_a_kernel_of_the_wrong_size_is_refused():
    kernel = gpytorch.kernels.RBFKernel(ard_num_dims=3)
    with pytest.raises(lt.LocalTorchError, match="4 features"):
        lt.Explorer(lt.system("pendulum").problem, kernel=kernel)


def test_angles_may_be_reported_wrapped_or_not():
    plant = lt.system("pendulum")
    x, u, x_next = samples(plant, 40)
    turns = 2 * np.pi * np.random.default_rng(0).integers(-3, 4, (2, 40, 1)) * [1, 0]
    plain, wrapped = lt.Explorer(plant.problem), lt.Explorer(plant.problem)
    plain.tell_many(x, u, x_next)
    wrapped.tell_many(x + turns[0], u, x_next + turns[1])
    shifted = wrapped.model.predict(x + turns[1], u)[0].numpy() - turns[1]
    np.testing.assert_allclose(shifted, plain.model.predict(x, u)[0], atol=1e-6)


def test_folding_matches_the_exact_posterior_and_beats_dropping():
    plant, model = lt.system("pendulum"), trained(count=600, max_points=80).model
    assert len(model.posterior.factor.support) == len(model.gps[0].train_targets) == 80
    exact = model.posterior.conditioned_on(model.data.points, model.data.targets, None)
    points = region_points(plant.problem, 50, seed=2)
    std = np.sqrt(exact.variance(points))
    assert (np.abs(model.posterior.mean(points) - exact.mean(points)) < 0.2 * std).all()
    np.testing.assert_allclose(model.predict(*split(plant.problem, points))[1], std, rtol=0.05)
    scorer = Scorer.of(plant, plant.problem)
    assert scorer.rmse(model) < 0.6 * scorer.rmse(trained(count=80).model)


def test_folding_point_by_point_equals_folding_at_once():
    explorer = trained(count=100, max_points=30)
    assert explorer.model.posterior
    for transition in zip(*samples(lt.system("pendulum"), 10, seed=7), strict=True):
        explorer.tell(*transition)
    model, points = explorer.model, region_points(explorer.problem, 20)
    at_once = model.posterior.conditioned_on(
        model.data.points, model.data.targets, model.data.points[model.fit.support]
    )
    np.testing.assert_allclose(model.posterior.mean(points), at_once.mean(points), atol=1e-8)
    np.testing.assert_allclose(
        model.posterior.variance(points), at_once.variance(points), rtol=1e-5
    )


def test_a_numpy_prior_gives_the_same_model_as_a_torch_one():
    def in_numpy(x, u):
        return x + 0.05 * np.stack([x[:, 1], u[:, 0] - 9 * np.sin(x[:, 0])], axis=1)

    def in_torch(x, u):
        return x + 0.05 * torch.stack([x[:, 1], u[:, 0] - 9 * x[:, 0].sin()], dim=1)

    jacobians = []
    for prior in [in_numpy, in_torch]:
        explorer = trained(problem=with_prior(prior))
        assert explorer.ask([3.0, 0.0]).shape == (1,)
        x, u = torch.tensor([3.0, 1.0]).double(), torch.tensor([0.5]).double()
        predict = explorer.model.predict
        jacobians.append(torch.autograd.functional.jacobian(lambda *a, f=predict: f(*a)[0], (x, u)))
    torch.testing.assert_close(*jacobians, atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("prior", "cause"),
    [
        (lambda x, u: x[:, :1], r"returned shape \(6, 1\)"),
        (lambda x, u: x * np.nan, r"returned \[nan"),
        (lambda x, u: None, "returned shape"),
        (lambda x, u: x - x.mean(0), "mixes rows"),
        (lambda x: x, "TypeError"),
    ],
)
def test_a_prior_that_returns_nonsense_is_refused(prior, cause):
    with pytest.raises(lt.LocalTorchError, match=cause):
        lt.Explorer(with_prior(prior))


def test_rounding_does_not_choose_among_repeated_points():
    posterior, rng = trained(count=30).model.posterior, np.random.default_rng(0)
    points = np.tile(rng.uniform(-1, 1, (20, 3)), (3, 1))
    shaken = points * (1 + 1e-13 * rng.standard_normal((4, *points.shape)))
    chosen = {tuple(select_support(posterior, rows, np.arange(0), 0, 20)) for rows in shaken}
    assert len(chosen) == 1
