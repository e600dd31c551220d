"""Learning goes through GPyTorch, with the user's own parts as with ours."""

import gpytorch
import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Log, Normalize
from botorch.models.utils.gpytorch_modules import get_covar_module_with_dim_scaled_prior
from gpytorch import kernels, priors
from gpytorch.constraints import GreaterThan, Interval
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood
from helpers import drive, region_points, samples, split, trained
from own_parts import OWN_GPS, DeepGP, TutorialGP, product, stock_sum

import local_torch as lt
from local_torch.experiment.scoring import Scorer
from local_torch.gp import hyperparameters, training
from local_torch.gp.blueprint import Blueprint, Observed
from local_torch.gp.fused import FusedKernel
from local_torch.posterior.covariance import AnalyticCovariance
from local_torch.settings import Settings

BUILT_IN = ["se", "matern52", "linear", "smooth", "se_linear", "matern52_linear", "rq_linear"]
PLANT = lt.system("pendulum")
SCORER = Scorer.of(PLANT, PLANT.problem)


def log_posterior(gp):
    """From the stock modules and torch's own Gaussian, with none of our shortcuts."""
    (features,), likelihood = gp.train_inputs, gp.likelihood
    belief = gp.train().forward(features)
    noise = torch.diag(likelihood.noise + likelihood.discount * likelihood.outside)
    if likelihood.shared is not None:
        noise = noise + likelihood.sensor * likelihood.shared[0] + likelihood.shared[1]
    if likelihood.nuisance is not None:
        noise = noise + likelihood.nuisance @ likelihood.nuisance.T
    normal = torch.distributions.MultivariateNormal(belief.mean, belief.covariance_matrix + noise)
    beliefs = [prior.log_prob(of(module)).sum() for _, module, prior, of, _ in gp.named_priors()]
    return normal.log_prob(gp.train_targets) + sum(beliefs)


def test_a_default_run_trains_each_gp_on_gpytorchs_marginal_likelihood(monkeypatch):
    forward, seen = ExactMarginalLogLikelihood.forward, set()

    def spy(evidence, *arguments):
        seen.add(evidence.model)
        return forward(evidence, *arguments)

    monkeypatch.setattr(ExactMarginalLogLikelihood, "forward", spy)
    lt.run("cartpole", steps=8)
    assert len(seen) == 3 and all(isinstance(gp, gpytorch.models.ExactGP) for gp in seen)


@pytest.mark.parametrize("sensors", [False, True])
@pytest.mark.parametrize("kernel", [*BUILT_IN, stock_sum])
def test_the_training_loss_equals_plain_gpytorch_and_torch(kernel, sensors):
    """In value and gradient, so the fused kernel agrees with the stock ones that it stands for."""
    rng, blueprint = np.random.default_rng(0), Blueprint(Settings(kernel=kernel), 4)
    roots = rng.normal(size=(2, 40, 5))
    correlated = (rng.normal(size=(40, 2)), roots @ roots.mT, 0.1) if sensors else ()
    observed = Observed(rng.normal(size=(40, 4)), rng.normal(size=40), rng.random(40), *correlated)
    trainer, gp = training.Trainer(blueprint, sensors), blueprint.make()
    assert isinstance(trainer.gp.covar_module, FusedKernel) == (kernel in BUILT_IN)
    assert all(type(k).__module__.startswith("gpytorch") for k in gp.covar_module.sub_kernels())
    trainer.load(observed)
    observed.load_into(gp)
    gp.likelihood.raw_sensor.requires_grad_(sensors)
    space = trainer.space
    point = space.first + rng.normal(0, 0.5, len(space.first))
    value, gradient = trainer.loss(point)
    raw, slopes = space.raw(point)
    hyperparameters.write(gp, raw)
    expected = -log_posterior(gp)
    parts = torch.autograd.grad(expected, [p for p in gp.parameters() if p.requires_grad])
    pull = space.precision * (point - space.first)
    assert value == pytest.approx(expected.item() + pull @ (point - space.first) / 2, rel=1e-9)
    by_raw = torch.cat([part.ravel() for part in parts]).numpy()
    np.testing.assert_allclose(gradient, by_raw * slopes + pull, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("kernel", BUILT_IN)
def test_the_fused_kernel_is_an_ordinary_one(kernel):
    stock, points = Blueprint(Settings(kernel=kernel), 3).make().covar_module, torch.rand(9, 3)
    fused, (a, b) = FusedKernel(stock, 3), points.double().split([5, 4])
    matrices = [each(a, b).to_dense() for each in (fused, stock)]
    torch.testing.assert_close(*matrices)
    gradient, *parts = torch.autograd.grad(sum(matrices).sum(), [fused.raw, *stock.parameters()])
    torch.testing.assert_close(gradient, torch.cat([part.ravel() for part in parts]))


@pytest.mark.parametrize("sensor_std", [0, 0.05])
def test_as_many_test_points_as_training_points_get_gpytorchs_noise(sensor_std):
    gp = trained(count=20, reach=2, sensor_std=sensor_std).model.gps[1]
    ours, stock = gp.likelihood, GaussianLikelihood(noise_constraint=GreaterThan(0)).double()
    stock.noise = ours.noise.detach()
    assert ours.outside.any() and (ours.shared is not None) == bool(sensor_std)
    points, noise = gp.train_inputs[0] / 3, torch.linspace(1, 2, len(ours.outside)).double()

    def check(belief, *params, **given):
        added = [
            each(belief, *params, **given).covariance_matrix - belief.covariance_matrix
            for each in (ours, stock)
        ]
        torch.testing.assert_close(*added, rtol=1e-6, atol=1e-14)

    belief = gp(points)
    check(belief)
    check(belief, points)
    check(belief, points, noise=noise)
    check(gp(points[:3]), noise=noise[:3])
    fantasy = ours.get_fantasy_likelihood()(belief, [points])
    torch.testing.assert_close(fantasy.variance, stock(belief).variance, rtol=1e-6, atol=0)
    check(gp.train()(*gp.train_inputs), noise=noise)


def test_training_ends_where_a_long_search_with_torchs_optimiser_does():
    gp = trained(count=60).model.gps[1]
    found = log_posterior(gp).item()
    optimiser = torch.optim.LBFGS(gp.parameters(), max_iter=100, line_search_fn="strong_wolfe")

    def closure():
        optimiser.zero_grad()
        (loss := -log_posterior(gp)).backward()
        return loss

    optimiser.step(closure)
    assert found <= log_posterior(gp).item() < found + 0.5


def test_botorchs_default_kernel_learns_and_keeps_its_bound():
    result = lt.run("pendulum", steps=60, kernel=get_covar_module_with_dim_scaled_prior)
    assert result.explorer.model.fit.failures == 0 and result.rmse < 0.05
    assert (result.explorer.model.gps[0].covar_module.base_kernel.lengthscale >= 0.025).all()


@pytest.mark.parametrize(
    ("options", "low", "high"),
    [
        ({}, 1.5, 30),
        ({"lengthscale_constraint": Interval(0.2, 0.7)}, 0.69, 0.7),
        ({"lengthscale_constraint": Interval(0.2, 0.7, transform=None)}, 0.69, 0.7),
        ({"lengthscale_constraint": GreaterThan(40.0, transform=None)}, 40, 45),
        ({"lengthscale_prior": priors.LogNormalPrior(-1.0, 0.002)}, 0.36, 0.375),
        ({"lengthscale_prior": priors.UniformPrior(0.8, 0.9)}, 0.89, 0.9),
    ],
)
def test_a_modules_constraints_and_priors_are_honoured(options, low, high):
    model = trained(kernel=kernels.RBFKernel(**options)).model
    for gp in model.gps:
        assert low <= gp.covar_module.base_kernel.lengthscale.item() <= high


def test_a_frozen_parameter_and_the_users_object_stay_as_they_are():
    kernel = kernels.RQKernel()
    kernel.lengthscale = 1.5
    kernel.raw_lengthscale.requires_grad_(False)
    learnt = trained(kernel=kernel).model.gps[0].covar_module.base_kernel
    assert learnt.lengthscale.item() == pytest.approx(1.5) and learnt.raw_alpha.item() != 0
    assert kernel.raw_alpha.item() == 0 and kernel.raw_alpha.dtype == torch.float32


@pytest.mark.slow
def test_the_likelihoods_constraint_is_honoured_unless_the_noise_is_given():
    def loud(train_x, train_y):
        return TutorialGP(train_x, train_y, GaussianLikelihood(noise_constraint=GreaterThan(0.09)))

    model = trained(gp=loud).model
    np.testing.assert_allclose(model.noise_std / model.target_scale, 0.3, rtol=0.02)
    np.testing.assert_allclose(trained(gp=loud, noise_std=0.01).model.noise_std, 0.01)


@pytest.mark.parametrize(
    ("settings", "closed_form"),
    [
        ({"kernel": stock_sum}, True),
        ({"kernel": kernels.MaternKernel(0.5)}, True),
        ({"kernel": kernels.LinearKernel}, True),
        ({"gp": TutorialGP}, True),
        ({"gp": SingleTaskGP}, True),
        ({"kernel": product}, False),
        ({"kernel": type("Mine", (kernels.RBFKernel,), {})}, False),
        ({"gp": DeepGP}, False),
    ],
)
def test_which_parts_plan_on_the_fast_path(settings, closed_form):
    covariance = lt.Explorer(PLANT.problem, **settings).model.posterior.covariance
    assert isinstance(covariance, AnalyticCovariance) == closed_form


@pytest.mark.slow
@pytest.mark.parametrize("gp", OWN_GPS)
def test_ones_own_gp_explores_within_limits_and_resumes(tmp_path, gp):
    problem = lt.Problem(
        PLANT.problem.region, PLANT.problem.inputs, angles=[0], limits=lt.Box([-99, -9], [99, 9])
    )
    state = torch.get_rng_state()
    explorer = trained(count=30, problem=problem, gp=gp, horizon=4, max_points=32, folder=tmp_path)
    x, _ = drive(explorer, PLANT, PLANT.start(0), 7)
    assert torch.equal(torch.get_rng_state(), state)
    assert all(isinstance(copy, gp) for copy in explorer.model.gps)
    assert SCORER.rmse(explorer.model) < 0.03
    with pytest.raises(lt.LocalTorchError, match=r"as gp=\.\.\."):
        lt.Explorer.load(tmp_path)
    np.testing.assert_array_equal(lt.Explorer.load(tmp_path, gp=gp).ask(x), explorer.ask(x))


def test_another_gp_with_as_many_parameters_is_refused_on_loading(tmp_path):
    trained(gp=TutorialGP).save(tmp_path / "file")
    with pytest.raises(lt.LocalTorchError, match="gp given is not the one"):
        lt.Explorer.load(
            tmp_path / "file", gp=lambda x, y, likelihood: TutorialGP(x, y, likelihood, 1.5)
        )


def fixed_noise(x, y):
    return TutorialGP(x, y, FixedNoiseGaussianLikelihood(torch.ones(len(y))))


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"gp": TutorialGP, "kernel": "se"}, "gp or kernel, not both"),
        ({"gp": TutorialGP(torch.ones(2, 4), torch.ones(2), GaussianLikelihood())}, "factory"),
        ({"gp": lambda x, y: kernels.RBFKernel()}, "must return a GPyTorch ExactGP"),
        ({"gp": lambda x: None}, "TypeError"),
        ({"gp": "mine"}, "unknown gp"),
        ({"gp": fixed_noise}, "set noise_std"),
        ({"gp": lambda x, y: SingleTaskGP(x, y, input_transform=Normalize(4))}, "other points"),
        ({"gp": lambda x, y: SingleTaskGP(x, y.exp(), outcome_transform=Log())}, "transform Log"),
        ({"gp": lambda x, y: SingleTaskGP(x, torch.stack([y, -y], -1))}, "one noise level"),
    ],
)
@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
def test_a_gp_that_cannot_work_is_refused_with_the_cause(settings, cause):
    with pytest.raises(lt.LocalTorchError, match=cause):
        lt.Explorer(PLANT.problem, **settings)


def told_one_by_one(transitions, look_every=10**6):
    explorer = lt.Explorer(PLANT.problem)
    for step, transition in enumerate(zip(*transitions, strict=True)):
        explorer.tell(*transition)
        if step % look_every == 0:
            assert len(explorer.model) == step + 1
    return explorer.model


def test_a_few_odd_points_outside_bring_a_refit_that_leaves_the_region_unbent():
    """As when an arm hits its end stop, between the refits due at 57 and 69 points."""
    x, u, x_next = samples(PLANT, 66)
    clean = told_one_by_one((x, u, x_next))
    x[59:62, 1] = [6.5, 6.8, 7.0]
    x_next[59:62] = PLANT.dynamics(x[59:62], u[59:62]) * [1, -0.5]
    online, fresh = told_one_by_one((x, u, x_next)), lt.Explorer(PLANT.problem)
    fresh.tell_many(x, u, x_next)
    assert clean.fit.count == 57 < online.fit.count
    assert SCORER.rmse(online) < 1.5 * min(SCORER.rmse(fresh.model), SCORER.rmse(clean))
    watched, points = told_one_by_one((x, u, x_next), 1), region_points(PLANT.problem, 5)
    torch.testing.assert_close(
        *(model.predict(*split(PLANT.problem, points)) for model in (watched, online)),
        rtol=0,
        atol=0,
    )


def saturating_log(seed):
    """A linear plant without noise, whose input saturates outside the region at a moving level."""
    rng, x, rows = np.random.default_rng(seed), 0.0, []
    for step in range(120):
        u = rng.uniform(-0.5, 0.5) if step % 6 == 0 else rng.uniform(0.8, 1) * -np.sign(x)
        level = 0.85 + 0.05 * np.sin(20 * x)
        rows.append([x, u, x := 0.9 * x + 0.3 * np.clip(u, -level, level)])
    return np.hsplit(np.array(rows), 3)


def test_a_saturation_outside_the_region_does_not_bend_the_fit_inside(monkeypatch):
    problem = lt.Problem(lt.Box([-0.5, -0.5], [0.5, 0.5]), lt.Box([-1], [1]))
    points = region_points(problem, 200)

    def error():
        explorer = lt.Explorer(problem, robust=False, sensor_std=0)
        explorer.tell_many(*saturating_log(0))
        return np.abs(explorer.model.step(points)[:, 0] - points @ [0.9, 0.3]).max()

    assert error() < 1e-5
    monkeypatch.setattr(training, "_HARM", np.inf)
    assert error() > 1e-3


def without_noise(reach):
    """A model of exact samples, and the RMS of its deviation over the region."""
    plant = lt.system("pendulum")
    plant.noise_std = 0.0
    explorer = lt.Explorer(plant.problem)
    explorer.tell_many(*samples(plant, 150, reach=reach))
    return explorer.model, np.sqrt(explorer.model.dynamics.variance(SCORER.points).mean())


def test_without_noise_the_error_estimate_follows_the_error():
    model, deviation = without_noise(reach=1)
    assert 1 / 3 < model.estimated_error / SCORER.rmse(model) < 3
    assert model.estimated_error < deviation / 2


def test_exact_data_in_a_corner_of_the_region_do_not_lower_the_error_estimate():
    model, deviation = without_noise(reach=0.05)
    assert model.estimated_error == pytest.approx(deviation, rel=0.2)
