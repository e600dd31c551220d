import numpy as np
import pytest
import torch
from botorch.acquisition import (
    PosteriorStandardDeviation,
    UpperConfidenceBound,
    qUpperConfidenceBound,
)
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from helpers import region_points, split, trained
from own_parts import DeepGP, Swing, with_prior

import local_torch as lt
from local_torch.gp.evaluation import exact_solves

WEIGHTS = torch.tensor([0.5, 2.0], dtype=torch.float64)


def points_of(model, *shape):
    return torch.tensor(region_points(model.problem, np.prod(shape), seed=2)).view(*shape, -1)


@pytest.mark.parametrize(
    "settings",
    [{}, {"max_points": 12}, {"gp": DeepGP}, {"problem": with_prior(Swing()), "learn_prior": True}],
)
def test_the_botorch_model_equals_predict(settings):
    model = trained(**settings).model
    view, points = model.to_botorch(), points_of(model, 2, 3, 4)
    mean, std = model.predict(*split(model.problem, points))
    posterior = view.posterior(points)
    assert view.num_outputs == 2 and posterior.rsample(torch.Size([5])).shape == (5, 2, 3, 4, 2)
    torch.testing.assert_close(posterior.mean, mean)
    for variance in [posterior.variance, posterior.distribution.variance]:
        torch.testing.assert_close(variance, std**2, rtol=1e-5, atol=0)
    noisy = view.posterior(points, [1], observation_noise=True).distribution
    torch.testing.assert_close(noisy.variance, std[..., 1] ** 2 + model.noise_std[1] ** 2)
    torch.testing.assert_close(view.subset_output([1]).posterior(points).mean, mean[..., 1:])


def test_joint_samples_have_gpytorchs_covariance():
    model = trained(robust=False).model
    points = points_of(model, 1) + torch.linspace(0, 1, 4)[:, None]
    with torch.no_grad(), exact_solves():
        features = torch.tensor(model.posterior.features(points.numpy()))
        expected = torch.block_diag(
            *(
                gp(features).covariance_matrix * scale**2
                for gp, scale in zip(model.gps, model.target_scale, strict=True)
            )
        )
    posterior = model.to_botorch().posterior(points)
    torch.testing.assert_close(
        posterior.distribution.covariance_matrix, expected, rtol=1e-5, atol=1e-10
    )
    samples = SobolQMCNormalSampler(torch.Size([4096]), seed=0)(posterior).mT.flatten(1)
    torch.testing.assert_close(samples.T.cov(), expected, atol=0.01 * expected.max(), rtol=0)


@pytest.mark.slow
def test_a_very_sure_model_keeps_its_variance_even_at_repeated_points():
    model = trained("vanderpol", count=200, noise_std=1e-6).model
    points = points_of(model, 1).expand(6, -1)
    std = model.predict(*split(model.problem, points))[1]
    posterior = model.to_botorch().posterior(points)
    samples = SobolQMCNormalSampler(torch.Size([512]), seed=0)(posterior)
    assert std.min() < 1e-4  # the size of GPyTorch's own jitter
    torch.testing.assert_close(samples.std(0), std, rtol=0.05, atol=0)


@pytest.mark.filterwarnings("ignore::local_torch.DataWarning")
@pytest.mark.parametrize("case", ["stops", "unexcited"])
def test_a_point_in_doubt_is_fully_correlated_with_itself(case):
    problem = lt.Problem(lt.Box([0, 0, 0], [1, 1, 1]), lt.Box([0], [1]))
    rng, explorer = np.random.default_rng(0), lt.Explorer(problem)
    x, u = split(problem, region_points(problem, 100))
    u = u if case == "stops" else 0 * u
    x_next = 0.6 * x + 0.4 * u + rng.normal(0, 0.002, x.shape)
    x_next[:, 0] = np.minimum(x_next[:, 0], 0.8)
    explorer.tell_many(x, u, x_next)
    model = explorer.model
    assert getattr(model.posterior.extrapolation, case) is not None
    points = torch.tensor([[1.1, 0.5, 1], [1.2, 0.3, 0.9]]).double()[:, None].expand(2, 3, 3)
    std = model.predict(*split(problem, points))[1]
    assert std[..., 0].min() > 0.1
    for outputs in [[0, 1], [1, 0], [0]]:
        posterior = model.to_botorch().posterior(points, outputs)
        blocks = [
            torch.block_diag(*(s.square().expand(3, 3) for s in of)) for of in std[:, 0, outputs]
        ]
        covariance = posterior.distribution.covariance_matrix
        torch.testing.assert_close(covariance, torch.stack(blocks), rtol=1e-5, atol=0)
        samples = SobolQMCNormalSampler(torch.Size([8]), seed=0)(posterior)
        assert (samples.std(-2) < 0.01 * std[:, 0, outputs]).all()


def test_stock_acquisitions_give_their_closed_forms_and_can_be_optimised():
    model = trained(count=15).model
    view, points = model.to_botorch(), points_of(model, 6, 1)
    mean, std = model.predict(*split(model.problem, points[:, 0]))
    mean, std = mean @ WEIGHTS, (std**2 @ WEIGHTS**2).sqrt()
    scalar = {"posterior_transform": ScalarizedPosteriorTransform(WEIGHTS)}
    sampler = SobolQMCNormalSampler(torch.Size([2048]), seed=0)
    torch.testing.assert_close(PosteriorStandardDeviation(view, **scalar)(points), std)
    torch.testing.assert_close(UpperConfidenceBound(view, 4, **scalar)(points), mean + 2 * std)
    joint = qUpperConfidenceBound(view, 4, sampler, **scalar)
    torch.testing.assert_close(joint(points) - mean, 2 * std, rtol=0.01, atol=0)
    torch.manual_seed(0)
    bounds = torch.tensor(np.array([model.problem.region.low, model.problem.region.high]))
    _, best = optimize_acqf(joint, bounds, q=2, num_restarts=2, raw_samples=16)
    assert best > joint(points).max()


def test_a_stock_acquisition_steers_local():
    def most_unsure(model, reference):
        return PosteriorStandardDeviation(model.to_botorch())

    result = lt.run("toy", steps=40, acquisition=most_unsure)
    assert result.rmse < 0.1 and result.explorer.plans[-1].information > 0


def test_points_of_the_wrong_shape_are_refused():
    with pytest.raises(lt.LocalTorchError, match=r"\(\.\.\., q, 3\)"):
        trained().model.to_botorch().posterior(torch.zeros(4, 2))
