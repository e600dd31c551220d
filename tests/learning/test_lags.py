import dataclasses
import json
import warnings

import casadi
import numpy as np
import pytest
import torch
from helpers import central_differences, drive

import local_torch as lt
from local_torch.experiment.scoring import scorer_for
from local_torch.export.program import export_torch
from local_torch.export.symbolic import export_casadi
from local_torch.problem.regressors import wrap

TWO_BY_TWO = lt.Problem(lt.Box([0] * 4, [1] * 4), lt.Box([0, 0], [1, 1]))
ONE_BY_ONE = lt.Problem(lt.Box([0, 0], [1, 1]), lt.Box([0], [1]))


def angle_only(**options):
    return lt.Rig("pendulum", 0.01, measured=[0], process_noise=0.2, **options)


def in_torch(x, u):
    return x + 0.001 * torch.sin(x) * u


def in_numpy(x, u):
    return x + 0.001 * np.sin(x) * u


def explored(steps=50, prior=None, **settings):
    rig = angle_only(delay=1)
    explorer = lt.Explorer(dataclasses.replace(rig.problem, prior=prior), "aprbs", **settings)
    drive(explorer, rig, rig.start(0), steps)
    return explorer


def test_the_state_lists_readings_and_then_inputs_newest_first():
    model = lt.Explorer(dataclasses.replace(TWO_BY_TWO, lags=2, delay=[0, 2])).model
    readings, inputs = np.arange(8).reshape(4, 2), 10 + np.arange(6).reshape(3, 2)
    state = model.state_after(readings, inputs)
    assert state.tolist() == [6, 7, 4, 5, 14, 15, 13, 11]
    mean, std = model.predict(state, [16, 17])
    assert mean.tolist() == [6, 7, 6, 7, 16, 17, 15, 13]
    assert (std[:2] > 0).all() and not std[2:].any()
    with pytest.raises(lt.LocalTorchError, match="at least 4 readings"):
        model.state_after(readings[1:], inputs[1:])
    with pytest.raises(lt.LocalTorchError, match="one reading more"):
        model.state_after(readings, inputs[1:])
    with pytest.raises(lt.LocalTorchError, match="state_after"):
        model.predict([6, 7], [16, 17])
    assert lt.Explorer(TWO_BY_TWO).model.state_after([[1, 2]], []).tolist() == [1, 2]


def test_the_prior_gets_the_reading_and_the_input_that_acts():
    problem = dataclasses.replace(ONE_BY_ONE, lags=2, delay=2, prior=lambda x, u: x + 10 * u)
    model = lt.Explorer(problem).model
    state = model.state_after([0, 0, 0, 5], [1, 2, 3])
    assert model.predict(state, [4])[0][0] == 5 + 10 * 2


def test_no_window_spans_a_reset_or_a_gap(tmp_path):
    explorer = lt.Explorer(dataclasses.replace(ONE_BY_ONE, lags=3), folder=tmp_path / "rig")
    for x, x_next in [(1, 2), (2, 3), (3, 4), (5, 6), (6, 7), (7, 8), (8, 9)]:
        explorer.tell([x], [-x], [x_next])
    explorer.reset()  # the reading happens to be the same
    for x in [9, 10, 11]:
        explorer.tell([x], [-x], [x + 1])
    x = np.arange(12.0, 18)
    explorer.tell_many(x, -x, x + 1, continues=x != 14)
    for each in [explorer, lt.Explorer.load(tmp_path / "rig")]:
        points = each.model.data.used.points
        assert points[:, 0].tolist() == [3, 7, 8, 11, 12, 13, 16, 17]
        np.testing.assert_array_equal(points[:, :3], points[:, :1] - [0, 1, 2])
        np.testing.assert_array_equal(points[:, 3:], [1, 2, 0] - points[:, :1])
        assert len(each.transitions[0]) == 16


def test_readings_that_never_join_up_are_warned_of():
    explorer = lt.Explorer(dataclasses.replace(ONE_BY_ONE, lags=2))
    with pytest.warns(lt.FitWarning, match="nothing can be learnt"):
        for x in np.linspace(0, 1, 14):
            explorer.tell([x], explorer.ask([x]), [x + 0.01])
    assert explorer.model.estimated_error > 0.1


def test_twelve_lags_of_a_two_by_two_plant_fit_and_more_than_the_limit_do_not():
    rig = lt.Rig("masses", measured=[0, 1])
    problem = dataclasses.replace(rig.problem, lags=12, delay=2)
    explorer = lt.run(rig, "lookahead", steps=26, problem=problem).explorer
    assert len(explorer.model.gps) == 2 and explorer.plans[-1].reason != "warmup"
    with pytest.raises(lt.LocalTorchError, match="64 is the most"):
        dataclasses.replace(problem, lags=16)


@pytest.mark.parametrize(
    "change", [{"lags": 0}, {"lags": 1.5}, {"delay": -1}, {"delay": [1, 2, 3]}, {"delay": 0.5}]
)
def test_bad_windows_are_refused(change):
    with pytest.raises(lt.LocalTorchError, match=next(iter(change))):
        dataclasses.replace(TWO_BY_TWO, **change)


@pytest.mark.parametrize(
    "options",
    [{"strategy": "teleport"}, {"reference": "grid"}],
)
def test_what_cannot_work_with_lags_is_refused_by_name(options):
    problem = dataclasses.replace(lt.system("toy").problem, lags=2)
    with pytest.raises(
        lt.LocalTorchError, match=f"{[*options.values()][-1]} does not work with lags"
    ):
        lt.run("toy", problem=problem, **options)


def test_derivatives_and_rollouts_agree_with_predict():
    model = explored(prior=in_torch).model
    point = model.reference[0]
    state, u = point[:-1], point[-1:]
    jacobian = torch.cat(model.linearize(state, u), dim=1)
    for row, slopes in enumerate(jacobian):
        expected = central_differences(lambda z, i=row: model.predict(z[:-1], z[-1:])[0][i], point)
        np.testing.assert_allclose(slopes, expected, atol=1e-6)
    plan = torch.tensor([[1.0], [-2.0], [0.5]], dtype=torch.float64)
    means, covariances = model.rollout(state, plan)
    for mean, applied in zip(means, plan, strict=True):
        torch.testing.assert_close(mean, state := model.predict(state, applied)[0])
    tracked = model.rollout(point[:-1], plan.requires_grad_())
    torch.testing.assert_close(tracked, (means, covariances))
    posterior = model.to_botorch().posterior(torch.tensor(point[None]))
    torch.testing.assert_close(posterior.mean[0], model.predict(point[:-1], u)[0][:1])
    candidate = torch.tensor(model.reference[:1, None], requires_grad=True)
    assert torch.autograd.gradcheck(lt.MutualInformation(model), candidate, eps=1e-5)


def test_wrapped_angles_teach_the_same_as_unwrapped_ones():
    x, u, x_next = explored(70).transitions
    assert np.ptp(np.round(x / (2 * np.pi) + 0.4)) > 0
    models = []
    for shown in [lambda a: a, lambda a: wrap(a + 0.8 * np.pi) - 0.8 * np.pi]:
        explorer = lt.Explorer(angle_only(delay=1).problem, sensor_std=0)
        explorer.tell_many(shown(x), u, shown(x_next))
        models.append(explorer.model)
    points = models[0].reference
    np.testing.assert_allclose(*(model.step(points) for model in models), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("prior", [None, in_torch, in_numpy])
def test_both_exports_match_predict(tmp_path, prior):
    model = explored(prior=prior, max_points=30).model
    points = model.reference[:5].copy()
    points[0, 1] += 2 * np.pi
    x, u = points[:, :-1], points[:, -1:]
    expected = model.predict(x, u)

    def arguments(note):
        return [x, u, model.dynamics.prior(points)] if "third argument" in note else [x, u]

    note = export_torch(model, tmp_path / "model.pt2")
    program = torch.export.load(tmp_path / "model.pt2").module()
    torch.testing.assert_close(tuple(program(*map(torch.tensor, arguments(note)))), expected)
    note = export_casadi(model, tmp_path / "model.casadi")
    function = casadi.Function.load(str(tmp_path / "model.casadi"))
    for value, wanted in zip(function(*(a.T for a in arguments(note))), expected, strict=True):
        np.testing.assert_allclose(np.array(value).T, wanted, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["lookahead", "local"])
def test_a_pendulum_is_learnt_from_its_angle_alone(strategy):
    rig = angle_only()
    result = lt.run(rig, strategy, steps=160, score_every=160)
    model = result.explorer.model
    assert result.rmse < 0.02 and result.coverage > 0.85
    assert model.sensor_std == pytest.approx(rig.sensor_std, rel=0.2)
    # Its windows lie in the region, and move no faster than a pendulum there can.
    targets = [plan.target for plan in result.explorer.plans[-10:] if plan.target]
    windows = np.array([*model.reference, *targets])
    assert (np.abs(wrap(windows[:, :2] - np.pi)) <= np.pi / 2).all()
    assert (np.abs(windows[:, 2:]) <= 3).all()
    assert 0.05 < np.abs(wrap(windows[:, 0] - windows[:, 1])).mean() < 0.3


class Tank(lt.System):
    problem = lt.Problem(lt.Box([0.2, 0], [1, 1]), lt.Box([0], [1]), limits=lt.Box([-1], [1.05]))
    noise_std, start_mean = 0.002, 0.5

    def dynamics(self, x, u):
        return x + 0.25 * u - 0.2 * np.sqrt(np.maximum(x, 0) + 0.05)


@pytest.mark.slow
def test_a_late_input_is_learnt_and_the_limits_hold():
    rig = lt.Rig(Tank(), delay=1)
    with warnings.catch_warnings(action="ignore", category=lt.RiskWarning):
        result = lt.run(rig, "lookahead", steps=120)
    a, b = result.explorer.model.linearize([0.6, 0.5], [0.5])
    assert a[0, 1] == pytest.approx(0.25, rel=0.03) and b[0, 0] == 0
    assert result.steps_outside_limits == 0 and max(rig.true_outputs) > 0.95


@pytest.mark.slow
@pytest.mark.parametrize(
    ("strategy", "settings"),
    [("lookahead", {}), ("local", {"max_points": 20}), ("entropy", {})],
)
def test_a_resumed_explorer_goes_on_as_it_would_have(tmp_path, strategy, settings):
    def run(folder, interrupted):
        rig = angle_only(delay=1)
        settings["sensor_std"] = rig.sensor_std
        explorer = lt.Explorer(rig.problem, strategy, folder=folder, **settings)
        x = drive(explorer, rig, rig.start(0), 15)[0]
        explorer.reset()
        x = drive(explorer, rig, x, 18)[0]
        if interrupted:
            explorer.loop.close()  # a crash leaves the checkpoint behind the journal
            explorer = lt.Explorer.load(folder)
        with explorer:
            return drive(explorer, rig, x, 12)[1]

    np.testing.assert_array_equal(run(tmp_path / "a", False), run(tmp_path / "b", True))


def test_forecasts_are_scored_against_the_truth():
    """On a linear plant, whose recursion in the readings is known."""

    class Cart(lt.System):
        problem = lt.Problem(lt.Box([-5, -1, -1], [5, 1, 1]), lt.Box([-1], [1]))
        noise_std = 0.0

        def dynamics(self, x, u):
            return np.stack([x[..., 0] + 0.1 * x[..., 1], 0.9 * x[..., 1] + 0.1 * u[..., 0]], -1)

    class Recursion:
        def __init__(self, gain):
            self.gain, self.problem = gain, rig.problem

        def step(self, z):
            reading = 1.9 * z[:, :1] - 0.9 * z[:, 1:2] + self.gain * z[:, 3:4]
            return self.problem.regressors.following(z, reading)

    rig = lt.Rig(Cart(), measured=[0], delay=1)
    scorer = scorer_for(rig, rig.problem)
    assert scorer.rmse(Recursion(0.01)) < 1e-12 < 1e-3 < scorer.rmse(Recursion(0.011))
    with pytest.warns(lt.DataWarning, match="x0 hardly moves"):
        assert lt.run(rig, "random", steps=60).rmse < 1e-3


@pytest.mark.slow
def test_a_rig_from_the_config_is_swept_reported_and_exported(tmp_path, command):
    rig = ["rig.sensor_noise=0.01", "rig.measured=[0]", "rig.delay=1", "steps=16"]
    command("-m", *rig, "problem.lags=2,3", "hydra/launcher=basic", "hydra.sweep.dir=sweep")
    for lags in [2, 3]:
        run = tmp_path / "sweep" / f"problem.lags-{lags}"
        summary = json.loads((run / "summary.json").read_text())
        assert (summary["problem"]["lags"], summary["problem"]["delay"]) == (lags, 1)
        assert summary["names"] == ["angle", "torque"] and summary["rmse"] > 0
    assert "wrote" in command("export", run)
    assert "problem.lags=3" in (tmp_path / "sweep" / "report" / "index.html").read_text()


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("rig.measured=[2]", "index in measured"),
        ("rig.measured=[0,0]", "each once"),
        ("rig.sensor_noise=-1", "sensor_noise"),
        ("rig.delay=[1,2]", "delay"),
        ("rig.delay=1 system=gymnasium", "simulated system"),
        ("rig.sensor_noise=0.1 strategy=teleport", "no rig"),
    ],
)
def test_a_bad_rig_is_refused(command, override, message):
    assert message in command(*override.split(), code=2)
