"""A problem that changes during a run."""

import copy
from dataclasses import replace

import numpy as np
import pytest
from helpers import drive
from processes import Lag

import local_torch as lt

pytestmark = pytest.mark.filterwarnings("ignore::local_torch.RiskWarning")


@pytest.fixture(scope="module")
def explored():
    plant = Lag()
    explorer = lt.Explorer(plant.problem, "lookahead")
    return explorer, plant, drive(explorer, plant, plant.start(0), 40)[0]


@pytest.mark.slow
def test_new_limits_and_inputs_hold_at_once_and_the_model_stays(explored):
    explorer, plant, x = copy.deepcopy(explored)
    before = explorer.model.predict([0.4], [0.6])
    explorer.switch(lt.Track(0.8))
    explorer.update_problem(
        limits=lt.Box([0], [0.6]), inputs=lt.Box([0], [0.7]), max_input_change=0.5
    )
    assert explorer.model.predict([0.4], [0.6]) == before
    inputs = drive(explorer, plant, x, 40)[1]
    assert inputs.max() <= 0.7 and np.abs(np.diff(inputs[:, 0])).max() <= 0.5 + 1e-12
    assert 0.55 < plant.truth[0] <= 0.6


@pytest.mark.parametrize(
    "changes", [{"lags": 2, "delay": 1}, {"region": lt.Box([0.4, 0], [0.6, 1])}]
)
def test_it_relearns_as_a_new_explorer_would_and_is_stored(explored, tmp_path, changes):
    explorer, plant, x = copy.deepcopy(explored)
    explorer.record_to(tmp_path)
    explorer.update_problem(**changes)
    fresh = lt.Explorer(replace(plant.problem, **changes))
    fresh.tell_many(*explorer.transitions)
    np.testing.assert_allclose(explorer.model.fit.parameters, fresh.model.fit.parameters)
    x = drive(explorer, plant, x, 3)[0]
    loaded = lt.Explorer.load(tmp_path / "explorer.ckpt")
    assert loaded.problem.to_dict() == explorer.problem.to_dict()
    np.testing.assert_array_equal(loaded.ask(x), explorer.ask(x))


def test_the_page_counts_each_step_against_the_limits_of_its_time(explored, tmp_path, command):
    explorer = copy.deepcopy(explored[0])
    assert (explorer.transitions[2] > 0.55).any()
    explorer.update_problem(limits=lt.Box([0], [0.55]))
    explorer.record_to("rig")
    explorer.tell([0.6], [0.6], [0.6])
    explorer.close()
    command("report", "rig")
    assert ">1 steps were outside" in (tmp_path / "rig" / "report" / "index.html").read_text()


def test_under_a_deadline_no_random_input_follows(explored):
    plant = copy.deepcopy(explored[1])
    with lt.Explorer(plant.problem, "lookahead", deadline=0.002) as explorer:
        explorer.tell_many(*explored[0].transitions)
        explorer.update_problem(limits=lt.Box([0], [0.9]))
        drive(explorer, plant, explored[2], 3)
    assert set(explorer.sources[-3:]) <= {"feedback", "asked"}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"limit": None}, "limits"),
        ({"angles": [0]}, "angles"),
        ({"lags": 0}, "lags"),
        ({"limits": None, "region": lt.Box([0, 0, 0], [1, 1, 1])}, "must keep its 1 outputs"),
    ],
)
def test_a_refusal_changes_nothing(explored, changes, message):
    explorer, twin = copy.deepcopy(explored[0]), copy.deepcopy(explored[0])
    with pytest.raises(lt.LocalTorchError, match=message):
        explorer.update_problem(**changes)
    with pytest.raises(lt.LocalTorchError, match="update_problem"):
        explorer.problem = twin.problem
    np.testing.assert_array_equal(explorer.ask(explored[2]), twin.ask(explored[2]))
