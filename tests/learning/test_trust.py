"""Bad readings and stops do not bend the model, true surprises do, and the user is told."""

import json
import re
from dataclasses import replace

import casadi
import numpy as np
import pandas as pd
import pytest
import torch
from helpers import drive, samples

import local_torch as lt
from local_torch.export.program import export_torch
from local_torch.export.symbolic import export_casadi
from local_torch.learning.screening.leave_one_out import LeaveOneOut

pytestmark = pytest.mark.filterwarnings("ignore::local_torch.DataWarning")

TANK = lt.Problem(lt.Box([0.2, 0], [1, 1]), lt.Box([0], [1]))
SQUARE = lt.Problem(lt.Box([-1, -1], [1, 1]), lt.Box([-1], [1]))
GRID = np.random.default_rng(0).uniform([0.25, 0.2], [0.65, 0.9], (200, 2))


def tank(x, u, gain=0.25):
    return x + gain * u - 0.2 * np.sqrt(np.maximum(x, 0) + 0.05)


def weak_tank(x, u):
    return tank(x, u, 0.175)


def tank_log(steps=150, plant=tank, later=None, hold=5):
    rng, levels = np.random.default_rng(3), [0.5]
    inputs = rng.uniform(0.15, 1, steps // hold).repeat(hold)
    for step, u in enumerate(inputs):
        now = later if later and step >= steps // 2 else plant
        levels.append(now(levels[-1], u) + rng.normal(0, 0.002))
    return np.array(levels), inputs


def learnt(y, u, online=False, problem=TANK, **settings):
    explorer = lt.Explorer(problem, **settings)
    for step in range(len(u) * online):
        explorer.tell(y[step], u[step], y[step + 1])
    if not online:
        explorer.tell_many(y[:-1], u, y[1:])
    return explorer


def error(explorer, plant=tank, grid=GRID):
    return np.sqrt(np.mean((explorer.model.step(grid)[:, 0] - plant(*grid.T)) ** 2))


def named(explorer):
    return [(finding.kind, finding.steps) for finding in explorer.findings]


def kinds(explorer):
    return [finding.kind for finding in explorer.findings]


class Tank(lt.System):
    problem, noise_std, start_mean, names = TANK, 0.002, 0.5, ("level", "pump")

    def dynamics(self, x, u):
        return tank(x, u)


@pytest.mark.parametrize("online", [False, True])
def test_clean_data_give_the_very_model_that_trusts_them(online):
    ours, trusting = (learnt(*tank_log(), online, robust=robust) for robust in (True, False))
    np.testing.assert_array_equal(ours.model.step(GRID), trusting.model.step(GRID))
    assert ours.findings == [] and error(ours) < 0.001


@pytest.mark.parametrize("online", [False, True])
@pytest.mark.parametrize("value", [0.95, 0, -50, -9999, 9.9e37])
def test_a_bad_reading_is_set_aside_and_named(online, value):
    y, u = tank_log()
    y[70] = value
    with pytest.warns(lt.DataWarning, match="outlier.*after step 69,") as caught:
        explorer = learnt(y, u, online)
        assert named(explorer) == [("outlier", [69, 70])]
    assert len(caught) == 1 and error(explorer) < 0.001
    assert explorer.transitions[0][70] == value and len(explorer.model) == 150


@pytest.mark.parametrize("spikes", [[0.2, -0.15], [0.2, 0.3, -0.2]])
def test_a_burst_of_bad_readings_is_set_aside_whole(spikes):
    y, u = tank_log()
    y[70 : 70 + len(spikes)] += spikes
    explorer = learnt(y, u)
    assert named(explorer) == [("outlier", list(range(69, 70 + len(spikes))))]
    assert error(explorer) < 0.001


def test_a_sentinel_in_an_angle_is_named():
    rig = lt.Rig("pendulum")
    explorer = lt.Explorer(rig.problem, "aprbs")
    drive(explorer, rig, rig.start(0), 60)
    x, u, x_next = explorer.transitions
    x_next[30, 0] = x[31, 0] = -9999
    explorer = lt.Explorer(rig.problem)
    explorer.tell_many(x, u, x_next)
    assert named(explorer) == [("outlier", [30, 31])]


def test_without_robust_it_bends_the_model():
    y, u = tank_log()
    y[70] = 0
    explorer = learnt(y, u, robust=False)
    assert error(explorer) > 0.003 and explorer.findings == []


def test_the_model_holds_at_every_step_after_a_sentinel():
    (y, u), explorer = tank_log(80), lt.Explorer(TANK)
    y[60:63] = -9999
    for step in range(80):
        explorer.tell(y[step], u[step], y[step + 1])
        assert step < 50 or error(explorer) < 0.005


@pytest.mark.parametrize("online", [False, True])
def test_a_frozen_sensor(online):
    y, u = tank_log()
    y[61:81] = y[60]
    explorer = learnt(y, u, online)
    assert named(explorer) == [("frozen", list(range(60, 81)))] and error(explorer) < 0.001


def test_a_bad_input_and_a_push_spoil_one_step_each():
    y, u = tank_log()
    rest = y[100] + 0.2
    u[40] = -9999
    for step in range(100, 151):
        y[step], rest = rest, tank(rest, u[min(step, 149)]) + 0.002 * (-1) ** (step // 2)
    assert named(learnt(y, u)) == [("outlier", [40, 99])]


def test_scattered_transitions_with_bad_ends():
    plant = lt.system("pendulum")
    x, u, x_next = samples(plant, 100)
    x_next[[5, 50, 77], [0, 1, 1]] += [1, -2, 3]
    explorer = lt.Explorer(plant.problem)
    explorer.tell_many(x, u, x_next)
    assert named(explorer) == [("outlier", [5, 50, 77])]


@pytest.mark.parametrize(
    ("changes", "settings", "spoilt"),
    [
        ({"lags": 3}, {}, [69, 70, 71, 72]),
        ({}, {"max_points": 40}, [69, 70]),
        ({}, {"memory": 100}, [69, 70]),
    ],
)
@pytest.mark.parametrize("online", [False, True])
def test_it_spoils_every_window_that_holds_it(changes, settings, spoilt, online):
    y, u = tank_log()
    y[70] += 0.3
    explorer = learnt(y, u, online, replace(TANK, **changes), **settings)
    assert named(explorer) == [("outlier", spoilt)] and explorer.model.noise_std < 0.003


@pytest.mark.parametrize("online", [False, True])
def test_a_spike_is_not_taken_for_sensor_noise(online):
    y, u = tank_log()
    y += np.random.default_rng(1).normal(0, 0.01, len(y))
    y[70] += 0.4
    explorer = learnt(y, u, online)
    assert named(explorer) == [("outlier", [69, 70])]
    assert explorer.model.sensor_std == pytest.approx(0.01, rel=0.25)


@pytest.mark.parametrize("sensor_std", [0, 0.002])
def test_between_fits_it_makes_no_difference_how_many_steps_come_at_a_time(sensor_std):
    y, u = tank_log()
    y[144] += 0.3
    data = learnt(y, u, robust=False, sensor_std=0).model.data
    singly = fitted = learnt(y[:141], u[:140], sensor_std=sensor_std).model.learnt
    for count in range(141, 145):
        singly = singly.until_refit(data[:count])
    at_once = fitted.until_refit(data[:144])
    assert at_once.trusted.usable[140:].tolist() == [True, True, True, False]
    np.testing.assert_array_equal(singly.dynamics.step(GRID), at_once.dynamics.step(GRID))


def test_learnt_parameters_ignore_a_sentinel():
    class Equations(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.gain = torch.nn.Parameter(torch.tensor(0.4))

        def forward(self, x, u):
            return x + self.gain * u - 0.2 * (x.clamp_min(0) + 0.05).sqrt()

    y, u = tank_log(60)
    y[30] = -9999
    model = learnt(y, u, problem=replace(TANK, prior=Equations()), learn_prior=True).model
    assert model.prior_parameters["gain"].item() == pytest.approx(0.25, rel=0.02)


@pytest.mark.parametrize("online", [False, True])
@pytest.mark.parametrize(
    "plant",
    [
        lambda x, u: tank(x, u) + 0.08 * np.exp(-(((x - 0.5) / 0.02) ** 2)),
        lambda x, u: tank(x, u) - 0.03 * np.tanh(80 * (u - 0.5)),
        lambda x, u: tank(x, u * (u > 0.35)),
    ],
    ids=["bump", "friction", "dead zone"],
)
def test_sharp_but_true_features_are_learnt(plant, online):
    log = tank_log(plant=plant, hold=1)
    ours, trusting = (learnt(*log, online, robust=robust) for robust in (True, False))
    assert error(ours, plant) < 1.2 * error(trusting, plant)


@pytest.mark.parametrize("strategy", ["local", "lookahead"])
def test_a_soft_wall_is_explored_and_not_taken_for_a_stop(strategy):
    class Walled(Tank):
        start_mean = 0.2

        def dynamics(self, x, u):
            free = tank(x, 0.6 * u + 0.2 * x)
            return free - 0.5 * np.maximum(free - 0.6, 0)

    ours, trusting = (lt.run(Walled(), strategy, steps=70, robust=r) for r in (True, False))
    assert ours.rmse < 1.5 * trusting.rmse and "end stop" not in str(ours.explorer.findings)


@pytest.mark.slow
def test_static_friction_and_coarse_sensors_are_not_frozen():
    y, u = tank_log(200, hold=10)
    assert "frozen" not in kinds(learnt(np.round(y / 0.05) * 0.05, u))
    inputs, places = np.random.default_rng(0).uniform(-1, 1, 40).repeat(5), [0.0]
    for force in inputs:
        net = force - places[-1]
        places.append(places[-1] + 0.2 * np.sign(net) * max(abs(net) - 0.4, 0))
    assert "frozen" not in kinds(learnt(np.array(places), inputs, problem=SQUARE))


def test_leaving_one_out_in_closed_form_equals_doing_so():
    explorer = learnt(*tank_log(40), sensor_std=0)
    model = explorer.model
    test, point = (
        LeaveOneOut(explorer.loop.progress.learner.fitter, model.fit, model.data),
        model.data.points[7:8],
    )
    others = lt.Model(model.learnt.without(np.arange(40) == 7))
    assert test.misses[7] == pytest.approx(model.data.next_states[7] - others.step(point)[0])
    variance = others.dynamics.variance(point)[0] + others.posterior.noise_at(point)[:, 0]
    assert test.std[7] == pytest.approx(np.sqrt(variance), rel=0.01)


class Brimming(lt.Plant):
    """It overflows at 0.8, well inside the region."""

    problem, repeatable = TANK, True

    def start(self, seed):
        self.rng, self.level = np.random.default_rng(seed), np.array([0.5])
        return self.level

    def step(self, u):
        self.level = np.minimum(tank(self.level, u) + self.rng.normal(0, 0.002), 0.8)
        return self.level


@pytest.fixture(scope="module")
def brimming():
    return lt.run(Brimming(), "lookahead", steps=90).explorer


def test_a_stop_is_named_kept_clear_of_and_shown_in_the_intervals(brimming):
    hits, model = np.flatnonzero(brimming.transitions[2] == 0.8), brimming.model
    assert "end stop at x0 = 0.8" in brimming.findings[0].message and error(brimming) < 0.001
    assert len(hits) and (hits >= 50).sum() <= 2
    points = np.random.default_rng(0).uniform([0.2, 0], [1, 1], (500, 2))
    mean, std = (part[:, 0].numpy() for part in model.predict(points[:, :1], points[:, 1:]))
    misses = mean - np.minimum(tank(*points.T), 0.8)
    is_covered, is_stopped = np.abs(misses) < 2 * std, tank(*points.T) > 0.8
    assert is_covered[is_stopped].mean() > 0.95
    assert np.abs(misses).max() < 0.004
    assert 0.5 < model.estimated_error / np.sqrt(np.mean(misses**2)) < 2


@pytest.mark.parametrize("online", [False, True])
def test_stops_at_both_ends_are_named_though_each_is_hit_once(online):
    inputs = np.random.default_rng(0).uniform(-0.6, 0.6, 90)
    inputs[40:50], inputs[60:72], levels = 1, -1, [0.0]
    for u in inputs:
        levels.append(np.clip(0.8 * levels[-1] + 0.3 * u, -0.9, 0.9))
    explorer = learnt(np.array(levels), inputs, online, SQUARE)
    assert set(kinds(explorer)) == {"outlier"}
    told = " ".join(finding.message for finding in explorer.findings)
    assert "x0 = 0.9" in told and "x0 = -0.9" in told
    assert error(explorer, lambda x, u: 0.8 * x + 0.3 * u, GRID / 2) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("case", ["stop", "unexcited"])
def test_every_view_of_the_model_has_the_same_doubt(tmp_path, brimming, case):
    model = (brimming if case == "stop" else learnt(np.full(31, 0.3), np.zeros(30))).model
    x, u = torch.tensor([[0.95], [0.4]]).double(), torch.tensor([[0.9], [0.5]]).double()
    std = model.predict(x, u)[1]
    assert std[0] > 0.1
    export_torch(model, tmp_path / "model.pt2")
    export_casadi(model, tmp_path / "model.casadi")
    function = casadi.Function.load(str(tmp_path / "model.casadi"))
    joint = model.to_botorch().posterior(torch.cat([x, u], dim=1)).distribution
    for other in [
        torch.export.load(tmp_path / "model.pt2").module()(x, u)[1][0],
        function(0.95, 0.9)[1],
        joint.covariance_matrix[0, 0].sqrt(),
        model.rollout(x[0], u[:1])[1].sqrt(),
        model.rollout(x[0].clone().requires_grad_(), u[:1])[1].sqrt().detach(),
    ]:
        assert float(other) == pytest.approx(std[0].item(), rel=1e-3)


@pytest.mark.parametrize("told", [True, False])
@pytest.mark.parametrize("lags", [1, 2])
def test_a_spike_in_the_state_does_not_move_the_plan(told, lags):
    class Holding(lt.Strategy):
        default_inputs_per_plan = 1

        def plan(self, situation):
            level = situation.state[:lags].mean()
            return lt.Plan(np.array([[0.6 + 0.5 - level + situation.rng.uniform(-0.2, 0.2)]]))

    inputs = []
    for spike in [0, 50]:
        plant, explorer = Tank(), lt.Explorer(replace(TANK, lags=lags), Holding())
        x, _ = drive(explorer, plant, plant.start(0), 40)
        x_next = plant.step(u := explorer.ask(x))
        explorer.tell(x, u, x_next + told * spike)
        inputs.append(drive(explorer, plant, x_next + spike, 1 + 2 * told)[1])
    np.testing.assert_allclose(*inputs, atol=0.03)
    assert [plan.step for plan in explorer.plans if plan.doubted] == [41]


def test_a_true_push_is_believed_at_the_next_reading():
    plant, explorer = Tank(), lt.Explorer(TANK)
    x, _ = drive(explorer, plant, plant.start(0), 40)
    u = explorer.ask(x)
    explorer.tell(x, u, x := plant.step_from(x + 0.7, u))
    drive(explorer, plant, x, 2)
    assert [(p.step, p.doubted) for p in explorer.plans[-2:]] == [(41, True), (42, False)]


class Glitching(Tank):
    def start(self, seed):
        self.count = 0
        return super().start(seed)

    def step(self, u):
        self.count += 1
        return super().step(u) if self.count != 30 else 0 * super().step(u) - 9999


@pytest.mark.slow
def test_a_run_resumes_in_the_middle_of_a_fault(tmp_path):
    inputs = []
    for stop in [None, 29, 30, 31]:
        plant, folder = Glitching(), tmp_path / str(stop)
        explorer = lt.Explorer(TANK, folder=folder, memory=25)
        x, _ = drive(explorer, plant, plant.start(0), stop or 0)
        explorer.loop.close()  # as in a crash: no last checkpoint
        with lt.Explorer.load(folder) as explorer:
            drive(explorer, plant, x, 40 - (stop or 0))
        inputs.append(explorer.transitions[1])
    np.testing.assert_array_equal(inputs[1:], [inputs[0]] * 3)
    assert named(explorer) == [("outlier", [29, 30])]


def test_a_plant_at_rest_is_unexcited_and_never_done():
    explorer = learnt(np.zeros(151), np.zeros(150), problem=SQUARE)
    assert kinds(explorer) == ["unexcited"] and explorer.model.estimated_error > 0.3

    class Idle(lt.Strategy):
        def plan(self, situation):
            return lt.Plan(np.full((5, 1), 0.5))

    class Stuck(Tank):
        def applied(self, u):
            return np.array([0.5])

        def step(self, u):
            return super().step(self.applied(u))

    assert lt.run(Stuck(), Idle(), steps=40, stop_at_error=10).status == "finished"
    assert lt.run(Tank(), steps=40, stop_at_error=10).status == "reached_error"


def test_exploring_after_a_log_at_rest_learns_the_plant():
    plant = Tank()
    explorer = learnt(np.full(101, 0.34), np.full(100, 0.5))
    drive(explorer, plant, plant.start(0), 50)
    assert "unexcited" not in kinds(explorer) and error(explorer) < 0.002
    assert 0.5 < explorer.model.noise_std[0] / plant.noise_std < 2


@pytest.mark.parametrize("lags", [1, 2])
def test_a_closed_loop_is_unexcited_and_its_intervals_cover_the_truth(lags):
    rng, x, u = np.random.default_rng(0), [0.0, 0.0], []
    for _ in range(150):
        u.append(-0.8 * x[-1] + 0.3 * (lags - 1) * (x[-1] - x[-2]))
        x.append(1.1 * x[-1] + 0.5 * u[-1] + rng.normal(0, 0.02))
    small = lt.Problem(lt.Box([-0.08] * 2, [0.08] * 2), lt.Box([-1], [1]), lags=lags)
    explorer = learnt(np.array(x[1:]), np.array(u), problem=small)
    assert kinds(explorer) == ["unexcited"] and "closed loop" in explorer.findings[0].message
    x, u = rng.uniform(-0.08, 0.08, (2, 200, 1))
    mean, std = explorer.model.predict(np.c_[x, x, -0.8 * x][:, : 2 * lags - 1], u)
    assert np.mean(np.abs(mean.numpy() - 1.1 * x - 0.5 * u)[:, 0] < 2 * std[:, 0].numpy()) > 0.9


@pytest.mark.slow
def test_a_hidden_state_or_a_delay_names_the_setting_that_mends_it():
    y, u = tank_log()
    (finding,) = learnt(y[:-2], u[2:], problem=replace(TANK, lags=1, delay=0)).findings
    assert finding.kind == "hidden_state" and "delay=2" in finding.message
    assert learnt(y[:-2], u[2:], problem=replace(TANK, lags=1, delay=2)).findings == []
    rig = lt.Rig("pendulum", measured=[0])
    explorer = lt.run(rig, "aprbs", steps=120, problem=replace(rig.problem, lags=1)).explorer
    explorer.update_problem(
        lags=int(re.search(r"lags=(\d) with delay=0", explorer.findings[-1].message)[1])
    )
    assert "hidden_state" not in kinds(explorer)


@pytest.mark.parametrize("online", [False, True])
@pytest.mark.parametrize("memory", [None, 100])
def test_the_model_follows_a_plant_that_changes(online, memory):
    log = tank_log(200, later=weak_tank)
    explorer = learnt(*log, online, memory=memory)
    assert error(explorer, weak_tank, np.c_[log[0][110:-1], log[1][110:]]) < 0.001
    assert len(explorer.transitions[0]) == 200
    if memory is None:
        finding = explorer.findings[-1]
        assert finding.kind == "drift" and abs(finding.steps[0] - 100) <= 10
    else:
        assert all(f.is_mended for f in explorer.findings if f.kind == "drift")


def test_a_memory_never_holds_older_steps_and_exploring_fills_its_gaps():
    plant, explorer = Tank(), lt.Explorer(TANK, "lookahead", memory=30)
    x = plant.start(0)
    for step in range(1, 91):
        x, _ = drive(explorer, plant, x, 1)
        kept = explorer.model.learnt.trusted.used.steps
        assert kept[0] >= step - 30 and len(kept) >= min(step, 25)
    assert error(explorer) < 0.002


def test_fit_names_the_rows_and_keeps_its_region_and_its_test_clean(tmp_path, command):
    y, u = tank_log()
    low, high = y[:-1].min(), y[:-1].max()
    y[[40, 90, 140]] = -9999, 1.6, 0.05
    pd.DataFrame({"level": y[:-1], "pump": u}).to_csv(tmp_path / "log.csv", index=False)
    fixed = ["--lags", 1, "--delay", 0, "--kernel", "rq_linear", "--out", "fit"]
    printed = command("fit", "log.csv", "--outputs", "level", "--inputs", "pump", *fixed)
    assert "outlier: The other data contradict the readings in rows 40, 90, 140," in printed
    summary = json.loads((tmp_path / "fit" / "summary.json").read_text())
    assert summary["findings"][0]["rows"] == [39, 40, 89, 90, 139, 140] and summary["rmse"] < 0.01
    region = summary["problem"]["region"]
    assert (region["low"][0], region["high"][0]) == pytest.approx((low, high), abs=0.03)


@pytest.mark.slow
def test_a_run_shows_its_findings_everywhere(tmp_path, command):
    class Marked(Glitching):
        names = ("<b>level", "pump")

        def step(self, u):
            state = super().step(u)
            return state if self.count < 45 else np.array([0.4321])

    lt.run(Marked(), steps=60, folder=tmp_path / "run")
    summary = json.loads((tmp_path / "run" / "summary.json").read_text())
    assert [finding["kind"] for finding in summary["findings"]] == ["outlier", "frozen"]
    assert "1 finding(s) of the kind frozen" in command("report", "run")
    page = (tmp_path / "run" / "report" / "index.html").read_text()
    assert "The reading of &lt;b&gt;level is frozen" in page


@pytest.mark.slow
def test_the_closing_summary_has_them(command):
    printed = command(
        "rig.measured=[0]", "problem.lags=1", "strategy=aprbs", "steps=80", "plots=false"
    )
    assert "\nhidden_state: The past still explains" in printed


def test_a_soft_stop_outside_the_region_does_not_spoil_the_model_inside():
    """On an angle, so that it has no signature, and comes round again in the features."""
    problem = lt.Problem(lt.Box([-2, -8, -1], [2, 8, 1]), lt.Box([-1], [1]), angles=[0])
    points = np.random.default_rng(0).uniform([-2, -12, -1], [2, 12, 1], (100, 3))
    hits = np.arange(40, 100, 12)
    points[hits, :2] = np.c_[[3.02, 3.06, 3.04, 3.03, 3.05], [16, 3, -2, 9, 1]]

    def following(z):
        speed = 0.98 * z[:, 1] + 4 * z[:, 2] - (z[:, 0] > 3) * (0.9 * z[:, 1] + 2)
        return np.c_[z[:, 0] + 0.02 * speed, speed]

    inside = np.random.default_rng(1).uniform([-2, -8, -1], [2, 8, 1], (200, 3))
    explorer = lt.Explorer(problem)
    with pytest.warns(lt.DataWarning, match="outlier"):
        explorer.tell_many(points[:, :2], points[:, 2:], following(points), np.ones(100))
    assert explorer.findings[0].steps == hits.tolist()
    assert np.abs(explorer.model.step(inside) - following(inside)).max() < 0.01


@pytest.mark.parametrize("seed", range(3))
def test_nor_does_one_that_is_hit_often_enough_to_be_learnt_by_heart(seed):
    problem = lt.Problem(lt.Box([-2, -8, -1], [2, 8, 1]), lt.Box([-1], [1]), angles=[0])
    rng = np.random.default_rng(seed)
    points, hits = rng.uniform([-2.6, -24, -1], [2.6, 24, 1], (80, 3)), np.arange(3, 80, 4)
    points[hits, :2] = rng.uniform([3, -2], [3.1, 16], (20, 2))

    def following(z):
        speed = 0.98 * z[:, 1] + 4 * z[:, 2] - (z[:, 0] > 3) * (0.9 * z[:, 1] + 2)
        return np.c_[z[:, 0] + 0.02 * speed, speed + 1e-3 * np.sin(z[:, 0])]

    inside, explorer = rng.uniform([-2, -8, -1], [2, 8, 1], (200, 3)), lt.Explorer(problem)
    with pytest.warns(lt.DataWarning, match="outlier"):
        explorer.tell_many(points[:, :2], points[:, 2:], following(points), np.ones(80))
    aside = set(explorer.findings[0].steps)
    assert aside >= set(hits) and len(aside) <= len(hits) + 2
    assert np.abs(explorer.model.step(inside) - following(inside)).max() < 0.002


def arm_log(seed, pressed):
    """An arm that is pushed against a soft stop at an angle of 3 in these steps."""
    rng, x, u = np.random.default_rng(seed), [np.zeros(2)], []
    for step in range(110):
        (angle, speed), noise = x[-1], rng.uniform(-1, 1)
        torque = noise - 0.15 * speed - 0.8 * angle
        u.append(torque := np.clip(rng.uniform(0.3, 1) if step in pressed else torque, -1, 1))
        braking = (angle > 3) * (0.9 * speed + 3.6 * torque + 40 * (angle - 3))
        speed = 0.98 * speed + 4 * torque - braking
        x.append(np.array([angle + 0.02 * speed, speed + 1e-3 * np.sin(angle)]))
    return np.array(x), np.array(u)


@pytest.mark.parametrize("pressed", [range(60, 71), range(82, 110)], ids=["bounces", "rests"])
@pytest.mark.parametrize("seed", range(2))
def test_a_soft_stop_passes_neither_for_lags_nor_for_a_changed_plant(pressed, seed):
    x, u = arm_log(seed, pressed)
    model = learnt(
        x, u, problem=lt.Problem(lt.Box([-2, -8, -1], [2, 8, 1]), lt.Box([-1], [1]))
    ).model
    assert x[:, 0].max() > 3
    assert model.lags == 1 and model.learnt.trusted.usable[:60].all()


def noisy_log_error(seed, brim=np.inf, spike=0.0):
    rng, levels = np.random.default_rng(seed), [0.4]
    for u in (inputs := rng.uniform(0.2, 1, 40).repeat(4)):
        levels.append(min(tank(levels[-1], u), brim))
    spikes = spike * rng.choice([-1, 0, 1], len(levels), p=[0.02, 0.96, 0.02])
    readings = levels + rng.normal(0, 0.002, len(levels)) + spikes
    problem = lt.Problem(lt.Box([0.2, 0], [0.7, 1]), lt.Box([0], [1]), lags=1, delay=0)
    return error(learnt(readings, inputs, problem=problem), grid=GRID - [0, 0.1])


@pytest.mark.slow
@pytest.mark.parametrize("fault", [{"brim": 0.75}, {"spike": 0.05}], ids=["stop", "spikes"])
def test_a_noisy_sensor_hides_neither_a_stop_nor_many_small_spikes(fault):
    ratios = [noisy_log_error(seed, **fault) / noisy_log_error(seed) for seed in range(12)]
    assert np.exp(np.log(ratios).mean()) < 2
