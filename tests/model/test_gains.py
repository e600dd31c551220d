"""Step responses, and the gains that a verdict states."""

import numpy as np
import pytest
import torch
import unknown_order
from helpers import trained
from intermittent import logged
from processes import Integrator, Lag, Room

import local_torch as lt
from local_torch.diagnostics.steady_state import responses_at
from local_torch.diagnostics.verdict import Verdict


def taught(plant, rows=150):
    readings, inputs = logged(plant, rows, seed=0)
    explorer = lt.Explorer(plant.problem)
    explorer.tell_many(readings[:-1], inputs, readings[1:])
    return explorer


def test_the_first_step_has_the_deviation_of_gpytorchs_slope():
    model, point, reach = trained(count=25).model, np.array([3.0, 0.5, 1.0]), 1e-2
    mean, std = model.step_response(point[:2], point[2:], 3)
    a, b = model.linearize(point[:2], point[2:])
    torch.testing.assert_close(mean, torch.stack([b, a @ b + b, a @ a @ b + a @ b + b]))
    sides = torch.tensor(model.posterior.features(point + np.outer([1, -1], [0, 0, reach])))
    for output, gp in enumerate(model.gps):
        difference = torch.tensor([1.0, -1.0], dtype=torch.float64) / (2 * reach)
        variance = difference @ gp(sides).covariance_matrix @ difference
        expected = variance.sqrt().item() * model.target_scale[output]
        assert std[0, output, 0] == pytest.approx(expected, rel=0.12)


def test_the_verdict_and_the_page_give_the_gain_and_the_time_constant(tmp_path, command):
    explorer = taught(Lag())
    mean, std = (part[:, 0, 0].numpy() for part in explorer.model.step_response([0.5], [0.5], 40))
    assert (np.abs(mean - (1 - 0.9 ** np.arange(1, 41))) < 3 * std).all() and std.max() < 0.03
    verdict = Verdict.of(explorer.model.learnt)
    [row], (_, low, high) = verdict.gains()[1], verdict.steady_state.response.time_constant
    assert 0.9 < row["from"] < 1 < row["to"] < 1.1 and 8 < low < -1 / np.log(0.9) < high < 11
    assert "steady state gain" in explorer.model.summary()
    explorer.record_to("rig")
    command("report", "rig")
    page = (tmp_path / "rig" / "report" / "index.html").read_text()
    assert "Step responses" in page and "slowest time constant" in page


def test_an_integrator_and_an_unstable_plant_get_no_gain():
    for explorer, words in [(taught(Integrator()), "integrator"), (trained(), "unstable")]:
        sentence, rows = Verdict.of(explorer.model.learnt).gains()
        assert words in sentence and rows == []


@pytest.mark.filterwarnings("ignore::local_torch.DataWarning")
@pytest.mark.parametrize(("setpoint", "cause"), [(22, "creeps"), (20, "changed too slowly")])
def test_a_day_is_too_short_to_know_a_rooms_gain(setpoint, cause):
    plant, rng = Room(), np.random.default_rng(2)
    readings, inputs = [plant.start(0)], []
    for _ in range(288):
        heater = readings[-1][0] + rng.normal(0, 3) < setpoint
        inputs.append([heater, plant.disturbance()])
        readings.append(plant.step(np.array(inputs[-1], float)))
    explorer = lt.Explorer(plant.problem)
    explorer.tell_many(readings[:-1], inputs, readings[1:])
    text = explorer.model.summary()
    assert cause in text and "No fault" not in text and "steady state gain" not in text


@pytest.mark.parametrize("last_gain", [1.0, -1.0])
def test_a_gain_matrix_that_may_be_singular_is_named(last_gain):
    rng, gains = np.random.default_rng(0), np.array([[1, 1], [1, last_gain]])
    u, y = rng.uniform(-1, 1, (120, 2)), np.zeros((121, 2))
    for step, now in enumerate(u):
        y[step + 1] = y[step] + [0.2, 0.7] * (gains @ now - y[step]) + rng.normal(0, 0.01, 2)
    problem = lt.Problem(lt.Box([-1] * 4, [1] * 4), lt.Box([-1] * 2, [1] * 2), lags=1, delay=0)
    explorer = lt.Explorer(problem)
    explorer.tell_many(y[:-1], u, y[1:])
    assert ("may be singular" in explorer.model.summary()) == (last_gain == 1)


@pytest.mark.parametrize(("x", "steps"), [([0.0], 5), ([0.0, 0.0], 0), ([0.0, np.nan], 5)])
def test_bad_arguments_are_refused(x, steps):
    with pytest.raises(lt.LocalTorchError):
        lt.Explorer(lt.system("pendulum").problem).model.step_response(x, [0], steps)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1002, 1004])
def test_two_lags_that_the_model_merges_leave_gains_and_time_constants_right(seed):
    model = unknown_order.explored("Wood-Berry", False, seed)[0].model
    gains = np.array([12.8, -18.9, 6.6, -19.4])
    _, low, high = responses_at(model.learnt, [np.zeros(model.problem.regressors.width)])[0].gains
    assert (low.ravel() < gains).all() and (gains < high.ravel()).all()
    found = [one for row in model.process_model([0, 0], [0, 0]) for one in row]
    for one, true in zip(found, gains, strict=True):
        low, high = one.intervals["gain"]
        assert low < true < high
    assert [one.gain for one in found] == pytest.approx(gains, rel=0.1)
    for one, lag in zip(found, [8.35, 10.5, 5.45, 7.2], strict=True):
        low, high = one.intervals["time_constants"][0]
        assert 0.9 * lag < low < lag < high < 1.1 * lag
