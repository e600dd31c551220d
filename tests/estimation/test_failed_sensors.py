"""A failed sensor is named at once, and never drives the plant through its limits."""

import copy
import itertools
import json
import warnings
from dataclasses import replace

import numpy as np
import pytest
from faulty import Faulty, HeldTank, LimitedReactor, Slide, StickyValve, TwoTanks
from rigs import DisturbedTank, SwitchedTank, Tank

import local_torch as lt
from local_torch.estimation.habits import Habits
from local_torch.estimation.health import Evidence, Health, Sensor, Shift, judged
from local_torch.experiment import runner
from local_torch.learning import refits
from local_torch.learning.data import Data
from local_torch.learning.screening.sensor_faults import false_readings

pytestmark = pytest.mark.filterwarnings(
    "ignore::local_torch.DataWarning", "ignore::local_torch.RiskWarning"
)


class Lag(lt.System):
    problem = lt.Problem(
        lt.Box([0.2, 0], [0.9, 1]), lt.Box([0], [1]), limits=lt.Box([-np.inf], [1])
    )
    names, noise_std, start_mean = ("level", "valve"), 0.0, 0.5

    def dynamics(self, x, u):
        return 0.9 * x + 0.2 * u


def drive(explorer, plant, steps):
    """Returns each warning, with the step at which it came."""
    warned = []
    for step in range(steps):
        with warnings.catch_warnings(record=True, action="always") as caught:
            measured = plant.disturbance() if plant.problem.disturbances else None
            u = explorer.ask(x := plant.reading, measured)
        warned += [(step, str(w.message)) for w in caught]
        explorer.tell(x, u, plant.step(u))
    return warned


def explored(plant, strategy="lookahead", steps=32, changes=None, **settings):
    problem = replace(plant.problem, names=plant.names, **changes or {})
    explorer = lt.Explorer(problem, strategy, **settings)
    plant.start(0)
    drive(explorer, plant, steps)
    return explorer


def first(warned, *words):
    return min(step for step, text in warned if all(word in text for word in words))


def kinds(explorer):
    return [finding.kind for finding in explorer.findings]


@pytest.fixture(scope="module")
def _held():
    plant = Faulty(Lag(), sensor_noise=0.003 / 0.35)
    with warnings.catch_warnings(action="ignore"):
        explorer = explored(plant, steps=40)
        explorer.switch(lt.Track(0.6))
        drive(explorer, plant, 12)
    return explorer, plant


@pytest.fixture
def held(_held):
    return copy.deepcopy(_held)


@pytest.mark.parametrize("fault", ["frozen", "zero", "clipped"])
def test_tracking_goes_on_from_the_model_and_learns_nothing_from_it(held, fault):
    explorer, plant = held
    plant.fault, plant.level, gain = fault, 0.65, explorer.model.linearize([0.6], [0.3])[1]
    warned = drive(explorer, plant, 2)
    explorer.switch(lt.Track(0.7))
    warned += drive(explorer, plant, 14)
    assert first(warned, "frozen", "level") <= 6 and explorer.sources[-6:] == ["blind"] * 6
    assert plant.true_outputs[-1] == pytest.approx(0.7, abs=0.03) and not plant.steps_outside
    assert kinds(explorer) == ["frozen"] and not explorer.model.learnt.trusted.usable[55:].any()
    plant.fault = None
    drive(explorer, plant, 5)
    assert explorer.sources[-3:] == ["asked"] * 3 and kinds(explorer) == ["frozen"]
    assert plant.true_outputs[-1] == pytest.approx(0.7, abs=0.01)
    assert explorer.model.linearize([0.6], [0.3])[1] == pytest.approx(gain, rel=0.03)


def test_an_exact_sensor_that_freezes_at_rest_shows_by_losing_the_plants_noise():
    class Shaken(Lag):
        noise_std = 0.004

    explorer = explored(plant := Faulty(Shaken()), steps=40)
    explorer.switch(lt.Track(0.6))
    drive(explorer, plant, 20)
    plant.fault = "frozen"
    drive(explorer, plant, 8)
    assert explorer.sources[-9] == "asked" and explorer.sources[-1] == "blind"


def test_a_fit_that_falls_on_a_spike_waits_for_the_next_reading():
    plant = Faulty(TwoTanks(), 1, sensor_noise=0.01)
    explorer = explored(plant, steps=15)
    plant.fault, plant.level = "spike", plant.reading[1] - 0.35
    drive(explorer, plant, 1)
    data = explorer.model.learnt.data
    refitted = lt.Explorer(explorer.problem).model.updated(data, refit_once=True).learnt
    assert data.health[-1, 1] == Health.SPIKE and not refitted.trusted.usable[-1]


def test_a_dead_sensor_that_still_picks_up_noise(held):
    explorer, plant = held
    for noise in np.random.default_rng(0).normal(0, 0.003, (12, 1)):
        u = explorer.ask(x := plant.reading)
        plant.step(u)
        plant.reading = noise
        explorer.tell(x, u, noise)
    assert explorer.sources[-1] == "blind" and np.max(plant.true_outputs[-12:]) < 0.63


@pytest.mark.parametrize("jump", [-0.45, -0.15])
def test_a_jump_that_stays_is_told_from_a_push(held, jump):
    explorer, plant = held
    pushed = copy.deepcopy(held)
    pushed[1]._state += jump
    drive(*pushed, 14)
    assert "blind" not in pushed[0].sources and pushed[1].true_outputs[-1] == pytest.approx(
        0.6, abs=0.01
    )
    plant.fault, plant.level = "shifted", jump
    assert first(drive(explorer, plant, 14), "level has jumped") <= 6
    assert explorer.sources[-1] == "blind" and plant.true_outputs[-1] == pytest.approx(
        0.6, abs=0.02
    )
    plant.fault = None
    drive(explorer, plant, 3)
    assert explorer.sources[-1] == "asked"


def test_the_reactor_does_not_ignite():
    plant = Faulty(LimitedReactor(), sensor=1)
    explorer = explored(plant)
    explorer.switch(lt.Track([None, 324]))
    drive(explorer, plant, 6)
    plant.fault = "frozen"
    explorer.switch(lt.Track([None, 333]))
    assert first(drive(explorer, plant, 20), "frozen", "temperature") <= 5
    assert not plant.steps_outside and "concentration" not in explorer.findings[0].message


class FullHeat(lt.Strategy):
    """A plan that ignores the limits."""

    def plan(self, situation):
        return lt.Plan(np.array([[330.0]]))


def test_the_step_after_a_spike_leaves_a_way_back():
    plant = Faulty(LimitedReactor(), sensor=1)
    explorer = explored(plant, steps=50)
    explorer.switch(lt.Track([None, 322]))
    drive(explorer, plant, 10)
    plant.fault, plant.level = "clipped", 322.5
    explorer.switch(FullHeat())
    drive(explorer, plant, 2)
    assert explorer.sources[-2:] == ["asked", "doubted"]
    assert plant.true_outputs[-2][1] > 327 and plant.true_outputs[-1][1] < 333


def test_a_level_at_which_a_sensor_has_clipped_is_no_end_stop():
    health = np.array([0, 1, 3, 3, 0, 1, 3, 6, 7, 0, 0], dtype=np.int8)[:, None]
    readings = np.array([0.6, 0.7, 0.8, 0.8, 0.8, 0.79, 0.8, 0.8, 0.8, 0.75, 0.8, 0.7])[:, None]
    steps, never = np.arange(11), np.zeros(11, dtype=bool)
    columns = readings[:-1], readings[1:], None, steps, steps, ~never, never, never, health
    assert np.flatnonzero(false_readings(Data(*columns))).tolist() == [1, 2, 3, 5, 6, 7]


@pytest.mark.parametrize(("reading", "health"), [(0.8, Health.STOP), (0.5, Health.FAILED)])
def test_a_sharp_arrival_at_the_highest_reading_may_be_a_stop(reading, health):
    seen = Evidence(reading, 0, -0.05, 1e-4, -0.15, 1e-4, 0.05, 1e-4, 0, 0, 0.35)
    habits = Habits(50, 0.06, 1e-6, False, 0, 0.2, 0.79, (0.2, 0.9), False)
    last = Sensor(Health.STILL, repeats=2, jumped_to=reading)
    assert judged(last, seen, habits, False).health == health


def test_a_sentinel_is_named_though_the_next_reading_surprises_the_model():
    seen = Evidence(0.5, 9999.5, 0.03, 0.003, 0.03, 0.003, 9999.47, 0.003, 0, 0, 0.35)
    habits = Habits(50, 0.06, 1e-4, False, 0, 0.2, 0.8, (0.2, 0.9), False)
    last = Sensor(Health.SPIKE, is_doubted=True, is_ignored=True, jumped_to=-9999.0)
    assert judged(last, seen, habits, False).health == Health.RECOVERED


def test_a_spike_is_named_though_the_model_is_too_sure():
    seen = Evidence(0.49, 0.32, 0.29, 0.003, 0.015, 0.003, 0.03, 0.005, 0, 0, 0.35)
    habits = Habits(50, 0.06, 1e-4, False, 0, 0.2, 0.8, (0.2, 0.9), False)
    assert judged(Sensor(Health.SPIKE), seen, habits, False).health == Health.RECOVERED


def test_a_doubted_spike_is_named_though_both_explanations_have_drifted():
    seen = Evidence(0.49, 0.32, 0.32, 0.005, -0.05, 0.007, 0, 0.005, 0, 0, 0.35)
    habits = Habits(50, 0.02, 1e-4, False, 0, 0.2, 0.8, (0.2, 0.9), False)
    assert judged(Sensor(Health.SPIKE, True), seen, habits, False).health == Health.RECOVERED
    assert judged(Sensor(Health.SPIKE), seen, habits, False).health == Health.OK


@pytest.mark.parametrize(
    ("wary_miss", "standstill", "health"),
    [(-0.65, 0, Health.STUCK), (0.65, 0, Health.STILL), (-0.65, 5, Health.STILL)],
)
def test_a_long_freeze_far_from_the_data_is_named_unless_it_may_be_a_stop_or_a_habit(
    wary_miss, standstill, health
):
    seen = Evidence(-0.85, 0, 0.046, 0.009, wary_miss, 0.2, -0.046, 0.004, 0, 1, 0.4)
    habits = Habits(32, 0.1, 1e-3, False, standstill, -0.8, 0.5, (-0.8, 1), False)
    assert judged(Sensor(Health.STILL, repeats=6), seen, habits, False).health == Health.STILL
    assert judged(Sensor(Health.STILL, repeats=7), seen, habits, False).health == health


def test_a_doubted_sensor_that_leaps_to_the_wary_prediction_was_clipped_and_at_no_end_stop():
    seen = Evidence(0.887, 0.087, 0.07, 0.01, 0.005, 0.04, 0.017, 0.01, 0, 0.1, 0.35)
    habits = Habits(60, 0.2, 1e-4, False, 0, 0.2, 0.8, (0.2, 0.9), False)
    clipped = Sensor(Health.STILL, is_doubted=True, repeats=23)
    assert judged(clipped, seen, habits, True).health == Health.RECOVERED


def test_misses_where_the_model_was_unsure_prove_no_offset_once_it_is_sure():
    sensor = Sensor(Health.JUMP, shift=Shift(0.002))
    habits = Habits(60, 0.2, 1e-9, False, 0, -1, 1, (-1, 1), False)
    for std in [2e-3] * 6 + [4e-5]:
        seen = Evidence(-0.6, 0.01, 1e-4, std, 0.002, 0.01, 0.0099, 1e-5, 0, 0, 1)
        sensor = judged(sensor, seen, habits, False)
    assert sensor.health == Health.JUMP


def test_a_healthy_sensor_is_believed_while_the_other_clips():
    """Both levels are driven up by a flow that the model has never seen."""
    plant = Faulty(TwoTanks(), sensor=0, sensor_noise=0.005)
    explorer = explored(plant)
    plant.fault, plant.level, warned = "clipped", 1.0, []
    for step in range(5):
        plant._state = plant._state + 0.5
        warned += drive(explorer, plant, 1)
        if step:
            believed = explorer.loop.progress.belief.estimate.state[1]
            assert believed == pytest.approx(plant.true_outputs[-1][1], abs=0.02)
    texts = [text for _, text in warned]
    assert any("least risky" in text or "limits" in text for text in texts)
    assert (explorer.model.data.health[-1] >= Health.STILL).tolist() == [True, False]
    assert not any("frozen" in text and "lower" in text for text in texts)


@pytest.mark.parametrize("value", [-9999, 9.9e37, 0.1])
@pytest.mark.parametrize(
    "settings", [{"deadline": 30.0}, {"fallback": lambda x: 0.3 + 2 * (0.6 - x)}]
)
def test_one_bad_reading_does_not_move_the_input(value, settings):
    plant = Faulty(Lag(), sensor_noise=0.005)
    with explored(plant, steps=25, **settings) as explorer:
        explorer.switch(lt.Track(0.6))
        drive(explorer, plant, 8)
        plant.fault, plant.level = "spike", value
        assert first(drive(explorer, plant, 4), "outlier", "level") == 2
    np.testing.assert_allclose(explorer.transitions[1][-4:], 0.3, atol=0.05)


def test_a_sentinel_during_the_warm_up_does_not_reach_the_backup_controller():
    plant = Faulty(HeldTank())
    explorer = explored(plant, steps=1, fallback=plant.fallback)
    plant.fault = "spike"
    drive(explorer, plant, 3)
    u = explorer.transitions[1]
    np.testing.assert_allclose(u[1:], plant.fallback(np.array(plant.true_outputs[:-1])), atol=0.06)


@pytest.mark.parametrize("strategy", ["local", "lookahead", "entropy", "random", "aprbs"])
def test_every_strategy_stops_exploring_and_goes_on_afterwards(strategy):
    plant = Faulty(Tank(), sensor_noise=0.005)
    explorer = explored(plant, strategy, changes={"safe_input": [0.1]})
    plant.fault = "frozen"
    assert first(drive(explorer, plant, 12), "frozen", "level") <= 7
    assert explorer.sources[-4:] == ["safe"] * 4 and (explorer.transitions[1][-4:] == 0.1).all()
    plant.fault = None
    drive(explorer, plant, 4)
    assert explorer.sources[-1] == "asked" and explorer.model.noise_std < 0.01


def test_a_young_model_names_a_freeze_once_the_input_has_swung():
    explorer = explored(plant := Faulty(Tank(), sensor_noise=0.005), steps=4)
    plant.fault = "frozen"
    for u in [0.1, 0.9] * 3:
        explorer.ask(x := plant.reading)
        explorer.tell(x, [u], plant.step(np.array([u])))
    assert kinds(explorer) == ["frozen"]


def test_a_sensor_that_is_named_no_longer_speaks_against_the_model():
    """Beside a backup controller, a contradicted model may add no offset."""
    explorer, contradicted = explored(plant := Faulty(Lag(), sensor_noise=0.005)), []
    plant.fault = "zero"
    for _ in range(6):
        drive(explorer, plant, 1)
        contradicted.append(explorer.model.learnt.is_contradicted)
    assert contradicted[0] and not any(contradicted[3:]) and explorer.sources[-1] == "blind"


def test_without_a_safe_input_the_last_trusted_state_is_held():
    plant = Faulty(Lag(), sensor_noise=0.005)
    explorer = explored(plant)
    plant.fault, level = "zero", plant.true_outputs[-1][0]
    drive(explorer, plant, 15)
    assert plant.true_outputs[-1] == pytest.approx(level, abs=0.03)
    assert explorer.transitions[1][-1] == pytest.approx(level / 2, abs=0.02)


def test_the_safe_input_comes_once_the_bands_are_too_wide():
    class Integrator(Lag):
        problem = replace(Lag.problem, limits=lt.Box([0.1], [1]), safe_input=0.5)
        noise_std = 0.02

        def dynamics(self, x, u):
            return x + 0.2 * (u - 0.5)

    plant = Faulty(Integrator())
    explorer = explored(plant)
    explorer.switch(lt.Track(0.8))
    drive(explorer, plant, 5)
    plant.fault = "zero"
    drive(explorer, plant, 25)
    assert explorer.sources[-3:] == ["safe"] * 3 and explorer.transitions[1][-1] == 0.5
    assert explorer.plans[-1].source == "safe" and not plant.steps_outside


def test_a_frozen_coarse_sensor_keeps_the_limits_under_both_explanations():
    plant = Faulty(Lag(), quantum=0.02)
    explorer = explored(plant)
    explorer.switch(lt.Track(0.6))
    drive(explorer, plant, 12)
    assert "frozen" not in kinds(explorer)
    plant.fault = "frozen"
    explorer.switch(lt.Track(0.7))
    assert first(drive(explorer, plant, 25), "frozen", "both explanations") <= 10
    assert not plant.steps_outside and explorer.sources[-1] == "doubted"


@pytest.mark.parametrize("rig", [{"quantum": 0.02}, {"sensor_noise": 0.005}])
def test_a_stuck_valve_does_not_stop_the_run(rig):
    plant = Faulty(valve := StickyValve(), **rig)
    explorer = explored(plant)
    explorer.switch(lt.Track(0.6))
    drive(explorer, plant, 8)
    valve.is_stuck = True
    explorer.switch(lt.Track(0.8))
    drive(explorer, plant, 15)
    valve.is_stuck = False
    drive(explorer, plant, 20)
    assert not {"blind", "safe"} & set(explorer.sources)
    assert np.mean(plant.true_outputs[-5:]) == pytest.approx(0.8, abs=0.04)


def test_a_coarse_reading_that_has_hovered_between_two_values_may_come_to_rest():
    plant = Faulty(Lag(), quantum=0.01)
    explorer = explored(plant, "random", steps=40, noise_std=0.004)
    explorer.reset()
    for x, following in itertools.pairwise([[0.6], [0.61]] * 5 + [[0.6]] * 16):
        explorer.ask(x)
        explorer.tell(x, [0.3], following)
    assert Health.FAILED not in explorer.model.data.health


class Servo:
    """It breaks away at an input of 0.3."""

    problem = lt.Problem(
        lt.Box([-1, -1], [1, 1]), lt.Box([-1], [1]), limits=lt.Box([-2], [2]), lags=2, delay=0
    )
    reading, speed = np.zeros(1), 0.0

    def step(self, u):
        if self.speed or abs(u[0]) > 0.3:
            speed = 0.7 * self.speed + 0.06 * (u[0] - 0.18 * np.sign(self.speed or u[0]))
            self.speed = speed * (speed * self.speed >= 0)
        self.reading = self.reading + self.speed
        return self.reading


def test_a_servo_that_does_not_move_at_its_first_small_inputs_goes_on():
    plant, explorer = Servo(), lt.Explorer(Servo.problem, "lookahead")
    for u in [
        0.05,
        -0.1,
        0.15,
        -0.2,
        0.25,
        -0.28,
        *[0.4, 0.6, 0.5, -0.7, -0.9, -0.6, -0.8, 0.9] * 2,
    ]:
        explorer.tell(plant.reading, [u], plant.step([u]))
    warned = drive(explorer, plant, 6)
    assert not [text for _, text in warned if "frozen" in text] and "frozen" not in kinds(explorer)
    assert not {"blind", "safe"} & set(explorer.sources) and np.ptp(explorer.transitions[0]) > 0.3


def test_static_friction_is_no_failure():
    plant = Faulty(Slide())
    explorer = explored(plant)
    explorer.switch(lt.Track(0.3))
    drive(explorer, plant, 25)
    assert set(explorer.sources) <= {"asked", "doubted"}
    assert Health.FAILED not in explorer.model.data.health
    # In some runs it holds the carriage short of the setpoint for long, which the user is told.
    assert all("may also be stuck" in f.message for f in explorer.findings if f.kind == "frozen")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("system", "rig", "changes", "settings"),
    [
        (Tank, {"delay": 1}, {"lags": 2}, {}),
        (DisturbedTank, {}, {"max_input_change": 0.5}, {"memory": 30}),
        (SwitchedTank, {}, {}, {}),
        (HeldTank, {}, {}, {"fallback": HeldTank().fallback}),
    ],
)
def test_it_works_with_the_other_features_and_resumes_exactly(
    tmp_path, system, rig, changes, settings
):
    plant = Faulty(system(), sensor_noise=0.005, **rig)
    explorer = explored(plant, changes=changes, folder=tmp_path / "run", **settings)
    plant.fault, stops = "frozen", []
    for step in range(16):
        plant.fault = plant.fault if step < 11 else None
        if step in (1, 8):
            explorer.save(tmp_path / f"{step}.ckpt")
            stops.append((step, tmp_path / f"{step}.ckpt", copy.deepcopy(plant)))
        drive(explorer, plant, 1)
    assert (
        "blind" in explorer.sources and explorer.sources[-1] != "blind" and not plant.steps_outside
    )
    assert "frozen" in kinds(explorer)
    explorer.loop.close()  # as in a crash: no last checkpoint
    code = {"fallback": settings.get("fallback")}
    with lt.Explorer.load(tmp_path / "run", **code) as resumed, copy.deepcopy(explorer) as twin:
        np.testing.assert_array_equal(
            *(
                e.ask(plant.reading, 0 if plant.problem.disturbances else None)
                for e in (resumed, twin)
            )
        )
    for stop, path, plant_then in stops:
        with lt.Explorer.load(path, **code) as resumed:
            drive(resumed, plant_then, 11 - stop)
            plant_then.fault = None
            drive(resumed, plant_then, 5)
        np.testing.assert_array_equal(resumed.transitions[1], explorer.transitions[1])
        assert resumed.sources == explorer.sources


def test_a_reset_or_a_step_by_hand_does_not_clear_a_failure(held):
    explorer, plant = held
    plant.fault = "zero"
    drive(explorer, plant, 5)
    explorer.tell(plant.reading, [0.3], plant.step(np.array([0.3])))
    explorer.reset()
    drive(explorer, plant, 10)
    assert set(explorer.sources[-10:]) <= {"blind", "safe"} and not plant.steps_outside


def test_a_prior_need_not_take_the_sentinel():
    plant = Faulty(Tank())
    explorer = explored(
        plant, changes={"prior": lambda x, u: x - 0.2 * np.sqrt(np.asarray(x) + 0.05)}
    )
    plant.fault = "spike"
    drive(explorer, plant, 8)
    assert [(f.kind, f.steps) for f in explorer.findings] == [("outlier", [32, 33])]


def test_robust_false_believes_every_reading():
    plant = Faulty(Lag(), sensor_noise=0.005)
    explorer = explored(plant, steps=20, robust=False)
    plant.fault = "frozen"
    drive(explorer, plant, 8)
    assert set(explorer.sources) == {"asked"} and explorer.findings == []


class Dying(lt.Plant):
    """Its sensor overflows from the 25th step of all on, until it is mended."""

    problem, names = Lag.problem, Lag.names
    closed, count, is_mended = 0, 0, False

    def start(self, seed):
        self.rig = lt.Rig(Lag(), sensor_noise=0.005)
        return self.rig.start(seed) if Dying.count < 25 or Dying.is_mended else [9.9e37]

    def step(self, u):
        reading, Dying.count = self.rig.step(u), Dying.count + 1
        return reading if Dying.count < 25 or Dying.is_mended else [9.9e37]

    def close(self):
        Dying.closed += 1


@pytest.mark.slow
@pytest.mark.parametrize("steps", [35, 60])
def test_a_run_that_stays_blind_ends_so_and_can_be_resumed(command, tmp_path, monkeypatch, steps):
    monkeypatch.setattr(runner, "_LONGEST_BLIND", 20)
    for name in ["closed", "count", "is_mended"]:
        monkeypatch.setattr(Dying, name, 0)
    run = ["~system", f"+system._target_={__name__}.Dying", f"steps={steps}", "plots=false"]
    printed = command(*run, "problem.safe_input=[0.2]", "hydra.run.dir=run", code=3)
    assert "blind: the sensor of level has failed" in printed and Dying.closed
    summary = json.loads((tmp_path / "run" / "summary.json").read_text())
    assert (summary["status"], summary["steps"]) == ("blind", min(steps, 46))
    assert summary["steps_outside_limits"] == 0 and summary["sources"]["safe"] > 5
    assert (
        ",0.2,9.9e+37,0,0,failed," in (tmp_path / "run" / "steps.csv").read_text().splitlines()[-1]
    )
    if steps == 60:
        Dying.is_mended = True
        assert "finished: 60 steps" in command("resume", "run")
        assert "wrote" in command("export", "run", "--format", "casadi")
        command("system=toy", "start_from=run", "steps=1", "plots=false")


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ([2], "outside `inputs`"),
        ([0.5], "none of its levels"),
        ([0, 0], "shape"),
        ("off", "numbers"),
    ],
)
def test_a_bad_safe_input_is_refused(value, message):
    with pytest.raises(lt.LocalTorchError, match=message):
        replace(SwitchedTank.problem, safe_input=value)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 10])
def test_a_reactor_that_ignites_has_no_failed_sensor(seed):
    explorer = lt.run("reactor", "lookahead", steps=54, seed=seed, score_every=54).explorer
    assert np.diff(explorer.transitions[2][:, 1]).max() > 40
    assert set(explorer.sources) == {"asked"}
    assert "frozen" not in [finding.kind for finding in explorer.findings]


def test_a_fit_that_has_learnt_the_first_clipped_reading_is_made_again(monkeypatch):
    """Wherever the fits fall. A model that expects the clipping cannot tell the true level."""
    monkeypatch.setattr(refits, "PROOF", -1.0)  # a fit at every third step
    explorer, has_learnt = explored(plant := Faulty(Lag(), sensor_noise=0.01), steps=24), []
    for _ in range(3):
        drive(explorer, plant, 1)
        copied, clipping = copy.deepcopy((explorer, plant))
        x, arrival = clipping.reading, len(copied.sources)
        u = (0.1 * x + 0.06) / 0.2  # raises the level by 0.06
        clipping.fault, clipping.level = "clipped", x[0] + 0.05
        for step in range(2):
            copied.ask(x)
            copied.tell(x, u, x := clipping.step(u))
            is_learnt = copied.model.learnt.trusted.usable[arrival]
            has_learnt.append(is_learnt and copied.model.fit.count == arrival + 1)
            assert x[0] == clipping.level and not (step and is_learnt)
    assert any(has_learnt)
