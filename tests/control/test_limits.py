import copy
import dataclasses
import warnings

import numpy as np
import pytest
import torch
from bands import coverage, true_runs
from faulty import ChangingTank
from helpers import drive, trained
from own_parts import Swing, with_prior

import local_torch as lt

SLOW = lt.Box([-np.inf, -6], [np.inf, 6])
LIMITED = dataclasses.replace(lt.system("pendulum").problem, limits=SLOW)


def monte_carlo(model, states, inputs, rng):
    """Draws the model's error afresh at each step, which is right for a single one."""
    for u in inputs:
        points = np.c_[states, np.tile(u, (len(states), 1))]
        variance = model.posterior.for_bands.variance(points) + model.posterior.for_bands.noise
        states = model.step(points) + np.sqrt(variance) * rng.standard_normal(states.shape)
    return states.mean(0), np.atleast_2d(np.cov(states.T))


def with_repeating_errors(model, start, inputs, rng, count=20_000):
    """Draws the errors at all the visited points together, from the BoTorch posterior."""
    path = np.r_[[start], model.rollout(start, inputs)[0][:-1]]
    posterior = model.to_botorch().posterior(torch.tensor(np.c_[path, inputs]))
    with torch.random.fork_rng():
        torch.manual_seed(0)
        errors = (posterior.rsample(torch.Size([count])) - posterior.mean).detach().numpy()
    errors += np.sqrt(model.posterior.for_bands.noise) * rng.standard_normal(errors.shape)
    states = np.tile(start, (count, 1))
    for u, error in zip(inputs, errors.swapaxes(0, 1), strict=True):
        states = model.step(np.c_[states, np.tile(u, (count, 1))]) + error
    return states.mean(0), np.cov(states.T)


def assert_close(predicted, sampled, tolerance):
    std = np.sqrt(sampled[1].diagonal())
    assert np.abs((predicted[0] - sampled[0]) / std).max() < tolerance
    assert np.abs((predicted[1] - sampled[1]) / np.outer(std, std)).max() < tolerance


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"kernel": "se_linear"},
        {"kernel": "se"},
        {"max_points": 12},
        {"problem": with_prior(Swing()), "learn_prior": True, "count": 8},
    ],
)
def test_multi_step_prediction_matches_monte_carlo(settings):
    model, inputs = trained(**{"count": 20} | settings).model, np.linspace(-2, 2, 8)[:, None]
    means, covariances = model.rollout([2.8, 1.0], inputs)
    predicted, rng = (means[-1].numpy(), covariances[-1].numpy()), np.random.default_rng(0)
    assert_close(predicted, with_repeating_errors(model, [2.8, 1.0], inputs, rng), 0.05)
    with pytest.raises(AssertionError):
        assert_close(predicted, monte_carlo(model, np.tile([2.8, 1], (5000, 1)), inputs, rng), 0.1)


def test_a_band_widens_where_trajectories_part_ways():
    """From the top of a double well, the linearised band grows and then collapses in one well."""
    problem = lt.Problem(
        lt.Box([-2, -1], [2, 1]), lt.Box([-1], [1]), prior=lambda x, u: (3 * x).tanh() + 0 * u
    )
    explorer, rng = lt.Explorer(problem, noise_std=0.02), np.random.default_rng(0)
    x, u = rng.uniform(-1.5, 1.5, (2, 40, 1))
    explorer.tell_many(x, u, np.tanh(3 * x) + 0.02 * rng.standard_normal(x.shape))
    means, covariances = explorer.model.rollout([0.003], np.zeros((15, 1)))
    states = np.full(5000, 0.003)
    for _ in range(15):
        states = np.tanh(3 * states) + 0.02 * rng.standard_normal(states.shape)
    spread = np.mean((states - means[-1].item()) ** 2)
    assert covariances[-1].item() == pytest.approx(spread, rel=0.25) and spread > 1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pendulum", "vanderpol"])
def test_the_bands_of_a_young_model_cover(name):
    plant = lt.system(name)
    assert coverage(trained(name, 60).model, *true_runs(plant, 0)) > 0.88


@pytest.mark.parametrize(
    ("strategy", "settings"),
    [("local", {}), ("lookahead", {})],
)
def test_plans_keep_a_limit_that_would_otherwise_be_broken(strategy, settings):
    tight = dataclasses.replace(LIMITED, limits=lt.Box([-np.inf, -3], [np.inf, 3]))
    with warnings.catch_warnings(action="ignore", category=lt.RiskWarning):
        limited = lt.run("pendulum", strategy, steps=60, problem=tight, **settings)
    free = lt.run("pendulum", strategy, steps=60)
    assert np.abs(free.explorer.transitions[2][:, 1]).max() > 4
    assert limited.steps_outside_limits == 0
    assert limited.rmse < limited.scores[0].rmse / 3  # and not by standing still


def test_the_reported_risk_is_the_chance_of_being_outside():
    explorer = trained(problem=LIMITED, horizon=1)
    with pytest.warns(lt.RiskWarning, match="least risky"):
        u = explorer.ask([np.pi, 6.45])
    mean, std = explorer.model.predict([np.pi, 6.45], u)
    spread = np.hypot(std[1].item(), explorer.model.noise_std[1])
    speeds = np.random.default_rng(0).normal(mean[1].item(), spread, 100_000)
    assert u[0] == pytest.approx(-10) and not explorer.plans[-1].safe
    assert explorer.plans[-1].risk == pytest.approx((speeds > 6).mean(), abs=0.01)


def test_warm_up_is_gentle_under_limits():
    plant = lt.system("pendulum")
    _, free = drive(lt.Explorer(plant.problem), plant, plant.start(0), 5)
    _, gentle = drive(lt.Explorer(LIMITED), plant, plant.start(0), 5)
    assert 0 < np.abs(gentle).max() <= 0.3 * np.abs(free).max()


@pytest.mark.parametrize(("limits", "gap"), [(None, 7), (lt.Box([-1e3], [1e3]), 5)])
def test_local_plans_more_often_under_limits(limits, gap):
    problem = dataclasses.replace(lt.system("toy").problem, limits=limits)
    with warnings.catch_warnings(action="ignore", category=lt.RiskWarning):
        plans = lt.run("toy", steps=14, problem=problem, replan_threshold=None).explorer.plans
    assert [plan.step for plan in plans] == [0, 5, 5 + gap]


@pytest.mark.slow
def test_a_young_model_does_not_keep_the_one_input_that_it_knows():
    """The middle of the inputs takes this tank to its limit."""
    for seed in range(6):
        with warnings.catch_warnings(action="ignore"):
            result = lt.run(ChangingTank(), "lookahead", seed=seed, steps=60, score_every=60)
        assert result.rmse < 0.003 and not result.steps_outside_limits


@pytest.mark.filterwarnings("ignore::local_torch.RiskWarning", "ignore::local_torch.DataWarning")
def test_a_plan_ends_once_its_rest_would_cross_a_limit_although_no_tube_is_watched():
    plant = ChangingTank()
    explorer = lt.Explorer(plant.problem, "lookahead", inputs_per_plan=4, replan_threshold=None)
    x = drive(explorer, plant, plant.start(0), 30)[0]
    for _ in range(30):  # until the plan goes on filling, with the level told too high
        u = explorer.ask(x)
        pushed, is_new = copy.deepcopy(explorer), len(explorer.sources) == explorer.plans[-1].step
        explorer.tell(x, u, following := plant.step(u))
        if is_new and following > 0.7 and explorer.ask(following) > 0.9:
            break
        x = following
    pushed.tell(x, u, [0.94])
    assert pushed.ask([0.94]) < 0.9 and pushed.plans[-1].reason == "surprise"
