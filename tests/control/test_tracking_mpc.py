"""The parts of the tracking MPC, each against an independent computation."""

import numpy as np
import pytest
import torch
from scipy.linalg import solve_discrete_are
from scipy.optimize import lsq_linear, minimize
from scipy.special import huber

import local_torch as lt
from local_torch.control.costs import Objective, Squares
from local_torch.control.feedback import cost_to_go
from local_torch.control.mpc import Randomness
from local_torch.control.ocp import ControlProblem
from local_torch.control.prediction import Predictor
from local_torch.control.stage_cost import StageCost
from local_torch.control.tracking.condensing import Linearisation
from local_torch.control.tracking.controller import TrackingStep
from local_torch.control.tracking.horizon import blocking_for, horizon_for
from local_torch.control.tracking.rti import RealTimeIteration
from local_torch.dynamics.operating_point import OperatingPoint
from local_torch.numerics.quadratic import solve_qp, solve_soft_qp
from local_torch.problem.functions import Function

pytestmark = pytest.mark.filterwarnings("ignore::local_torch.DataWarning")
A, B = np.array([[1.05, 0.1], [0.0, 0.9]]), np.array([[0.0], [0.5]])


def linear(x, u):
    return np.asarray(x) @ A.T + np.asarray(u) @ B.T


@pytest.fixture(scope="module")
def explorer():
    """With an angle, two lags, a delay and noisy sensors."""
    rig = lt.Rig("pendulum", sensor_noise=0.01, measured=[0], delay=1)
    return lt.run(rig, "aprbs", steps=40, score_every=40, robust=False).explorer


@pytest.fixture
def lagged(explorer):
    return explorer.model.dynamics, explorer.model.data.points[-1, :-1]


def tracking(explorer, state, previous, setpoint, steps):
    """The iteration of `Track` from this state, and the cost of any inputs by a rollout."""
    model = explorer.model
    predictor = Predictor(model.dynamics, state, None, previous)
    situation = lt.Situation(explorer.settings, model, predictor, steps, Randomness(0))
    cost = TrackingStep(situation, lt.Track(setpoint).for_problem(model.problem)).cost(steps)

    def by_rollout(inputs):
        return cost(model.dynamics.rolled_out(state, inputs[None])[0].swapaxes(0, 1)).item()

    return RealTimeIteration(situation.control_problem, cost), by_rollout


@pytest.mark.parametrize("move_weight", [0.1, 3.0])
def test_on_a_linear_plant_it_is_the_lqr_with_a_cost_on_moves(move_weight):
    problem = lt.Problem(lt.Box([-1] * 3, [1] * 3), lt.Box([-1], [1]), linear)
    track = lt.Track([0, 0], weights=[1, 0.25], move_weight=move_weight)
    explorer, x = lt.Explorer(problem, track, horizon=8), np.array([0.02, 0.01])
    points = np.random.default_rng(0).uniform(-1, 1, (20, 3))
    explorer.tell_many(points[:, :2], points[:, 2:], points @ np.c_[A, B].T)
    explorer.tell(x, [0.01], x := linear(x, [0.01]))
    a, b = np.block([[A, B], [0, 0, 1]]), np.r_[B, [[1]]]
    value = solve_discrete_are(a, b, np.diag([1, 0.25, 0]), move_weight)
    move = -np.linalg.solve(move_weight + b.T @ value @ b, b.T @ value @ a @ np.r_[x, 0.01])
    np.testing.assert_allclose(explorer.ask(x), 0.01 + move, rtol=3e-3)


def test_the_condensed_model_is_the_rollout_to_first_order(lagged):
    dynamics, state = lagged
    rng = np.random.default_rng(0)
    inputs, change = rng.uniform(-2, 2, (7, 1)), rng.normal(0, 1e-4, (7, 1))
    nodes = dynamics.mean_paths(state, inputs[None])[0, 1:, :1] + rng.normal(0, 1e-5, (7, 1))
    along = Linearisation.along(dynamics, state, inputs, nodes)
    found = along.condensed(np.c_[np.eye(7), inputs]) @ np.r_[change[:, 0], 1]
    exact = dynamics.mean_paths(state, (inputs + change)[None])[0, 1:, 0]
    np.testing.assert_allclose(found[along.layout.outputs], exact, rtol=0, atol=1e-8)


def test_the_orthogonal_variables_span_the_same_trajectories(lagged):
    dynamics, state = lagged
    rng = np.random.default_rng(0)
    along = Linearisation.along(dynamics, state, rng.normal(size=(7, 1)), np.full((7, 1), state[0]))
    inputs, chosen = rng.normal(size=(7, 5)), np.r_[rng.normal(size=4), 1]
    whole, knots = along.orthogonal(inputs)
    np.testing.assert_allclose(whole @ chosen, along.condensed(inputs) @ np.r_[knots @ chosen, 1])


def test_its_deviations_are_those_of_the_propagation(lagged):
    dynamics, state = lagged
    inputs, start = np.linspace(-2, 2, 8)[:, None], np.diag([1e-4, 2e-4, 0, 0])
    means, covariances = dynamics.propagate(state, inputs[None], start)
    along = Linearisation.along(dynamics, state, inputs, means[0, 1:, :1])
    np.testing.assert_allclose(
        along.deviations(6, start, np.eye(1))[:, 0] ** 2, covariances[0, 1:7, 0, 0]
    )


def test_the_move_cost_is_the_huber_loss(lagged):
    dynamics, state = lagged
    inputs, aims = np.array([[0.6], [6.0], [5.5], [-4.0]]), np.zeros((4, 3))
    aims[0, 2] = 0.5  # the input before the first
    moves = Squares(aims, np.array([0, 0, 0.1]), linear_beyond=3.0)
    path = dynamics.rolled_out(state, inputs[None])[0].swapaxes(0, 1)
    expected = 0.1 * 2 * huber(3.0, np.diff(np.r_[0.5, inputs[:, 0]])).sum()
    assert Objective(dynamics.problem.regressors, [moves])(path) == pytest.approx(expected)


def test_a_users_cost_has_the_slope_and_the_curvature_of_autograd():
    def function(x, u):
        return (x[..., 0] - 3 * u[..., 0]) ** 2 + torch.cosh(x[..., 0])

    problem = lt.Problem(lt.Box([-2, -1], [2, 1]), lt.Box([-1], [1]))
    row = np.array([0.01, 0.003, 0.5])  # the last is the move
    term = StageCost(Function(function, 1, "the cost"), problem.region.half_width, unit=5.0)
    (slope,), (curvature,) = term.quadratic(row[None])
    for found, order in [(slope, torch.func.grad), (curvature, torch.func.hessian)]:
        exact = order(lambda row: function(row[:1], row[1:2]) / 5)(torch.tensor(row))
        np.testing.assert_allclose(found, exact, rtol=2e-3)


def test_the_cost_to_go_solves_the_riccati_equation():
    np.testing.assert_allclose(
        cost_to_go(A, B, np.eye(2), 256), solve_discrete_are(A, B, np.eye(2), 1)
    )
    assert np.isfinite(cost_to_go(3 * A, 0 * B, np.eye(2), 1024)).all()


def test_the_corridor_keeps_the_limits_first_and_then_goes_halfway_to_them():
    problem = lt.Problem(lt.Box([-1, -1], [1, 1]), lt.Box([-1], [1]), limits=lt.Box([-2], [2]))
    predictor = Predictor(lt.Explorer(problem).model.dynamics, np.zeros(1))
    task = ControlProblem(predictor, 3, 0.95, seen=np.array([[2.0], [2.0]]))
    corridor = task.corridor(np.array([[0.5], [1.5], [9.0]]))
    np.testing.assert_allclose(corridor[..., 0], [[0.02, 0.02, 0], [1.48, 0.48, 0]])


@pytest.mark.parametrize("previous", [0.5, -9.0])  # the second takes a large move
def test_the_iteration_ends_at_the_optimum_of_the_cost(explorer, lagged, previous):
    state, box = lagged[1], explorer.problem.inputs
    iteration, by_rollout = tracking(explorer, state, np.array([previous]), state[0] + 0.2, 8)
    found = iteration.improved(np.zeros((1, 1)), state[None, :1], small_step=1e-6)
    assert found.cost == pytest.approx(by_rollout(found.inputs), rel=1e-5)
    bounds = [(box.low[0], box.high[0])] * 8
    exact = minimize(lambda u: by_rollout(u[:, None]), np.zeros(8), bounds=bounds, tol=1e-12)
    assert found.cost <= exact.fun * (1 + 1e-5)
    np.testing.assert_allclose(found.inputs[:, 0], exact.x, atol=0.02)


def test_the_switching_search_finds_what_enumeration_finds():
    def prior(x, u):
        return 0.8 * np.asarray(x) + 0.2 * np.asarray(u)

    problem = lt.Problem(
        lt.Box([0, 0], [1, 1]), lt.Box([0], [1]), prior, levels={0: [0, 1]}, min_hold={0: 2}
    )
    explorer, state, previous = lt.Explorer(problem), np.array([0.2]), np.zeros(1)
    iteration, by_rollout = tracking(explorer, state, previous, 0.6, 7)
    found = iteration.improved(np.zeros((7, 1)), np.full((7, 1), 0.2))
    every = np.indices([2] * 7).reshape(7, -1).T[..., None] * 1.0
    best = min(problem.actuators.admissible_plans(every, previous), key=by_rollout)
    np.testing.assert_allclose(found.inputs, best, atol=1e-12)
    assert 0 < best.sum() < 7


def test_the_target_is_the_nearest_steady_state_that_the_inputs_allow():
    problem = lt.Problem(
        lt.Box([0, 0], [4, 1]),
        lt.Box([0], [1]),
        lambda x, u: 0.9 * np.asarray(x) + 0.2 * np.asarray(u),
    )
    dynamics = lt.Explorer(problem).model.dynamics.plus(np.array([0.02]))
    inside, beyond = (
        OperatingPoint.near(dynamics, np.ones(2), np.ones(2, bool), np.array([y]), np.ones(1))
        for y in (1.4, 3)
    )
    np.testing.assert_allclose([inside.steady, beyond.steady], [[1.4, 0.6], [2.2, 1]], atol=0.01)
    by_disturbance, by_setpoint = inside.sensitivities()
    np.testing.assert_allclose(np.c_[by_disturbance, by_setpoint], [[0, 1], [-5, 0.5]], atol=0.01)


@pytest.mark.parametrize(
    ("pole", "delay", "horizon"),
    [(0.5, 0, 25), (0.92, 0, 36), (0.92, 3, 39), (1, 0, 60), (2, 0, 10)],
)
def test_the_horizon_follows_the_slowest_mode_and_the_dead_time(pole, delay, horizon):
    problem = lt.Problem(lt.Box([0, 0], [1, 1]), lt.Box([0], [1]), delay=delay)
    slopes = np.zeros((1, problem.regressors.width))
    slopes[0, problem.regressors.acting] = pole, 1
    assert horizon_for(problem, slopes)[0] == horizon


def test_blocking_frees_the_first_steps_and_keeps_inputs_between_their_knots():
    basis = blocking_for(60, 2, False)[0]
    assert basis.shape == (60, 15) and basis.min() == 0
    np.testing.assert_allclose(basis.sum(1), 1)
    np.testing.assert_array_equal(basis[:4, :4], np.eye(4))


def test_the_quadratic_programs():
    rng = np.random.default_rng(0)
    rows, ones = rng.normal(size=(9, 5)), np.full(4, 0.2)
    exact = lsq_linear(rows[:, :4], -rows[:, 4], (-ones, ones), tol=1e-12).x
    np.testing.assert_allclose(solve_qp(rows.T @ rows, -ones, ones), exact, atol=1e-6)
    # z**2, with |z| <= 1 and z >= 3, which costs half the square of what is missing
    parts = np.diag([1.0, 0]), np.array([-2.0, 3]), np.array([2, np.inf]), np.ones((1, 1))
    assert solve_qp(*parts) is None and solve_qp(np.full((2, 2), np.nan), *parts[1:]) is None
    np.testing.assert_allclose(solve_soft_qp(*parts, np.array([0.5])), [1], atol=1e-6)
