"""`Track` without a reading, and on a model that is wrong."""

import copy
from dataclasses import replace

import numpy as np
import pytest
from faulty import ChangingTank
from helpers import drive

import local_torch as lt

pytestmark = pytest.mark.filterwarnings("ignore::local_torch.DataWarning")


class Oven:
    """Lags of 20 and 4 steps behind a dead time of 6, all of which the problem denies."""

    problem = lt.Problem(
        lt.Box([120, 0.3], [200, 0.65]),
        lt.Box([0], [1]),
        limits=lt.Box([60], [215]),
        lags=1,
        delay=0,
    )

    def __init__(self):
        self.core = self.shell = 162.5
        self.pipe, self.rng = [0.475] * 6, np.random.default_rng(0)

    def step(self, u):
        self.pipe.append(u[0])
        self.core += (20 + 300 * self.pipe.pop(0) - self.core) * (1 - np.exp(-1 / 20))
        self.shell += (self.core - self.shell) * (1 - np.exp(-1 / 4))
        return self.shell + self.rng.normal(0, 0.3, 1)


@pytest.mark.slow
def test_a_model_without_the_dead_time_is_named_and_does_not_cycle(tmp_path):
    plant, u = Oven(), np.random.default_rng(0).uniform(0.3, 0.65, (15, 1)).repeat(10, 0)
    y = np.array([[162.5], *map(plant.step, u)])
    explorer, x = lt.Explorer(plant.problem, folder=tmp_path), y[-1]
    explorer.tell_many(y[:-1], u, y[1:])
    assert explorer.model.summary().startswith("Do not rely")
    for setpoint in [195, 150]:
        explorer.switch(lt.Track(setpoint))
        with pytest.warns(lt.RiskWarning, match="not to be relied on.*slow PI"):
            x, _ = drive(explorer, plant, x, 220)
        assert np.abs(explorer.transitions[2][-30:] - setpoint).max() < 2
    assert explorer.transitions[2].max() < 200
    copied = copy.deepcopy(explorer)
    explorer.close()
    ours, theirs = (
        drive(e, copy.deepcopy(plant), x, 5)[1] for e in (lt.Explorer.load(tmp_path), copied)
    )
    np.testing.assert_array_equal(ours, theirs)


@pytest.mark.filterwarnings("ignore::local_torch.RiskWarning")
def test_after_a_reset_without_a_reading_the_input_stays_and_then_is_safe():
    plant = ChangingTank()
    problem = replace(plant.problem, intermittent=[0], safe_input=[0.1])
    explorer = lt.Explorer(problem, "lookahead")
    x, _ = drive(explorer, plant, plant.start(0), 30)
    explorer.switch(lt.Track(0.85))
    last = drive(explorer, plant, x, 15)[1][-1, 0]
    explorer.reset()
    for _ in range(35):
        u = explorer.ask([np.nan])
        explorer.tell([np.nan], u, [np.nan])
        x = plant.step(u)
    assert explorer.transitions[1][45:, 0].tolist() == [last] * 31 + [0.1] * 4
    assert explorer.sources[45:] == ["blind"] * 31 + ["safe"] * 4
    x, _ = drive(explorer, plant, x, 15)
    assert x == pytest.approx(0.85, abs=0.01) and explorer.sources[-1] == "asked"
