"""`Track` left running: calm, offset-free, with true alarms, and with a model that stays sound."""

import copy
import dataclasses
import itertools
import threading
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
from baselines import LinearMpc
from helpers import drive
from process_task import Tracking, performed
from processes import CurrentLoop, Integrator, Room
from rigs import SwitchedTank, Tank
from scipy.optimize import minimize

import local_torch as lt
from local_torch.experiment.tracking import all_tracking_of
from local_torch.explorer.deadline import Deadline
from local_torch.learning.learner import Learner


def explored(plant, steps=60, strategy="aprbs", **settings):
    explorer = lt.Explorer(plant.problem, strategy, **settings)
    with warnings.catch_warnings(action="ignore"):
        return explorer, plant, drive(explorer, plant, plant.start(0), steps)[0]


@pytest.fixture(scope="module")
def _integrator():
    return explored(Integrator(), 50, "lookahead")


@pytest.fixture
def integrator(_integrator):
    return copy.deepcopy(_integrator)


def test_a_load_on_an_integrator_is_removed_calmly_and_spoils_nothing(integrator):
    explorer, plant, x = integrator
    u = explorer.transitions[1][-1]
    theirs = performed(copy.deepcopy(plant), LinearMpc(explorer), x, u)
    ours = performed(plant, Tracking(explorer), x, u)
    assert ours.offset < 0.01 and not ours.steps_outside
    assert ours.integral_error < 1.1 * theirs.integral_error
    assert ours.move_at_rest < theirs.move_at_rest / 2
    assert explorer.model.linearize([0.65], [0.6])[1].item() == pytest.approx(0.05, rel=0.1)
    assert all("A load" in text and phase == 2 for phase, text in ours.warned)
    assert [finding.kind for finding in explorer.findings] == ["drift"]
    assert explorer.model.summary().startswith("No fault was found")


@pytest.mark.slow
def test_holding_a_setpoint_needs_no_fits_and_keeps_the_exploring_data(integrator, monkeypatch):
    explorer, plant, x = integrator
    explorer.switch(lt.Track(0.6))
    x, _ = drive(explorer, plant, x, 60)
    before = explorer.model
    monkeypatch.setattr(Learner, "refit", lambda *_: pytest.fail("a refit"))
    drive(explorer, plant, x, 400)
    assert len(explorer.model) == 510 and explorer.model.learnt.count < 70
    assert explorer.model.learnt.trusted.usable[:50].all()
    for then, now in zip(
        before.predict([0.3], [0.9]), explorer.model.predict([0.3], [0.9]), strict=True
    ):
        assert now.item() == pytest.approx(then.item(), abs=1e-4)


def test_a_larger_move_weight_is_calmer(integrator):
    travel = []
    for move_weight in [0.01, 0.1, 10]:
        explorer, plant, x = copy.deepcopy(integrator)
        explorer.switch(lt.Track(0.6, move_weight=move_weight))
        travel.append(np.abs(np.diff(drive(explorer, plant, x, 50)[1], axis=0)).sum())
    assert travel == sorted(travel, reverse=True) and travel[0] > 1.5 * travel[2]


def test_without_learning_the_model_stays_and_a_resumed_run_is_the_same(integrator, tmp_path):
    explorer, plant, x = integrator
    explorer.record_to(tmp_path)
    before, plant.is_loaded = explorer.model.predict([0.9], [1.0]), True
    explorer.switch(lt.Track(0.9, learn=False))
    x, _ = drive(explorer, plant, x, 40)
    assert explorer.model.predict([0.9], [1.0]) == before
    resumed, copied = lt.Explorer.load(tmp_path), copy.deepcopy(explorer)
    ours, theirs = (drive(e, copy.deepcopy(plant), x, 20)[1] for e in (resumed, copied))
    np.testing.assert_array_equal(ours, theirs)


def test_asking_about_another_reading_plans_anew(integrator):
    explorer = integrator[0]
    explorer.switch(lt.Track(0.5))
    assert explorer.ask([0.4])[0] > 0.6 > 0.4 > explorer.ask([0.6])[0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:no plan keeps")
def test_a_rate_limit_is_kept_and_planned_for():
    plant = Tank()
    plant.problem = dataclasses.replace(plant.problem, max_input_change=0.03, limits=None)
    explorer, _, x = explored(plant, 40)
    explorer.update_problem(limits=Tank.problem.limits)
    explorer.switch(lt.Track(0.85))
    drive(explorer, plant, x, 50)
    _, u, levels = explorer.transitions
    assert np.abs(np.diff(u[:, 0])).max() <= 0.03
    assert not explorer.problem.outside_limits(levels[40:]).any()
    assert levels[-5:].mean() == pytest.approx(0.85, abs=0.01)

    def cost(moves):
        level, misses = x, []
        for opening in (u[39, 0] + np.cumsum(moves)).clip(0, 1):
            misses.append((level := plant.dynamics(level, np.array([opening]))) - 0.85)
        return np.square(misses).sum() / 0.4**2 + 0.1 * np.square(moves).sum() / 0.5**2

    best = minimize(cost, np.zeros(50), bounds=[(-0.03, 0.03)] * 50)
    assert cost(np.diff(u[39:, 0])) < 1.02 * best.fun


def holds_in(inputs):
    return np.diff(np.flatnonzero(np.diff(inputs[:, 0])))


@pytest.mark.filterwarnings("ignore::local_torch.RiskWarning", "ignore::local_torch.DataWarning")
@pytest.mark.parametrize(
    ("strategy", "settings"),
    [
        ("lookahead", {}),
        ("random", {}),
        (lt.Track(0.6), {}),
        (lt.Track(0.6), {"deadline": 5.0}),
        (lt.Track(0.6), {"fallback": lambda x: [float(x[0] < 0.5)]}),
        (lt.Minimize(lambda x, u: (x[..., 0] - 0.6) ** 2), {}),
    ],
)
def test_min_hold_is_kept_by_every_strategy_and_after_loading(strategy, settings, tmp_path):
    plant = SwitchedTank()
    plant.problem = dataclasses.replace(plant.problem, min_hold={0: 3})
    with lt.Explorer(plant.problem, strategy, folder=tmp_path, **settings) as explorer:
        x, _ = drive(explorer, plant, plant.start(0), 14)
    given = {"strategy": strategy, "fallback": settings.get("fallback")}
    with lt.Explorer.load(tmp_path, **given) as explorer:
        drive(explorer, plant, x, 12)
    holds = holds_in(explorer.transitions[1])
    assert len(holds) >= 2 and holds.min() >= 3
    assert strategy == "random" or explorer.transitions[2].max() < plant.problem.limits.high[0]


@pytest.mark.parametrize(
    ("min_hold", "message"),
    [(3, "must look like"), ({0: 0}, "from 1 to"), ({1: 3}, "an index in"), ({0: 2.5}, "whole")],
)
def test_a_bad_min_hold_is_refused(min_hold, message):
    with pytest.raises(lt.LocalTorchError, match=message):
        dataclasses.replace(SwitchedTank.problem, min_hold=min_hold)
    with pytest.raises(lt.LocalTorchError, match="for inputs with levels"):
        dataclasses.replace(Tank.problem, min_hold={0: 3})


@pytest.fixture(scope="module")
def current_log():
    plant = CurrentLoop()
    plant.problem = dataclasses.replace(plant.problem, inputs=lt.Box([-9], [9]))
    return explored(plant, 60, robust=False)[0].transitions


@pytest.fixture
def stalled(monkeypatch):
    """A worker that finishes no plan and no fit until the test is over."""
    over = threading.Event()
    for name in ["_plan", "_fit"]:
        monkeypatch.setattr(Deadline, name, lambda *_: over.wait(600))
    # Each look at the clock takes a millisecond, so far ahead that no solver finds itself late.
    now = itertools.count(1e9, 1e-3).__next__
    clock = SimpleNamespace(perf_counter=now, thread_time=now)
    monkeypatch.setattr("local_torch.explorer.deadline.time", clock)
    yield
    over.set()


@pytest.mark.parametrize(("deadline", "source"), [(0.02, "asked"), (1e-6, "feedback")])
def test_under_a_deadline_a_setpoint_acts_at_once_and_a_load_is_removed(
    current_log, stalled, deadline, source
):
    plant = CurrentLoop()
    explorer, x = lt.Explorer(plant.problem, deadline=deadline), plant.start(0)
    explorer.tell_many(*current_log)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for setpoint, plant.is_loaded, steps in [(4, False, 15), (-3, False, 15), (-3, True, 90)]:
            if not plant.is_loaded:
                explorer.switch(lt.Track(setpoint))
            x, _ = drive(explorer, plant, x, steps)
            assert plant.truth[0] == pytest.approx(setpoint, abs=0.1)
    assert set(explorer.sources[-100:]) == {source}
    assert any("late by 100 steps" in str(w.message) for w in caught) == (source == "feedback")


def test_a_warm_up_that_goes_on_for_want_of_a_plan_says_so(stalled):
    plant = CurrentLoop()
    explorer = lt.Explorer(plant.problem, lt.Track(1), deadline=1e-3)
    with pytest.warns(lt.RiskWarning, match="random inputs go on"):
        drive(explorer, plant, plant.start(0), 30)
    assert explorer.sources == ["asked"] * 6 + ["waiting"] * 24


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::local_torch.DataWarning")
def test_under_a_deadline_the_worker_searches_for_the_swing_up():
    plant = lt.system("pendulum")
    with lt.Explorer(plant.problem, lt.Track([np.pi, 0]), deadline=10.0) as explorer:
        explorer.tell_many(*explored(plant, 40, "lookahead")[0].transitions)
        x, _ = drive(explorer, plant, plant.start(1), 50)
    assert np.abs(plant.problem.difference(x, np.array([np.pi, 0]))).max() < 0.2


@pytest.mark.slow
def test_the_page_has_every_phase(integrator, command, tmp_path):
    explorer, plant, x = integrator
    explorer.record_to(tmp_path / "rig")
    for strategy in [
        lt.Track([0.4] * 25 + [0.6] * 25),
        lt.Track(np.linspace(0.6, 0.5, 50)),
        "aprbs",
    ]:
        explorer.switch(strategy)
        x, _ = drive(explorer, plant, x, 3 if strategy == "aprbs" else 50)
    explorer.close()
    phases = [phase for one in all_tracking_of(explorer) for phase in one.phases()]
    assert [(p.steps[0], p.steps[-1]) for p in phases] == [(50, 74), (75, 99), (100, 149)]
    command("report", "rig")
    page = (tmp_path / "rig" / "report" / "index.html").read_text()
    for text in ["75 to 99", "moving", "overshoot", "settling steps", "input travel"]:
        assert text in page


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::local_torch.RiskWarning", "ignore::local_torch.DataWarning")
def test_a_long_min_hold_beside_a_thermostat_is_kept_and_does_not_stop_exploring():
    plant = Room()
    problem = dataclasses.replace(plant.problem, min_hold={0: 8})
    explorer = lt.Explorer(problem, "lookahead", fallback=lambda y: [float(y[0] < 20), 0])
    x = plant.start(0)
    for _ in range(45):
        u = explorer.ask(x, plant.disturbance())
        explorer.tell(x, u, x := plant.step(u))
    switches = np.flatnonzero(np.diff(explorer.transitions[1][:, 0])) + 1
    assert len(switches) >= 3 and np.diff(switches).min() >= 8
    assert explorer.sources[-1] == "asked"
    assert not problem.outside_limits(explorer.transitions[2]).any()


@pytest.mark.filterwarnings("ignore::local_torch.RiskWarning", "ignore::local_torch.DataWarning")
def test_an_input_with_a_long_min_hold_switches_in_the_warm_up_and_after_it():
    plant = Room()
    explorer = lt.Explorer(dataclasses.replace(plant.problem, min_hold={0: 6}), "lookahead")
    x = plant.start(0)
    for _ in range(45):
        u = explorer.ask(x, plant.disturbance())
        explorer.tell(x, u, x := plant.step(u))
    planned = next(plan.step for plan in explorer.plans if plan.reason != "warmup")
    switches = np.flatnonzero(np.diff(explorer.transitions[1][:, 0])) + 1
    assert (switches < planned).sum() >= 2 and (switches >= planned).any()


def test_a_late_plan_is_applied_for_one_step_and_then_leaves_it_to_feedback():
    """Applied in open loop, it would need margins that can take the plant off its setpoint."""
    plant, u = CurrentLoop(), np.random.default_rng(0).uniform(-3, 3, (150, 1))
    y = np.array([plant.start(0), *(plant.step(row) for row in u)])
    with lt.Explorer(plant.problem, lt.Track(5), deadline=60) as explorer:
        explorer.tell_many(y[:-1], u, y[1:])
        explorer.ask(y[-1])
        planner, progress = explorer.loop.planner, explorer.loop.progress
        context = progress.context(progress.belief, None)
        meanwhile = planner.stand_in(context, holds=False)
        late = planner.plan(dataclasses.replace(context, meanwhile=meanwhile, lead=100))
    assert late.length == 1 and late.stand_in.targets[0, 0] == pytest.approx(5, abs=0.01)
