"""The model follows a plant that changes, and keeps its data where nothing has."""

import copy
import warnings
from dataclasses import replace

import numpy as np
import pytest
from faulty import ChangingTank
from helpers import drive
from scipy.signal import lfilter
from scipy.stats import multivariate_normal

import local_torch as lt
from local_torch.diagnostics.verdict import Verdict
from local_torch.learning.wandering import beside_likeliest, evidence, wanderings

pytestmark = pytest.mark.filterwarnings(
    "ignore::local_torch.DataWarning", "ignore::local_torch.RiskWarning"
)
GRID = np.random.default_rng(0).uniform([0.2, 0], [0.9, 1], (300, 2))
SQUARE = lt.Problem(lt.Box([0.2, 0], [0.8, 1]), lt.Box([0], [1]), lags=1, delay=0)


@pytest.fixture(scope="module")
def _explored():
    explorer, plant = lt.Explorer(ChangingTank.problem, "lookahead"), ChangingTank()
    with warnings.catch_warnings(action="ignore"):
        return explorer, plant, drive(explorer, plant, plant.start(0), 60)[0]


@pytest.fixture
def explored(_explored):
    return copy.deepcopy(_explored)


@pytest.fixture
def held(explored):
    explorer, plant, x = explored
    explorer.switch(lt.Track(0.6))
    return explorer, plant, drive(explorer, plant, x, 30)[0]


def error(model, plant):
    return np.sqrt(np.mean((model.step(GRID) - plant.dynamics(GRID[:, :1], GRID[:, 1:])) ** 2))


def afresh(explorer):
    data = explorer.model.learnt.data
    return lt.Explorer(explorer.problem).model.updated(data, refit_once=True)


def taught(problem, x, u, x_next):
    explorer = lt.Explorer(problem)
    explorer.tell_many(x, u, x_next)
    return explorer


def effect(model, plant):
    """Of the pump, against the true one, where it holds the level."""
    return model.linearize([0.6], [0.4 / plant.gain])[1].item() / (0.4 * plant.gain)


@pytest.mark.slow
@pytest.mark.parametrize("gain", [0.5, 2])
def test_while_exploring_it_is_as_good_as_a_model_of_the_new_plant_alone(gain):
    for seed in range(3):
        explorer, plant = lt.Explorer(ChangingTank.problem, "lookahead", seed), ChangingTank()
        x = drive(explorer, plant, plant.start(seed), 60)[0]
        plant.gain = gain
        drive(explorer, plant, x, 100)
        finding = explorer.findings[-1]
        new = taught(plant.problem, *(part[60:] for part in explorer.transitions))
        for model in [explorer.model, afresh(explorer)]:
            assert error(model, plant) < 2 * error(new.model, plant)
        assert finding.kind == "drift" and finding.is_mended and abs(finding.steps[0] - 60) <= 5


@pytest.mark.parametrize("gain", [0.5, 2])
def test_track_follows_a_gain_and_resumes_exactly(held, gain, tmp_path):
    explorer, plant, x = held
    explorer.record_to(tmp_path)
    plant.gain, stale = gain, explorer.model
    x, _ = drive(explorer, plant, x, 30)
    for model in [explorer.model, afresh(explorer)]:
        assert effect(model, plant) == pytest.approx(1, abs=0.2)
        assert error(model, plant) < error(stale, plant) / 5
    assert [finding.steps[0] for finding in explorer.findings] == [pytest.approx(90, abs=3)]
    copied = copy.deepcopy(explorer)
    explorer.close()
    ours, theirs = (
        drive(e, copy.deepcopy(plant), x, 10)[1] for e in (lt.Explorer.load(tmp_path), copied)
    )
    np.testing.assert_array_equal(ours, theirs)


@pytest.mark.slow
def test_a_gain_that_drifts_at_rest_is_followed_at_the_next_move_within_the_limit(held):
    explorer, plant, x = held
    for step in range(250):
        plant.gain = 1 + 1.5 * min(step / 200, 1)
        x, _ = drive(explorer, plant, x, 1)
    explorer.switch(lt.Track(0.9))
    x, _ = drive(explorer, plant, x, 30)
    assert explorer.transitions[2][90:].max() < 0.95 and x == pytest.approx(0.9, abs=0.01)
    assert effect(explorer.model, plant) == pytest.approx(1, abs=0.1)
    assert "blind" not in explorer.sources


def test_a_load_is_no_change_however_the_setpoint_moves(held):
    explorer, plant, x = held
    plant.load = -0.1
    for setpoint in [0.6, 0.85, 0.4]:
        explorer.switch(lt.Track(setpoint))
        x, _ = drive(explorer, plant, x, 25)
        assert x == pytest.approx(setpoint, abs=0.01)
    for model in [explorer.model, afresh(explorer)]:
        assert model.learnt.count >= 55 and effect(model, plant) == pytest.approx(1, abs=0.02)


def test_the_onset_of_a_load_is_no_outlier_while_the_load_may_last():
    explorer, plant = lt.Explorer(ChangingTank.problem, "lookahead"), ChangingTank()
    x = drive(explorer, plant, plant.start(0), 30)[0]
    explorer.switch(lt.Track(0.6))
    plant.load = -0.1
    drive(explorer, plant, x, 2)
    model = afresh(explorer).learnt
    assert model.count == 30 and model.data.usable[30] and model.data.loaded[31]
    assert Verdict.of(model).findings == []


@pytest.mark.parametrize(("share", "named"), [(0.25, 0), (0.7, 4)])
def test_a_hidden_state_is_named_only_if_its_share_is_surely_large(share, named):
    kinds = []
    for seed in range(1000, 1004):
        rng = np.random.default_rng(seed)
        u, echo = rng.uniform(0, 1, 121), 0.01 * np.sqrt(12 * share / (1 - share))
        pushes = lfilter([0, 0.2, 0, 0, 0, 0, 0, echo], 1, u - 0.5) + rng.normal(0, 0.01, 121)
        y = 0.5 + lfilter([1], [1, -0.7], pushes)
        explorer = lt.Explorer(SQUARE, kernel="linear", sensor_std=0)
        explorer.tell_many(y[:-1], u[:-1], y[1:])
        kinds += [finding.kind for finding in explorer.findings]
    assert kinds == ["hidden_state"] * named


def test_a_plant_with_too_few_lags_keeps_its_data():
    rng = np.random.default_rng(0)
    u = rng.uniform(0, 1, 20).repeat(10)
    y = lfilter([0] * 7 + [0.01], np.poly([0.95, 0.8]), u - 0.5) + rng.normal(0.5, 0.001, 200)
    explorer = taught(SQUARE, y[:-1], u[:-1], y[1:])
    assert [finding.kind for finding in explorer.findings] == ["hidden_state"]
    assert explorer.model.learnt.count == 199


def test_a_nonlinear_plant_that_moves_to_a_new_area_keeps_its_data():
    rng, y = np.random.default_rng(0), [0.3]
    u = np.r_[rng.uniform(0, 0.5, 80), rng.uniform(0.5, 1, 80)]
    for now in u:
        y.append(0.7 * y[-1] + 0.08 + 0.15 * np.tanh(8 * now - 4) ** 2 + rng.normal(0, 0.002))
    assert taught(SQUARE, y[:-1], u, y[1:]).model.learnt.trusted.usable[:80].all()


def wandering_log(seed):
    rng = np.random.default_rng(seed)
    u, load = rng.uniform(0, 1, 40).repeat(5), 0.05 * np.sin(np.arange(200) / 15 + seed)
    pushes = 0.063 * (u + load - 0.5) + rng.normal(0, 0.004, 200)
    y = 0.5 + np.r_[0, lfilter([1], [1, -0.9], pushes)]
    return y[:-1], u, y[1:]


@pytest.mark.slow
def test_the_gains_interval_allows_for_a_load_that_wanders():
    verdicts = [Verdict.of(taught(SQUARE, *wandering_log(seed)).model.learnt) for seed in range(12)]
    rows = [row for verdict in verdicts for row in verdict.gains()[1]]
    assert len(rows) >= 6 and all(row["from"] < 0.63 < row["to"] for row in rows)


def test_a_wandering_term_has_the_likelihood_of_its_gaussian():
    learnt = taught(SQUARE, *(part[:80] for part in wandering_log(0))).model.learnt
    factor, steps = learnt.exact_on(learnt.trusted.used).factor, learnt.trusted.used.steps
    root = np.linalg.inv(factor.whitener[0])
    targets = root @ factor.weights[0] + 0.02 * np.sin(steps / 10)
    factor = replace(factor, weights=factor.whitener @ targets)

    def nats(covariance):
        scale = targets @ np.linalg.solve(covariance, targets) / len(targets)
        return multivariate_normal(cov=scale * covariance).logpdf(targets)

    gain, size, kernel = max((*evidence(factor, 0, k), k) for k in wanderings(steps))
    both = root @ root.T + size * kernel
    gain -= evidence(factor, 0, 0 * kernel)[0]
    assert gain == pytest.approx(nats(both) - nats(root @ root.T), abs=1e-4) and gain > 5
    beside = beside_likeliest(factor, wanderings(steps))
    np.testing.assert_allclose(
        beside.weights[0] @ beside.whitener[0], np.linalg.solve(both, targets), rtol=1e-5
    )
