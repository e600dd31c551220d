"""The filter against the closed forms of a linear plant."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import drive
from rigs import Tank
from scipy.linalg import solve_discrete_are

import local_torch as lt
from local_torch.dynamics.dynamics import Dynamics
from local_torch.estimation import disturbance as disturbances
from local_torch.estimation import kalman
from local_torch.estimation.disturbance import Disturbance
from local_torch.estimation.health import Health
from local_torch.storage import journal

A, B = np.array([[0.9, 0.2], [0.0, 0.8]]), np.array([[0.0], [0.5]])
PROCESS, SENSOR = 0.01, 0.03


@pytest.fixture(scope="module")
def dynamics():
    """Its prior is the truth, and it has no error of its own."""

    class Exact(Dynamics):
        def variance(self, points):
            return np.zeros((len(points), 2))

    box = lt.Box([-9] * 3, [9] * 3)
    problem = lt.Problem(
        box, lt.Box([-1], [1]), lambda x, u: np.asarray(x) @ A.T + np.asarray(u) @ B.T
    )
    return Exact(**vars(lt.Explorer(problem, noise_std=PROCESS, sensor_std=SENSOR).model.dynamics))


@pytest.mark.parametrize("used", [[True, True], [True, False]])
def test_it_is_the_kalman_filter_of_the_sensors_that_are_used(dynamics, used):
    rng, h, q = np.random.default_rng(0), np.eye(2)[used], PROCESS**2 * np.eye(2)
    r, x, mean, p = SENSOR**2 * np.eye(len(h)), np.zeros(2), np.zeros(2), SENSOR**2 * np.eye(2)
    estimate = kalman.start(dynamics, x)
    for u in rng.uniform(-1, 1, (80, 1)):
        x = A @ x + B @ u + rng.normal(0, PROCESS, 2)
        y = np.where(used, x + rng.normal(0, SENSOR, 2), -9999)
        predicted = kalman.predict(dynamics, estimate, u)
        estimate = kalman.update(dynamics, predicted, y, np.array(used))
        mean, p = A @ mean + B @ u, A @ p @ A.T + q
        gain = p @ h.T @ np.linalg.inv(h @ p @ h.T + r)
        mean, p = mean + gain @ (y[used] - h @ mean), p - gain @ h @ p
    np.testing.assert_allclose(estimate.state, mean, atol=1e-8)
    np.testing.assert_allclose(predicted.covariance, solve_discrete_are(A.T, h.T, q, r), rtol=1e-5)


def unsure(dynamics, offset):
    covariance = np.diag([0.02, 0.05]) ** 2
    return replace(Disturbance.none(dynamics), offset=np.array(offset), covariance=covariance)


def test_with_a_disturbance_it_is_the_augmented_kalman_filter(dynamics, monkeypatch):
    monkeypatch.setattr(disturbances, "_CHANCE", np.full((2, 1), np.inf))
    rng, x = np.random.default_rng(0), np.zeros(2)
    estimate = replace(kalman.start(dynamics, x), disturbance=unsure(dynamics, [0.0, 0]))
    a, h = np.block([[A, np.eye(2)], [np.zeros((2, 2)), np.eye(2)]]), np.eye(2, 4)
    walk = disturbances._CALM * (PROCESS**2 + 2 * SENSOR**2)
    q = np.kron([[PROCESS**2 + walk, walk], [walk, walk]], np.eye(2))
    mean, p = np.zeros(4), np.diag([SENSOR, SENSOR, 0.02, 0.05]) ** 2
    for u in rng.uniform(-1, 1, (60, 1)):
        x = A @ x + B @ u + [0.01, -0.03] + rng.normal(0, PROCESS, 2)
        y = x + rng.normal(0, SENSOR, 2)
        predicted = kalman.predict(dynamics, estimate, u)
        estimate = kalman.update(dynamics, predicted, y, np.ones(2, dtype=bool))
        mean, p = a @ mean + np.r_[B @ u, 0, 0], a @ p @ a.T + q
        gain = p @ h.T @ np.linalg.inv(h @ p @ h.T + SENSOR**2 * np.eye(2))
        mean, p = mean + gain @ (y - h @ mean), p - gain @ h @ p
    np.testing.assert_allclose(np.r_[estimate.state, estimate.offset], mean, atol=1e-8)
    np.testing.assert_allclose(estimate.disturbance.covariance, p[2:, 2:], rtol=1e-5)


@pytest.mark.parametrize("load", [0.03, 1.0])
def test_the_disturbance_is_calm_quick_after_a_load_and_deaf_to_a_push(dynamics, load):
    rng, x, offsets = np.random.default_rng(0), np.zeros(2), []
    estimate = replace(kalman.start(dynamics, x), disturbance=Disturbance.none(dynamics))
    for step in range(130):
        x = A @ x + [load * (step >= 100) + (step == 50), 0] + rng.normal(0, PROCESS, 2)
        predicted, y = kalman.predict(dynamics, estimate, np.zeros(1)), x + rng.normal(0, SENSOR, 2)
        estimate = kalman.update(dynamics, predicted, y, np.ones(2, dtype=bool))
        offsets.append(estimate.offset[0])
    assert np.abs(offsets[:100]).max() < PROCESS / 2
    np.testing.assert_allclose(offsets[112:], load, atol=0.01)
    assert estimate.disturbance.load.astype(bool).tolist() == [True, False]


def test_an_error_that_repeats_adds_up_while_nothing_is_read(dynamics, monkeypatch):
    monkeypatch.setattr(disturbances, "_CALM", 0)
    disturbance = unsure(dynamics, [0.1, 0])
    estimate = replace(kalman.start(dynamics, np.zeros(2)), disturbance=disturbance)
    for _ in range(6):
        predicted = kalman.predict(dynamics, estimate, np.zeros(1))
        estimate = kalman.update(dynamics, predicted, np.zeros(2), np.zeros(2, dtype=bool))
    powers = [np.linalg.matrix_power(A, k) for k in range(7)]
    total = sum(powers[:6])
    exact = SENSOR**2 * powers[6] @ powers[6].T + PROCESS**2 * sum(p @ p.T for p in powers[:6])
    np.testing.assert_allclose(estimate.state, total @ disturbance.offset, atol=1e-9)
    np.testing.assert_allclose(
        estimate.covariance, exact + total @ disturbance.covariance @ total.T, rtol=1e-6
    )


def test_each_step_takes_one_prediction_however_long_the_run(monkeypatch):
    plant, calls, predict = lt.Rig(Tank(), sensor_noise=0.02), [], kalman.predict
    monkeypatch.setattr(kalman, "predict", lambda *a: calls.append(1) or predict(*a))
    explorer = lt.Explorer(plant.problem, "aprbs", sensor_std=0.008)
    drive(explorer, plant, plant.start(0), 60)
    assert 60 <= len(calls) <= 63  # a jump takes a second one


def test_the_journal_has_a_word_for_each_health():
    assert ("", *(health.name.lower() for health in list(Health)[1:])) == journal._HEALTH
