"""Disturbances and levels: plans hold the inputs that will really act."""

import dataclasses

import numpy as np
import pytest
from helpers import drive
from rigs import DisturbedTank, SwitchedTank, Tank

import local_torch as lt
from local_torch.control.forecast import Outlook
from local_torch.control.prediction import Predictor

pytestmark = pytest.mark.filterwarnings("ignore:no plan keeps")
MIXED = dataclasses.replace(lt.system("masses").problem, levels={0: [-4, -1, 0, 4]})


def drive_disturbed(explorer, plant, x, steps, ahead=1):
    for _ in range(steps):
        forecast = 0.9 * np.sin((plant._time + np.arange(ahead)) / 7)
        u = explorer.ask(x, disturbance=forecast)
        assert u[1] == forecast[0]
        explorer.tell(x, u, x := plant.step(u))
    return x


@pytest.mark.parametrize("plant", [DisturbedTank, SwitchedTank])
@pytest.mark.parametrize("settings", [{"strategy": "lookahead"}, {}])
def test_the_tank_is_learnt_within_its_limits(plant, settings):
    result = lt.run(plant(), steps=80, score_every=80, **settings)
    assert result.steps_outside_limits == 0 and result.rmse < 0.005
    assert result.explorer.transitions[2].max() > 0.9  # and not by keeping away


@pytest.mark.parametrize(
    "strategy", ["local", "lookahead", "entropy", "random", "aprbs", "teleport"]
)
def test_every_strategy_keeps_to_the_levels_and_leaves_other_inputs_free(strategy):
    u = lt.run("masses", strategy, steps=24, problem=MIXED).explorer.transitions[1]
    assert {-4, -1, 0, 4} >= set(u[:, 0]) and len(set(u[:, 0])) > 1
    assert not set(u[:, 1]) <= {-10, -4, -1, 0, 4, 10}


def test_levels_keep_the_largest_change():
    problem = dataclasses.replace(MIXED, max_input_change=4)
    u = lt.run("masses", steps=30, problem=problem).explorer.transitions[1]
    assert np.abs(np.diff(u, axis=0)).max() <= 4 and {-4, 4} <= set(u[:, 0])


def test_the_region_is_judged_on_the_levels_alone():
    model = lt.Explorer(MIXED).model
    for points in [model.reference, model.learnt.region_points(128, 1)]:
        assert np.unique(points[:, 4], return_counts=True)[1] == pytest.approx([32] * 4, abs=1)


def test_a_plans_risk_is_that_of_the_levels_that_it_applies():
    explorer = lt.run(SwitchedTank(), steps=40, horizon=1).explorer
    explorer.reset()
    u = explorer.ask([0.97])  # any input below 0.9 would be safe, but on is not
    assert u[0] == 0 and explorer.plans[-1].safe


def test_the_allowance_is_what_the_largest_change_seen_can_do():
    problem = dataclasses.replace(
        DisturbedTank.problem, prior=lambda x, u: 0.5 * x + u[:, :1] + 2 * u[:, 1:]
    )
    explorer, d = lt.Explorer(problem), np.array([0, 0.1, 0.3, 0.2, 0.2, 0.2])
    u, x = np.c_[np.zeros(6), d], np.zeros((7, 1))
    for step in range(6):
        x[step + 1] = problem.prior(x[step][None], u[step][None])
    explorer.tell_many(x[:-1], u, x[1:])
    outlook = Outlook.of(explorer.model.learnt, np.array([[0.2]]), 3)
    np.testing.assert_allclose(outlook.changes[:, 0], [0, 0.2, 0.3])
    prediction = Predictor(explorer.model.dynamics, x[-1], outlook=outlook).predict(
        np.zeros((1, 5, 2))
    )
    np.testing.assert_allclose(
        prediction.allowances[0, :, 0], [0, 0, 0.4, 0.8, 0.8, 0.8], atol=1e-6
    )


def test_a_forecast_is_planned_with_and_a_jump_brings_a_new_plan():
    plant, explorer = DisturbedTank(), lt.Explorer(DisturbedTank.problem, "lookahead")
    x = drive_disturbed(explorer, plant, plant.start(0), 40)
    explorer.reset()
    u = explorer.ask(x, [0.1, 0.2, 0.3])
    np.testing.assert_array_equal(
        explorer.loop.progress.active.inputs[:5, 1], [0.1, 0.2, 0.3, 0.3, 0.3]
    )
    explorer.tell(x, u, x := plant.step(u))
    plans = len(explorer.plans)
    assert explorer.ask(x, 0.25)[1] == 0.25 and len(explorer.plans) == plans
    assert explorer.ask(x, 1.4)[1] == 1.4 and explorer.plans[-1].reason == "surprise"


@pytest.mark.parametrize("ahead", [1, 6])
def test_a_disturbed_explorer_resumes_as_it_would_have_gone_on(tmp_path, ahead):
    plant, problem = DisturbedTank(), dataclasses.replace(DisturbedTank.problem, delay=[1, 0])
    explorer = lt.Explorer(problem, folder=tmp_path, robust=False)
    x = drive_disturbed(explorer, plant, plant.start(0), 19, ahead)
    explorer.loop.close()
    with lt.Explorer.load(tmp_path) as resumed:
        assert [plan.step for plan in resumed.plans] == [plan.step for plan in explorer.plans]
        np.testing.assert_array_equal(resumed.ask(x, 0.3), explorer.ask(x, 0.3))
    explorer.loop.close()


@pytest.mark.parametrize("has_limits", [True, False])
def test_an_actuator_that_does_something_else_is_warned_of_under_limits(has_limits, recwarn):
    problem = Tank.problem if has_limits else dataclasses.replace(Tank.problem, limits=None)
    plant, explorer = Tank(), lt.Explorer(problem)
    x = plant.start(0)
    for _ in range(12):
        u = explorer.ask(x).round()
        explorer.tell(x, u, x := plant.step(u))
    said = [str(w.message) for w in recwarn if "keeps differing" in str(w.message)]
    assert len(said) == has_limits and len(explorer.model) == 12
    assert all("`levels`" in text and "`disturbances`" in text for text in said)


def test_fine_rounding_is_not_warned_of():
    plant, explorer = Tank(), lt.Explorer(Tank.problem)
    x = plant.start(0)
    for _ in range(12):
        u = explorer.ask(x).round(2)
        explorer.tell(x, u, x := plant.step(u))
    assert "disobeyed" not in explorer.loop.progress.warned


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"disturbances": [2]}, "an index in disturbances"),
        ({"disturbances": 1}, "list of input indices"),
        ({"disturbances": [0, 1]}, "at least one must be left"),
        ({"levels": {1: [0, 1]}}, "is a disturbance"),
        ({"levels": [0, 1]}, "must look like"),
        ({"levels": {0: [0.5, 0.5]}}, "number of the levels of input 0"),
        ({"levels": {0: [0, 2]}}, "within its limits"),
        ({"levels": {0: [0, np.nan]}}, "NaN"),
        ({"levels": {0: [0, 1]}, "max_input_change": 0.5}, "never let it switch"),
        ({"levels": {0: [0, 1]}, "region": lt.Box([0, 0.2, 0], [1, 0.8, 1])}, "none of the levels"),
    ],
)
def test_bad_actuators_are_refused(changes, message):
    with pytest.raises(lt.LocalTorchError, match=message):
        dataclasses.replace(DisturbedTank.problem, **changes)


@pytest.mark.parametrize(
    ("plant", "given", "message"),
    [
        (DisturbedTank, None, "present values are needed"),
        (DisturbedTank, [[0, 0]], "must have shape"),
        (DisturbedTank, [], "must have shape"),
        (DisturbedTank, np.nan, "NaN"),
        (Tank, 0.0, "names no disturbances"),
    ],
)
def test_a_bad_disturbance_is_refused(plant, given, message):
    explorer = lt.Explorer(plant.problem)
    with pytest.raises(lt.LocalTorchError, match=message):
        explorer.ask([0.5], given)
    assert not explorer.plans


@pytest.mark.slow
def test_both_come_from_the_config_and_are_stored(command, tmp_path):
    short = ["steps=8", "plots=false"]
    command("system=masses", "problem.levels={0:[-4,4]}", *short, "hydra.run.dir=a")
    stored = lt.Explorer.load(tmp_path / "a")
    assert stored.problem.levels == {0: (-4, 4)} and set(stored.transitions[1][:, 0]) == {-4, 4}
    assert drive(stored, plant := lt.system("masses"), plant.start(0), 1)[1][0, 0] in (-4, 4)
    refusal = command("system=masses", "problem.disturbances=[1]", *short, code=2)
    assert "needs a method `disturbance()`" in refusal
    command("~system", "+system._target_=rigs.DisturbedTank", *short, "hydra.run.dir=b")
    assert "wrote" in command("export", "b", "--format", "casadi")
