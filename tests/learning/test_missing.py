"""Readings that are blank or only held, online and from logs."""

import copy
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import drive
from intermittent import SlowLag, Sparse, Tanks, logged
from processes import InverseResponse

import local_torch as lt
from local_torch.estimation.holds import hold_of
from local_torch.estimation.smoother import smoothed

pytestmark = pytest.mark.filterwarnings("ignore:missing:local_torch.DataWarning")


def taught(plant, rows=200, **settings):
    readings, inputs = logged(plant, rows, seed=0)
    explorer = lt.Explorer(plant.problem, **settings)
    explorer.tell_many(readings[:-1], inputs, readings[1:])
    return explorer


def gain(model):
    return model.linearize([0.5], [0.5])[1].item()


def test_the_smoother_solves_its_least_squares_problem():
    rng, rows, outputs, lags = np.random.default_rng(0), 9, 2, 2
    slots = np.arange(lags, rows + lags)[:, None] - np.arange(1 + lags)
    effects = rng.normal(size=(rows, outputs, 1 + lags, outputs))
    misses, offsets = rng.normal(size=(rows, outputs)), rng.normal(size=(rows + lags, outputs))
    weights, precisions = (rng.uniform(0.5, 2, part.shape) for part in (misses, offsets))
    system = np.zeros((rows, outputs, rows + lags, outputs))
    for row in range(rows):
        system[row][:, slots[row]] = effects[row]
    system = system.reshape(misses.size, offsets.size)
    covariance = np.linalg.inv(system.T * weights.ravel() @ system + np.diag(precisions.ravel()))
    mean = covariance @ ((precisions * offsets).ravel() - system.T @ (weights * misses).ravel())
    found = smoothed(slots, effects, misses, weights, offsets, precisions)
    np.testing.assert_allclose([part.ravel() for part in found], [mean, covariance.diagonal()])


def hold(readings, inputs):
    begins = np.arange(len(readings)) == 0
    return hold_of(
        readings, begins, begins & False, np.r_[False, False, np.diff(inputs[:, 0]) != 0]
    )


@pytest.mark.parametrize("seed", range(5))
def test_a_held_value_is_told_from_a_coarse_sensor(seed):
    readings, inputs = logged(SlowLag(), 500, seed)
    readings = readings[:, 0]
    held, kept = readings[np.arange(501) // 5 * 5], np.random.default_rng(seed).random(501) > 0.3
    dropped = readings[np.maximum.accumulate(np.arange(501) * kept)]
    for signal in [held, held.round(2), dropped]:
        assert hold(signal, inputs).period > 1
    for quantum in [1e-9, 0.01, 0.03, 0.1]:
        assert hold((readings / quantum).round() * quantum, inputs).period == 1


@pytest.mark.parametrize("sensor", [{"every": 10}, {"every": 10, "holds": True}, {"lost": 0.3}])
def test_the_gain_is_learnt_and_the_finding_says_what_was_assumed(sensor):
    explorer = taught(Sparse(SlowLag(), **sensor))
    assert gain(explorer.model) == pytest.approx(0.05, rel=0.05)
    [finding] = explorer.findings
    assert finding.kind == "missing" and ("held" in finding.message) == ("holds" in sensor)


def test_lags_and_a_budget_of_points():
    model = taught(Sparse(InverseResponse(), lost=0.3), max_points=120).model
    steps = np.arange(1, 31)
    true = 1 - 3.6 * np.exp(-steps / 10) + 2.6 * np.exp(-steps / 5)
    np.testing.assert_allclose(model.step_response([0], [0], 30)[0][:, 0, 0], true, atol=0.03)


def test_each_guess_has_its_own_variance_in_gpytorch():
    model = taught(Sparse(Tanks(), every=4), rows=80).model
    points = np.array([[0.5, 0.4, 0.7], [0.3, 0.5, 0.9]])
    features = torch.tensor(model.posterior.features(points))
    mean = model.predict(points[:, :2], points[:, 2:])[0]
    std = np.sqrt(model.posterior.variance(points))
    for output, gp in enumerate(model.gps):
        posterior, scale = gp(features), model.target_scale[output]
        change = mean[:, output].numpy() - points[:, output]
        np.testing.assert_allclose(posterior.mean.detach() * scale, change, rtol=1e-4)
        np.testing.assert_allclose(posterior.stddev.detach() * scale, std[:, output], rtol=1e-3)


def test_a_nan_needs_an_intermittent_output():
    explorer = lt.Explorer(replace(Tanks.problem, intermittent=[0]))
    with pytest.raises(lt.LocalTorchError, match=r"intermittent=\[1\]"):
        explorer.ask([0.5, np.nan])
    with pytest.raises(lt.LocalTorchError, match="NaN"):
        explorer.tell([0.5, 0.5], [np.nan], [0.5, 0.5])
    assert np.isfinite(explorer.ask([np.nan, 0.5])).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::local_torch.RiskWarning")
@pytest.mark.parametrize("holds", [False, True])
def test_it_explores_tracks_resumes_and_exports(tmp_path, command, holds):
    plant = Sparse(SlowLag(), every=5, holds=holds)
    explorer = lt.Explorer(plant.problem, "lookahead", folder="rig")
    x = drive(explorer, plant, plant.start(0), 63)[0]
    twin = copy.deepcopy(plant)
    resumed = lt.Explorer.load("rig/explorer.ckpt")
    np.testing.assert_array_equal(
        drive(resumed, twin, x, 6)[1], (ran := drive(explorer, plant, x, 6))[1]
    )
    explorer.switch(lt.Track(0.75))
    drive(explorer, plant, ran[0], 30)
    explorer.close()
    assert gain(explorer.model) == pytest.approx(0.05, rel=0.1)
    assert plant.truth[-1] == pytest.approx(0.75, abs=0.015)
    assert not plant.problem.outside_limits(np.array(plant.truth)).any()
    assert np.isnan(explorer.transitions[2]).any() != holds
    command("report", "rig")
    assert "<b>missing</b>" in (tmp_path / "rig" / "report" / "index.html").read_text()
    command("export", "rig", "--format", "casadi")
    exported = pytest.importorskip("casadi").Function.load("rig/model.casadi")
    assert float(exported(0.5, 0.7)[0]) == pytest.approx(
        explorer.model.predict([0.5], [0.7])[0].item()
    )


def test_the_uncertainty_grows_between_readings_and_a_silent_sensor_has_failed():
    plant = Sparse(SlowLag(), every=4)
    explorer, variances = taught(plant, rows=120), []
    explorer.switch(lt.Track(0.5))
    x = explorer.transitions[2][-1]
    for _ in range(4):
        x = drive(explorer, plant, x, 1)[0]
        variances.append(explorer.loop.progress.belief.estimate.covariance.item())
    assert variances[3] < variances[2]
    plant._every = 1000
    with pytest.warns(lt.DataWarning, match="has stopped coming"):
        drive(explorer, plant, x, 16)
    assert explorer.sources[-1] == "blind"


@pytest.mark.parametrize("spike", [0.2, -9999])
def test_a_spike_among_few_readings_is_set_aside(spike):
    plant = Sparse(SlowLag(), every=5)
    readings, inputs = logged(plant, 200, seed=0)
    readings[100] += spike
    explorer = lt.Explorer(plant.problem)
    with pytest.warns(lt.DataWarning, match="outlier.*step 99"):
        explorer.tell_many(readings[:-1], inputs, readings[1:])
    assert gain(explorer.model) == pytest.approx(0.05, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("holds", [False, True])
def test_a_log_with_an_analyser_that_is_slow_and_late(tmp_path, command, holds):
    readings, inputs = logged(Sparse(SlowLag(), every=8, holds=holds), 326, seed=0)
    table = pd.DataFrame({"y": readings[:320, 0], "u": inputs[6:, 0]})
    table.to_csv("log.csv", index=False)
    columns = ["--outputs", "y", "--inputs", "u", "--kernel", "linear", "--lags", "1"]
    printed = command("fit", "log.csv", *columns, "--holdout", "0.3", "--out", "fit")
    assert "delay 6" in printed and "missing: " in printed and "oversampled" not in printed
    assert json.loads((tmp_path / "fit" / "summary.json").read_text())["rmse"] < 0.006
    predictions = pd.read_csv("fit/predictions.csv")
    assert predictions.y_predicted.notna().all()
    assert (predictions.y.notna() == (predictions.row % 8 == 0)).all()
    command("report", "fit")


def test_a_blank_in_a_log_is_a_missing_reading(tmp_path):
    (path := tmp_path / "log.csv").write_text("y,u\n1,0\n2,1\n,2\n4,3\n5,\n6,5\n")
    assert lt.read_log(path, "y", "u").without_blanks().u.ravel().tolist() == [0, 3]
    log = lt.read_log(path, "y", "u")
    np.testing.assert_array_equal(np.c_[log.u, log.x_next], [[0, 2], [1, np.nan], [2, 4], [3, 5]])
    assert log.breaks == ["line 6: no value for 'u'"]
    assert lt.run("toy", "random", steps=1, log=log).explorer.sources.count("log") == 2


def test_an_output_without_readings_is_refused():
    table = pd.DataFrame({"y": np.nan, "u": np.arange(100.0)})
    with pytest.raises(lt.LocalTorchError, match="'y' has no reading in the log"):
        lt.fit(table, "y", "u")
    table.loc[:60, "y"] = table.u**2
    with pytest.raises(lt.LocalTorchError, match="'y' has no reading in the test"):
        lt.fit(table, "y", "u")
