"""`ask` under a deadline, and runs that keep a period. Gates decide who is late, not the clock."""

import copy
import dataclasses
import gc
import json
import threading
import time
import warnings
from concurrent.futures import wait
from dataclasses import replace

import numpy as np
import pytest
from helpers import drive, samples
from rigs import DisturbedTank, Runaway, Tank
from scipy.linalg import solve_discrete_are

import local_torch as lt
from local_torch.control.feedback import gains_along
from local_torch.estimation.estimator import Estimator
from local_torch.learning.learner import Learner
from local_torch.numerics import threads
from local_torch.numerics.search import Search
from local_torch.numerics.worker import Worker
from local_torch.storage import recorder
from local_torch.systems import pacing

AMPLE = 60.0


class Gated(lt.Strategy):
    """Holds the plant still, and plans only while its gate is open."""

    def __init__(self):
        self.gate = threading.Event()
        self.gate.set()

    def plan(self, situation):
        assert self.gate.wait(10)
        target = situation.problem.region.centre[: situation.problem.output_dim]
        width = len(target)
        return lt.Plan(
            situation.solve(
                lambda z: (z[..., :width] - z.new_tensor(target)).square().sum((1, 2)).log()
            ).inputs,
            risk=0.0,  # so that the plan is taken as it is
        )


def informed(plant, strategy, **settings):
    explorer = lt.Explorer(plant.problem, strategy, deadline=AMPLE, **settings)
    explorer.tell_many(*samples(plant, 60))
    return explorer


def hurry(explorer):
    explorer.strategy.gate.clear()
    explorer.loop.schedule.deadline.patience = 0.001


def relax(explorer):
    explorer.strategy.gate.set()
    explorer.loop.schedule.deadline.patience = AMPLE


def plans_again(explorer, plant, x):
    """The plan under way may be one for a much later step, since this plant is so fast."""
    relax(explorer)
    for _ in range(110):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "a plan is late by 100 steps")
            x, _ = drive(explorer, plant, x, 1)
        if explorer.sources[-1] == "asked":
            return True
    return False


def test_with_ample_time_it_is_the_run_that_waits():
    waiting, timed = (lt.run("pendulum", steps=25, deadline=d) for d in (None, AMPLE))
    np.testing.assert_array_equal(*(r.explorer.transitions[1] for r in (waiting, timed)))
    assert [p.obtained for p in waiting.explorer.plans] == [
        p.obtained for p in timed.explorer.plans
    ]
    assert waiting.rmse == timed.rmse


def test_neither_ask_nor_tell_fits(monkeypatch, tmp_path):
    threads, refit = set(), Learner.refit
    monkeypatch.setattr(recorder, "_SECONDS_BETWEEN_CHECKPOINTS", 0)
    monkeypatch.setattr(
        Learner, "refit", lambda *a: threads.add(threading.current_thread()) or refit(*a)
    )
    plant = lt.system("pendulum")
    with lt.Explorer(plant.problem, deadline=AMPLE, folder=tmp_path) as explorer:
        drive(explorer, plant, plant.start(0), 20)
        assert threads and threading.current_thread() not in threads


def test_feedback_holds_a_pushed_pendulum_up_while_the_plan_is_late():
    plant = lt.system("pendulum")
    plant.start_mean, plant.start_std = np.array([np.pi, 0]), 0.0
    with informed(plant, Gated()) as explorer:
        x, _ = drive(explorer, plant, plant.start(0), 2)
        hurry(explorer)
        plant._state = x = x + np.array([0, 1.0])
        x, _ = drive(explorer, plant, x, 30)
        assert explorer.sources[-30:] == ["feedback"] * 30 and abs(x[0] - np.pi) < 0.15
        assert explorer.plans[-1].late and explorer.plans[-1].reason == "surprise"
        assert plans_again(explorer, plant, x)


@pytest.mark.filterwarnings("ignore:the fallback has chosen.*plans come too late")
def test_the_law_stands_in_while_the_plan_is_late():
    plant = Runaway()
    with informed(plant, Gated(), fallback=plant.fallback) as explorer:
        x, _ = drive(explorer, plant, plant.start(0), 2)
        hurry(explorer)
        x, _ = drive(explorer, plant, x, 12)
        states, u, _ = explorer.transitions
        assert explorer.sources[-10:] == ["fallback"] * 10 and (u[-10:] == -states[-10:]).all()
        assert plans_again(explorer, plant, x)


class Filling(Gated):
    """Its plan goes through the tank's limit after the one step that is applied."""

    def plan(self, situation):
        assert self.gate.wait(10)
        return lt.Plan(np.ones((25, 1)), risk=0.0)


def test_feedback_that_stands_in_keeps_a_scheduled_constraint_on_the_input():
    plant, fuse = Tank(), np.linspace(0.7, 0.3, 20)
    plant.problem = replace(plant.problem, constraints=[lt.Constraint({1: 1}, high=fuse)])
    with informed(plant, Filling(), inputs_per_plan=1) as explorer:
        x, first = drive(explorer, plant, plant.start(0), 1)
        hurry(explorer)
        inputs = np.r_[first, drive(explorer, plant, x, 19)[1]][:, 0]
        relax(explorer)
        assert explorer.sources[-1] == "feedback"
        assert (inputs <= fuse).all() and inputs[-1] == pytest.approx(0.3)


def test_feedback_that_stands_in_keeps_the_limits():
    plant = Tank()
    with informed(plant, Filling(), inputs_per_plan=1) as explorer:
        x, _ = drive(explorer, plant, plant.start(0), 1)
        hurry(explorer)
        drive(explorer, plant, x, 25)
        relax(explorer)
        assert explorer.sources[-20:] == ["feedback"] * 20
        assert 0.9 < explorer.transitions[2][60:].max() < plant.problem.limits.high[0]


@pytest.mark.filterwarnings("ignore::local_torch.DataWarning")
def test_feedback_that_cannot_keep_the_limits_is_warned_of():
    plant = Runaway()
    with informed(plant, Gated(), horizon=4, robust=False) as explorer:
        drive(explorer, plant, plant.start(0), 1)
        hurry(explorer)
        with pytest.warns(lt.RiskWarning, match="no input of the feedback that stands in"):
            explorer.ask([1.9])
        assert not explorer.plans[-1].safe
        relax(explorer)


def test_feedback_stays_near_the_inputs_that_the_model_knows():
    plant = Tank()
    x, u, _ = samples(plant, 60)
    u = 0.5 + u / 5
    with lt.Explorer(plant.problem, Filling(), deadline=AMPLE, inputs_per_plan=1) as explorer:
        explorer.tell_many(x, u, plant.dynamics(x, u))
        x, _ = drive(explorer, plant, plant.start(0), 1)
        hurry(explorer)
        drive(explorer, plant, x, 3)
        relax(explorer)
        # The one planned input of 1 is not learnt yet when the next is chosen.
        assert explorer.transitions[1][61, 0] == pytest.approx(u.max() + np.ptp(u) / 4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::local_torch.RiskWarning")
def test_plans_go_on_during_a_long_refit_and_one_refit_catches_up(monkeypatch):
    plant, gate, sizes, refit = lt.system("pendulum"), threading.Event(), [], Learner.refit

    def held(self, last, data, *rest):
        assert gate.wait(30)
        sizes.append(len(data))
        return refit(self, last, data, *rest)

    with informed(plant, Gated()) as explorer:
        monkeypatch.setattr(Learner, "refit", held)
        explorer.loop.schedule.deadline.patience, x = 0.02, plant.start(0)
        for step in range(1000):
            x, _ = drive(explorer, plant, x, 1)
            if step >= 60 and explorer.sources[-1] == "asked":
                break
            time.sleep(0.02)
        assert explorer.sources[-1] == "asked" and not sizes
        gate.set()
        explorer.loop.schedule.deadline.patience = AMPLE
        assert plans_again(explorer, plant, x)
        drive(explorer, plant, explorer.transitions[2][-1], 8)
    assert sizes[0] < 85 and sizes[1] >= 120


def test_the_steps_of_a_log_do_not_count_as_waiting():
    plant = lt.system("pendulum")
    with informed(plant, Gated()) as explorer:
        hurry(explorer)
        drive(explorer, plant, plant.start(0), 3)  # a warning would be an error
        relax(explorer)
        assert explorer.sources[-3:] == ["waiting"] * 3


def test_the_gains_are_the_lqr_gains():
    a, b = np.array([[1.1, 0.1], [0.0, 1.0]]), np.array([[0.0], [0.1]])
    model = lt.Explorer(lt.Problem(lt.Box([-1] * 3, [1] * 3), lt.Box([-1], [1]))).model
    value = solve_discrete_are(a, b, np.eye(2), 0.3)
    exact = -np.linalg.solve(0.3 + b.T @ value @ b, b.T @ value @ a)
    np.testing.assert_allclose(
        gains_along(model.dynamics, np.tile(np.c_[a, b], (200, 1, 1)))[0], exact
    )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("law", [None, lambda x: 0.6 + (0.6 - x)])
def test_a_hurried_run_with_everything_resumes_with_every_transition(tmp_path, law):
    plant = lt.Rig(DisturbedTank(), delay=[1, 0])
    problem = dataclasses.replace(plant.problem, levels={0: [0, 0.5, 1]})
    explorer = lt.Explorer(problem, deadline=0.01, fallback=law, folder=tmp_path)
    x = plant.start(0)
    for _ in range(60):
        u = explorer.ask(x, plant.disturbance())
        assert u[0] in (0, 0.5, 1)
        explorer.tell(x, u, x := plant.step(u))
    explorer.loop.close()
    with lt.Explorer.load(tmp_path, fallback=law) as resumed, copy.deepcopy(explorer) as twin:
        for other in (resumed, twin):
            assert other.sources == explorer.sources
            np.testing.assert_array_equal(
                np.hstack(other.transitions), np.hstack(explorer.transitions)
            )
            assert other.ask(x, 0.0).shape == (2,)


class Failing(lt.Strategy):
    def plan(self, situation):
        raise RuntimeError("no licence")


def test_without_a_law_a_failure_is_raised_by_ask():
    plant = lt.system("pendulum")
    with informed(plant, Failing()) as explorer, pytest.raises(RuntimeError, match="no licence"):
        explorer.ask(plant.start(0))


@pytest.fixture
def clock(monkeypatch):
    """Time that passes only in `sleep`."""

    class Time:
        now = 0.0

        def monotonic(self):
            return self.now

        def sleep(self, seconds):
            self.now += seconds

    monkeypatch.setattr(pacing, "time", fake := Time())
    return fake


@pytest.mark.parametrize("waits_itself", [False, True])
def test_a_period_paces_the_steps_and_counts_overruns(clock, waits_itself):
    class Slow(Runaway):
        def step(self, u):
            clock.sleep(2.5 if len(times) == 3 else 0.25)
            if waits_itself:
                self.wait_for_tick()
                times.append(clock.now)
            else:
                times.append(clock.now - (2.5 if len(times) == 3 else 0.25))
            return super().step(u)

    times = []
    assert lt.run(Slow(), steps=7, period=1.0).overruns == 1
    assert sorted(np.diff(times)) == [1, 1, 1, 1, 1, 2.5]


def test_the_command_line_says_what_depends_on_timing(command, tmp_path):
    printed = command(
        "system=toy", "steps=12", "period=1e-6", "deadline=1e-7", "plots=false", "hydra.run.dir=a"
    )
    assert "11 steps overran the period" in printed and "will not repeat exactly" in printed
    assert json.loads((tmp_path / "a" / "summary.json").read_text())["overruns"] == 11
    assert "shorter than the period" in command("period=0.1", "deadline=0.1", code=2)
    assert "deadline must be a number above 0" in command("deadline=0", code=2)


@pytest.mark.parametrize("is_closed", [True, False])
def test_the_garbage_collector_skips_old_objects_only_while_the_loop_runs(is_closed, request):
    request.addfinalizer(gc.freeze)
    gc.unfreeze()  # what `conftest` has frozen would count as the user's own
    plant = lt.system("toy")
    explorer = lt.Explorer(plant.problem, deadline=AMPLE)
    explorer.ask(plant.start(0))
    assert gc.get_freeze_count() > 100 * len(gc.get_objects())
    if is_closed:
        explorer.close()
    else:
        del explorer
    assert not gc.get_freeze_count()


def test_a_heap_that_was_frozen_before_is_frozen_further_and_stays_so():
    gc.freeze()
    newer = []
    plant = lt.system("toy")
    with lt.Explorer(plant.problem, deadline=AMPLE) as explorer:
        explorer.ask(plant.start(0))
    assert not any(tracked is newer for tracked in gc.get_objects())


def test_a_worker_begins_no_job_until_ask_waits_for_it(monkeypatch):
    monkeypatch.setattr(threads, "_LONGEST_PAUSE", AMPLE)
    worker = Worker()
    with threads.right_of_way:
        job = worker.submit(int, "7")
        assert not wait([job], 0.1).done
        with threads.right_of_way.waived():
            assert job.result(AMPLE / 2) == 7
        assert not wait([worker.submit(int)], 0.1).done
    worker.close()


def test_a_workers_search_pauses_while_a_step_is_told(monkeypatch):
    monkeypatch.setattr(threads, "_LONGEST_PAUSE", AMPLE)
    search = Search(lambda x: (float(x @ x), 2 * x), -np.ones(1), np.ones(1), tolerance=1e-6)
    worker, update = threading.Thread(target=search.descend, args=[np.ones(1)]), Estimator.update
    found_meanwhile = []

    def slow_update(*arguments):
        worker.start()
        worker.join(0.1)
        found_meanwhile.append(search.best)
        return update(*arguments)

    plant = lt.system("toy")
    with lt.Explorer(plant.problem, deadline=AMPLE) as explorer:
        u = explorer.ask(x := plant.start(0))
        monkeypatch.setattr(Estimator, "update", slow_update)
        explorer.tell(x, u, plant.step(u))
    worker.join()
    assert found_meanwhile == [None] and search.best == pytest.approx(0, abs=1e-6)
