"""A controller's model of data that were taken under a wandering load."""

import copy

import numpy as np
import pytest

import local_torch as lt
from local_torch.learning.wandering import beside, rough

PROBLEM = lt.Problem(
    lt.Box([0.3, 0.2], [0.7, 0.8]), lt.Box([0], [1]), limits=lt.Box([0], [1]), lags=1, delay=0
)
ZONE = lt.Track(lt.Box([0.3], [0.7]))


def tank_log(seed, load=0.1, **settings):
    """A level with the gain -0.02, whose inflow steps by `load` every 30 steps."""
    rng, levels, valves = np.random.default_rng(seed), [0.5], []
    for step in range(180):
        inflow = 0.5 + load * [1, -1, 0, -1, 1, 0][step // 30]
        valves.append(rng.uniform(0.1, 0.9) + 0.1 * np.sign(levels[-1] - 0.5))
        levels.append(levels[-1] + 0.02 * (inflow - valves[-1]))
    readings = np.c_[levels] + 0.002 * rng.standard_normal((181, 1))
    explorer = lt.Explorer(PROBLEM, **settings)
    explorer.tell_many(readings[:-1], np.c_[valves], readings[1:])
    return explorer


def held(explorer, steps, level=0.5):
    valves = []
    for _ in range(steps):
        valves.append(u := explorer.ask([level]))
        explorer.tell([level], u, [level := level + 0.02 * (0.5 - u[0])])
    return np.array(valves), level


@pytest.mark.parametrize("seed", range(3))
def test_the_load_the_sensors_noise_and_the_gain_are_told_apart(seed):
    dynamics = tank_log(seed).model.learnt.for_control().dynamics
    assert np.sqrt(dynamics.posterior.load) == pytest.approx(0.002 * (2 / 3) ** 0.5, rel=0.5)
    assert dynamics.sensor_std == pytest.approx(0.002, rel=0.2)
    assert dynamics.noise_std < 0.001
    assert dynamics.jacobian(np.array([[0.5, 0.5]]))[0, 0, 1] == pytest.approx(-0.02, rel=0.1)


@pytest.mark.parametrize("settings", [{"load": 0}, {"robust": False}])
def test_without_a_load_or_without_robust_the_model_is_the_plain_one(settings):
    learnt = tank_log(0, **settings).model.learnt
    assert learnt.for_control() is learnt


def test_the_added_noise_gives_the_gaussian_of_the_summed_covariances():
    learnt = tank_log(0).model.learnt
    rows = learnt.trusted.used[:50]
    factor, kernel = learnt.exact_on(rows).factor, 1e-5 * rough(rows.steps)
    whitener = beside(factor, kernel[None]).whitener[0]
    covariance = np.linalg.inv(factor.whitener[0].T @ factor.whitener[0]) + kernel
    assert whitener @ covariance @ whitener.T == pytest.approx(np.eye(50), abs=1e-6)
    assert beside(factor, kernel[None]).weights[0] == pytest.approx(whitener @ rows.targets[:, 0])


def test_the_margins_leave_room_for_the_next_step_of_the_load():
    dynamics = tank_log(0).model.learnt.for_control().dynamics
    variance = dynamics.propagate(np.array([0.5]), np.full((1, 10, 1), 0.5))[1][0, -1, 0, 0]
    assert variance > 0.8 * 10**2 * dynamics.posterior.load[0]


def test_tracking_resumes_exactly_and_leaves_the_users_model_alone(tmp_path):
    explorer = tank_log(0)
    explorer.switch(ZONE)
    level = held(explorer, 5)[1]
    explorer.save(tmp_path / "checkpoint")
    resumed = lt.Explorer.load(tmp_path / "checkpoint")
    assert np.array_equal(held(resumed, 10, level)[0], held(explorer, 10, level)[0])
    assert explorer.model.posterior.load is None


def test_under_a_deadline_the_load_is_trained_only_for_one_who_waits():
    with tank_log(0, deadline=5.0) as explorer:
        learnt = copy.deepcopy(explorer.model.learnt)
        assert learnt.for_control() is learnt
        assert learnt.for_control(waits=True).dynamics.posterior.load is not None
        assert learnt.for_control() is not learnt
        explorer.switch(ZONE)
        held(explorer, 40)
        known = explorer.loop.progress.known.learnt
        assert known.for_control() is not known
