"""A plant that is running, or unknown, keeps its limits under every strategy."""

import threading
from dataclasses import dataclass, replace

import numpy as np
import pytest

import local_torch as lt

pytestmark = pytest.mark.filterwarnings(
    "ignore::local_torch.RiskWarning", "ignore::local_torch.DataWarning"
)

TANK = lt.Problem(lt.Box([0.2, 0], [0.95, 1]), lt.Box([0], [1]), limits=lt.Box([0], [0.95]))
LAG = lt.Problem(lt.Box([-6, -1], [6, 1]), lt.Box([-3], [3]), limits=lt.Box([-9], [9]))


def tank(x, u):
    """At rest at 0.893 under 0.35."""
    return x + 0.2 * u - 0.07 * np.sqrt(np.maximum(x, 0) / 0.893)


def zones(x, u):
    """At rest at (100, 160) under (25, 70)."""
    off = x - [100, 160]
    return x - 0.1 * off + 0.02 * off[::-1] + 0.12 * (u - [25, 70])


def lag(x, u):
    return 0.9 * x + u


def driven(explorer, plant, x, steps, noise, found=None, seed=0):
    rng, states, inputs = np.random.default_rng(seed), [], []
    y = x = np.array(x, dtype=float)
    for step in range(steps):
        u = np.array(found) if found is not None and not step else explorer.ask(y)
        x = plant(x, u)
        explorer.tell(y, u, y := x + rng.normal(0, noise, len(x)))
        states.append(x)
        inputs.append(u)
    return np.array(states), np.array(inputs)


@pytest.mark.parametrize("structure", [{}, {"lags": 1, "delay": 0}], ids=["found", "given"])
@pytest.mark.parametrize("change", [None, 0.05])
def test_a_tank_just_below_its_limit_stays_there_and_is_then_explored(structure, change):
    explorer = lt.Explorer(replace(TANK, max_input_change=change, **structure), "lookahead")
    levels, inputs = driven(explorer, tank, [0.893], 80, 0.002, found=[0.35])
    assert levels.max() < 0.95 and levels.min() < 0.6
    assert abs(inputs[1] - 0.35) < 0.05
    assert np.abs(np.diff(inputs, axis=0)).max() <= (change or 1) + 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_an_oven_that_is_running_is_explored_from_its_own_inputs(seed):
    region, limits = lt.Box([95, 155, 0, 0], [105, 165, 100, 100]), lt.Box([94, 154], [106, 166])
    problem = lt.Problem(region, lt.Box([0, 0], [100, 100]), limits=limits)
    explorer = lt.Explorer(problem, "lookahead", seed)
    states = driven(explorer, zones, [100, 160], 90, 0.05, [25, 70], seed)[0]
    assert 3 < np.abs(states - [100, 160]).max() < 6


@dataclass
class Reckless(lt.Strategy):
    uses_model = False

    def plan(self, situation):
        return lt.Plan(np.full((30, 1), 3.0))


@pytest.mark.parametrize("structure", [{}, {"lags": 1, "delay": 0}], ids=["found", "given"])
@pytest.mark.parametrize("strategy", ["aprbs", "random", Reckless()], ids=str)
def test_a_signal_that_knows_nothing_of_the_limits_keeps_them(strategy, structure):
    explorer = lt.Explorer(replace(LAG, **structure), strategy)
    assert 4 < np.abs(driven(explorer, lag, [0], 100, 0.02)[0]).max() < 9


@pytest.mark.parametrize("structure", [{}, {"lags": 2, "delay": 0}], ids=["found", "given"])
def test_a_servo_keeps_its_limits_while_no_plan_arrives(structure):
    released, speed = threading.Event(), np.zeros(1)

    class Stalled(lt.Strategy):
        def plan(self, situation):
            released.wait()
            return lt.Plan(np.zeros((1, 1)))

    def servo(x, u):
        speed[:] = 0.8 * speed + 0.2 * u
        return x + 0.3 * speed

    problem = lt.Problem(lt.Box([-1.5, -4], [1.5, 4]), lt.Box([-5], [5]), limits=lt.Box([-2], [2]))
    with lt.Explorer(replace(problem, **structure), Stalled(), deadline=0.002) as explorer:
        try:
            angles = driven(explorer, servo, [0], 150, 0.002)[0]
        finally:
            released.set()
    assert np.abs(angles).max() < 2
