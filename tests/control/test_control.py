import dataclasses

import numpy as np
import pytest
import torch
from helpers import drive, trained
from own_parts import product
from scipy.optimize import lsq_linear

import local_torch as lt
from local_torch.control.mpc import Randomness
from local_torch.control.prediction import Predictor
from local_torch.control.rollout import Rollout
from local_torch.control.target_cost import curvature_weights, lengthscale_weights, target_cost
from local_torch.problem.regressors import wrap
from local_torch.settings import Settings


@pytest.mark.parametrize(
    ("name", "kernel"),
    [("cartpole", "se_linear"), ("surface", "matern52"), ("pendulum", product)],
)
def test_the_fast_rollout_equals_autograd_through_predict(name, kernel):
    model = trained(name, kernel=kernel).model
    problem, rng = model.problem, np.random.default_rng(0)
    start = problem.region.centre[: problem.output_dim] + 0.1
    inputs = torch.tensor(rng.uniform(-1, 1, (3, 5, problem.input_dim)), requires_grad=True)
    rows, x = [], torch.tensor(start).expand(3, -1)
    for u in [*inputs.unbind(1), inputs[:, -1]]:
        rows.append(torch.cat([x, u], dim=-1))
        x = model.predict(x, u)[0]
    plain, fast = torch.stack(rows, dim=1), Rollout(model.dynamics, start)(inputs)[0]
    torch.testing.assert_close(fast, plain)
    weights = torch.tensor(rng.normal(size=plain.shape))
    gradients = [torch.autograd.grad((t * weights).sum(), inputs) for t in (fast, plain)]
    torch.testing.assert_close(*gradients, rtol=1e-6, atol=1e-7)


def test_costs_inside_the_rollout_equal_those_applied_to_its_trajectory():
    dynamics, rng = trained().model.dynamics, np.random.default_rng(0)
    cost = target_cost(dynamics, np.array([2.0, 1, 0]), np.eye(3), "closest")
    plans = torch.tensor(rng.uniform(-1, 1, (3, 5, 1)), requires_grad=True)
    start, weights = np.array([2.5, 4.9]), torch.tensor(rng.normal(size=3))
    rollout = Rollout(dynamics, start, offset=0.5, span=np.array([9.0]))
    trajectory, inside = rollout(plans, [lambda points: cost.function(points[:, :-1])])
    plain = Rollout(dynamics, start)(0.5 + 9 * plans)[0]
    both = [inside + trajectory.sum((1, 2)), cost(plain[:, :-1]) + plain.sum((1, 2))]
    torch.testing.assert_close(*both)
    torch.testing.assert_close(*(torch.autograd.grad(each @ weights, plans) for each in both))


def test_the_mpc_solves_a_bounded_linear_quadratic_problem():
    problem = lt.Problem(lt.Box([-5, -1], [5, 1]), lt.Box([-1], [1]), prior=lambda x, u: x + u)
    model = lt.Explorer(problem).model
    situation = lt.Situation(
        Settings(), model, Predictor(model.dynamics, np.zeros(1)), 6, Randomness(0)
    )
    solution = situation.solve(
        target_cost(model.dynamics, np.array([2.5, 0]), np.diag([1.0, 0.25]), "sum")
    )
    stacked = np.r_[np.tril(np.ones((6, 6)), -1), 0.5 * np.eye(6)]
    exact = lsq_linear(stacked, np.r_[np.full(6, 2.5), np.zeros(6)], bounds=(-1, 1)).x
    np.testing.assert_allclose(solution.inputs[:, 0], exact, atol=2e-3)


@pytest.mark.parametrize("tracking", ["sum", "closest"])
def test_the_tracking_costs_gradient(tracking):
    cost = target_cost(trained().model, np.array([2.0, 1, 0]), np.eye(3) + 0.3, tracking)
    points = torch.tensor(np.random.default_rng(0).normal(0, 3, (2, 4, 3)), requires_grad=True)
    assert torch.autograd.gradcheck(cost, points)


def test_the_target_cost_counts_what_outputs_outside_the_region_lose():
    dynamics, target = trained("toy", reach=2).model.dynamics, np.zeros(2)
    plain = dataclasses.replace(dynamics, posterior=dynamics.posterior.undiscounted())
    points = torch.tensor([[[1.0, 0.5]], [[1.0, 4.0]], [[9.0, 0.5]]], dtype=torch.float64)
    added = np.subtract(
        *(target_cost(d, target, np.eye(2), "closest")(points).numpy() for d in (dynamics, plain))
    )
    noise = dynamics.posterior.noise_at(points[[0, 2], 0].numpy())[0]
    np.testing.assert_allclose(added, [0, 0, np.log(noise[1] / noise[0]) / 2], atol=1e-12)
    assert added[2] > 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:outlier")
@pytest.mark.parametrize("saturation", [1.3, np.inf])
def test_local_keeps_its_inputs_near_the_region_only_if_larger_ones_saturate(saturation):
    problem = lt.Problem(lt.Box([-1, -1], [1, 1]), lt.Box([-3], [3]))
    inputs = np.zeros((5, 90))  # one run in five tries a plan of large inputs again
    for seed, applied in enumerate(inputs):
        explorer, x = lt.Explorer(problem, "local", seed=seed), np.zeros(1)
        for step in range(90):
            u = explorer.ask(x)
            explorer.tell(x, u, x := 0.95 * x + 0.1 * np.clip(u, -saturation, saturation))
            applied[step] = u[0]
    is_large = np.abs(inputs[:, 40:]) > 1.5
    assert is_large.mean() < 0.15 if saturation < 3 else is_large.mean() > 0.3


def joint_angles(start, stop, lags=1):
    """Those that `local` visits on a joint that is read within one turn."""
    problem = lt.Problem(
        lt.Box([-2.2, -0.3], [2.2, 0.3]), lt.Box([-0.4], [0.4]), angles=[0], lags=lags
    )
    explorer, angles, rng = lt.Explorer(problem, "local"), [start], np.random.default_rng(0)
    for _ in range(70):
        u = explorer.ask(x := [wrap(angles[-1])])
        moved = angles[-1] + u[0] - 0.03 * np.sin(angles[-1]) + 0.002 * rng.normal()
        angles.append(np.clip(moved, -stop, stop))
        explorer.tell(x, u, [wrap(angles[-1])])
    return np.array(angles)


@pytest.mark.parametrize("lags", [1, 2])
def test_local_takes_no_short_cut_round_a_joint_that_may_have_a_stop(lags):
    angles = joint_angles(start=0.0, stop=3.0, lags=lags)
    assert angles.min() < -1.9 and angles.max() > 1.9 and np.abs(angles).max() < 3.0


def test_local_takes_the_short_way_round_a_joint_that_began_on_the_far_side():
    turns = np.round(joint_angles(start=3.0, stop=np.inf)[10:] / (2 * np.pi))
    assert np.ptp(turns) > 0


def test_the_cost_of_a_limited_angle_counts_the_way_through_the_region():
    problem = lt.Problem(lt.Box([1, -1], [5, 1]), lt.Box([-1], [1]), angles=[0])
    dynamics, target = lt.Explorer(problem).model.dynamics, np.array([1.2, 0])
    free, limited = (
        target_cost(dynamics, target, np.diag([1.0, 0]), "sum", limited_angles=angles)
        for angles in ([], [0])
    )
    path = np.linspace(4.8, 1.2 + 2 * np.pi, 9)  # to the target, round the far side
    points = torch.tensor(np.array([np.c_[p, 0 * p] for p in (path, wrap(path))]))
    floor = (0.1 * 2) ** 2
    np.testing.assert_allclose(limited(points).exp(), np.sum((path - 1.2) ** 2 + floor))
    np.testing.assert_allclose(free(points).exp(), np.sum((path - path[-1]) ** 2 + floor))
    assert torch.autograd.gradcheck(limited, points.requires_grad_())


def test_lengthscale_weights_are_the_papers_q():
    model = trained("surface", kernel="se").model
    expected = sum(
        scale
        * kernel.outputscale.sqrt().item()
        / (kernel.base_kernel.lengthscale.detach().numpy()[0] * model.problem.region.half_width)
        ** 2
        for kernel, scale in zip(
            [gp.covar_module for gp in model.gps], model.target_scale, strict=True
        )
    )
    np.testing.assert_allclose(
        lengthscale_weights(model.dynamics, np.zeros(4)), np.diag(expected), rtol=1e-3
    )


def test_curvature_weights_are_the_projected_hessian():
    problem = lt.Problem(lt.Box([-1, -1], [1, 1]), lt.Box([-1], [1]))
    saddle = torch.tensor([[1.0, 2.0], [2.0, 1.0]], dtype=torch.float64)  # eigenvalues 3 and -1
    weights = curvature_weights(
        lambda z: -(z @ saddle * z).sum((1, 2)), lt.Explorer(problem).model, np.zeros(2)
    )
    np.testing.assert_allclose(weights, np.full((2, 2), 1.5), atol=1e-9)


@pytest.mark.parametrize("weights", ["region", "lengthscales", "curvature", [1, 0.01]])
def test_every_choice_of_q_learns_the_region(weights):
    assert lt.run("toy", steps=80, weights=weights).rmse < 0.15  # the prior alone: 1.67


@pytest.mark.parametrize("strategy", ["local", "lookahead", "entropy", "random", "aprbs"])
def test_no_strategy_exceeds_the_input_limits_or_their_rate(strategy):
    plant = lt.system("surface")
    problem = dataclasses.replace(plant.problem, max_input_change=[0.3, 2.0])
    explorer = lt.Explorer(problem, strategy)
    with explorer:
        _, inputs = drive(explorer, plant, plant.start(0), 25)
    changes = np.abs(np.diff(inputs, axis=0)).max(0)
    assert (changes <= [0.3, 2.0]).all() and (changes > [0.25, 1.0]).all()
    assert np.abs(inputs).max() <= 5


def test_the_rate_counts_from_the_input_really_applied():
    problem = dataclasses.replace(lt.system("toy").problem, max_input_change=0.5)
    explorer = lt.Explorer(problem, "random")
    applied = -4 * np.sign(explorer.ask([0.0]))
    explorer.tell([0.0], applied, [0.1])
    assert abs(explorer.ask([0.1]) - applied) <= 0.5


def test_aprbs_holds_its_levels():
    plant = lt.system("pendulum")
    _, inputs = drive(lt.Explorer(plant.problem, lt.Aprbs(3, 5)), plant, plant.start(0), 150)
    assert set(np.diff(np.flatnonzero(np.diff(inputs[:, 0])))) == {3, 4, 5}
