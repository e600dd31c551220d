import dataclasses
import pickle

import numpy as np
import pytest
import torch
from constrained_plants import House
from helpers import central_differences, drive
from measuring import driven
from own_parts import TutorialGP

import local_torch as lt
from local_torch.acquisition.information import variance_reduction
from local_torch.estimation.kalman import filtered
from local_torch.experiment.scoring import scorer_for
from local_torch.gp.evaluation import exact_solves
from local_torch.gp.sensors import banded_matrix, quantum, unit_bands
from local_torch.learning.learner import Learner
from local_torch.learning.sensor_noise import SensorNoise
from local_torch.settings import Settings

SLOW = lt.Problem(lt.Box([0, 0], [1, 1]), lt.Box([0], [1]), lags=1, delay=0)


def slow_log(seed=0, noise=0.02, rows=40, levels=12):
    """Of x' = 0.98 x + 0.02 u: the readings, the inputs and the true states."""
    rng = np.random.default_rng(seed)
    u, x = rng.random(levels).repeat(rows), [0.5]
    for applied in u:
        x.append(0.98 * x[-1] + 0.02 * applied)
    return x + noise * rng.standard_normal(len(x)), u, np.array(x)


def learnt(y, u, **settings):
    explorer = lt.Explorer(SLOW, **settings)
    explorer.tell_many(y[:-1], u, y[1:])
    return explorer


def time_constant_and_gain(model):
    a, b = (part.item() for part in model.linearize([0.5], [0.5]))
    return -1 / np.log(a), b / (1 - a)


def noisy_pendulum(steps, strategy="aprbs", seed=0, **settings):
    rig = lt.Rig("pendulum", 0.03, process_noise=0.2)
    explorer = lt.Explorer(rig.problem, strategy, seed, **settings)
    drive(explorer, rig, rig.start(seed), steps)
    return rig, explorer


def test_the_band_is_the_covariance_of_the_linearised_errors():
    rng, (rows, outputs, lags) = np.random.default_rng(0), (7, 2, 3)
    slopes = rng.standard_normal((rows, outputs, lags * outputs))
    depths, sensor = np.array([0, 1, 2, 3, 0, 1, 2]), np.array([0.3, 2.0])
    # Each stretch has readings of its own. Row t ends at the reading `ends[t]`.
    ends = np.arange(rows) + lags + 10 * (np.arange(rows) >= 4)
    effects = np.zeros((rows, outputs, 30, outputs))
    for row, end in enumerate(ends):
        effects[row, :, end] = np.eye(outputs)
        effects[row, :, end - lags : end] = -slopes[row].reshape(outputs, lags, outputs)[:, ::-1]
    expected = np.einsum("idrc,c,jdrc->dij", effects, sensor, effects)
    band = np.tensordot(sensor, unit_bands(slopes, depths), 1)
    np.testing.assert_allclose(banded_matrix(band), expected, atol=1e-12)


@pytest.mark.parametrize("lags", [1, 3])
def test_the_cached_posterior_is_gpytorchs_under_sensor_noise(lags):
    rig, explorer = noisy_pendulum(50, sensor_std=0)
    fresh = lt.Explorer(dataclasses.replace(rig.problem, lags=lags), sensor_std=rig.sensor_std)
    fresh.tell_many(*explorer.transitions, continues=np.arange(50) != 20)
    model = fresh.model
    points = model.learnt.region_points(9, seed=3)
    features = torch.tensor(model.posterior.features(points))
    for state, (gp, scale) in enumerate(zip(model.gps, model.target_scale, strict=True)):
        with torch.no_grad(), exact_solves():
            own = gp(features)
            mean, variance = own.mean * scale, own.variance * scale**2
        np.testing.assert_allclose(model.posterior.mean(points)[:, state], mean, rtol=1e-6)
        np.testing.assert_allclose(model.posterior.variance(points)[:, state], variance, rtol=1e-5)


@pytest.mark.parametrize("folded", [False, True])
def test_banded_data_give_the_same_posterior_however_they_come(folded):
    """With every point in the support, folding is exact."""
    model = noisy_pendulum(150, sensor_std=[0.05, 0.15])[1].model
    data = model.data[: model.fit.count]
    assert len(data) > 128  # more than one chunk
    band, points = model.fit.band(data), model.reference[:20]
    exact = model.posterior.conditioned_on(data.points, data.targets, None, band)
    support = data.points if folded else None
    for known in [1, 135]:
        first, rest = data[:known], data[known:]
        pieces = model.posterior.conditioned_on(
            first.points, first.targets, support, band[:, :known]
        )
        pieces = pieces.extended(rest.points, rest.targets, band[:, known:])
        std = np.sqrt(exact.variance(points))
        assert np.abs((pieces.mean(points) - exact.mean(points)) / std).max() < 0.02
        np.testing.assert_allclose(pieces.variance(points), std**2, rtol=0.02)


@pytest.mark.parametrize("settings", [{}, {"max_points": 120}, {"sensor_std": 0.02}])
def test_a_slow_plant_is_found_through_its_noise(settings):
    y, u, _ = slow_log()
    model = learnt(y, u, **settings).model
    assert time_constant_and_gain(model) == pytest.approx((49.5, 1), rel=0.15)
    assert model.sensor_std == pytest.approx(0.02, rel=0.2)
    assert model.noise_std < 0.003


def test_without_the_noise_model_it_is_not():
    with pytest.warns(lt.DataWarning, match="hidden_state.*sensor_std=auto"):
        model = learnt(*slow_log()[:2], sensor_std=0).model
    assert time_constant_and_gain(model)[0] != pytest.approx(49.5, rel=0.3)
    assert not model.sensor_std.any()


@pytest.mark.slow
def test_gaps_and_resets_share_no_noise():
    explorer = lt.Explorer(SLOW)
    for seed in range(6):
        y, u, _ = slow_log(seed, levels=2)
        explorer.tell_many(y[:-1], u, y[1:])
    model = explorer.model
    links = model.fit.band(model.data)[0, :, 1]
    assert np.flatnonzero(links == 0).tolist() == list(range(0, 480, 80))
    assert time_constant_and_gain(model) == pytest.approx((49.5, 1), rel=0.15)


def test_quantised_readings_are_noisy_even_where_they_stand_still():
    y, u, _ = slow_log(noise=0, rows=100, levels=5)
    model = learnt(np.round(y / 0.03) * 0.03, u).model
    assert model.sensor_std >= 0.999 * 0.03 / np.sqrt(12)
    assert time_constant_and_gain(model) == pytest.approx((49.5, 1), rel=0.15)


def test_only_a_grid_counts_as_a_quantum():
    rng = np.random.default_rng(0)
    values = rng.uniform(20, 30, 300)
    assert quantum((values // 0.3223 * 0.3223).round(2)) == pytest.approx(0.3223, rel=0.02)
    assert quantum(values) == quantum(values.clip(27, 28)) == quantum(np.ones(50)) == 0
    assert quantum(rng.choice(values[:8], 300)) == 0


@pytest.mark.parametrize("name", ["toy", "pendulum"])
def test_exact_sensors_give_the_run_that_they_would_without_the_noise_model(name):
    auto, exact = (lt.run(name, steps=70, sensor_std=std) for std in ["auto", 0])
    np.testing.assert_array_equal(auto.explorer.transitions[1], exact.explorer.transitions[1])
    assert auto.rmse == exact.rmse and not auto.explorer.model.sensor_std.any()


@pytest.mark.filterwarnings("ignore::local_torch.DataWarning")
def test_sensors_count_as_exact_again_once_their_evidence_has_faded():
    """Sensor noise on the first 80 steps stands in for chance. Then comes process noise."""
    rng, x = np.random.default_rng(0), [0.5]
    u, is_early = rng.random(160), np.arange(161) <= 80
    for applied, shock in zip(u, 0.02 * rng.standard_normal(160) * ~is_early[1:], strict=True):
        x.append(0.9 * x[-1] + 0.1 * applied + shock)
    y = x + 0.005 * rng.standard_normal(161) * is_early
    early, data = learnt(y[:81], u[:80]).model, learnt(y, u, sensor_std=0).model.data
    assert early.sensor_std == pytest.approx(0.005, rel=0.3)
    learner = Learner(SLOW, Settings())
    fit = learner.refit(early.fit, data, innovations=np.zeros((1, 80)))
    assert fit.sensor is None


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:hidden_state.*sensor_std=auto")  # true of the white model
def test_exploring_finds_the_noise_and_gains_from_it():
    """Medians, since the processor's rounding decides where one run goes."""
    gains, coverages, surprises = [], [], []
    for seed in range(15):
        rig, explorer = noisy_pendulum(130, "lookahead", seed)
        white, scorer = lt.Explorer(rig.problem, sensor_std=0), scorer_for(rig, rig.problem)
        white.tell_many(*explorer.transitions)
        assert explorer.model.sensor_std == pytest.approx(rig.sensor_std, rel=0.2)
        gains.append(scorer.rmse(explorer.model) / scorer.rmse(white.model))
        coverages.append(scorer.coverage(explorer.model))
        surprises.append(sum(plan.reason == "surprise" for plan in explorer.plans[-15:]))
    assert np.median(gains) < 0.6
    assert np.log(gains).mean() < np.log(0.6)
    assert np.median(coverages) > 0.85 and np.median(surprises) <= 1
    shown = f"sensor_std=[{explorer.model.sensor_std[0]:.3g}"
    assert shown in repr(pickle.loads(pickle.dumps(explorer.model)))


def test_the_gps_of_a_noisy_rig_hold_the_rows_since_the_last_fit():
    model = noisy_pendulum(70)[1].model
    assert model.sensor_std.all() and model.fit.count < 70
    points = model.reference[:9]
    features = torch.tensor(model.posterior.features(points))
    with torch.no_grad(), exact_solves():
        means = np.transpose([gp(features).mean.numpy() for gp in model.gps]) * model.target_scale
    np.testing.assert_allclose(means, model.posterior.mean(points), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{"gp": TutorialGP}, {"kernel": "se", "noise_std": 0.002}])
def test_the_noise_model_wraps_any_gp(settings):
    rig, explorer = noisy_pendulum(100, **settings)
    assert explorer.model.sensor_std == pytest.approx(rig.sensor_std, rel=0.3)


def test_learnt_equations_are_not_biased_by_the_noise():
    class Lag(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.rate = torch.nn.Parameter(torch.tensor(0.04))

        def forward(self, x, u):
            return x + self.rate * (u - x)

    y, u, _ = slow_log(levels=6)
    explorer = lt.Explorer(dataclasses.replace(SLOW, prior=Lag()), learn_prior=True)
    explorer.tell_many(y[:-1], u, y[1:])
    assert explorer.model.prior_parameters["rate"].item() == pytest.approx(0.02, rel=0.1)
    assert explorer.model.sensor_std == pytest.approx(0.02, rel=0.2)


@pytest.mark.slow
def test_the_filtered_state_is_better_than_the_reading_and_knows_how_much():
    model = learnt(*slow_log()[:2]).model
    y, u, x = slow_log(seed=1)
    beliefs = [
        filtered(model.dynamics, np.c_[y[:t], u[:t]], y[t : t + 1]) for t in range(40, 480, 8)
    ]
    misses = np.array([belief.state[0] for belief in beliefs]) - x[40:480:8]
    rmse, std = np.sqrt(np.mean(misses**2)), np.sqrt(np.mean([b.covariance for b in beliefs]))
    assert rmse < 0.02 / 3 and 0.5 < std / rmse < 2
    assert model.state_after(y[:41], u[:40]) == beliefs[0].state
    # After a push, the past says nothing.
    pushed = filtered(model.dynamics, np.c_[y[:50], u[:50]], y[50:51] + 0.3)
    assert pushed.state == y[50] + 0.3 and pushed.covariance[0] == pytest.approx(
        model.sensor_std**2
    )


def test_limits_hold_for_the_true_state():
    rig = lt.Rig("pendulum", 0.05, process_noise=0.2)
    limited = dataclasses.replace(rig.problem, limits=lt.Box([-np.inf, -4], [np.inf, 4]))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("warnings.warn", lambda *_, **__: None)
        result = lt.run(rig, "lookahead", steps=120, problem=limited)
    speeds = np.abs(np.array(rig.true_outputs)[:, 1])
    assert result.steps_outside_limits == 0 and 3 < speeds.max() <= 4


def test_a_trajectorys_worth_allows_for_shared_noise_and_has_a_true_gradient():
    model = noisy_pendulum(40, sensor_std=[0.05, 0.15])[1].model
    joint, points = model.joint.along_trajectories(), model.reference[None, :5].copy()
    value, gradient = variance_reduction(joint, np.ones(2), points)
    assert value != pytest.approx(variance_reduction(model.joint, np.ones(2), points)[0], rel=0.01)
    expected = central_differences(lambda z: variance_reduction(joint, np.ones(2), z)[0][0], points)
    np.testing.assert_allclose(gradient(), expected, rtol=1e-4, atol=1e-7 * np.abs(expected).max())


@pytest.mark.parametrize("value", ["guess", -1, [0.1, 0.1], None, True, np.nan])
def test_a_bad_sensor_std_is_refused(value):
    with pytest.raises(lt.LocalTorchError, match="sensor_std"):
        lt.Explorer(SLOW, sensor_std=value)


@pytest.mark.filterwarnings("ignore::local_torch.DataWarning")
def test_under_lags_every_later_fit_looks_for_the_sensors_noise(monkeypatch):
    tried, trial, fits = set(), SensorNoise._trial, set()
    monkeypatch.setattr(SensorNoise, "_trial", lambda *a: tried.add(a[1].count) or trial(*a))
    plant = lt.system("toy")
    explorer, x = lt.Explorer(dataclasses.replace(plant.problem, lags=2), "random"), plant.start(0)
    for _ in range(62):
        explorer.tell(x, u := explorer.ask(x), x := plant.step(u))
        fits.add(explorer.model.fit.count)
    assert len(later := {count for count in fits if count > 40}) >= 2 and later <= tried


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::local_torch.DataWarning", "ignore::local_torch.RiskWarning")
@pytest.mark.parametrize("seed", [6, 7, 1001])
def test_a_poor_early_fit_under_lags_does_not_last(seed):
    """These runs begin with slopes that hide the floor's heat, and with it the heater's gain."""
    explorer = lt.Explorer(House.problem, "lookahead", seed)
    driven(explorer, plant := House(), plant.start(seed), 192)
    true = sum(np.linalg.matrix_power(House.a, k) for k in range(48)) @ House.b
    found = explorer.model.step_response([21], [4.2, 0], 48)[0]
    assert found[-1, 0, 0].item() == pytest.approx(true[0, 0], rel=0.15)
