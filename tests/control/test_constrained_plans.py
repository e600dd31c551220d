"""Constraints and schedules in closed loop, under every way in which an input comes about."""

import copy
from dataclasses import replace

import numpy as np
import pytest
from heaters import FUSE, GAP, course, heaters, informed
from helpers import central_differences
from scipy.stats import norm

import local_torch as lt
from local_torch.control.prediction import Predictor
from local_torch.control.safety.chance import ChanceConstraint
from local_torch.control.tracking.condensing import Linearisation

TIGHT = replace(FUSE, high=0.8)
HOT = lt.Track([70, 65])
gives_up = pytest.mark.filterwarnings("ignore:the setpoint cannot be held")


def power(x, u):
    return x[..., 0] * u[..., 0]


class Greedy(lt.Strategy):
    def plan(self, situation):
        return lt.Plan(np.ones((3, 2)))


@pytest.mark.parametrize("strategy", ["local", "lookahead", "entropy", "random", "aprbs", Greedy()])
def test_every_strategy_keeps_a_constraint_on_inputs_from_the_first_step(strategy):
    plant = heaters(TIGHT)
    inputs = course(lt.Explorer(plant.problem, strategy), plant, plant.start(0), 14)[1]
    assert 0.75 < inputs.sum(1).max() <= 0.8 and inputs.min() >= 0


@pytest.mark.filterwarnings("ignore::local_torch.RiskWarning")
@pytest.mark.parametrize(
    "fallback", [lambda x: [1, 1], [lt.PID(1, 5, setpoint=70, output=i, input=i) for i in range(2)]]
)
def test_a_backup_controller_is_held_to_it_too(fallback):
    plant = heaters(TIGHT, GAP)
    explorer = lt.Explorer(plant.problem, "lookahead", fallback=fallback)
    assert 0.75 < course(explorer, plant, plant.start(0), 14)[1].sum(1).max() <= 0.8


@gives_up
@pytest.mark.filterwarnings("ignore::local_torch.DataWarning")
def test_it_holds_while_a_sensor_has_failed():
    explorer, x = informed(plant := heaters(FUSE), HOT)
    inputs = []
    for step in range(25):
        inputs.append(u := explorer.ask(x))
        explorer.tell(x, u, x := plant.step(u) * [step < 8, 1])
    assert (
        "blind" in explorer.sources
        and np.sum(inputs, 1)[-1] > 1.09
        and np.sum(inputs, 1).max() <= 1.1
    )


@pytest.mark.parametrize("strategy", ["lookahead", "aprbs", lt.Track([60, 30])])
@gives_up
def test_a_constraint_on_outputs_is_approached_and_kept(strategy):
    explorer, x = informed(plant := heaters(replace(GAP, low=-8, high=8)), strategy)
    gaps = np.abs(np.diff(course(explorer, plant, x, 25)[0]))
    assert 5 < gaps.max() <= 8


@gives_up
def test_a_function_of_an_output_and_an_input_holds_at_both_ends_of_a_step():
    explorer, x = informed(plant := heaters(lt.Constraint(power, high=30)), HOT)
    outputs, inputs = course(explorer, plant, x, 40)
    for a in [outputs[:-1, 0], outputs[1:, 0]]:
        assert 28 < (a * inputs[1:, 0]).max() <= 30


@gives_up
def test_track_comes_to_rest_on_a_curved_constraint():
    disc = lt.Constraint(lambda x, u: u.square().sum(-1), high=0.5)
    explorer, x = informed(plant := heaters(disc), HOT)
    inputs = course(explorer, plant, x, 50)[1]
    assert np.square(inputs).sum(1).max() <= 0.5 and np.square(inputs[-1]).sum() > 0.495
    assert np.abs(np.diff(inputs[-15:], axis=0)).max() < 0.01


def test_two_switches_on_one_fuse_take_turns():
    plant = heaters(replace(FUSE, high=1), levels={0: [0, 1], 1: [0, 1]})
    explorer = lt.Explorer(plant.problem, "random")
    course(explorer, plant, plant.start(0), 30)
    x = explorer.transitions[2][-1]
    explorer.switch(lt.Track([42, 38]))
    outputs = course(explorer, plant, x, 40)[0]
    assert explorer.transitions[1].sum(1).max() == 1
    np.testing.assert_allclose(outputs[-20:].mean(0), [42, 38], atol=1.5)


@gives_up
def test_a_scheduled_limit_is_met_ahead_of_its_step():
    high = np.r_[[[80, 80]] * 25, [[45, 80]]]
    explorer, x = informed(plant := heaters(limits=lt.Box(0, high)), lt.Track([55, 45]))
    a = course(explorer, plant, x, 35)[0][:, 0]
    assert a[:20].max() > 54 and a[22] > 46 and a[24:].min() > 41 and a[24:].max() <= 45


@gives_up
def test_a_scheduled_fuse_is_met_within_the_rate_limit():
    fuse = np.r_[[1.1] * 15, [0.5] * 10]
    explorer, x = informed(plant := heaters(replace(FUSE, high=fuse), max_input_change=0.1), HOT)
    inputs = course(explorer, plant, x, 25)[1]
    assert (inputs.sum(1) <= fuse).all() and inputs.sum(1).max() > 1.09
    assert np.abs(np.diff(inputs, axis=0)).max() <= 0.1


def test_a_rate_limit_gives_way_to_a_constraint_and_one_warning_says_so():
    plant = heaters(FUSE, max_input_change=0.05)
    explorer = lt.Explorer(plant.problem, "random")
    explorer.tell(plant.start(0), [1, 1], x := plant.step(np.ones(2)))
    with pytest.warns(lt.RiskWarning, match="rate limit or hold of p is given up") as caught:
        inputs = course(explorer, plant, x, 4)[1]
    assert len(caught) == 1 and 1.09 < inputs[0].sum() <= 1.1


def test_a_constraint_on_outputs_gives_way_to_one_on_inputs_and_one_warning_names_it():
    warm = lt.Constraint({"a": 1, "b": 1}, low=110, name="warmth")
    explorer, x = informed(plant := heaters(FUSE), lt.Track([30, 30]))
    explorer.update_problem(constraints=[FUSE, warm])
    with pytest.warns(lt.RiskWarning, match="no plan keeps warmth") as caught:
        inputs = course(explorer, plant, x, 25)[1]
    assert len(caught) == 1 and (inputs.sum(1) > 1.09).all() and inputs.sum(1).max() <= 1.1


def test_a_schedule_goes_on_through_an_update_and_a_new_one_begins_with_it():
    fuse = np.linspace(1, 0.4, 13)
    plant = heaters(replace(FUSE, high=fuse))
    explorer, x = informed(plant, Greedy())
    sums = list(course(explorer, plant, x, 4)[1].sum(1))
    explorer.update_problem(limits=lt.Box(-100, [200, 200]))
    sums += list(course(explorer, plant, explorer.transitions[2][-1], 4)[1].sum(1))
    explorer.update_problem(constraints=[replace(FUSE, high=fuse)])
    sums += list(course(explorer, plant, explorer.transitions[2][-1], 4)[1].sum(1))
    np.testing.assert_allclose(sums, np.r_[fuse[:8], fuse[:4]], atol=1e-6)


def test_a_run_with_functions_schedules_and_prices_resumes_exactly(tmp_path):
    constraints = [replace(FUSE, high=np.linspace(1.1, 0.8, 12)), lt.Constraint(power, high=40)]
    goal = lt.Track({"a": lt.Box([35] * 9 + [40], 50)}, price={"p": [1] * 8 + [3], "q": 1})
    explorer, x = informed(plant := heaters(*constraints), goal, folder=tmp_path)
    course(explorer, plant, x, 4)
    twin, x = copy.deepcopy((explorer, plant)), explorer.transitions[2][-1]
    explorer.close()
    with pytest.raises(lt.LocalTorchError, match=r"pass it again, as constraints="):
        lt.Explorer.load(tmp_path)
    with pytest.raises(lt.LocalTorchError, match=r"in order: \['power'\]"):
        lt.Explorer.load(tmp_path, constraints=[FUSE])
    with lt.Explorer.load(tmp_path, constraints=constraints) as resumed:
        assert np.array_equal(course(resumed, plant, x, 6)[1], course(*twin, x, 6)[1])


@pytest.fixture(scope="module")
def predictor():
    explorer, x = informed(heaters(GAP, lt.Constraint(power, high=30), FUSE), "random")
    return Predictor(explorer.model.dynamics, x, np.array([[0.04, 0.03], [0.03, 0.09]]))


def test_the_margin_of_a_sum_follows_from_the_joint_covariance(predictor):
    prediction = predictor.predict(plan := np.full((1, 5, 2), 0.4))
    margins = ChanceConstraint(predictor, 0.9).check(prediction).margins[0]
    c = prediction.covariances[0, 1:]
    gap = np.sqrt(c[:, 0, 0] + c[:, 1, 1] - 2 * c[:, 0, 1])
    np.testing.assert_allclose(margins[:, 2], norm.ppf(0.95) * gap)
    np.testing.assert_allclose(margins[:, 3], norm.ppf(0.9) * 0.4 * np.sqrt(c[:, 0, 0]))
    along = Linearisation.along(
        predictor.dynamics, predictor.state, plan[0], prediction.means[0, 1:]
    )
    np.testing.assert_allclose(
        along.deviations(5, predictor.covariance, np.array([[1, -1]]))[:, 0], gap
    )


def test_the_linearised_bounds_have_the_slopes_of_finite_differences(predictor):
    dynamics, plan = predictor.dynamics, np.random.default_rng(0).uniform(0.2, 0.8, (4, 2))
    bounds, mix = dynamics.problem.output_bounds, np.random.default_rng(1).normal(size=(4, 5))

    def mixed(plan):
        return (mix * bounds.along(dynamics.mean_paths(predictor.state, plan[None])[0], plan)).sum()

    outputs = dynamics.mean_paths(predictor.state, plan[None])[0, 1:]
    along = Linearisation.along(dynamics, predictor.state, plan, outputs)
    moved = np.tensordot(
        mix, along.of_bounds(bounds, along.condensed(np.c_[np.eye(8), plan.ravel()]))
    )
    np.testing.assert_allclose(
        moved, np.r_[central_differences(mixed, plan).ravel(), mixed(plan)], rtol=1e-4
    )
