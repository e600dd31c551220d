"""The lags and the dead times are found while exploring."""

import warnings
from dataclasses import dataclass, replace

import casadi
import numpy as np
import pytest
import torch
from botorch.optim import optimize_acqf
from helpers import drive
from scipy.signal import lfilter

import local_torch as lt

pytestmark = pytest.mark.filterwarnings(
    "ignore::local_torch.RiskWarning", "ignore::local_torch.DataWarning"
)

POLES, GAIN = np.poly([0.85, 0.6]), 2.0
PUSH = GAIN * POLES.sum()
PROBLEM = lt.Problem(
    lt.Box([-1, -0.6], [1, 0.6]), lt.Box([-2], [2]), limits=lt.Box([-1.5], [1.5]), names=["y", "u"]
)


class Late(lt.Plant):
    """Two lags behind a dead time."""

    problem, steps, repeatable = PROBLEM, 70, True

    def __init__(self, dead_time=4, noise=0.004):
        self.numerator, self.noise = [0] * dead_time + [0.55 * PUSH, 0.45 * PUSH], noise

    def start(self, seed):
        self.inputs, self.rng = [], np.random.default_rng(seed)
        return np.zeros(1)

    def step(self, u):
        self.inputs.append(u[0])
        return self.outputs[-1:] + self.rng.normal(0, self.noise)

    @property
    def outputs(self):
        return lfilter(self.numerator, POLES, self.inputs)


def driven(*arguments):
    return drive(*arguments)[0]


@pytest.fixture(scope="module")
def explored(tmp_path_factory):
    folder, plant = tmp_path_factory.mktemp("late") / "run", Late()
    with warnings.catch_warnings(action="ignore"):
        return lt.run(plant, "lookahead", steps=100, folder=folder), plant, folder


@pytest.fixture
def model(explored):
    return explored[0].explorer.model


def test_they_are_found_within_the_limits(explored, model):
    assert (model.lags, model.delay.tolist()) == (2, [[4]])
    assert 0.8 < np.abs(explored[1].outputs).max() < 1.5
    assert explored[0].explorer.problem.lags == "auto" and not explored[0].explorer.findings


def test_the_verdict_and_the_report_say_so(explored, model, command):
    command("report", explored[2])
    for text in [model.summary(), (explored[2] / "report" / "index.html").read_text()]:
        assert "It has found 2 lags" in text and "The dead time from u is 4 steps to y" in text


def test_the_outputs_alone_stand_for_a_plant_at_rest(model):
    mean, std = model.predict([[0.5], [-0.5]], [[0.25], [-0.25]])
    assert mean.shape == std.shape == (2, 1)
    np.testing.assert_allclose(mean[:, 0], [0.5, -0.5], atol=0.003)
    a, b = model.linearize([0.5], [0.25])
    assert (b / (1 - a)).item() == pytest.approx(GAIN, rel=0.05)
    assert model.to_control([0.5], [0.25], dt=1).dcgain() == pytest.approx((b / (1 - a)).item())
    point = torch.tensor([[0.5, 0.25]], dtype=torch.float64)
    torch.testing.assert_close(model.to_botorch().posterior(point).mean[0], mean[0])
    bounds = torch.tensor([[-1, -0.6], [1, 0.6]], dtype=torch.float64)
    best = optimize_acqf(lt.MutualInformation(model), bounds, 1, num_restarts=1, raw_samples=8)
    assert best[0].shape == (1, 2) and best[1] > 0


def test_a_rollout_from_rest_shows_the_dead_time(model):
    means, covariances = model.rollout([0.4], [[0.4]] * 20)
    assert covariances.shape == (20, 1, 1)
    truth = 0.4 + lfilter(Late().numerator, POLES, [0.2] * 20)
    np.testing.assert_allclose(means[:, 0], truth, atol=0.02)
    state = model.state_after([[0.4]], [])
    np.testing.assert_allclose(model.rollout(state, [[0.4]] * 20)[0][:, :1], means, atol=1e-3)


def test_derivatives_in_the_outputs_alone_match_differences(model):
    for function in [
        lambda x: model.predict(x, [0.3])[0],
        lambda x: model.rollout(x, [[0.3]] * 8)[0],
    ]:
        x, step = torch.tensor([0.4], dtype=torch.float64), 1e-3
        slopes = torch.func.jacrev(function)(x)[..., 0]
        expected = (function(x + step) - function(x - step)) / (2 * step)
        torch.testing.assert_close(slopes, expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("kind", ["casadi", pytest.param("torch", marks=pytest.mark.slow)])
@pytest.mark.parametrize("flags", [[], ["--state"]])
def test_an_export_takes_the_outputs_alone_or_the_state(explored, model, command, kind, flags):
    command("export", explored[2], "--format", kind, "--out", "model.pt2", *flags)
    x = model.state_after([[0.3], [0.32]], [[0.3]]) if flags else np.array([0.3])
    if kind == "casadi":
        results = [part.full().ravel() for part in casadi.Function.load("model.pt2")(x, 0.2)]
    else:
        program = torch.export.load("model.pt2").module()
        results = [
            part[0] for part in program(torch.tensor(x)[None], torch.tensor([[0.2]]).double())
        ]
    np.testing.assert_allclose(results, model.predict(x, [0.2]), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"fallback": lt.PID(0.1, 10)}])
def test_a_run_that_is_killed_at_any_time_goes_on_exactly(tmp_path, settings):
    plant = Late()
    with lt.Explorer(PROBLEM, "local", **settings) as whole:
        driven(whole, plant, plant.start(0), 60)
    assert whole.model.delay.any()
    explorer, x = lt.Explorer(PROBLEM, "local", folder=tmp_path / "run", **settings), plant.start(0)
    for _ in range(10):
        x = driven(explorer, plant, x, 6)
        explorer.__exit__(KeyboardInterrupt)
        explorer = lt.Explorer.load(tmp_path / "run")
    explorer.close()
    np.testing.assert_array_equal(explorer.transitions[1], whole.transitions[1])


def test_looking_at_the_model_changes_no_input():
    runs = []
    for is_watched in [False, True]:
        explorer, x = lt.Explorer(PROBLEM, "lookahead"), (plant := Late()).start(0)
        for _ in range(15):
            x = driven(explorer, plant, x, 3)
            assert not is_watched or explorer.model.lags
        runs.append(explorer.transitions[1])
    np.testing.assert_array_equal(*runs)


def told(plant, problem=PROBLEM, **settings):
    inputs = np.repeat(np.random.default_rng(0).uniform(-0.6, 0.6, 50), 3)[:, None]
    readings = np.array([plant.start(0), *map(plant.step, inputs)])
    explorer = lt.Explorer(problem, **settings)
    explorer.tell_many(readings[:-1], inputs, readings[1:])
    return explorer, readings[-1]


@pytest.mark.parametrize(
    ("given", "found"),
    [
        ({}, (2, 4)),
        ({"lags": 2}, (2, 4)),
        ({"delay": 4}, (2, 4)),
        ({"lags": 1, "delay": 0}, (1, 0)),
    ],
)
def test_a_log_is_searched_for_what_no_number_fixes(given, found):
    explorer = told(Late(), replace(PROBLEM, **given))[0]
    assert (explorer.model.lags, explorer.model.delay.item()) == found
    assert ("hidden_state" in [finding.kind for finding in explorer.findings]) == (found == (1, 0))


def test_a_plant_without_noise_is_no_harder():
    model = told(Late(noise=0))[0].model
    assert (model.lags, model.delay.item()) == (2, 4)


def test_a_dead_time_beyond_the_search_is_not_vouched_for():
    explorer = told(Late(dead_time=40))[0]
    assert explorer.model.summary().startswith("Do not rely on this model")
    assert "hidden_state" not in [finding.kind for finding in explorer.findings]


def test_the_search_can_be_switched_off_and_on():
    assert told(Late(), find_structure=False)[0].model.lags == 1
    explorer = told(Late(), replace(PROBLEM, lags=1, delay=0))[0]
    explorer.update_problem(lags="auto", delay="auto")
    assert (explorer.model.lags, explorer.model.delay.item()) == (2, 4)


def test_each_pair_of_an_input_and_an_output_has_its_own_dead_time():
    rng, delays = np.random.default_rng(0), [[0, 5], [3, 1]]
    inputs = np.repeat(rng.uniform(-1, 1, (75, 2)), 2, axis=0)
    outputs = [
        sum(
            lfilter([0] * delay + [0.2], [1, -0.8], u)
            for delay, u in zip(row, inputs.T, strict=True)
        )
        for row in delays
    ]
    readings = np.r_[[[0, 0]], np.transpose(outputs)] + rng.normal(0, 0.005, (151, 2))
    explorer = lt.Explorer(lt.Problem(lt.Box([-1] * 4, [1] * 4), lt.Box([-1] * 2, [1] * 2)))
    explorer.tell_many(readings[:-1], inputs, readings[1:])
    assert (explorer.model.lags, explorer.model.delay.tolist()) == (1, delays)


@pytest.mark.slow
def test_the_sensor_noise_of_an_integrator_with_a_lag_is_mostly_found_though_it_drowns_the_steps():
    box, found = lt.Box([-0.2, -0.2], [0.2, 0.2]), []
    for rng in map(np.random.default_rng, range(10)):
        inputs = np.repeat(rng.uniform(-0.2, 0.2, 26), 5)
        levels = np.r_[0, lfilter([0.008], np.poly([1, 0.82]), inputs)]
        readings = (levels + rng.normal(0, 0.004, len(levels)))[:, None]
        explorer = lt.Explorer(lt.Problem(box, lt.Box([-0.5], [0.5]), lags=2, delay=0))
        explorer.tell_many(readings[:-1], inputs[:, None], readings[1:])
        found.append(explorer.model.sensor_std == pytest.approx(0.004, rel=0.25))
    assert sum(found) >= 8


@pytest.mark.slow
def test_a_runaway_far_from_the_region_brings_no_lags():
    problem = replace(lt.system("reactor").problem, lags="auto", delay="auto")
    explorer = lt.run("reactor", "lookahead", seed=1010, steps=100, problem=problem).explorer
    assert explorer.transitions[0][:, 1].max() > 400  # it has ignited
    assert explorer.model.lags == 1 and not explorer.model.delay.any()


@pytest.mark.slow
def test_a_fully_measured_nonlinear_plant_keeps_one_lag():
    problem = replace(lt.system("pendulum").problem, lags="auto", delay="auto")
    model = lt.run("pendulum", "lookahead", steps=80, problem=problem).explorer.model
    assert model.lags == 1 and not model.delay.any()


def test_the_users_own_code_sees_outputs_and_inputs_alone():
    widths = set()

    @dataclass
    class Own(lt.Strategy):
        def plan(self, situation):
            def cost(points):
                widths.add(("cost", len(situation.state), points.shape[-1]))
                return (points[..., 0] - 0.5).square().mean(1).log1p()

            solution = situation.solve(cost)
            return lt.Plan(solution.inputs, target=np.array([0.5, 0.25]), risk=solution.risk)

    def acquisition(model, reference):
        widths.add(("reference", reference.shape[-1]))
        return lambda points: -(points[:, 0] - torch.tensor([0.5, 0.25])).square().sum(-1)

    explorer, x = told(plant := Late(), acquisition=acquisition)
    x = driven(explorer, plant, x, 3)
    explorer.switch(Own())
    driven(explorer, plant, x, 30)
    assert widths == {("cost", 1, 2), ("reference", 2)}
    assert plant.outputs[-1] == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize(
    ("given", "message"),
    [({"lags": "many"}, '"auto" or a number'), ({"delay": [[1, 2]]}, r"shape \(1, 1\)")],
)
def test_a_structure_that_makes_no_sense_is_refused(given, message):
    with pytest.raises(lt.LocalTorchError, match=message):
        replace(PROBLEM, **given)


@pytest.mark.parametrize("learn", [True, False])
def test_a_controller_that_starts_cold_learns_all_its_probing_and_then_controls(learn):
    plant = Late(dead_time=10, noise=0.03)
    explorer = lt.Explorer(PROBLEM, lt.Track(0.2, learn=learn))
    driven(explorer, plant, plant.start(0), 170)
    began = min(plan.step for plan in explorer.plans if plan.reason != "warmup")
    assert not explorer.model.data.skipped[:began].any()
    assert plant.outputs[-10:].mean() == pytest.approx(0.2, abs=0.03)
