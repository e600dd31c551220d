"""Every view of the model halts at an end stop that was found."""

import casadi
import numpy as np
import pytest
import torch

import local_torch as lt
from local_torch.diagnostics.free_run import FreeRun
from local_torch.estimation.kalman import start
from local_torch.export.program import export_torch
from local_torch.export.symbolic import export_casadi

pytestmark = pytest.mark.filterwarnings("ignore::local_torch.DataWarning")

LOW, HIGH = -0.7, 0.9
# Against the upper stop, off it, against the lower one, and off that.
PLAN = np.repeat([1.0, -0.2, -1.0, 0.3], 8)[:, None]


def levels(inputs, start=0.0, low=LOW, high=HIGH):
    visited = [start]
    for u in np.ravel(inputs):
        visited.append(np.clip(0.8 * visited[-1] + 0.3 * u, low, high))
    return np.array(visited)


def learnt(lags=1, **settings):
    inputs = np.random.default_rng(0).uniform(-0.5, 0.5, 90)
    inputs[40:50], inputs[60:72] = 1, -1
    problem = lt.Problem(lt.Box([-1, -1], [1, 1]), lt.Box([-1], [1]), lags=lags, delay=0)
    explorer, y = lt.Explorer(problem, **settings), levels(inputs)
    explorer.tell_many(y[:-1], inputs, y[1:])
    return explorer.model


@pytest.fixture(scope="module")
def model():
    return learnt()


@pytest.fixture
def points():
    return torch.tensor([[0.85], [-0.6], [0.2]]).double(), torch.tensor([[1], [-1], [0.5]]).double()


def test_a_prediction_halts_and_has_no_slope_there(model, points):
    x, u = points
    for mean in [model.predict(x, u)[0], model.to_botorch().posterior(torch.cat([x, u], 1)).mean]:
        assert mean[:2, 0].tolist() == [HIGH, LOW] and mean[2] == pytest.approx(0.31, abs=1e-3)
    for state in [x, x.clone().requires_grad_()]:
        slopes = torch.cat(model.linearize(state, u), -1).detach()[:, 0]
        np.testing.assert_allclose(slopes, [[0, 0], [0, 0], [0.8, 0.3]], atol=1e-3)
    assert not model.to_control(x[0], u[0], 1).B.any()
    assert not model.step_response(x[0], u[0], 3)[0].any()


@pytest.mark.slow
def test_so_do_the_exports(model, points, tmp_path):
    export_torch(model, tmp_path / "model.pt2")
    export_casadi(model, tmp_path / "model.casadi")
    function = casadi.Function.load(str(tmp_path / "model.casadi"))
    for exported in [
        torch.export.load(tmp_path / "model.pt2").module()(*points),
        [part.T for part in function(*(part.numpy().T for part in points))],
    ]:
        np.testing.assert_allclose(np.array(exported), np.array(model.predict(*points)), atol=1e-5)


@pytest.mark.parametrize(
    ("settings", "is_tracked"),
    [
        ({}, False),
        ({}, True),
        ({"lags": 2}, False),
    ],
)
def test_a_rollout_halts_and_its_band_also_holds_if_only_the_sensor_did(settings, is_tracked):
    model = learnt(**settings)
    start = torch.zeros(model.problem.regressors.size, dtype=torch.float64)
    means, covariances = model.rollout(start.requires_grad_(is_tracked), PLAN)
    mean, std = means.detach().numpy()[:, 0], covariances.detach().numpy()[:, 0, 0] ** 0.5
    np.testing.assert_allclose(mean, levels(PLAN)[1:], atol=0.01)
    assert (np.abs(mean - levels(PLAN, low=-np.inf, high=np.inf)[1:]) < 2 * std).all()
    assert std[:3].max() < 0.01


def test_a_free_run_halts(model):
    y = levels(PLAN)[:, None]
    run = FreeRun(model.dynamics, start(model.dynamics, y[0]), PLAN, y)
    np.testing.assert_allclose(run.predicted["model"], y, atol=1e-3)
    std = model.rollout([0.0], PLAN)[1][:, 0].sqrt()
    np.testing.assert_allclose(run.std[1:], std, atol=1e-3)
