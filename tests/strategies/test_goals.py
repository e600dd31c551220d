"""Zones, input targets, prices and their schedules."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from constrained_plants import TwoValves
from heaters import FUSE, course, heaters, informed
from helpers import drive, trained

import local_torch as lt

PROBLEM = heaters().problem
ONE = replace(TwoValves.problem, lags=1, delay=0, max_input_change=None)


def valves():
    plant = TwoValves()
    plant.problem = ONE
    return plant


@pytest.mark.parametrize(
    ("problem", "setpoint"),
    [
        (ONE, (60, 70)),
        (ONE, [60, 70]),
        (ONE, [(60, 70)]),
        (PROBLEM, {"a": (60, 70)}),
        (PROBLEM, [(60, 70), (40, 50)]),
    ],
)
def test_a_pair_is_never_taken_for_a_reference(problem, setpoint):
    with pytest.raises(lt.LocalTorchError, match=r"zone as Box\(\[60\], \[70\]\)"):
        lt.Explorer(problem, lt.Track(setpoint))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"setpoint": lt.Box([1, 2, 3], 5)}, "must have shape"),
        ({"setpoint": {"a": {"low": 5, "high": 4}}}, "must not be above"),
        ({"input_target": {"pp": 1}}, "Did you mean 'p'"),
        ({"input_target": {"a": 1}}, "unknown name in input_target 'a'"),
        ({"input_target": {"p": 2}}, "outside `inputs`"),
        ({"price": {"p": [[1, 2]]}}, "one per step"),
        ({"price": {"p": [1, None]}}, "missing at step 1"),
        ({"price": [1, 2, 3]}, "must name its inputs"),
        ({"price": {"p": "dear"}}, "must hold numbers"),
    ],
)
def test_a_wrong_name_or_shape_is_refused(options, message):
    with pytest.raises(lt.LocalTorchError, match=message):
        lt.Explorer(PROBLEM, lt.Track(**{"setpoint": [50, 45]} | options))


def test_a_disturbance_has_no_price():
    with pytest.raises(lt.LocalTorchError, match="q is a disturbance"):
        lt.Explorer(replace(PROBLEM, disturbances=[1]), lt.Track([50, None], price={"q": 1}))


def test_the_ways_to_write_a_zone_agree_and_equal_sides_are_a_setpoint():
    written = [
        lt.Box([40, 45], [50, 45]),
        [lt.Box(40, 50), 45],
        {"a": lt.Box([40], [50]), "b": 45},
        {"b": 45, "a": {"low": 40, "high": 50}},
        {"low": [40, 45], "high": [50, 45]},
    ]
    for track in map(lt.Track, written):
        for same in [track, replace(track)]:
            assert same.for_problem(PROBLEM).zone.tolist() == [[[40, 45], [50, 45]]]
    assert lt.Track({"a": {"low": [1, 2]}}).for_problem(PROBLEM).zone[..., 0].tolist() == [
        [1, np.inf],
        [2, np.inf],
    ]
    explorer, x = informed(heaters(), lt.Track([50, 45]))
    first = explorer.ask(x)
    explorer.switch(lt.Track(lt.Box([50, 45], [50, 45])))
    assert np.array_equal(explorer.ask(x), first)


def test_inputs_rest_within_a_zone_and_bring_the_plant_back_to_it():
    explorer, x = informed(plant := heaters(), lt.Track(lt.Box([5, 5], [70, 70])))
    last = explorer.transitions[1][-1]
    np.testing.assert_allclose(course(explorer, plant, x, 20)[1], [last] * 20, atol=1e-9)
    explorer.switch(lt.Track({"a": lt.Box(55, 65), "b": 45}))
    outputs = course(explorer, plant, explorer.transitions[2][-1], 50)[0]
    assert 54.8 < outputs[-1, 0] < 65 and abs(outputs[-1, 1] - 45) < 0.2


def test_a_zone_of_an_angle_lies_on_any_turn():
    plant, explorer = lt.system("pendulum"), trained(count=80)
    plant.start_mean, plant.start_std = np.array([np.pi, 0]), 0.0
    explorer.switch(lt.Track([lt.Box(-np.pi - 0.2, -np.pi + 0.2), None]))
    drive(explorer, plant, plant.start(0), 40)
    assert np.abs(explorer.transitions[2][-40:, 0] % (2 * np.pi) - np.pi).max() < 0.3


def test_a_spare_input_returns_to_its_scheduled_target_without_an_offset():
    explorer, x = informed(plant := valves(), lt.Track(0.6, input_target={"v": [0.2] * 50 + [0.9]}))
    outputs, inputs = course(explorer, plant, x, 80)
    np.testing.assert_allclose(inputs[[30, -1], 1], [0.2, 0.9], atol=0.02)
    np.testing.assert_allclose(outputs[25:], 0.6, atol=0.004)


@pytest.mark.parametrize(("price", "v"), [({"u": 1, "v": 1}, 0), ({"u": 1000, "v": 100}, 1)])
def test_the_cheapest_operating_point_is_found_without_an_offset(price, v):
    explorer, x = informed(plant := valves(), lt.Track(0.6, price=price))
    outputs, inputs = course(explorer, plant, x, 60)
    assert inputs[-1, 1] == pytest.approx(v, abs=1e-3) and abs(outputs[-20:].mean() - 0.6) < 0.002


def test_heat_is_bought_before_the_price_rises_and_the_zone_is_kept():
    price = np.r_[[1] * 30, [10] * 8, [1] * 2]
    goal = lt.Track(lt.Box([35, 35], [55, 55]), price={"p": price, "q": price})
    explorer, x = informed(plant := heaters(), goal)
    outputs, inputs = course(explorer, plant, x, 50)
    assert outputs[29].min() > 50 and inputs[31:35].max() < 0.1 and outputs[-1].max() < 38
    assert outputs[8:].min() > 35 and outputs.max() < 55


def test_a_setpoint_gives_way_to_a_constraint_and_one_warning_names_both():
    explorer, x = informed(plant := heaters(FUSE), lt.Track([70, 65], price={"p": 1}))
    with pytest.warns(
        lt.RiskWarning, match=r"that of a, b is given up for the bounds on p \+ q"
    ) as caught:
        inputs = course(explorer, plant, x, 30)[1]
    assert len(caught) == 1 and inputs[-1].sum() > 1.099


def test_a_target_gives_way_to_a_setpoint_and_one_warning_names_it():
    explorer, x = informed(plant := heaters(), lt.Track([50, 45], input_target={"q": 0.1}))
    with pytest.warns(lt.RiskWarning, match="input target of q is given up") as caught:
        outputs = course(explorer, plant, x, 55)[0]
    assert len(caught) == 1
    np.testing.assert_allclose(outputs[-10:].mean(0), [50, 45], atol=0.15)


def test_a_controller_with_a_forecast_continues_exactly_after_a_crash(tmp_path):
    plant, coming = heaters(disturbances=[1]), 0.4 + 0.3 * np.sin(np.arange(60) / 4)
    goal = lt.Track({"a": lt.Box(40, 50)}, price={"p": [1] * 9 + [3]})
    explorer, x = informed(plant, goal, folder=tmp_path)
    for step in range(5):
        u = explorer.ask(x, coming[step:])
        explorer.tell(x, u, x := plant.step(u))
    resumed = lt.Explorer.load(shutil.copytree(tmp_path, tmp_path.with_name("crashed")))
    assert len(resumed.plans) == len(explorer.plans)
    assert np.array_equal(resumed.ask(x, coming[5:]), explorer.ask(x, coming[5:]))
    explorer.close()


def distance(x, u, aim=50):
    return (x[..., 0] - aim) ** 2 + (x[..., 1] - 45) ** 2


def test_minimize_is_as_calm_as_track_in_any_unit_of_cost():
    moves = []
    for strategy in [lt.Track([50, 45]), lt.Minimize(lambda x, u: 1e6 * distance(x, u))]:
        explorer, x = informed(plant := heaters(FUSE), strategy)
        outputs, inputs = course(explorer, plant, x, 60)
        np.testing.assert_allclose(outputs[-1], [50, 45], atol=0.3)
        moves.append(np.abs(np.diff(inputs[-20:], axis=0)).mean())
    assert moves[1] < 1.5 * moves[0] < 0.003


def test_minimize_acts_ahead_of_its_schedules_and_pays_its_prices():
    strategy = lt.Minimize(distance, schedules={"aim": [40] * 20 + [50]}, price={"q": 100})
    explorer, x = informed(plant := heaters(), strategy)
    outputs = course(explorer, plant, x, 40)[0]
    assert abs(outputs[12, 0] - 40) < 1 and outputs[18, 0] > 42 and abs(outputs[-1, 0] - 50) < 0.5
    assert outputs[-1, 1] == pytest.approx(45 - 100 * 0.1 / 7 / 2, abs=0.3)
