import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import torch
from botorch.exceptions import OptimizationWarning
from botorch.optim import optimize_acqf
from helpers import central_differences, region_points, trained
from own_parts import Swing, product, stock_sum, with_prior

import local_torch as lt
from local_torch.acquisition import information
from local_torch.acquisition.bound import information_loss_bound
from local_torch.acquisition.target import best_point
from local_torch.gp.evaluation import exact_solves


def noisy_covariances(model, points):
    """From GPyTorch, in the user's units."""
    features = torch.tensor(model.posterior.features(points))
    with torch.no_grad(), exact_solves():
        return [
            (gp(features).covariance_matrix + gp.likelihood.noise * torch.eye(len(points))) * s**2
            for gp, s in zip(model.gps, model.target_scale, strict=True)
        ]


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("kernel", ["se", "matern52_linear", product])
def test_information_equals_the_papers_ratio_of_determinants(kernel, size):
    model = trained(kernel=kernel, count=25).model
    points, reference = np.split(region_points(model.problem, size + 20, seed=8), [size])
    expected = sum(
        (joint[:size, :size].logdet() + joint[size:, size:].logdet() - joint.logdet()) / 2
        for joint in noisy_covariances(model, np.r_[points, reference])
    )
    value = lt.MutualInformation(model, reference)(torch.tensor(points)[None])
    assert value.item() == pytest.approx(expected.item(), rel=1e-6)


def test_pending_points_join_the_candidate():
    acquisition = lt.MutualInformation(trained().model)
    points = torch.tensor(region_points(acquisition.model.problem, 2, seed=4))
    together = acquisition(points)
    acquisition.set_X_pending(points[1:])
    torch.testing.assert_close(acquisition(points[:1]), together)


def test_variance_reduction_is_what_observing_the_points_achieves():
    model = trained().model
    points, weights = region_points(model.problem, 6, seed=3, reach=1.5), np.array([2.0, 0.5])
    after = model.posterior.extended(points, np.zeros((6, 2)))
    fall = model.posterior.variance(model.reference) - after.variance(model.reference)
    value, _ = information.variance_reduction(model.joint, weights, points[None])
    assert value[0] == pytest.approx(fall.sum(0) @ weights, rel=1e-6)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"kernel": "matern52"},
        {"kernel": product},
        {"max_points": 15},
        {"kernel": stock_sum},
        {"problem": with_prior(Swing()), "learn_prior": True},
    ],
)
@pytest.mark.parametrize("objective", ["information", "variance", "entropy", "lookahead"])
def test_analytic_gradients_equal_differences(objective, settings):
    model = trained(count=25, reach=2, reference_points=16, **settings).model
    function = {
        "information": partial(information.mutual_information, model.joint),
        "variance": partial(information.variance_reduction, model.joint, np.array([1.0, 3.0])),
        "entropy": partial(information.predictive_entropy, model.joint),
        "lookahead": lt.Lookahead()._cost(model),
    }[objective]
    points = region_points(model.problem, 6, seed=11, reach=1.8).reshape(2, 3, 3)
    expected = central_differences(lambda z: function(z)[0].sum(), points, step=1e-4)
    np.testing.assert_allclose(function(points)[1](), expected, atol=1e-4 * np.abs(expected).max())


def test_the_acquisition_works_in_plain_botorch_and_our_target_is_as_good():
    model = trained(count=15, reach=0.7).model
    acquisition, region = lt.MutualInformation(model), model.problem.region
    dense = acquisition(torch.tensor(region_points(model.problem, 3000)).unsqueeze(1)).max()
    torch.manual_seed(0)
    bounds = torch.tensor(np.array([region.low, region.high]))
    _, plain = optimize_acqf(acquisition, bounds, q=1, num_restarts=8, raw_samples=256)
    target, ours = best_point(acquisition, region, 4, np.random.default_rng(0))
    assert plain >= dense and ours >= 0.95 * plain
    assert acquisition(torch.tensor(target)[None]).item() == pytest.approx(ours)


def test_the_callers_warnings_and_filters_outlast_a_search_in_another_thread():
    model, climbing, warned = trained(count=15).model, threading.Event(), threading.Event()

    class Gated(lt.MutualInformation):
        def forward(self, X):
            if X.requires_grad:
                climbing.set()
                assert warned.wait(60)
            return super().forward(X)

    with warnings.catch_warnings(record=True, action="always") as seen:
        before = list(warnings.filters)
        with ThreadPoolExecutor(1) as pool:
            search = Gated(model), model.problem.region, 4, np.random.default_rng(0)
            job = pool.submit(best_point, *search)
            assert climbing.wait(60)
            during = list(warnings.filters)
            warnings.warn("the caller's", stacklevel=1)
            warnings.filterwarnings("ignore", "set meanwhile")
            wanted = list(warnings.filters)
            warned.set()
            job.result()
        assert during == before and warnings.filters == wanted
    assert [str(warning.message) for warning in seen] == ["the caller's"]


def test_a_users_own_optimize_acqf_still_notices_a_failed_optimiser():
    acquisition = lt.MutualInformation(trained(count=15).model)
    region = acquisition.model.problem.region
    best_point(acquisition, region, 4, np.random.default_rng(0))

    def failing(starts, function, **_):
        warnings.warn("no progress", OptimizationWarning, stacklevel=1)
        return starts, function(starts)

    bounds = torch.tensor(np.array([region.low, region.high]))
    given = {"batch_initial_conditions": bounds[:1, None], "gen_candidates": failing}
    with pytest.warns(RuntimeWarning, match="Optimization failed"):
        optimize_acqf(acquisition, bounds, q=1, num_restarts=1, **given)


@pytest.mark.parametrize("kernel", ["se", "matern52"])
@pytest.mark.parametrize("seed", range(4))
def test_theorem_1_bounds_the_information_lost(kernel, seed):
    rng = np.random.default_rng(seed)
    # Much noise and few points make the bound tight enough to say something.
    sizes = {"count": int(rng.integers(3, 12)), "reference_points": int(rng.integers(1, 6))}
    model = trained("toy", kernel=kernel, noise_std=rng.uniform(0.3, 3), **sizes).model
    acquisition, region = lt.MutualInformation(model), model.problem.region
    target, best = best_point(acquisition, region, 4, rng)
    offsets = rng.normal(size=(200, 2)) * np.logspace(-5, 0.5, 200)[:, None]
    visited = np.clip(target + offsets, region.low, region.high)
    lost = best - acquisition(torch.tensor(visited).unsqueeze(1)).numpy()
    bounds = np.array([information_loss_bound(model, target, point) for point in visited])
    assert (lost <= bounds + 1e-12).all()
    assert lost.max() > 0 and bounds[0] < 0.01 * bounds.max()


def test_plans_record_the_diagnostic_where_the_kernel_qualifies():
    bounded = lt.run("toy", steps=20, kernel="se").explorer.plans[1:]
    assert len(bounded) >= 3
    assert all(p.obtained >= 0 and p.information - p.obtained <= p.bound for p in bounded)
    unbounded = lt.run("toy", steps=8, kernel="se_linear").explorer.plans[1]
    assert unbounded.bound is None and unbounded.obtained > 0 and len(unbounded.target) == 2


def test_reference_points_by_grid_or_ones_own():
    problem = lt.Problem(lt.Box([0, 5, -1], [1, 5, 1]), lt.Box([-1], [1]))
    grid = lt.Explorer(problem, reference="grid", reference_points=10).model.reference
    assert grid.tolist() == [[a, 5, b] for a in (0, 0.5, 1) for b in (-1, 0, 1)]
    assert lt.Explorer(problem, reference=grid[:2]).model.reference.tolist() == grid[:2].tolist()
