"""A plant that is read too fast is learnt in steps of several periods."""

import copy
import warnings
from dataclasses import replace

import casadi
import numpy as np
import pytest
from helpers import drive
from scipy.signal import lfilter

import local_torch as lt

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings(
        "ignore::local_torch.RiskWarning", "ignore::local_torch.DataWarning"
    ),
]

PROBLEM = lt.Problem(
    lt.Box([-1, -0.6], [1, 0.6]),
    lt.Box([-1.5], [1.5]),
    limits=lt.Box([-1.4], [1.4]),
    safe_input=[0],
)


class Slow(lt.Plant):
    """Lags of 60 and 15 periods behind a dead time of 10, with a gain of 2."""

    problem, repeatable = PROBLEM, True
    poles = np.poly([1 - 1 / 60, 1 - 1 / 15])
    numerator = np.r_[np.zeros(10), 2 * poles.sum()]

    def start(self, seed):
        self.memory, self.offset, self.rng = np.zeros(10), 0.0, np.random.default_rng(seed)
        self.outputs = []
        return np.zeros(1)

    def step(self, u):
        y, self.memory = lfilter(self.numerator, self.poles, u[:1], zi=self.memory)
        self.outputs.append(y[0] + self.offset)
        return self.outputs[-1] + self.rng.normal(0, 0.03, 1)


def driven(*arguments):
    return drive(*arguments)[0]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder, plant = tmp_path_factory.mktemp("slow") / "run", Slow()
    with warnings.catch_warnings(action="ignore"):
        return lt.run(plant, "lookahead", steps=700, score_every=100, folder=folder), plant, folder


@pytest.fixture
def explored(finished):
    explorer, plant = copy.deepcopy((finished[0].explorer, finished[1]))
    return explorer, plant, explorer.transitions[2][-1]


def test_the_model_is_right_period_by_period(explored):
    explorer, plant, _ = explored
    model, truth = explorer.model, lfilter(Slow.numerator, Slow.poles, np.ones(200))
    assert model.every >= 4 and len(explorer.transitions[0]) == 700
    assert np.abs(plant.outputs).max() < 1.4
    assert [(f.kind, f.is_mended) for f in explorer.findings] == [("oversampled", True)]
    np.testing.assert_allclose(model.step_response([0], [0], 200)[0].ravel(), truth, atol=0.15)
    for x in [[0], model.state_after(np.zeros(90), np.zeros(89))]:
        np.testing.assert_allclose(model.rollout(x, [0.2] * 200)[0][:, 0], truth / 5, atol=0.05)
    (a, b), system = model.linearize([0], [0]), model.to_control([0], [0], dt=0.5)
    assert (b / (1 - a)).item() == pytest.approx(system.dcgain()) == pytest.approx(2, rel=0.1)
    assert system.dt == 0.5 * model.every
    change = model.predict([0], [1e-3])[0] - model.predict([0], [0])[0]
    assert change.item() == pytest.approx(1e-3 * b.item(), rel=0.01)


def test_it_is_stored_reported_and_exported(finished, command):
    model, folder = finished[0].explorer.model, finished[2]
    command("report", folder)
    assert f"model is {model.every} periods" in (folder / "report" / "index.html").read_text()
    command("export", folder, "--format", "casadi", "--out", "model.casadi")
    results = [part.full().ravel() for part in casadi.Function.load("model.casadi")(0.3, 0.2)]
    np.testing.assert_allclose(results, model.predict([0.3], [0.2]), atol=1e-7)


def test_a_reference_is_followed_at_its_own_pace_and_within_the_rate(explored):
    explorer, plant, x = explored
    explorer.update_problem(max_input_change=0.05)
    explorer.switch(lt.Track([0.5] * 300 + [-0.5]))
    driven(explorer, plant, x, 500)
    assert plant.outputs[-280] == pytest.approx(0.5, abs=0.06)
    assert plant.outputs[-1] == pytest.approx(-0.5, abs=0.06)
    assert np.abs(np.diff(explorer.transitions[1][-501:, 0])).max() <= 0.05


def test_zones_prices_and_constraints_keep_their_pace(explored):
    explorer, plant, x = explored
    fuse, high = np.r_[[0.4] * 100, [1.5] * 400], np.r_[[1.4] * 350, [0.3] * 150]
    explorer.update_problem(
        constraints=[lt.Constraint({1: 1}, high=fuse)], limits=lt.Box(-1.4, high[:, None])
    )
    explorer.switch(lt.Track(lt.Box(-0.6, [0.6] * 400 + [0.0]), price={0: -1}))
    driven(explorer, plant, x, 500)
    outputs = np.array(plant.outputs[-500:])
    assert (explorer.transitions[1][-500:, 0] <= fuse).all() and (outputs <= high).all()
    assert 0.4 < outputs[250] < 0.65 and -0.2 < outputs[-1] < 0.05


def test_a_crossed_limit_is_answered_within_the_step(explored):
    explorer, plant, x = explored
    explorer.switch(lt.Track(0.0))
    x = driven(explorer, plant, x, 200 + -900 % explorer.model.every)
    plant.offset = 1.5
    driven(explorer, plant, x, 3)
    assert explorer.plans[-1].step == len(explorer.sources) - 1


def test_a_failed_sensor_is_named_within_a_few_readings(explored):
    explorer, plant, x = explored
    for _ in range(12):
        plant.step(u := explorer.ask(x))
        explorer.tell(x, u, x)
    assert explorer.sources[-6:] == ["safe"] * 6 and not explorer.transitions[1][-6:].any()
    assert "frozen" in [finding.kind for finding in explorer.findings]
    driven(explorer, plant, x, 20)
    assert explorer.sources[-1] == "asked"


def test_a_run_that_is_killed_goes_on_exactly(finished, tmp_path):
    explorer = lt.Explorer(PROBLEM, "lookahead", folder=tmp_path / "run")
    x = (plant := Slow()).start(0)
    for steps in [180, 11, 30, 13, 16]:
        x = driven(explorer, plant, x, steps)
        explorer.__exit__(KeyboardInterrupt)
        explorer = lt.Explorer.load(tmp_path / "run")
    explorer.close()
    assert explorer.model.every > 1
    np.testing.assert_array_equal(
        explorer.transitions[1], finished[0].explorer.transitions[1][:250]
    )


def test_it_works_under_a_deadline():
    with lt.Explorer(PROBLEM, "lookahead", deadline=60) as explorer:
        x = (plant := Slow()).start(0)
        for _ in range(8):
            x = driven(explorer, plant, x, 50)
            model = explorer.model  # waits for the look that is under way
    assert model.every > 1 and np.abs(plant.outputs).max() < 1.4


def test_lags_that_are_given_count_periods(explored):
    explorer = explored[0]
    explorer.update_problem(lags=2, delay=10)
    assert (explorer.model.every, explorer.model.lags, len(explorer.model)) == (1, 2, 700)


def test_a_quick_plant_is_not_taken_for_slow_because_it_rests():
    explorer = lt.Explorer(replace(PROBLEM, limits=None), lt.Aprbs(min_hold=100, max_hold=150))
    rng, level = np.random.default_rng(0), 0.0
    rest = rng.normal(0, 0.1, (201, 1))
    explorer.tell_many(rest[:-1], np.zeros((200, 1)), x_next=rest[1:])
    x = rest[-1]
    for _ in range(400):
        u = explorer.ask(x)
        level = 0.7 * level + 0.6 * u
        explorer.tell(x, u, x := level + rng.normal(0, 0.1))
    assert explorer.model.every == 1
