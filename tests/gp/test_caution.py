import dataclasses

import numpy as np
import pytest
import torch
from bands import coverage, true_runs
from helpers import drive, region_points, samples, split, trained

import local_torch as lt
from local_torch.gp import hyperparameters
from local_torch.gp.evaluation import exact_solves
from local_torch.learning.learner import Learner

# Of the raw parameters of `rq_linear` on four features: discount, noise, linear variances, signal
# variance, lengthscales, shape and constant.
TOWARDS_CAUTION = np.array([0, 1, 1, 1, 1, 1, 1, -0.5, -0.5, -0.5, -0.5, 0, 1])


def fisher_deviations(gp):
    """From the Hessian of the divergence between GPyTorch's marginals, which is the information."""
    raw, moved = hyperparameters.read(gp), np.diag(TOWARDS_CAUTION)[TOWARDS_CAUTION != 0] * 1e-2

    def marginal(step):
        hyperparameters.write(gp, raw + step)
        kernel = gp.covar_module(*gp.train_inputs).to_dense()
        noise = gp.likelihood.noise + gp.likelihood.discount * gp.likelihood.outside
        return torch.distributions.MultivariateNormal(0 * noise, kernel + noise.diag())

    def both_ways(step):
        return sum(torch.distributions.kl_divergence(centre, marginal(s)) for s in (step, -step))

    centre = marginal(0)
    information = [[(both_ways(a + b) - both_ways(a - b)) / 4e-4 for a in moved] for b in moved]
    return np.sqrt(np.linalg.inv(np.array(information) + np.eye(len(moved)) / 2.5**2).diagonal())


@torch.no_grad()
@exact_solves()
def test_the_bands_are_gpytorchs_with_each_hyperparameter_one_deviation_worse():
    model = trained(count=25).model
    points = region_points(model.problem, 10, seed=3)
    gp, features = model.gps[1], torch.tensor(model.posterior.features(points))
    raw = hyperparameters.read(gp)
    raw[TOWARDS_CAUTION != 0] += TOWARDS_CAUTION[TOWARDS_CAUTION != 0] * fisher_deviations(gp)
    hyperparameters.write(gp, raw)
    expected = gp.eval()(features).stddev * model.target_scale[1]
    np.testing.assert_allclose(
        model.predict(*split(model.problem, points))[1][:, 1], expected, 0.01
    )
    np.testing.assert_allclose(model.dynamics.band_std(points)[:, 1], expected, 0.01)


def widening(model):
    points = region_points(model.problem, 50, seed=3)
    std = model.predict(*split(model.problem, points))[1].numpy()
    return np.median(std / np.sqrt(model.dynamics.variance(points)))


def test_caution_fades_as_the_data_grow_and_is_off_without_robust():
    young, old = (widening(trained(count=count).model) for count in (15, 200))
    assert 1 < old < young / 2
    assert widening(trained(count=15, robust=False).model) == pytest.approx(1)


def test_a_noise_that_is_given_is_not_doubted():
    model = trained(count=15, noise_std=0.01).model
    np.testing.assert_allclose(model.posterior.cautious.noise, 0.01**2)


@pytest.mark.parametrize("settings", [{}, {"max_points": 20}])
def test_transitions_between_fits_narrow_the_bands(settings):
    explorer = trained(**settings)
    x, u, x_next = (part[0] for part in samples(lt.system("pendulum"), 1, seed=9))
    before = explorer.model.predict(x, u)[1]
    explorer.tell(x, u, x_next)
    assert explorer.model.fit.count == 40 and (explorer.model.predict(x, u)[1] < before).all()


@pytest.mark.slow
def test_the_bands_hold_the_truth_after_twenty_steps_where_the_trained_gps_miss_it():
    shares = []
    for seed in range(4):
        plant = lt.system("masses")
        explorer = lt.Explorer(plant.problem, "lookahead", seed)
        drive(explorer, plant, plant.start(seed), 20)
        learnt, runs = explorer.model.learnt, [part[:30] for part in true_runs(plant, seed)]
        trusting = Learner(learnt.problem, dataclasses.replace(explorer.settings, robust=False))
        plain = type(learnt)(trusting, learnt.fit, learnt.data)
        shares.append([coverage(model, *runs) for model in (explorer.model, lt.Model(plain))])
    cautious, trained_alone = np.min(shares, axis=0)
    assert cautious >= 0.85 > trained_alone
